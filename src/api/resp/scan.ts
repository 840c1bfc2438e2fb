import { quote, wholeNumber } from '../../protocol/request.js';
import { arrayHead, bulk, text } from '../../protocol/resp-reply.js';
import type { KeyValues } from '../../replication/key-values.js';
import { partitionOf, PARTITIONS } from '../../ring/partition.js';
import { StoreError } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import type { KeyCommand } from './command.js';
import { batches } from './each-key.js';
import type { Glob } from './values/glob.js';
import { textOf } from './values/operands.js';
import { scanOptionsIn } from './values/scan-options.js';

/** Redis's default of 10 would spend a round of the cluster on a handful of keys. */
const DEFAULT_COUNT = 100;
const LARGEST_COUNT = 1000;
const POSITION_BYTES = 2;

/**
 * Clients take the cursor for a number, which has no room for a key. So a page ends where a partition ends, and the
 * cursor is the number of the next one. No node remembers anything, and a scan can go on at any other. If all
 * keys with the pattern's literal prefix fit one reply, the first call takes them from the sorted index and is the last.
 */
export const SCAN: KeyCommand = {
  operation: 'list',
  arity: -2,
  keys: 'none',
  async run([cursor, ...words], client) {
    const keyspace = client.operations.keys;
    const first = wholeNumber(textOf(cursor));
    if (!(first < PARTITIONS))
      throw new StoreError('MALFORMED', `invalid cursor ${quote(textOf(cursor))}. Begin with 0.`);
    const { glob, type, count: asked = DEFAULT_COUNT } = scanOptionsIn(words, true);
    const count = Math.min(asked, LARGEST_COUNT);
    return client.room().fit(async () => {
      const all = first === 0 ? await allAtOnce(keyspace, count, glob) : undefined;
      const { found, next } = all ? { found: all, next: 0 } : await wholePartitions(keyspace, first, count, glob);
      const shown = type === undefined ? found : await thoseOfType(keyspace, found, type);
      return [arrayHead(2), text(String(next % PARTITIONS)), arrayHead(shown.length), ...shown.flatMap(bulk)];
    });
  },
};

/** The cursor of `KeyValues.scan` for the beginning of a partition. */
export function cursorAt(partition: number): Buffer {
  const cursor = Buffer.alloc(POSITION_BYTES);
  cursor.writeUInt16BE(partition);
  return cursor;
}

/** A listing has no types, so this gets each key. */
async function thoseOfType(keys: KeyValues, found: Buffer[], type: string): Promise<Buffer[]> {
  const kept: Buffer[] = [];
  for (const batch of batches(found)) {
    const values = await Promise.all(batch.map((key) => keys.get(key)));
    kept.push(...batch.filter((_, at) => values[at]?.type === type));
  }
  return kept;
}

/** All matching keys, if the index can be used and the keys with the pattern's prefix fit one reply. */
async function allAtOnce(keys: KeyValues, count: number, glob: Glob | undefined): Promise<Buffer[] | undefined> {
  const page = await keys.listIfIndexed({ prefix: glob?.prefix, limit: Math.max(count, DEFAULT_COUNT) });
  return page && !page.next ? page.keys.filter((key) => !glob || glob.matches(key)) : undefined;
}

/** The matching keys of one or more partitions from `first` on, and the partition after those. */
async function wholePartitions(
  keys: KeyValues,
  first: number,
  count: number,
  glob: Glob | undefined,
): Promise<{ found: Buffer[]; next: number }> {
  const found: Buffer[] = [];
  let bytes = 0;
  let cursor: Buffer | undefined = cursorAt(first);
  for (; ; count = Math.min(2 * count, LARGEST_COUNT)) {
    const page = await keys.scan({ cursor, count, prefix: glob?.prefix });
    for (const { key } of page.entries) {
      if (glob && !glob.matches(key)) continue;
      found.push(key);
      bytes += key.length;
    }
    cursor = page.cursor;
    const next = cursor ? cursor.readUInt16BE() : PARTITIONS;
    if (next > first) return { found: found.filter((key) => partitionOf(key) < next), next };
    if (bytes > LIMITS.respCommandBytes) {
      throw new StoreError('TOO_LARGE', 'One partition has more keys than fit a reply. Use MATCH, or testclient list.');
    }
  }
}
