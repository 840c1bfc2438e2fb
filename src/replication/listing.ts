// A listing in byte order. It reads the nodes' sorted indexes, so that its cost follows what it returns. While too few
// nodes have such an index, each page is picked out of a scan of all keys.
import { endOfPrefix, SmallestKeys } from '../protocol/listing.js';
import { decodeSummary } from '../protocol/record-summary.js';
import { formatVersion } from '../protocol/record.js';
import type { Keyspace } from '../ring/keyspace.js';
import { keyAfter, SECTION_BYTES } from '../storage/index/stored-key.js';
import type { DetailedPage, KeyValues, ListEntry, ListOptions, Value } from './key-values.js';
import type { Scan, ScannedRow } from './quorum/scan.js';

const DEFAULT_PAGE_KEYS = 1000;
const MOST_PAGE_KEYS = 10_000;
const PAGE_BYTES = 1024 * 1024;
/** A page that dead keys have kept from filling in this many rounds is given as it is, so that its work is bounded. */
const MOST_ROUNDS = 16;
/** Without the index each page costs a scan of all keys, so it is made as large as a node can afford. */
const SCANNED_PAGE_BYTES = 4 * 1024 * 1024;
const GETS_AT_ONCE = 32;
const NOTHING = Buffer.alloc(0);

/** Resolves to undefined if too few nodes have a complete index. */
export async function listFromIndex(
  scan: Pick<Scan, 'sortedPage'>,
  keyspace: Keyspace,
  { prefix = NOTHING, after = NOTHING, limit = DEFAULT_PAGE_KEYS, consistency = 'quorum', details }: ListOptions,
  valueOf: (row: ScannedRow) => Value,
): Promise<DetailedPage | undefined> {
  const wanted = Math.min(limit, MOST_PAGE_KEYS);
  const before = endOfPrefix(prefix);
  const keys: Buffer[] = [];
  const page: DetailedPage = details ? { keys, entries: [] } : { keys };
  let bytes = 0;
  let from = after.compare(prefix) < 0 ? prefix : keyAfter(after);
  // One key more than is wanted shows whether this page is the last. Later rounds ask for more, to get past dead keys.
  for (let round = 0; from.compare(before) < 0; round++) {
    // A node that stops short of the range's end has reached the place just after a key, which is that key and a zero.
    // Nodes end their answers at a page's worth of bytes, so another round would be read for the most part in vain.
    if (round === MOST_ROUNDS || bytes >= PAGE_BYTES / 2) return { ...page, next: from.subarray(0, -1) };
    const count = (wanted + 1) * 4 ** round;
    const found = await scan.sortedPage(keyspace, { from, before, count, ...(details && { details }) }, consistency);
    if (!found) return undefined;
    for (const row of found.rows) {
      if (keys.length === wanted || bytes >= PAGE_BYTES) return { ...page, next: keys.at(-1)! };
      keys.push(row.key.subarray(SECTION_BYTES));
      page.entries?.push(entryOf(keys.at(-1)!, row.record ? valueOf(row) : describe(row), details));
      bytes += row.key.length + (row.record?.length ?? 0) + (details === 'metadata' ? (row.summary?.length ?? 0) : 0);
    }
    from = found.reached;
  }
  return page;
}

export async function listByScanning(
  keyValues: Pick<KeyValues, 'scan' | 'get'>,
  { prefix, after, limit = Infinity, consistency, details }: ListOptions,
): Promise<DetailedPage> {
  const most = details ? Math.min(limit, DEFAULT_PAGE_KEYS) : limit;
  const smallest = new SmallestKeys({ after, limit: most, bytes: SCANNED_PAGE_BYTES });
  let cursor: Buffer | undefined;
  do {
    const page = await keyValues.scan({ prefix, cursor, consistency, count: MOST_PAGE_KEYS });
    for (const { key } of page.entries) smallest.add(key);
    cursor = page.cursor;
  } while (cursor);
  const page = smallest.toPage();
  if (!details) return page;

  const entries: ListEntry[] = [];
  let bytes = 0;
  for (let at = 0; at < page.keys.length; at += GETS_AT_ONCE) {
    if (bytes >= PAGE_BYTES) return { keys: entries.map(({ key }) => key), entries, next: page.keys[at - 1]! };
    const keys = page.keys.slice(at, at + GETS_AT_ONCE);
    const values = await Promise.all(keys.map((key) => keyValues.get(key, { consistency })));
    for (const [i, value] of values.entries()) {
      if (value) entries.push(entryOf(keys[i]!, value, details));
      if (details === 'values') bytes += value?.bytes?.length ?? 0;
    }
  }
  return { ...page, keys: entries.map(({ key }) => key), entries };
}

/** Only a value that no replica can read has no summary. It is listed as empty, so that it can be found and deleted. */
function describe(row: ScannedRow): Omit<ListEntry, 'key'> {
  const summary = row.summary
    ? decodeSummary(row.summary)
    : { type: 'string' as const, size: 0, version: formatVersion(row) };
  return { ...summary, expiresAt: row.expiry || undefined };
}

function entryOf(key: Buffer, value: Omit<ListEntry, 'key'>, details: ListOptions['details']): ListEntry {
  const { type, size, version, expiresAt } = value;
  const entry = { key, type, size, version, expiresAt, metadata: details === 'sizes' ? undefined : value.metadata };
  return details === 'values' ? Object.assign(entry, { bytes: value.bytes }) : entry;
}
