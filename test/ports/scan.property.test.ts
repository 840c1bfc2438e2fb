import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Glob } from '../../src/api/resp/values/glob.js';
import { SCAN } from '../../src/api/resp/scan.js';
import { partitionOf } from '../../src/ring/partition.js';
import { fuzz } from '../fuzz.js';

const matches = (pattern, key) => new Glob(Buffer.from(pattern)).matches(Buffer.from(key));

test.each([
  ['h?llo', ['hello', 'h\nllo'], ['hllo', 'hellos']],
  ['h*llo', ['hllo', 'heeello'], ['hell']],
  ['h[ae]llo', ['hallo', 'hello'], ['hillo']],
  ['h[^e]llo', ['hallo'], ['hello', 'hllo']],
  ['[c-a]', ['a', 'b', 'c'], ['d', '-']],
  ['[\\]x]', [']', 'x'], ['\\']],
  ['a\\*', ['a*'], ['ab', 'a']],
  ['a\\', ['a\\'], ['a']],
  ['[ab', ['a'], ['[ab']],
])('the pattern %s', (pattern, yes, no) => {
  expect([...yes, ...no].filter((key) => matches(pattern, key))).toEqual(yes);
});

test('a pattern agrees with its regular expression, and every match begins with its prefix', () => {
  const parts = { a: 'a', b: 'b', '*': '.*', '?': '.', '[ab]': '[ab]', '[^a]': '[^a]', '\\*': '\\*' };
  const patterns = fc.array(fc.constantFrom(...Object.keys(parts)), { maxLength: 6 });
  const keys = fc.string({ unit: fc.constantFrom('a', 'b', '*'), maxLength: 6 });
  const property = fc.property(patterns, keys, (pattern, key) => {
    const expected = new RegExp(`^${pattern.map((part) => parts[part]).join('')}$`).test(key);
    expect(matches(pattern.join(''), key)).toBe(expected);
    expect(!expected || key.startsWith(String(new Glob(Buffer.from(pattern.join(''))).prefix))).toBe(true);
  });
  fc.assert(property, fuzz(2000));
});

test('a pattern that would take a backtracking matcher for ever is answered', () => {
  expect(matches(`${'a*'.repeat(500)}b`, 'a'.repeat(1024))).toBe(false);
});

/** Keys that crowd into a few partitions, the first and the last among them. */
const CROWDED = Array.from({ length: 40_000 }, (_, i) => `k${i}`).filter((key) => (partitionOf(key) + 2) % 4096 < 5);

/** A scan that ends its pages anywhere: after a key, or at a partition's end. */
function scanOver(names, pageSizes) {
  const position = (partition, key = '') =>
    Buffer.concat([Buffer.of(partition >> 8, partition & 255), Buffer.from(key)]);
  const stored = names.map((name) => position(partitionOf(name), name)).sort(Buffer.compare);
  let turn = 0;
  return async ({ cursor }) => {
    const rest = stored.filter((key) => key.compare(cursor) > 0);
    const size = pageSizes[turn++ % pageSizes.length];
    const page = size > 0 ? rest.slice(0, size) : rest.filter((key) => key.readUInt16BE() === cursor.readUInt16BE());
    const next = size > 0 ? page.at(-1) : position(rest[page.length]?.readUInt16BE() ?? 0);
    return {
      entries: page.map((key) => ({ key: key.subarray(2) })),
      cursor: page.length < rest.length ? next : undefined,
    };
  };
}

test('SCAN shows every key exactly once, however the pages of the store fall', async () => {
  const property = fc.asyncProperty(
    fc.subarray(CROWDED),
    fc.array(fc.nat(9), { minLength: 1 }),
    async (names, sizes) => {
      const found = [];
      let cursor = '0';
      do {
        const keyspace = { scan: scanOver(names, sizes), listIfIndexed: async () => undefined };
        const reply = await SCAN.run([Buffer.from(cursor)], {
          operations: { keys: keyspace },
          room: () => ({ fit: (make) => make() }),
        });
        cursor = reply[1].split('\r\n')[1];
        expect(cursor).toMatch(/^\d{1,4}$/);
        found.push(...reply.filter(Buffer.isBuffer).map(String));
      } while (cursor !== '0');
      expect(found.sort()).toEqual([...names].sort());
    },
  );
  await fc.assert(property, fuzz());
});
