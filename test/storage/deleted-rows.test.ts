import { expect, test } from 'vitest';
import { DeletedRows } from '../../src/storage/index/deleted-rows.js';

const range = (from, before) => Array.from({ length: before - from }, (_, i) => from + i);
const keyOf = (n) => Buffer.from(String(n).padStart(7, '0'));

/** Deletes some of 200,000 rows. Gives the ranges to compact, and how many rows it read to find them. */
async function afterDeleting(numbers) {
  const deleted = new DeletedRows();
  const gone = new Set(numbers);
  for (const n of numbers) deleted.note(keyOf(n));
  let read = 0;
  function cursor(from, before) {
    let n = Number(from);
    async function next(count) {
      const rows = [];
      for (; n < Number(before) && rows.length < count; n++) if (!gone.has(n)) rows.push([keyOf(n)]);
      read += rows.length;
      return rows;
    }
    return { next, close: async () => {} };
  }
  expect(deleted.isWorthALook).toBe(true);
  const ranges = await deleted.takeDenseRanges(cursor);
  expect(deleted.isWorthALook).toBe(false);
  return { ranges: ranges.map((ends) => ends.map(Number)), read };
}

test('two queues are compacted, and the live keys between them are neither compacted nor read', async () => {
  const { ranges, read } = await afterDeleting([...range(0, 2000), ...range(100_000, 200_000)]);
  const rounded = ranges.map((ends) => ends.map((n) => 1000 * Math.round(n / 1000)));
  expect(rounded).toEqual([
    [0, 2000],
    [100_000, 200_000],
  ]);
  expect(read).toBeLessThan(1000);
});

test('deletes that are spread among live keys compact nothing, and cost a row each', async () => {
  const { ranges, read } = await afterDeleting(range(0, 2000).map((n) => n * 100));
  expect(ranges).toEqual([]);
  expect(read).toBeLessThanOrEqual(2000);
});
