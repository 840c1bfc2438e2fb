import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Listings } from '../../src/replication/watch/listings.js';

const bytes = (minLength) =>
  fc.array(fc.constantFrom('00', '01', '61', 'ff'), { minLength, maxLength: 4 }).map((all) => all.join(''));
const [keys, prefixes] = [
  fc.uniqueArray(bytes(1), { maxLength: 80, size: 'max' }),
  fc.array(bytes(0), { maxLength: 60, size: 'max' }),
];
const bufferOf = (hex) => Buffer.from(hex, 'hex');

/** Keys in hex sort as their bytes do. With `failsFirst` the first listing is refused. */
function storeOf(stored, pageKeys, failsFirst) {
  let listings = 0;
  async function list({ prefix, after = Buffer.alloc(0) }) {
    if (listings++ === 0 && failsFirst) throw new Error('refused');
    const all = stored.filter((key) => key.startsWith(prefix.toString('hex')) && key > after.toString('hex'));
    const entries = all.slice(0, pageKeys).map((key) => ({ key: bufferOf(key) }));
    return { entries, next: all.length > pageKeys ? entries.at(-1).key : undefined };
  }
  return { list };
}

test('prefixes that are listed together each get just their own keys, wherever the pages end', () =>
  fc.assert(
    fc.asyncProperty(
      keys,
      prefixes,
      fc.integer({ min: 1, max: 40 }),
      fc.boolean(),
      async (stored, wanted, size, fails) => {
        const store = storeOf(stored.sort(), size, fails && wanted.length >= 8);
        const listings = new Listings(store, { soon: queueMicrotask });
        async function keysOf(prefix) {
          const found = [];
          let page;
          do {
            page = await listings.page(bufferOf(prefix), page?.next);
            found.push(...page.entries.map(({ key }) => key.toString('hex')));
          } while (page.next);
          return found;
        }
        const expected = wanted.map((prefix) => stored.filter((key) => key.startsWith(prefix)));
        expect(await Promise.all(wanted.map(keysOf))).toEqual(expected);
      },
    ),
    { numRuns: 300 },
  ));
