import { expect, test } from 'vitest';
import { RecordCache } from '../../src/storage/records/record-cache.js';

const locationOf = (n) => ({ segment: 1 + (n % 3), offset: Math.floor(n / 3) * 5000, length: 100 + ((n * 37) % 3900) });
const bytesOf = (n) => Buffer.alloc(locationOf(n).length, `${n};`);

test('as its ring comes round, the cache gives a location its own bytes or nothing', () => {
  const cache = new RecordCache(2);
  cache.add(locationOf(0), bytesOf(0));
  const first = cache.get(locationOf(0));
  const known = [];
  for (let n = 1; n < 800; n++) {
    cache.add(locationOf(n), bytesOf(n));
    known.length = 0;
    for (let earlier = Math.max(0, n - 400); earlier <= n; earlier++) {
      const found = cache.get(locationOf(earlier));
      if (found && !found.equals(bytesOf(earlier))) throw new Error(`record ${earlier} is wrong after record ${n}`);
      if (found) known.push(earlier);
    }
  }
  expect(known.length).toBeGreaterThan(200);
  expect(known.length).toBeLessThan(300);
  expect(first).toEqual(bytesOf(0));
  cache.clear();
  expect(cache.get(locationOf(799))).toBeUndefined();
});
