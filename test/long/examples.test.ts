// Runs the programs in examples/, each while a node is killed.
import path from 'node:path';
import { afterEach, expect, test } from 'vitest';
import { sharedSandbox, until } from '../support/sandbox.js';

const box = await sharedSandbox();
const nodes = await box.cluster(3);
const store = await box.connect(nodes);
let killed;

function run(example) {
  const file = path.join(import.meta.dirname, `../../examples/${example}.mjs`);
  const program = box.spawn(process.execPath, [file, nodes.map(({ accessPoint }) => accessPoint).join()]);
  return Object.assign(program, { lines: () => program.out.split('\n').filter(Boolean) });
}

const kill = (node) => (killed = node).kill();

afterEach(async () => {
  await killed?.start();
  killed = undefined;
  await box.settled(nodes);
});

async function contents(prefix) {
  const found = {};
  for await (const { key, value } of store.entries(prefix)) found[key.slice(prefix.length)] = String(value);
  return found;
}

test('live configuration follows the store through the death of each node', async () => {
  await store.put('config/colour', 'red\n');
  const program = run('live-config');
  const shows = (config) => until('it is shown', () => program.lines().at(-1) === JSON.stringify(config));
  await shows({ colour: 'red' });
  for (const [at, node] of nodes.entries()) {
    await kill(node);
    await until('it is stored', () => store.put('config/round', `${at}`));
    await shows({ colour: 'red', round: `${at}` });
    if (node !== nodes.at(-1)) await node.start().then(() => box.settled(nodes));
  }
  await store.delete('config/colour');
  await shows({ round: '2' });
  program.child.kill();
});

test('the bank keeps its total, and its balances are those of its receipts', async () => {
  const program = run('bank');
  await until('transfers are under way', () => program.lines().length > 0);
  const linesBefore = program.lines().length;
  await kill(nodes[0]);
  const { code, err } = await program.done;
  expect(code, err).toBe(0);
  expect(linesBefore).toBeLessThan(25);
  expect(program.lines().map((line) => line.split(' = ')[1])).toEqual(Array(25).fill('500'));

  const accounts = Object.values(await contents('bank/email/'));
  const receipts = Object.values(await contents('bank/receipt/')).map((text) => JSON.parse(text));
  const balances = Object.fromEntries(accounts.map((account) => [account, 100]));
  for (const { from, to, amount } of receipts) {
    balances[from] -= amount;
    balances[to] += amount;
  }
  expect(receipts).toHaveLength(parseInt(program.lines().at(-1)));
  expect(Object.keys(await contents('bank/account/'))).toHaveLength(5);
  expect((await store.getMany(accounts)).map(Number)).toEqual(Object.values(balances));
});

test('the work queue finishes every job, also that of a worker that died', async () => {
  const ids = Array.from({ length: 12 }, (_, i) => `job-${i}`);
  await Promise.all(ids.map((id) => store.put(`queue/job/${id}`, id)));
  const doomed = run('work-queue');
  // It is stopped to see whether it holds a job, and killed if so.
  const held = await until('it holds a job', async () => {
    doomed.child.kill('SIGSTOP');
    const id = doomed.lines().at(-1)?.replace('working on ', '');
    if (id && (await store.get(`queue/claim/${id}`))) return id;
    doomed.child.kill('SIGCONT');
  });
  doomed.child.kill('SIGKILL');

  const workers = [run('work-queue'), run('work-queue')];
  await until('they work', () => workers.some(({ lines }) => lines().length > 0));
  await kill(nodes[1]);
  await until('no job is left', async () => Object.keys(await contents('queue/job/')).length === 0);
  expect(await contents('queue/result/')).toEqual(Object.fromEntries(ids.map((id) => [id, id.toUpperCase()])));
  expect(workers.flatMap(({ lines }) => lines())).toContain(`working on ${held}`);
  expect(workers.map(({ child }) => child.exitCode)).toEqual([null, null]);
  for (const { child } of workers) child.kill();
});
