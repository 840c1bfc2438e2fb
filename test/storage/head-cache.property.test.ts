import fc from 'fast-check';
import { expect, test } from 'vitest';
import { HeadCache } from '../../src/storage/index/head-cache.js';
import { fuzz } from '../fuzz.js';

/** Keys of one table that are prefixes of each other, so that they collide, make it grow and fill it. */
const keyOf = (length, last) => Buffer.concat([Buffer.alloc(length, 7), Buffer.of(last)]);
const key = fc.tuple(fc.oneof(fc.integer({ min: 2, max: 5 }), fc.integer({ min: 900, max: 1025 })), fc.nat(7));
const count = fc.maxSafeNat();
const head = fc.record(
  {
    format: fc.constantFrom(1, 2),
    kind: fc.constantFrom(0, 2),
    time: count,
    writer: count,
    expiry: count,
    checksum: fc.integer(),
    file: fc.constant(undefined),
  },
  { noNullPrototype: true },
);
const fileHead = head.map((inline) => ({ ...inline, kind: 1, file: { id: 'a'.repeat(32), size: 1 } }));
const u32 = fc.nat(2 ** 32 - 1);
const entry = fc.record(
  { head: fc.oneof(head, fileHead), segment: u32, offset: u32, length: u32 },
  { noNullPrototype: true },
);

test('the cache gives the last entry that it was told of, or nothing', () => {
  const steps = fc.array(fc.tuple(key, fc.option(entry)), { maxLength: 1500, size: 'max' });
  const property = fc.property(steps, (all) => {
    const [cache, model] = [new HeadCache(), new Map()];
    for (const [shape, told] of all) {
      cache.set(keyOf(...shape), told);
      model.set(shape.join(), told);
      expect(cache.get(keyOf(...shape))).toEqual(told?.head.file ? undefined : told);
    }
    for (const [shape] of all) expect([undefined, model.get(shape.join())]).toContainEqual(cache.get(keyOf(...shape)));
  });
  fc.assert(property, fuzz(15));
});

test('a table keeps every key while it grows, and starts afresh when it is full', () => {
  const cache = new HeadCache();
  const keys = Array.from({ length: 6500 }, (_, n) => Buffer.from(`\0\0key-${n}`));
  const known = () => keys.filter((one) => cache.get(one) === null).length;
  for (const one of keys.slice(0, 4000)) cache.set(one, null);
  expect(known()).toBe(4000);
  for (const one of keys.slice(4000)) cache.set(one, null);
  expect([known() < 3000, cache.get(keys.at(-1))]).toEqual([true, null]);
  cache.clear();
  expect(known()).toBe(0);
});

test('a key that is looked up twice in a row shows what changed in between', () => {
  const [cache, one] = [new HeadCache(), keyOf(2, 0)];
  expect(cache.get(one)).toBeUndefined();
  cache.set(keyOf(2, 0), null);
  expect(cache.get(one)).toBeNull();
  cache.clear();
  expect(cache.get(one)).toBeUndefined();
});
