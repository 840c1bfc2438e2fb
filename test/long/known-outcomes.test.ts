import net from 'node:net';
import { createInterface } from 'node:readline';
import { expect, test } from 'vitest';
import { sharedSandbox } from '../support/sandbox.js';

const box = await sharedSandbox();
const nodes = await box.cluster(4);

/** Runs `work` on one connection. It speaks the protocol, as the library would choose its own node. */
async function through({ plan }, work) {
  const socket = net.connect(plan.address.port, plan.address.host).setNoDelay();
  const lines = createInterface({ input: socket })[Symbol.asyncIterator]();
  const codes = [];
  async function ask(request, body = '') {
    socket.write(`${request} proxy=1\r\n${body}`);
    const [code, length, ...rest] = (await lines.next()).value.split(' ');
    if (!request.startsWith('GET')) codes.push(code);
    if (code !== '200' || request.startsWith('PUT')) return {};
    // A value has no line end of its own, so the reply to a second request supplies one.
    socket.write('PING\r\n');
    return { version: rest.at(-1), value: (await lines.next()).value.slice(0, Number(length)) };
  }
  await work(ask).finally(() => socket.destroy());
  return codes;
}

/** Adds 1 by increment, and then by compare-and-set. */
async function addTwice(ask, key) {
  await ask(`INCR ${key} 1`);
  const { value, version } = await ask(`GET ${key} from=0`);
  const next = String(Number(value) + 1);
  await ask(`PUT ${key} ${next.length} inline=1 if=${version}`, next);
}

const twoAtEachNode = async (work) =>
  (await Promise.all([...nodes, ...nodes].map((node) => through(node, work)))).flat();
const countOf = (codes, wanted) => codes.filter((code) => code === wanted).length;

test('with no fault, atomic operations on one key through every node all have a known outcome', async () => {
  const codes = await twoAtEachNode(async (ask) => {
    for (let round = 0; round < 100; round++) await addTwice(ask, 'n');
  });
  expect(new Set(codes)).toEqual(new Set(['200', '412']));
  expect(Number(await (await box.connect(nodes)).get('n'))).toBe(countOf(codes, '200'));
});

test('mixed with plain puts, fewer than 1 in 1,000 writes have an unknown outcome', async () => {
  // The clients keep moving to a new key. Its puts take the plain path until a promise contests them, the harder case.
  let [rounds, adding] = [0, true];
  const key = () => `mixed-${rounds >> 4}`;
  const [atomic, plain] = await Promise.all([
    twoAtEachNode(async (ask) => {
      for (; rounds < 1000; rounds++) await addTwice(ask, key());
    }).finally(() => (adding = false)),
    twoAtEachNode(async (ask) => {
      while (adding) await ask(`PUT ${key()} 1 inline=1`, '0');
    }),
  ]);
  if (process.env.TRANSCRIPT)
    console.log([atomic, plain].map((codes) => `${countOf(codes, '504')} of ${codes.length}`));
  for (const codes of [atomic, plain]) {
    expect(codes.filter((code) => !['200', '412', '504'].includes(code))).toEqual([]);
    expect(countOf(codes, '504')).toBeLessThan(codes.length / 1000);
  }
});
