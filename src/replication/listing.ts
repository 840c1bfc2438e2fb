// A listing in byte order. It reads the nodes' sorted indexes, so that its cost follows what it returns. While too few
// nodes have such an index, each page is picked out of a scan of all keys.
import { endOfPrefix, SmallestKeys } from '../protocol/listing.js';
import { decodeSummary } from '../protocol/record-summary.js';
import { formatVersion } from '../protocol/record.js';
import type { Keyspace } from '../ring/keyspace.js';
import { keyAfter, SECTION_BYTES } from '../storage/index/stored-key.js';
import type { DetailedPage, KeyValues, ListEntry, ListOptions } from './key-values.js';
import { UNREADABLE, valuesOf, type ValueSources } from './listed-values.js';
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
  options: ListOptions,
  sources: ValueSources,
): Promise<DetailedPage | undefined> {
  const found = await rowsFromIndex(scan, keyspace, options);
  if (!found) return undefined;
  const { rows, ...rest } = found;
  const { details } = options;
  if (!details) return { keys: rows.map(keyOf), ...rest };
  const values = details === 'values' ? await valuesOf(rows, sources) : rows.map(describe);
  const entries = values.flatMap((value, at) => {
    const row = rows[at]!;
    return value ? entryOf(keyOf(row), value === UNREADABLE ? describe(row) : value, details) : [];
  });
  const page = { keys: entries.map(({ key }) => key), entries, ...rest };
  return values.length < rows.length ? { ...page, next: keyOf(rows[values.length - 1]!) } : page;
}

async function rowsFromIndex(
  scan: Pick<Scan, 'sortedPage'>,
  keyspace: Keyspace,
  {
    prefix = NOTHING,
    after = NOTHING,
    limit = DEFAULT_PAGE_KEYS,
    consistency = 'quorum',
    details,
    confirmsExpiry,
  }: ListOptions,
): Promise<{ rows: ScannedRow[]; next?: Buffer } | undefined> {
  const wanted = Math.min(limit, details === 'values' ? DEFAULT_PAGE_KEYS : MOST_PAGE_KEYS);
  const summaries = details && details !== 'values' ? { details } : {};
  const before = endOfPrefix(prefix);
  const rows: ScannedRow[] = [];
  let bytes = 0;
  let from = after.compare(prefix) < 0 ? prefix : keyAfter(after);
  // One key more than is wanted shows whether this page is the last. Later rounds ask for more, to get past dead keys.
  for (let round = 0; from.compare(before) < 0; round++) {
    // A node that stops short of the range's end has reached the place just after a key, which is that key and a zero.
    if (round === MOST_ROUNDS) return { rows, next: from.subarray(0, -1) };
    const count = (wanted + 1) * 4 ** round;
    const found = await scan.sortedPage(keyspace, { from, before, count, ...summaries }, consistency, confirmsExpiry);
    if (!found) return undefined;
    for (const row of found.rows) {
      if (rows.length === wanted || bytes >= PAGE_BYTES) return { rows, next: keyOf(rows.at(-1)!) };
      rows.push(row);
      bytes += row.key.length + (details === 'metadata' ? (row.summary?.length ?? 0) : 0);
    }
    from = found.reached;
  }
  return { rows };
}

const keyOf = ({ key }: ScannedRow): Buffer => key.subarray(SECTION_BYTES);

export async function listByScanning(
  keyValues: Pick<KeyValues, 'scan' | 'get'>,
  { prefix, after, limit = Infinity, consistency, details, confirmsExpiry }: ListOptions,
): Promise<DetailedPage> {
  const most = details ? Math.min(limit, DEFAULT_PAGE_KEYS) : limit;
  const smallest = new SmallestKeys({ after, limit: most, bytes: SCANNED_PAGE_BYTES });
  let cursor: Buffer | undefined;
  do {
    const page = await keyValues.scan({ prefix, cursor, consistency, count: MOST_PAGE_KEYS, confirmsExpiry });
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
