// The calls with which a node is asked for its part of a page of keys, and how it answers them.
import { z } from 'zod';
import type { LocalNode } from '../../membership/state/local-node-state.js';
import { isFormerReplica } from '../../membership/view/former-replica.js';
import { isWorthLending, stubOf } from '../../protocol/loan.js';
import { isSummary, withoutMetadata } from '../../protocol/record-summary.js';
import { compareVersions, FILE, hasIntent, isAttempt, TOMBSTONE, VALUE } from '../../protocol/record.js';
import { KEYSPACES } from '../../ring/keyspace.js';
import { PARTITIONS } from '../../ring/partition.js';
import { StoreError } from '../../runtime/errors.js';
import { isListedKey } from '../../storage/index/key-index.js';
import { keyAfter, SECTION_BYTES, sectionOf, sectionOfKey } from '../../storage/index/stored-key.js';
import type { ListedHead, Page } from '../../storage/records/record-scans.js';
import { DAMAGED, type Records } from '../../storage/records/records.js';
import type { Calls, Method } from '../../transport/method.js';
import { bufferShape } from '../local/large-values.js';
import { promiseAbove } from '../local/promises.js';
import { isStoredKey } from './replica-rpc.js';
import { FENCED, NO_VOTE } from './vote-count.js';

/** These bound one node's work for one page, whatever the prefix lets through. */
const EXAMINED_BYTES = 8 * 1024 * 1024;
const ANSWER_BYTES = 1024 * 1024;
export const MOST_ROWS = 4096;
const NO_PREFIX = Buffer.alloc(0);

export const stampShape = z.object({
  kind: z.literal([VALUE, FILE, TOMBSTONE]),
  time: z.int().min(0),
  writer: z.int().min(0),
  expiry: z.int().min(0),
});

const commonShape = z.object({
  fence: z.number(),
  from: bufferShape,
  before: bufferShape,
  count: z.int().min(1).max(MOST_ROWS),
  /** The caller can do without tombstones. A node of version 1.1.0 cannot, and never says so. */
  liveOnly: z.boolean().optional(),
});
/** `from` and `before` are stored keys. */
const requestShape = commonShape.extend({ prefix: bufferShape, values: z.boolean() });
/** `from` and `before` are users' keys, and so is `reached` in the answer. Its rows have stored keys. */
const sortedRequestShape = commonShape.extend({
  keyspace: z.int(),
  details: z.enum(['sizes', 'metadata']).optional(),
});
const rowShape = stampShape.extend({
  key: z.custom<Buffer>(isStoredKey),
  record: bufferShape.nullable(),
  /** An atomic operation wrote the record. */
  isAttempt: z.boolean().optional(),
  /** The node has a promise above the record or may have lost one. */
  isContested: z.boolean().optional(),
  /** The record says nothing of its key until a get has resolved that. */
  hasIntent: z.boolean().optional(),
  summary: z.custom<Buffer>(isSummary).optional(),
});
/** A page covers the keys before `reached`. It may lack some in the sections that are `suspect`. */
const pageShape = z.object({
  storeId: z.string(),
  rows: z.array(rowShape),
  reached: bufferShape,
  suspect: z.array(z.number()),
  /** A key that the page lacks may have a tombstone. */
  liveOnly: z.boolean().optional(),
});

export type ScanRequest = z.infer<typeof requestShape>;
export type SortedScanRequest = z.infer<typeof sortedRequestShape>;
export type NodePage = z.infer<typeof pageShape>;
export type NodeRow = z.infer<typeof rowShape>;

/** Reads in the order of the stored keys: by partition, and then by key. */
export const SCAN: Method<ScanRequest, NodePage | typeof FENCED> = {
  name: 'scan',
  lane: 'bulk',
  request: requestShape,
  response: pageShape.nullable(),
};

/** Reads the sorted index. */
export const SORTED_SCAN: Method<SortedScanRequest, NodePage | typeof FENCED> = {
  name: 'sorted-scan',
  lane: 'bulk',
  request: sortedRequestShape,
  response: pageShape.nullable(),
};

const versionedKeyShape = z.object({
  key: z.custom<Buffer>(isStoredKey),
  time: z.int().min(0),
  writer: z.int().min(0),
});

/** Says that these keys were deleted for good at these versions or later, so that listings need not look at them. */
export const CHOSEN: Method<z.infer<typeof versionedKeyShape>[], null> = {
  name: 'chosen',
  lane: 'quick',
  request: z.array(versionedKeyShape).max(MOST_ROWS),
  response: z.null(),
};

const wantedShape = z.object({
  wanted: z.array(versionedKeyShape).max(MOST_ROWS),
  bytes: z.int().min(1).max(ANSWER_BYTES),
});

/**
 * Gives the first of these records, until it has read `bytes`. One that is damaged or has been replaced is null, and a large
 * one is a stub.
 */
export const LISTED_RECORDS: Method<z.infer<typeof wantedShape>, (Buffer | null)[]> = {
  name: 'listed-records',
  lane: 'bulk',
  request: wantedShape,
  response: z.array(bufferShape.nullable()),
};

/** A node whose sorted index is incomplete refuses with this code. */
export const CANNOT_SORT = 'NOT_FOUND';

export function serveScans(
  calls: Calls,
  localNode: LocalNode<'storeId' | 'canVote' | 'isReplica'>,
  records: Records,
): void {
  /** `read` gives the rows, and `covers` tells whether they stand for a section. */
  async function answer(
    { fence, before }: { fence: number; before: Buffer },
    read: () => Promise<Rows>,
    covers: (section: number, reached: Buffer) => boolean,
  ): Promise<NodePage | typeof FENCED> {
    if (records.reopening) await records.reopening;
    if (fence !== localNode.view.fence) return FENCED;
    if (!localNode.isReplica) throw new StoreError('UNAVAILABLE', `${localNode.address} is outside the cluster`);
    const storeId = localNode.canVote ? localNode.storeId : NO_VOTE;
    if (isFormerReplica(localNode.view, localNode.storeId)) return { storeId, rows: [], reached: before, suspect: [] };
    // A section that is repaired during the read may have been read before that.
    const suspectBefore = records.quarantine.all();
    const rows = await read();
    const suspect = [...new Set([...suspectBefore, ...records.quarantine.all()])];
    return { ...rows, storeId, suspect: suspect.filter((section) => covers(section, rows.reached)) };
  }

  /** Resolves to `undefined` unless the index is complete. The read itself may find a damaged row. */
  async function fromIndex(read: () => Promise<Rows>): Promise<Rows | undefined> {
    const rows = records.scans.canSort ? await read() : undefined;
    return rows && records.scans.canSort ? { ...rows, liveOnly: true } : undefined;
  }

  calls.serve(SCAN, (request) => {
    const { from, before, count, values, liveOnly } = request;
    const rowsOf = (pages: Pages): Promise<Rows> => firstRows(records, pages, request, keyAfter);
    const read = async (): Promise<Rows> =>
      (liveOnly && !values && isListedKey(from)
        ? await fromIndex(() =>
            rowsOf(records.scans.byPartition(from, before, request.prefix.length ? undefined : count)),
          )
        : undefined) ?? rowsOf(records.scans[values ? 'records' : 'heads'](from, before));
    return answer(
      request,
      read,
      (section, reached) => section >= sectionOfKey(from) && section <= sectionOfKey(reached),
    );
  });

  calls.serve(SORTED_SCAN, (request) => {
    const { keyspace: id, from, before, count, details, liveOnly } = request;
    const keyspace = KEYSPACES.find((known) => known.id === id && known.sorted);
    const noIndex = (): never => {
      throw new StoreError(CANNOT_SORT, `${localNode.address} has no complete sorted index`);
    };
    if (!keyspace || !liveOnly) return noIndex();
    const read = (): Promise<Rows> => {
      const pages = records.scans.sorted(keyspace, from, before, count, details !== undefined);
      return firstRows(records, pages, request, (key) => keyAfter(key.subarray(SECTION_BYTES)));
    };
    return answer(
      request,
      async () => (await fromIndex(read)) ?? noIndex(),
      (section) => section >= sectionOf(keyspace, 0) && section < sectionOf(keyspace, PARTITIONS),
    );
  });

  calls.serve(LISTED_RECORDS, async ({ wanted, bytes }) => {
    const answer: (Buffer | null)[] = [];
    for (const version of wanted) {
      const { key } = version;
      const slowDisk = records.prefetch(key);
      if (slowDisk) await slowDisk;
      const found = records.read(key);
      if (!found || found === DAMAGED || compareVersions(found.head, version) !== 0) answer.push(null);
      else {
        const { head, record } = found;
        answer.push(isWorthLending(head, record) ? stubOf(key, head, record) : record);
        if ((bytes -= record.length) <= 0) break;
      }
    }
    return answer;
  });

  calls.serve(CHOSEN, async (deletes) => {
    // The tombstone may still be on its way to this disk.
    await records.flushed();
    for (const { key, ...version } of deletes) records.noteChosen(key, version);
    return null;
  });
}

type Pages = AsyncIterable<Page<ListedHead & { record?: Buffer }>>;
type Wanted = Pick<SortedScanRequest, 'before' | 'count' | 'details'> & { prefix?: Buffer };
type Rows = Pick<NodePage, 'rows' | 'reached' | 'liveOnly'>;

/** Takes rows until a bound is met. `placeAfter` gives the place in the scan's order that follows a stored key. */
async function firstRows(
  records: Records,
  pages: Pages,
  { before, count, prefix = NO_PREFIX, details }: Wanted,
  placeAfter: (key: Buffer) => Buffer,
): Promise<Rows> {
  const rows: NodeRow[] = [];
  let examined = 0;
  let answered = 0;
  for await (const { entries, bytes, last } of pages) {
    for (const { key, record = null, head, summary } of entries) {
      if (!key.subarray(SECTION_BYTES, SECTION_BYTES + prefix.length).equals(prefix)) continue;
      const { kind, time, writer, expiry } = head;
      const row: NodeRow = { kind, time, writer, expiry, key, record };
      if (isAttempt(head)) row.isAttempt = true;
      if (hasIntent(head)) row.hasIntent = true;
      if (promiseAbove(records, key, head)) row.isContested = true;
      if (summary) row.summary = details === 'metadata' ? summary : withoutMetadata(summary);
      rows.push(row);
      answered += key.length + (record?.length ?? 0) + (row.summary?.length ?? 0);
      if (rows.length >= count || answered >= ANSWER_BYTES) return { rows, reached: placeAfter(key) };
    }
    if ((examined += bytes) >= EXAMINED_BYTES) return { rows, reached: placeAfter(last) };
  }
  return { rows, reached: before };
}
