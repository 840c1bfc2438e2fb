import { expect, test } from 'vitest';
import { formatVersion } from '../../src/protocol/record.js';
import { Batch } from '../../src/replication/atomic/batch.js';
import { PUT } from '../../src/replication/atomic/built-in-operations.js';

const at = (time) => ({ time, writer: 1 });

/** What a queued put answers when a plain write at `origin` is found after attempts at 10 and 20. */
async function answerOfPut(origin, sentAs?, writer = 1) {
  const batch = new Batch([{ key: Buffer.from('k'), operation: PUT, args: {}, body: Buffer.from('v'), sentAs }]);
  const propose = (ballot, time) =>
    batch.propose({
      base: { value: undefined, shown: at(time), origin: { time, writer }, receipts: [] },
      versions: [at(ballot)],
      now: 0,
      holdsFloor: true,
    });
  for (const ballot of [10, 20]) batch.noteSent(await propose(ballot, 1));
  const [{ result, error }] = (await propose(30, origin)).answers;
  return error?.code ?? result?.version ?? 'its own version';
}

test('a queued put that was overwritten names only a version that a reader may have seen', async () => {
  expect(await answerOfPut(5)).toBe(formatVersion(at(30)));
  expect(await answerOfPut(15)).toBe(formatVersion(at(10)));
  expect(await answerOfPut(25)).toBe('OUTCOME_UNKNOWN');
  expect(await answerOfPut(5, at(5))).toBe('its own version');
  expect(await answerOfPut(15, at(5))).toBe('OUTCOME_UNKNOWN');
});

test('a horizon above a queued put does not pass for a write that has overwritten it', async () => {
  expect(await answerOfPut(15, undefined, 0)).toBe('OUTCOME_UNKNOWN');
});
