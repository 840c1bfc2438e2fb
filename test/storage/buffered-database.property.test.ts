import fc from 'fast-check';
import { expect, test } from 'vitest';
import { BufferedDatabase } from '../../src/storage/index/buffered-database.js';
import { fuzz } from '../fuzz.js';
import { World } from '../sim/world/world.js';

const key = fc
  .array(fc.constantFrom(0, 1, 0x80, 0xf4), { minLength: 1, maxLength: 3 })
  .map((bytes) => Buffer.from(bytes));
const step = fc.record({
  key,
  other: key,
  value: fc.option(fc.string(), { nil: undefined }),
  flush: fc.boolean(),
  waitMs: fc.nat(2),
});

test('rows in memory, in flight and in the database read as one ordered map', async () => {
  const property = fc.asyncProperty(
    fc.array(step, { maxLength: 40, size: 'max' }),
    fc.integer({ min: 1, max: 5 }),
    async (steps, count) => {
      const world = new World();
      const rows = new BufferedDatabase(
        await world.run(world.machine('10.0.0.1').environment.disk.openDatabase('/db')),
      );
      const model = new Map();
      let flushing;
      let check = async () => {};
      for (const { key, other, value, flush, waitMs } of steps) {
        rows.set(key, value === undefined ? undefined : Buffer.from(value));
        model.set(key.toString('hex'), value);
        if (flush) flushing ??= rows.flush().then(() => (flushing = undefined));
        await world.pass(waitMs);
        expect(rows.get(other)?.toString()).toBe(model.get(other.toString('hex')));

        // A cursor is read one step after it was made, and must show the rows of its own moment.
        await check();
        const [from, before] = [key, other].sort(Buffer.compare);
        const isIn = (name) => name >= from.toString('hex') && name < before.toString('hex');
        const expected = [...model]
          .filter(([name, held]) => held !== undefined && isIn(name))
          .sort(([a], [b]) => (a < b ? -1 : 1));
        const cursor = rows.cursor(from, before);
        check = async () => {
          const found = [];
          for (let page; (page = await world.run(cursor.next(count))).length > 0;) found.push(...page);
          expect(found.map(([name, held]) => [name.toString('hex'), String(held)])).toEqual(expected);
        };
      }
    },
  );
  await fc.assert(property, fuzz(60));
});

test('thousands of short and long keys are found, and flushed once each with their last value', async () => {
  const written = [];
  const rows = new BufferedDatabase({ get: () => undefined, write: async (changes) => void written.push(...changes) });
  const keys = Array.from({ length: 3000 }, (_, n) => Buffer.from(String(n).padStart(n % 2 ? 5 : 300, 'k')));
  for (const value of ['old', 'new']) for (const [n, name] of keys.entries()) rows.set(name, Buffer.from(value + n));
  const expected = keys.map((name, n) => [String(name), `new${n}`]);
  expect(keys.map((name) => [String(name), String(rows.get(name))])).toEqual(expected);
  expect(rows.get(Buffer.alloc(300, 'k'))).toBeUndefined();
  await rows.flush();
  expect(written.map((row) => row.map(String))).toEqual(expected);
});
