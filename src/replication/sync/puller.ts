import PQueue from 'p-queue';
import type { Heartbeats } from '../../membership/state/heartbeats.js';
import type { LocalNode } from '../../membership/state/local-node-state.js';
import { isFormerReplica } from '../../membership/view/former-replica.js';
import type { AccessPoint } from '../../protocol/access-point.js';
import { compareStamps, decodeRecord, TOMBSTONE } from '../../protocol/record.js';
import { codeOf, messageOf, StoreError } from '../../runtime/errors.js';
import { KeyedMutex } from '../../runtime/keyed-mutex.js';
import type { Scheduler } from '../../runtime/scheduler.js';
import type { DiskSpaceGuard } from '../../storage/disk-space-guard.js';
import { type StoredRecord, type Records } from '../../storage/records/records.js';
import { keyInSection, partitionOfSection } from '../../storage/index/stored-key.js';
import { emptySectionDigest, sameDigest, type Digest } from '../../storage/index/section-digests.js';
import { isTimeout, type Calls } from '../../transport/method.js';
import { bucketDigests, digestAt, readPage } from './buckets.js';
import { DIGESTS, FETCH, LIST, OFFER, type Offer } from './rpc.js';
import type { PurgeMarkPoll } from '../local/purge-mark-poll.js';
import type { Sender } from '../local/late-records.js';
import type { PurgeGuard } from '../local/purge-guard.js';
import type { LargeValues } from '../local/large-values.js';
import { FENCED } from '../quorum/vote-count.js';

/**
 * The limit is for each source, so that a frozen one holds up nobody else. Syncs that run together share
 * commits.
 */
const SYNCS_AT_ONCE = 8;
/**
 * A source with this many times fewer records, a stand-in most likely, sends them all. That spares reading the section.
 */
const FEW_HINTS = 16;
const EMPTY = emptySectionDigest();

/** Says where the records of a sync come from, and how far they can be trusted. */
export interface Terms {
  source: AccessPoint;
  fence: number;
  healing: boolean;
  /** The cluster has done without the source. Its horizon then vouches for nothing: it may be another cluster's. */
  fromFormer?: boolean;
}

/** The sections that did not arrive whole, and the reason for one of them. */
export interface Shortage {
  failed: number[];
  reason: string;
}

export interface SyncPullerParts {
  localNode: LocalNode<'storeId' | 'canVote'>;
  heartbeats: Heartbeats;
  records: Records;
  purgeGuard: PurgeGuard;
  markPoll: PurgeMarkPoll;
  diskSpace: DiskSpaceGuard;
  largeValues: LargeValues;
  scheduler: Scheduler;
  calls: Calls;
}

/** Takes the records of a sync. It pulls what differs, and runs one sync for each section at a time. */
export class SyncPuller {
  readonly #sections = new KeyedMutex();

  constructor(private readonly parts: SyncPullerParts) {
    const { calls } = parts;
    calls.serve(OFFER, (offer, from) => this.#takeOffer(offer, from));
  }

  /** Resolves once this node holds, on disk, all that the source has of the section. With no `compare`, all is sent. */
  async pull(section: number, terms: Terms, compare = true): Promise<void> {
    const { source, fence, healing, fromFormer = false } = terms;
    const { markPoll, purgeGuard, heartbeats } = this.parts;
    if (markPoll.isNeededForSync(fromFormer)) await markPoll.run(partitionOfSection(section));
    const end = keyInSection(section + 1);
    const allOnDisk = this.parts.records.barrier();
    for (let from = keyInSection(section); !from.equals(end);) {
      const sender: Sender = { via: 'sync', horizon: heartbeats.marks.horizon, isFormer: fromFormer };
      const own = compare
        ? await readPage(this.parts.records.scans.heads(from, end), end)
        : { entries: [], reached: end, bytes: 0 };
      const buckets = bucketDigests(own.entries);
      const { rows, reached } = await this.parts.calls.call(source, LIST, {
        fence,
        healing,
        from,
        before: own.reached,
        buckets,
      });
      if (reached.compare(from) <= 0 || reached.compare(end) > 0)
        throw new StoreError('MALFORMED', `${source} lost its place`);

      const wanted = rows.filter((row) => {
        const latest = this.parts.records.latest(row.key);
        if (latest) return compareStamps(row, latest) > 0;
        return purgeGuard.refusalOf(row.key, row, latest, sender) !== 'it is due to be purged';
      });
      let bytes =
        own.bytes +
        (await this.#keepAll(
          wanted.filter(({ record }) => record),
          terms,
          sender,
        ));
      for (let keys = wanted.filter(({ record }) => !record).map(({ key }) => key); keys.length > 0;) {
        const found = await this.parts.calls.call(source, FETCH, { fence, healing, keys });
        if (found.length === 0) throw new StoreError('MALFORMED', `${source} sent no records`);
        bytes += await this.#keepAll(
          keys.slice(0, found.length).map((key, i) => ({ key, record: found[i]! })),
          terms,
          sender,
        );
        keys = keys.slice(found.length);
      }
      if (healing)
        await this.parts.records.scans.requireInOrder(
          rows.map(({ key }) => key),
          from,
          reached,
        );
      await this.parts.scheduler.pace(bytes);
      from = reached;
    }
    await allOnDisk();
  }

  /** Runs a sync at this node's own request, with a source that is a replica of the sections. */
  async catchUpWith(source: AccessPoint, fence: number, sections: number[]): Promise<Shortage> {
    const { digests, counts, suspect } = await this.parts.calls.call(source, DIGESTS, {
      fence,
      healing: false,
      sections,
    });
    const offered = sections
      .map((section, i) => [section, digestAt(digests, i)] as const)
      .filter(([section], i) => counts[i]! > 0 && !suspect.includes(section));
    const result = await this.#catchUpAll(offered, { source, fence, healing: false });
    if (result === FENCED) throw new StoreError('UNAVAILABLE', 'the layouts have changed');
    return { failed: [...result.failed, ...suspect], reason: result.reason || `${source} is repairing damage` };
  }

  async #takeOffer(
    { fence, storeId, marks, sections, digests }: Offer,
    source: AccessPoint,
  ): Promise<Shortage | typeof FENCED> {
    const { localNode } = this.parts;
    if (fence !== localNode.view.fence) return FENCED;
    if (!localNode.canVote) throw new StoreError('UNAVAILABLE', `${localNode.address} is not ready to vote`);
    this.parts.heartbeats.adopt(marks);
    const terms = {
      source,
      fence,
      healing: false,
      fromFormer: !localNode.view.names(storeId) || isFormerReplica(localNode.view, storeId),
    };
    const offered = sections.map((section, i) => [section, digestAt(digests, i)] as const);
    return this.#catchUpAll(offered, terms);
  }

  async #catchUpAll(offers: (readonly [number, Digest])[], terms: Terms): Promise<Shortage | typeof FENCED> {
    const { localNode, records } = this.parts;
    // An erasure accepted under earlier layouts must show in the digests before they are relied on.
    await records.flushed();

    const result = { failed: [] as number[], reason: '' };
    const queue = new PQueue({ concurrency: SYNCS_AT_ONCE });
    let sourceGone = false;
    for (const [section, offered] of offers) {
      if (this.#holds(section, offered)) continue;
      void queue.add(async () => {
        try {
          if (sourceGone) throw new Error(result.reason);
          await this.#sections.take(String(section), () => this.#catchUp(section, offered, terms));
        } catch (error) {
          result.failed.push(section);
          result.reason = messageOf(error);
          sourceGone ||= isTimeout(error);
        }
      });
    }
    await queue.onIdle();
    return terms.fence === localNode.view.fence && localNode.canVote ? result : FENCED;
  }

  async #catchUp(section: number, offered: Digest, terms: Terms): Promise<void> {
    if (this.#holds(section, offered)) return;
    if (this.parts.records.quarantine.has(section))
      throw new StoreError('UNAVAILABLE', `${this.parts.localNode.address} is repairing damage`);
    if (sameDigest(this.parts.records.sectionDigest(section), EMPTY)) return this.pull(section, terms, false);
    // Under writes a digest is out of date by the time it arrives. A fresh one costs far less than two scans.
    const request = { fence: terms.fence, healing: false, sections: [section] };
    const { digests, counts, suspect } = await this.parts.calls.call(terms.source, DIGESTS, request);
    await this.parts.records.flushed();
    if (suspect.length === 0 && this.#holds(section, digestAt(digests, 0))) return;
    const { values, tombstones } = this.parts.records.sectionDigest(section);
    await this.pull(section, terms, counts[0]! * FEW_HINTS > values + tombstones);
  }

  #holds(section: number, digest: Digest): boolean {
    return sameDigest(this.parts.records.sectionDigest(section), digest) && !this.parts.records.quarantine.has(section);
  }

  /** Resolves to the bytes kept, once they are on disk. */
  async #keepAll(rows: { key: Buffer; record: Buffer | null }[], terms: Terms, sender: Sender): Promise<number> {
    let bytes = 0;
    for (const { key, record } of rows) {
      if (!record) continue;
      const head = decodeRecord(key, record);
      if (!head) throw new StoreError('DAMAGED', `${terms.source} sent a record that fails its checksum`);
      const entry = { key, record, head };
      if (!this.#admits(entry, terms, sender)) continue;
      bytes += record.length;
      if (head.file) await this.#keepWithFile(entry, terms, sender);
      else void this.parts.records.keep(entry);
    }
    await this.parts.records.flushed();
    return bytes;
  }

  async #keepWithFile(entry: StoredRecord, terms: Terms, sender: Sender): Promise<void> {
    const keep = (): Promise<void> =>
      this.#admits(entry, terms, sender) ? this.parts.records.keep(entry) : Promise.resolve();
    try {
      await this.parts.largeValues.withCopy(entry, [terms.source], keep, (bytes) => this.parts.scheduler.pace(bytes));
    } catch (error) {
      if (codeOf(error) !== 'DAMAGED') throw error;
      // No node has a good copy of the file. The record is kept without it, so that reads fail rather than find an
      // older value.
      await keep();
      this.parts.largeValues.reportBroken(entry.key, entry.head.file!);
    }
  }

  /** Returns false for a record that is of no use here. Throws if it is of use, but cannot be taken at present. */
  #admits({ key, head }: StoredRecord, terms: Terms, sender: Sender): boolean {
    const { localNode, records, purgeGuard, diskSpace } = this.parts;
    const { view, address } = localNode;
    if (view.fence !== terms.fence) throw new StoreError('UNAVAILABLE', `${address} has other layouts`);
    const refusal = purgeGuard.refusalOf(key, head, records.latest(key), sender);
    if (refusal === 'the purge mark rose during the sync')
      throw new StoreError('UNAVAILABLE', `${address} has purged since the sync began`);
    if (!refusal && head.kind !== TOMBSTONE) diskSpace.require(0, key);
    return !refusal;
  }
}
