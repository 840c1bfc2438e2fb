// A write that is under way when its node freezes, while the client gives up and writes again at another node.
import { expect, test } from 'vitest';
import { text } from '../transactions/requests.js';
import { ALL, stage } from './stage.js';

const KEY = Buffer.from('k');
const put = (value, options?) => (keys) => keys.put(KEY, Buffer.from(value), options);
const increment = (keys) => keys.increment(KEY, 1n);
const transaction = (keys) =>
  keys.transact({
    keys: [KEY, Buffer.from('l')].map((key) => ({ key, mayWrite: true })),
    evaluate: () => ({ result: null, writes: [text('5'), text('5')] }),
  });
const STALE = {
  'a put': [put('5')],
  'a delete': [(keys) => keys.delete(KEY)],
  "Redis's DEL": [(keys) => keys.delete(KEY, { countsOnce: true })],
  'a queue of atomic operations': [increment, put('5'), increment],
  'a put that is never late': [put('5', { neverLate: true })],
  'a line of transactions': [transaction, transaction],
};
const NEWER = { 'a put': put('100'), 'an atomic put': put('100', { keepTtl: true }) };
const cases = Object.keys(STALE).flatMap((stale) => Object.keys(NEWER).map((newer) => [stale, newer]));

test.each(cases)('%s that stood still does not undo %s', async (stale, newer) => {
  const { world, hosts } = await stage(3);
  const [frozen, other] = hosts;
  await frozen.ask(({ admission }) => admission.intake.watch(() => 0));
  const outcomes = new Set();
  for (const afterMs of [0, 0.5, 1, 2, 3, 5, 8, 50]) {
    await other.put('k', '1', ALL);
    let ends;
    await frozen.ask(({ operations }) => {
      const codeOf = (write) =>
        write(operations.keys).then(
          () => 'done',
          ({ code }) => code,
        );
      ends = Promise.all(STALE[stale].map(codeOf));
      if (afterMs === 0) frozen.machine.freeze();
    });
    await world.pass(afterMs);
    frozen.machine.freeze();
    await world.pass(1200);
    await other.ask(({ operations }) => NEWER[newer](operations.keys));
    frozen.machine.thaw();
    for (const outcome of await world.run(ends)) outcomes.add(outcome);
    await world.pass(4000);
    expect(await other.get('k'), `frozen after ${afterMs} ms`).toBe('100');
  }
  expect([...outcomes]).toEqual(expect.arrayContaining(['UNAVAILABLE', 'done']));
});
