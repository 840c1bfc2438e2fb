// Adds their values to the rows of a listing. A quorum has said which record is each key's newest, so one holder can send it.
import type { AccessPoint } from '../protocol/access-point.js';
import { codeOf } from '../runtime/errors.js';
import { SECTION_BYTES } from '../storage/index/stored-key.js';
import type { Calls } from '../transport/method.js';
import type { Value } from './key-values.js';
import type { ScannedRow } from './quorum/scan.js';
import { LISTED_RECORDS } from './quorum/scan-rpc.js';

const PAGE_BYTES = 1024 * 1024;
const FETCH_MS = 2000;
const GETS_AT_ONCE = 32;

export interface ValueSources {
  readonly calls: Calls;
  /** The node to ask for a row's record. */
  holderOf(row: ScannedRow): AccessPoint;
  valueOf(row: ScannedRow): Value;
  get(key: Buffer): Promise<Value | undefined>;
}

/** Stands for a value that no replica can read. */
export const UNREADABLE = Symbol('unreadable');

/** Resolves to the values of as many of the first rows as fit a page, and of one at least. A key that is gone has none. */
export async function valuesOf(
  rows: ScannedRow[],
  sources: ValueSources,
): Promise<(Value | undefined | typeof UNREADABLE)[]> {
  const fetched = await fetchRecords(rows, sources);
  const values: (Value | undefined | typeof UNREADABLE)[] = [];
  for (let bytes = 0; values.length < fetched && bytes < PAGE_BYTES;) {
    const next = rows.slice(values.length, Math.min(values.length + GETS_AT_ONCE, fetched));
    const found = next.every(({ record }) => record)
      ? next.map((row) => sources.valueOf(row))
      : await Promise.all(next.map(async (row) => (row.record ? sources.valueOf(row) : getListed(row, sources))));
    for (const value of found) {
      if (bytes >= PAGE_BYTES) break;
      values.push(value);
      if (value !== UNREADABLE) bytes += value?.bytes?.length ?? 0;
    }
  }
  return values;
}

/** Sets the records of the first rows, and resolves to how many those are. One that its holder could not give stays null. */
async function fetchRecords(rows: ScannedRow[], sources: ValueSources): Promise<number> {
  const byHolder = new Map<AccessPoint, number[]>();
  for (const [at, row] of rows.entries()) {
    const holder = sources.holderOf(row);
    if (!byHolder.get(holder)?.push(at)) byHolder.set(holder, [at]);
  }
  let fetched = rows.length;
  await Promise.all(
    [...byHolder].map(async ([holder, places]) => {
      const wanted = places.map((at) => ({ key: rows[at]!.key, time: rows[at]!.time, writer: rows[at]!.writer }));
      const bytes = Math.ceil((PAGE_BYTES * places.length) / rows.length);
      // The holder may have died since, or be of version 1.1.0. Gets then take its place.
      const records = await sources.calls
        .call(holder, LISTED_RECORDS, { wanted, bytes }, FETCH_MS)
        .catch(() => undefined);
      if (!records?.length) return;
      for (const [i, record] of records.entries()) rows[places[i]!]!.record = record;
      fetched = Math.min(fetched, places[records.length] ?? Infinity);
    }),
  );
  return fetched;
}

function getListed({ key }: ScannedRow, sources: ValueSources): Promise<Value | undefined | typeof UNREADABLE> {
  return sources.get(key.subarray(SECTION_BYTES)).catch((error: unknown) => {
    if (codeOf(error) !== 'DAMAGED') throw error;
    return UNREADABLE;
  });
}
