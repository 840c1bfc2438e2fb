import type { Heartbeats } from '../../membership/state/heartbeats.js';
import type { LocalNode } from '../../membership/state/local-node-state.js';
import type { Placement } from '../../membership/view/quorum.js';
import type { View } from '../../membership/view/view.js';
import type { AccessPoint } from '../../protocol/access-point.js';
import { summaryOf } from '../../protocol/record-summary.js';
import { compareStamps, compareVersions, isLive, TOMBSTONE } from '../../protocol/record.js';
import type { Consistency } from '../../protocol/reports.js';
import type { Keyspace } from '../../ring/keyspace.js';
import { PARTITIONS } from '../../ring/partition.js';
import { sleep } from '../../runtime/clock.js';
import { Emitter } from '../../runtime/emitter.js';
import { codeOf, StoreError } from '../../runtime/errors.js';
import { forEachConcurrent } from '../../runtime/for-each-concurrent.js';
import {
  partitionOfKey,
  partitionOfSection,
  SECTION_BYTES,
  sectionOf,
  sectionOfKey,
} from '../../storage/index/stored-key.js';
import type { Records } from '../../storage/records/records.js';
import type { Done } from '../../transport/method.js';
import type { Peers } from '../../transport/peers.js';
import { FanOut, NOT_READY, type FanOutParts } from './fan-out.js';
import type { Found } from './newest-vote.js';
import { lacksRoom, orLowerConsistency } from './quorum-error.js';
import {
  CANNOT_SORT,
  CHOSEN,
  MOST_ROWS,
  SCAN,
  serveScans,
  SORTED_SCAN,
  type NodePage,
  type NodeRow,
  type ScanRequest,
  type SortedScanRequest,
} from './scan-rpc.js';
import { firstUnmet, NO_VOTE, type FENCED } from './vote-count.js';

const SCAN_MS = 10_000;
const RETRY_MS = 100;
const FEWEST_ROWS = 32;
const GETS_AT_ONCE = 64;

export type ScannedRow = NodeRow & { holder: AccessPoint };

/** The live keys from the start of a range up to, not including, `reached`. */
export interface MergedPage {
  rows: ScannedRow[];
  reached: Buffer;
}

/** The users' keys from `from` up to, not including, `before`. `count` is a hint for the size of a page. */
export interface SortedRange {
  readonly from: Buffer;
  readonly before: Buffer;
  readonly count: number;
  /** With this, each row has a summary. */
  readonly details?: SortedScanRequest['details'];
}

/** All in which a scan by partition and a sorted scan differ. */
interface ScanPlan {
  readonly sorted: boolean;
  readonly needsSummaries: boolean;
  readonly confirmsExpiry: boolean;
  readonly before: Buffer;
  readonly count: number;
  /** The first and the last section that can have keys of a page which ends at `reached`. */
  sections(reached: Buffer): [first: number, last: number];
  ask(
    node: AccessPoint,
    request: { fence: number; count: number; liveOnly: true },
    done: Done<NodePage | typeof FENCED>,
  ): void;
}

/** What the nodes hold of one key. */
interface Newest {
  row: ScannedRow;
  /** The stores that hold that very record. */
  storeIds: string[];
  isContested: boolean;
  /** Some store holds an older version. */
  hasOlder: boolean;
  /** It needed a get, and that failed. */
  isUndecided?: true;
}

interface Gathered {
  pages: Map<AccessPoint, NodePage>;
  failures: string[];
  /** What was missing may be there when the nodes are asked again. */
  passing: boolean;
  /** The sorted index is missing at nodes whose answers are needed. */
  cannotSort: boolean;
}

export interface ScanParts extends FanOutParts {
  readonly localNode: LocalNode<'storeId' | 'canVote' | 'isReplica'>;
  readonly heartbeats: Pick<Heartbeats, 'provenHorizon'>;
  readonly records: Records;
  readonly peers: Peers;
  /** A get of one stored key. */
  readonly get: (key: Buffer, consistency: Consistency) => Promise<Found | undefined>;
}

/**
 * A paged scan across the cluster, by partition or in byte order. Each node gives its first rows of the range. The page
 * ends where the shortest answer ends, so for every key in it a quorum has said what it holds. Nodes leave out the
 * tombstones that cannot lose, so a live key is in some answer, and a deleted one may be too. Where a quorum does not list
 * a key alike, or an atomic operation may have lost, a get decides.
 */
export class Scan {
  constructor(private readonly parts: ScanParts) {
    serveScans(parts.peers, parts.localNode, parts.records);
  }

  /** Reads a range of stored keys, which is in the order of partitions. */
  async page(range: Omit<ScanRequest, 'fence'>, consistency: Consistency, confirmsExpiry = false): Promise<MergedPage> {
    const { from, before, count } = range;
    const plan: ScanPlan = {
      sorted: false,
      needsSummaries: false,
      confirmsExpiry,
      before,
      count,
      sections: (reached) => [sectionOfKey(from), sectionOfKey(reached) - (reached.length === SECTION_BYTES ? 1 : 0)],
      ask: (node, request, done) => this.parts.peers.send(node, SCAN, { ...range, ...request }, SCAN_MS, done),
    };
    return (await this.#run(plan, consistency))!;
  }

  /** Reads in byte order. Resolves to undefined until enough nodes have a complete index. */
  async sortedPage(
    keyspace: Keyspace,
    range: SortedRange,
    consistency: Consistency,
    confirmsExpiry = false,
  ): Promise<MergedPage | undefined> {
    const plan: ScanPlan = {
      sorted: true,
      needsSummaries: range.details !== undefined,
      confirmsExpiry,
      before: range.before,
      count: range.count,
      // Any range of users' keys may have keys in every partition.
      sections: () => [sectionOf(keyspace, 0), sectionOf(keyspace, PARTITIONS - 1)],
      ask: (node, request, done) =>
        this.parts.peers.send(node, SORTED_SCAN, { ...range, ...request, keyspace: keyspace.id }, SCAN_MS, done),
    };
    return this.#run(plan, consistency);
  }

  async #run(plan: ScanPlan, consistency: Consistency): Promise<MergedPage | undefined> {
    const { localNode, clock } = this.parts;
    const deadline = clock.now() + SCAN_MS;
    for (;;) {
      const { view } = localNode;
      // The clock is read first. A row that expires during the round may have been replaced before it did.
      const wall = clock.wall();
      const horizon = this.parts.heartbeats.provenHorizon;
      const { pages, failures, passing, cannotSort } = await this.#gather(view, plan, consistency);
      if (cannotSort) return undefined;
      const reached = covered(view, plan, pages, consistency);
      if (reached) {
        const newest = merge(view, plan, pages, reached, consistency);
        const isDoubtful = (one: Newest): boolean =>
          one.row.hasIntent === true ||
          (plan.confirmsExpiry && one.row.kind !== TOMBSTONE && !isLive(one.row, wall)) ||
          (consistency !== 'one' && mayHaveLost(view, one, consistency, wall, horizon)) ||
          (plan.needsSummaries && !one.row.summary && isLive(one.row, wall));
        const rows = await this.#liveRows(newest, isDoubtful, consistency, wall);
        if (consistency !== 'one')
          for (const [node, page] of pages) if (page.liveOnly) this.#unlistDeleted(node, page, newest, rows);
        return { rows: rows.filter((row) => row !== undefined), reached };
      }
      if (!passing || clock.now() > deadline) {
        const advice = `Start one of them${orLowerConsistency(consistency === 'all')}.`;
        throw new StoreError(
          'UNAVAILABLE',
          `list failed: some keys have too few replicas (${failures.slice(0, 3).join(', ')}). ${advice}`,
        );
      }
      if (localNode.view.fence === view.fence) await sleep(clock, RETRY_MS);
    }
  }

  async #gather(view: View, plan: ScanPlan, consistency: Consistency): Promise<Gathered> {
    const [first, last] = plan.sections(plan.before);
    const nodes = first === last ? view.placement(partitionOfSection(first)).nodes : view.participants();
    const count = Math.min(MOST_ROWS, Math.max(FEWEST_ROWS, Math.ceil((plan.count * 3) / Math.max(3, nodes.length))));
    const { liveness, clock } = this.parts;
    const fanOut = new FanOut<NodePage>(
      this.parts,
      { ask: (node, fence, done) => plan.ask(node, { fence, count, liveOnly: true }, done) },
      nodes,
      view.fence,
    );
    const pages = new Map<AccessPoint, NodePage>();
    const arrivals = new Emitter();
    fanOut.onAnswer = (at) => {
      const page = fanOut.answers[at];
      if (page && (page.storeId !== NO_VOTE || consistency === 'one')) pages.set(nodes[at]!, page);
      arrivals.announce();
    };
    for (const at of nodes.keys()) fanOut.ask(at);

    const enough = consistency === 'one' ? 'quorum' : consistency;
    const lacksIndex = (): boolean => plan.sorted && fanOut.failures.some(({ code }) => code === CANNOT_SORT);
    await arrivals.until(clock, SCAN_MS, () => {
      const { silent } = fanOut;
      if (silent.length === 0 || covered(view, plan, pages, enough)) return true;
      const onlyDownLeft = silent.every((node) => !liveness.isUp(node));
      return onlyDownLeft && (lacksIndex() || covered(view, plan, pages, consistency) !== undefined);
    });
    fanOut.close();
    const notReady = nodes.filter((_, at) => fanOut.progress[at] === NOT_READY || fanOut.answers[at]?.suspect.length);
    return {
      pages,
      failures: [
        ...fanOut.failures.map(({ message }) => message),
        ...notReady.map((node) => `${this.parts.localNode.view.addresses.addressOf(node)} is not ready`),
      ],
      passing: notReady.length > 0 || fanOut.isOutdated,
      cannotSort: lacksIndex() && !covered(view, plan, pages, enough),
    };
  }

  /** Resolves to the row of each key that is live, and `undefined` for the others. */
  async #liveRows(
    newest: Newest[],
    isDoubtful: (one: Newest) => boolean,
    consistency: Consistency,
    wall: number,
  ): Promise<(ScannedRow | undefined)[]> {
    const rows = newest.map(({ row }) => (isLive(row, wall) ? row : undefined));
    const doubtful = [...newest.keys()].filter((at) => isDoubtful(newest[at]!));
    await forEachConcurrent(doubtful, GETS_AT_ONCE, async (at) => {
      const one = newest[at]!;
      try {
        const found = await this.parts.get(one.row.key, consistency);
        rows[at] = found && rowOf(found, one.row.record !== null);
      } catch (error) {
        // A key whose value cannot be read, or cannot be copied to a full disk, is listed all the same.
        if (one.row.hasIntent || (codeOf(error) !== 'DAMAGED' && !lacksRoom(error))) throw error;
        one.isUndecided = true;
      }
    });
    return rows;
  }

  /** Spares later listings the tombstones that this one has found to be final. */
  #unlistDeleted(node: AccessPoint, page: NodePage, newest: Newest[], live: (ScannedRow | undefined)[]): void {
    const tombstones = page.rows.filter(({ kind }) => kind === TOMBSTONE);
    if (tombstones.length === 0) return;
    const dead = newest.filter(({ isUndecided }, at) => !live[at] && !isUndecided);
    const names = new Set(dead.map(({ row }) => row.key.toString('latin1')));
    const chosen = tombstones.filter(({ key }) => names.has(key.toString('latin1')));
    const request = chosen.map(({ key, time, writer }) => ({ key, time, writer }));
    if (request.length > 0) this.parts.peers.send(node, CHOSEN, request, SCAN_MS, () => {});
  }
}

/** A page that asked for no values holds none, however many of its keys needed a get. */
function rowOf({ key, head, record, holder }: Found, withRecord: boolean): ScannedRow {
  return { ...head, key, holder, record: withRecord ? record : null, summary: summaryOf(head, record) };
}

/** Finds the newest record of each key before `reached`, in the order of the scan. */
function merge(
  view: View,
  plan: ScanPlan,
  pages: Map<AccessPoint, NodePage>,
  reached: Buffer,
  consistency: Consistency,
): Newest[] {
  // A sorted scan orders the stored keys as if they had no section in front.
  const skipped = plan.sorted ? SECTION_BYTES : 0;
  const end = reached.toString('latin1');
  const byPlace = new Map<string, Newest>();
  for (const [holder, { storeId, rows, suspect }] of pages) {
    for (const row of rows) {
      const place = row.key.toString('latin1', skipped);
      if (place >= end) break;
      const counts = view.places(partitionOfKey(row.key), storeId) && !suspect.includes(sectionOfKey(row.key));
      if (!counts && consistency !== 'one') continue;
      const rival = byPlace.get(place);
      const order = rival ? compareStamps(row, rival.row) : 1;
      const isContested = row.isContested === true || rival?.isContested === true;
      const hasOlder = rival !== undefined && (rival.hasOlder || compareVersions(row, rival.row) !== 0);
      if (order > 0)
        byPlace.set(place, { row: Object.assign(row, { holder }), storeIds: [storeId], isContested, hasOlder });
      else [rival!.isContested, rival!.hasOlder] = [isContested, hasOlder];
      if (order !== 0) continue;
      rival!.storeIds.push(storeId);
      rival!.row.summary ??= row.summary;
    }
  }
  return [...byPlace.keys()].sort().map((place) => byPlace.get(place)!);
}

/**
 * Whether the record may never be chosen, or may have lost to a tombstone that was left out. A lost delete would hide a
 * key that exists, and a lost put would show one that does not.
 */
function mayHaveLost(view: View, newest: Newest, consistency: Consistency, wall: number, horizon: number): boolean {
  const { row, storeIds, isContested, hasOlder } = newest;
  if (isContested) return true;
  // Each replica buries an expired value in its own time. Below the horizon, one that had missed it would list an older one.
  if (!row.isAttempt && row.expiry > 0 && !isLive(row, wall) && row.time < horizon && !hasOlder) return false;
  const { quorums } = view.placement(partitionOfKey(row.key));
  return firstUnmet(quorums, consistency === 'all', ({ storeId }) => storeIds.includes(storeId)) !== undefined;
}

/** Returns how far all the pages reach, if every partition up to there has its quorums among them. */
function covered(
  view: View,
  plan: ScanPlan,
  pages: Map<AccessPoint, NodePage>,
  consistency: Consistency,
): Buffer | undefined {
  if (pages.size === 0) return undefined;
  const reached = [...pages.values()].reduce(
    (low, page) => (page.reached.compare(low) < 0 ? page.reached : low),
    plan.before,
  );
  const [first, last] = plan.sections(reached);
  const hasSuspects = [...pages.values()].some(({ suspect }) => suspect.length > 0);
  const checked = new Set<Placement>();
  for (let section = first; section <= last; section++) {
    const placement = view.placement(partitionOfSection(section));
    if (checked.has(placement) && !hasSuspects) continue;
    checked.add(placement);
    if (!isAnswered(section, placement, pages, consistency)) return undefined;
  }
  return reached;
}

function isAnswered(
  section: number,
  { quorums, nodes }: Placement,
  pages: Map<AccessPoint, NodePage>,
  consistency: Consistency,
): boolean {
  if (consistency === 'one') return nodes.some((node) => pages.has(node));
  const counts = ({ node, storeId }: { node: AccessPoint; storeId: string }): boolean =>
    pages.get(node)?.storeId === storeId && !pages.get(node)!.suspect.includes(section);
  return !firstUnmet(quorums, consistency === 'all', counts);
}
