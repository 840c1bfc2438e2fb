import type { Heartbeats } from '../../membership/state/heartbeats.js';
import type { AccessPoint } from '../../protocol/access-point.js';
import { LARGEST_SMALL_VALUE, type ValueFile, type Version } from '../../protocol/record.js';
import type { Consistency } from '../../protocol/reports.js';
import { codeOf } from '../../runtime/errors.js';
import { isListedKey } from '../../storage/index/key-index.js';
import { partitionOfKey } from '../../storage/index/stored-key.js';
import type { Peers } from '../../transport/peers.js';
import type { FileLeases } from '../local/file-leases.js';
import { standIns } from '../local/stand-ins.js';
import { ChosenDeletes } from './chosen-deletes.js';
import type { FanOutParts } from './fan-out.js';
import type { Round } from './quorum-call.js';
import {
  FOR_READ,
  LARGE_WRITE,
  NO_VALUE,
  PREPARE,
  QUERY,
  STAGE,
  toPrepareVote,
  toQueryVote,
  toWriteVote,
  WITHDRAW,
  WRITE,
} from './replica-rpc.js';
import type { Intent, PrepareVote, Purpose, Query, QueryVote, RoomNeed, Write, WriteVote } from './replica-rpc.js';
import { NO_VOTE } from './vote-count.js';

const ROUND_MS = 5000;
/** A replica that copies a file more slowly than this is given up on. One that goes silent is noticed much sooner. */
const SLOWEST_COPY_BYTES_PER_MS = 1000;

const copyTimeMs = ({ size }: ValueFile): number => size / SLOWEST_COPY_BYTES_PER_MS;

/** What the coordinator knew before an operation read or wrote anything. A replica tells from it whether a record is late. */
export interface KnownAtStart {
  readonly horizon: number;
  readonly fence: number;
}

export interface RoundsParts extends Pick<FanOutParts, 'localNode' | 'liveness' | 'clock'> {
  readonly heartbeats: Pick<Heartbeats, 'marks' | 'provenHorizon'>;
  readonly peers: Peers;
  readonly leases: FileLeases;
  readonly isFull: (node: AccessPoint) => boolean;
  readonly onFull: (node: AccessPoint) => void;
}

export interface StoreRequest {
  readonly key: Buffer;
  readonly record: Buffer;
  readonly intent: Intent;
  readonly consistency: Consistency;
  readonly knownAtStart: KnownAtStart;
  /** The value's file if it has one, and a node that has it. */
  readonly file: ValueFile | undefined;
  readonly holder: AccessPoint | undefined;
  /** Full disks should make an exception, since a read cannot be answered otherwise. */
  readonly mayUseReserve: boolean;
}

export interface PrepareRequest {
  readonly key: Buffer;
  readonly ballot: Version;
  readonly all: boolean;
  readonly needsRoom: RoomNeed;
  readonly yieldMs: number;
  /** A replica knows of another node at work on the key. This may come after the round has its quorum. */
  readonly onRival: () => void;
}

/** Makes the four kinds of round: query, store, prepare and stage. */
export class Rounds {
  readonly #chosenDeletes: ChosenDeletes;

  constructor(private readonly parts: RoundsParts) {
    this.#chosenDeletes = new ChosenDeletes(parts.peers, parts.clock);
  }

  knownAtStart(): KnownAtStart {
    return { horizon: this.parts.heartbeats.marks.horizon, fence: this.parts.localNode.view.fence };
  }

  /** Whether no operation that is still under way can have made this version. */
  isOver({ time }: Version): boolean {
    const { heartbeats } = this.parts;
    return time < heartbeats.marks.horizon && time < heartbeats.provenHorizon;
  }

  hasFullReplica(key: Buffer): boolean {
    return this.parts.localNode.view.placement(partitionOfKey(key)).nodes.some(this.parts.isFull);
  }

  /** For a read, the first replica asked sends the record: this node, if it is one. The others do only if theirs is newer. */
  query(key: Buffer, purpose: Purpose, all: boolean, recordFromAll = false): Round<QueryVote> {
    let valueFrom = purpose === FOR_READ ? 0 : NO_VALUE;
    return {
      partition: partitionOfKey(key),
      all,
      thrifty: true,
      timeoutMs: ROUND_MS,
      ask: (node, fence, done) => {
        const query: Query = [fence, key, purpose, valueFrom];
        const isFirst = valueFrom === 0 && !recordFromAll;
        if (isFirst) valueFrom = NO_VALUE;
        this.parts.peers.send(node, QUERY, query, ROUND_MS, (error, reply) => {
          const vote = toQueryVote(reply);
          if (isFirst) valueFrom = vote?.stamp && vote.storeId !== NO_VOTE ? vote.time + 1 : 1;
          done(error, vote);
        });
      },
    };
  }

  /** The copy for a replica that is down or fails goes to a stand-in, whose answer does not count. */
  store({
    key,
    record,
    intent,
    consistency,
    knownAtStart,
    file,
    holder,
    mayUseReserve,
  }: StoreRequest): Round<WriteVote> {
    const { localNode, liveness, peers } = this.parts;
    const partition = partitionOfKey(key);
    const timeoutMs = ROUND_MS + (file ? copyTimeMs(file) : 0);
    const method = record.length > 2 * LARGEST_SMALL_VALUE ? LARGE_WRITE : WRITE;
    const source = file ? holder! : null;
    const writeOf = (fence: number, useReserve: boolean): Write => {
      // Consistency `one` must stay writable where no quorum can be heard.
      const carriedOver = consistency !== 'one' && fence !== knownAtStart.fence;
      return [fence, key, record, knownAtStart.horizon, source, useReserve, carriedOver, intent];
    };
    let spares: Iterator<AccessPoint, undefined> | undefined;
    let covered: AccessPoint[] | undefined;
    return {
      partition,
      all: consistency === 'all',
      thrifty: false,
      timeoutMs,
      copiesFile: file !== undefined,
      ask: (node, fence, done) =>
        peers.send(node, method, writeOf(fence, mayUseReserve), timeoutMs, (error, reply) =>
          done(error, toWriteVote(reply)),
        ),
      missed: (node) => {
        if (covered?.includes(node)) return;
        (covered ??= []).push(node);
        const standIn = (spares ??= standIns(localNode.view, liveness, partition)).next().value;
        if (standIn) peers.send(standIn, method, writeOf(localNode.view.fence, false), timeoutMs, () => {});
      },
    };
  }

  /** It goes to every replica that is up, or repair would have to bring each promise to the third. */
  prepare({ key, ballot: { time, writer }, all, needsRoom, yieldMs, onRival }: PrepareRequest): Round<PrepareVote> {
    return {
      partition: partitionOfKey(key),
      all,
      thrifty: false,
      timeoutMs: ROUND_MS,
      ask: (node, fence, done) =>
        this.parts.peers.send(
          node,
          PREPARE,
          [fence, key, time, writer, needsRoom, yieldMs],
          ROUND_MS,
          (error, reply) => {
            const vote = toPrepareVote(reply);
            if (vote && vote.hasRival) onRival();
            if (codeOf(error) === 'NO_ROOM') this.parts.onFull(node);
            done(error, vote);
          },
        ),
    };
  }

  /** Tells the replicas that a tombstone is chosen, so that they stop listing its key. */
  announceDeleted(key: Buffer, version: Version): void {
    if (!isListedKey(key)) return;
    for (const node of this.#replicasUp(key)) this.#chosenDeletes.add(node, key, version);
  }

  /** A replica that misses this keeps a rival waiting for half a second. */
  withdraw(key: Buffer, { time, writer }: Version): void {
    for (const node of this.#replicasUp(key))
      this.parts.peers.send(node, WITHDRAW, [key, time, writer], ROUND_MS, () => {});
  }

  stage(key: Buffer, file: ValueFile, holder: AccessPoint, all: boolean): Round<WriteVote> {
    const timeoutMs = ROUND_MS + copyTimeMs(file);
    return {
      partition: partitionOfKey(key),
      all,
      thrifty: false,
      timeoutMs,
      copiesFile: true,
      ask: (node, fence, done) =>
        this.parts.peers.send(node, STAGE, [fence, key, file.id, file.size, holder], timeoutMs, (error, reply) =>
          done(error, toWriteVote(reply)),
        ),
    };
  }

  /** Has the replicas keep a file that is staged on them for as long as `use` runs. */
  async whileStaged<T>(key: Buffer, { id }: ValueFile, use: () => Promise<T>): Promise<T> {
    const ends = this.#replicasUp(key).map((node) => this.parts.leases.keep(id, node));
    try {
      return await use();
    } finally {
      for (const end of ends) end();
    }
  }

  #replicasUp(key: Buffer): AccessPoint[] {
    const { localNode, liveness } = this.parts;
    return localNode.view.placement(partitionOfKey(key)).nodes.filter((node) => liveness.isUp(node));
  }
}
