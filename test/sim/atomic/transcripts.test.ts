// The atomic protocol, message by message. Each test delivers calls by hand, and the transcript has what came of them.
// `x`, `y` and `z` are the replicas of a key that holds 100, and `a` and `b` are other members.
import { expect, test } from 'vitest';
import { decodeRecord, inlineValueOf, lineageOf } from '../../../src/protocol/record.js';
import { toPrepareVote, toQueryVote, toWriteVote } from '../../../src/replication/quorum/replica-rpc.js';
import { World } from '../world/world.js';
import { withCallsTapped } from './call-tap.js';
import { sceneOf } from './scene.js';

async function transcriptOf(script) {
  const world = new World(1);
  const lines = [];
  let held;
  await withCallsTapped(
    (call) => (held ? held.push(call) : call.send()),
    async () => {
      const scene = await sceneOf(world, []);
      const nameOf = (address) => ['a', 'b', 'x', 'y', 'z'].find((name) => scene[name].name === address);
      held = [];

      /** Waits for the sender's next calls of that kind. Those to `targets` arrive in that order, and the rest stay away. */
      async function deliver(from, kind, targets, { losesVotes = false } = {}) {
        const fits = (call) => nameOf(call.from) === from && call.kind === kind;
        const isMade = (target) => held.some((call) => fits(call) && nameOf(call.to) === target);
        await world.until(() => [...targets].every(isMade), {
          withinMs: 2000,
          everyMs: 1,
          what: `${from} sends ${kind}`,
        });
        const calls = held.filter(fits);
        held = held.filter((call) => !fits(call));
        for (const target of targets) {
          const call = calls.findLast(({ to }) => nameOf(to) === target);
          let isAnswered = false;
          call.send((handOver, reply) => {
            const vote = losesVotes ? 'vote lost' : voteIn(call, reply);
            lines.push(`${from} → ${target} ${requestIn(call)}: ${vote}`);
            if (!losesVotes) handOver();
            isAnswered = true;
          });
          await world.until(() => isAnswered, { everyMs: 1 });
        }
        await world.pass(1);
        return { timeOut: () => calls.forEach((call) => call.fail()) };
      }

      async function ask(from, request) {
        lines.push(`${from} is asked to ${Object.values(request).join(' ')}`);
        const { outcome, answer } = await scene.run(scene[from], request);
        lines.push(`${from} answers ${answer?.value ?? outcome}`);
      }

      await script({ deliver, ask });
      scene.history.judge();
    },
  );
  world.end();
  return `\n${lines.join('\n')}\n`;
}

function requestIn({ kind, request: [, key, record] }) {
  if (kind === 'prepare' || kind === 'query') return kind;
  const { receipts } = lineageOf(decodeRecord(key, record), record);
  return `${kind} ${inlineValueOf(record)}${kind === 'attempt' ? `, receipts ${receipts.length}` : ''}`;
}

function voteIn({ kind }, reply) {
  const vote = ({ prepare: toPrepareVote, query: toQueryVote }[kind] ?? toWriteVote)(reply);
  if (vote.madeNoPromise) return 'yield to a rival';
  if (kind === 'prepare') return `promised, holds ${inlineValueOf(vote.record)}`;
  return vote.promise ? 'contested' : 'ok';
}

const INCREMENT = { kind: 'increment', by: 1 };

test('an uncontended increment takes two rounds', async () => {
  const transcript = await transcriptOf(async ({ ask, deliver }) => {
    const sum = ask('a', INCREMENT);
    await deliver('a', 'prepare', 'xy');
    await deliver('a', 'attempt', 'xy');
    await sum;
  });
  expect(transcript).toMatchInlineSnapshot(`
    "
    a is asked to increment 1
    a → x prepare: promised, holds 100
    a → y prepare: promised, holds 100
    a → x attempt 101, receipts 1: ok
    a → y attempt 101, receipts 1: ok
    a answers 101
    "
  `);
});

test('a prepare yields to a rival whose attempt is still to come', async () => {
  const transcript = await transcriptOf(async ({ ask, deliver }) => {
    const first = ask('a', INCREMENT);
    await deliver('a', 'prepare', 'xy');
    const second = ask('b', INCREMENT);
    await deliver('b', 'prepare', 'yz');
    await deliver('a', 'attempt', 'zxy');
    await deliver('b', 'prepare', 'yx');
    await deliver('b', 'attempt', 'yx');
    await Promise.all([first, second]);
  });
  expect(transcript).toMatchInlineSnapshot(`
    "
    a is asked to increment 1
    a → x prepare: promised, holds 100
    a → y prepare: promised, holds 100
    b is asked to increment 1
    b → y prepare: yield to a rival
    b → z prepare: promised, holds 100
    a → z attempt 101, receipts 1: contested
    a → x attempt 101, receipts 1: ok
    a → y attempt 101, receipts 1: ok
    a answers 101
    b → y prepare: promised, holds 101
    b → x prepare: promised, holds 101
    b → y attempt 102, receipts 2: ok
    b → x attempt 102, receipts 2: ok
    b answers 102
    "
  `);
});

test('a batch whose votes were lost finds its receipt, and is not applied twice', async () => {
  const transcript = await transcriptOf(async ({ ask, deliver }) => {
    const first = ask('a', INCREMENT);
    await deliver('a', 'prepare', 'xy');
    const attempt = await deliver('a', 'attempt', 'xy', { losesVotes: true });
    const second = ask('b', INCREMENT);
    await deliver('b', 'prepare', 'xy');
    await deliver('b', 'attempt', 'xy');
    attempt.timeOut();
    await deliver('a', 'prepare', 'xy');
    await deliver('a', 'attempt', 'xy');
    await Promise.all([first, second]);
  });
  expect(transcript).toMatchInlineSnapshot(`
    "
    a is asked to increment 1
    a → x prepare: promised, holds 100
    a → y prepare: promised, holds 100
    a → x attempt 101, receipts 1: vote lost
    a → y attempt 101, receipts 1: vote lost
    b is asked to increment 1
    b → x prepare: promised, holds 101
    b → y prepare: promised, holds 101
    b → x attempt 102, receipts 2: ok
    b → y attempt 102, receipts 2: ok
    b answers 102
    a → x prepare: promised, holds 102
    a → y prepare: promised, holds 102
    a → x attempt 102, receipts 2: ok
    a → y attempt 102, receipts 2: ok
    a answers 101
    "
  `);
});

test('a get that meets a promise waits for the attempt, and stores nothing', async () => {
  const transcript = await transcriptOf(async ({ ask, deliver }) => {
    const sum = ask('a', INCREMENT);
    await deliver('a', 'prepare', 'xy');
    const read = ask('b', { kind: 'get' });
    await deliver('b', 'query', 'xy');
    await deliver('a', 'attempt', 'xy');
    await deliver('b', 'query', 'xy');
    await Promise.all([sum, read]);
  });
  expect(transcript).toMatchInlineSnapshot(`
    "
    a is asked to increment 1
    a → x prepare: promised, holds 100
    a → y prepare: promised, holds 100
    b is asked to get
    b → x query: contested
    b → y query: contested
    a → x attempt 101, receipts 1: ok
    a → y attempt 101, receipts 1: ok
    a answers 101
    b → x query: ok
    b → y query: ok
    b answers 101
    "
  `);
});
