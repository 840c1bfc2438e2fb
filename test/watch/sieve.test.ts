import fc from 'fast-check';
import { expect, test } from 'vitest';
import { nameOfRange } from '../../src/replication/watch/ranges.js';
import { Sieve } from '../../src/replication/watch/sieve.js';

const bytes = fc.array(fc.constantFrom(0, 0x61, 0xff), { maxLength: 4 }).map((all) => Buffer.from(all));
const ranges = fc.array(fc.record({ key: bytes, isPrefix: fc.boolean() }), { maxLength: 6 });

// Keys this short have no hash in common, so here it lets no other key through.
test('a sieve lets through the keys of the ranges that are left in it', () => {
  fc.assert(
    fc.property(ranges, ranges, bytes, (kept, removed, key) => {
      const sieve = new Sieve();
      for (const range of [...removed, ...kept]) sieve.add(nameOfRange(range));
      for (const range of removed) sieve.delete(nameOfRange(range));
      const isIn = kept.some((range) => range.key.equals(range.isPrefix ? key.subarray(0, range.key.length) : key));
      expect(sieve.mayHold(key)).toBe(isIn);
    }),
    { numRuns: 1000 },
  );
});
