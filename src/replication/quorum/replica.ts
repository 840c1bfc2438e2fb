import type { Heartbeats } from '../../membership/state/heartbeats.js';
import type { LocalNode } from '../../membership/state/local-node-state.js';
import { isFormerReplica } from '../../membership/view/former-replica.js';
import type { AccessPoint } from '../../protocol/access-point.js';
import { isLoan, isWorthLending } from '../../protocol/loan.js';
import { compareStamps, decodeRecord, FILE, hasIntent, isAttempt, TOMBSTONE } from '../../protocol/record.js';
import type { Clock } from '../../runtime/clock.js';
import { messageOf, StoreError } from '../../runtime/errors.js';
import type { Scheduler } from '../../runtime/scheduler.js';
import type { DiskSpaceGuard } from '../../storage/disk-space-guard.js';
import { DAMAGED, type StoredRecord, type Records } from '../../storage/records/records.js';
import { isDecisionKey, partitionOfKey, sectionOfKey } from '../../storage/index/stored-key.js';
import type { Calls } from '../../transport/method.js';
import type { PurgeMarkPoll } from '../local/purge-mark-poll.js';
import type { PurgeGuard } from '../local/purge-guard.js';
import type { LargeValues } from '../local/large-values.js';
import { AwaitedAttempts } from '../local/awaited-attempts.js';
import { CANNOT_VOUCH, promiseAbove, promiseRecord } from '../local/promises.js';
import {
  ABSENT,
  ATTEMPT,
  FOR_ATTEMPT,
  FOR_DELETE,
  FOR_INTENT,
  FOR_PUT,
  FOR_READ,
  MAY_BE_LOST,
  NEW_WRITE,
  NO_VALUE,
  PREPARE,
  QUERY,
  STAGE,
  WITHDRAW,
  WRITE,
  WRITE_BACK,
} from './replica-rpc.js';
import type {
  Intent,
  Prepare,
  PrepareReply,
  Purpose,
  QueryReply,
  Query,
  Stage,
  WriteReply,
  Write,
} from './replica-rpc.js';
import { FENCED, NO_VOTE } from './vote-count.js';
import { WriteBacklog } from '../local/write-backlog.js';

/** A batch that failed may have reached the log all the same, and then shows when the database is opened again. */
function mayBeOnDisk(error: unknown): never {
  throw new StoreError('OUTCOME_UNKNOWN', messageOf(error), { cause: error });
}

const NO_RECORD = Buffer.alloc(0);
const VIA = { [NEW_WRITE]: 'write', [WRITE_BACK]: 'write-back', [ATTEMPT]: 'attempt' } as const;

export interface ReplicaParts {
  readonly localNode: LocalNode<'storeId' | 'canVote' | 'isReplica' | 'diskProblem'>;
  readonly heartbeats: Heartbeats;
  readonly records: Records;
  readonly purgeGuard: PurgeGuard;
  readonly markPoll: PurgeMarkPoll;
  readonly diskSpace: DiskSpaceGuard;
  readonly largeValues: LargeValues;
  readonly scheduler: Scheduler;
  readonly calls: Calls;
  readonly clock: Clock;
  /** Gives a promise while a transaction asks plain writes to the key to wait. */
  readonly reservationOf: (key: Buffer) => Promise<void> | undefined;
  readonly turnGiver: { hasRivalOf(node: AccessPoint, key: Buffer): boolean };
}

/** This node's side of other nodes' quorum rounds, and of its own. */
export class Replica {
  readonly #backlog: WriteBacklog;
  readonly #awaited: AwaitedAttempts;

  constructor(private readonly parts: ReplicaParts) {
    const { localNode, calls } = parts;
    this.#awaited = new AwaitedAttempts(parts.clock);
    this.#backlog = new WriteBacklog(localNode.address);
    calls.serve(
      QUERY,
      (query, from) => this.#untilReadable(query)?.then(() => this.#query(query, from)) ?? this.#query(query, from),
    );
    calls.serve(WRITE, (write, from) => {
      this.#backlog.requirePlace(from);
      const [, , record] = write;
      const reply = this.#write(write);
      if (reply !== FENCED) this.#backlog.add(from, record, reply);
      return reply;
    });
    calls.serve(PREPARE, (prepare, from) => {
      this.#backlog.requirePlace(from);
      const reply = this.#prepare(prepare, from);
      this.#backlog.add(from, NO_RECORD, reply);
      return reply;
    });
    calls.serve(WITHDRAW, ([key, time, writer]) => {
      this.#awaited.end(key, { time, writer });
      return null;
    });
    calls.serve(STAGE, (stage) => this.#stage(stage));
  }

  /** A query that waits is one that arrived later: all of its checks come after the wait. */
  #untilReadable([fence, key, purpose, valueFrom]: Query): Promise<void> | undefined {
    const { records, reservationOf } = this.parts;
    const reservation = purpose === FOR_PUT || purpose === FOR_DELETE ? reservationOf(key) : undefined;
    if (reservation) return reservation.then(() => records.reopening);
    if (records.reopening || valueFrom !== 0 || !this.#serves(fence)) return records.reopening;
    return records.prefetch(key)?.then(() => records.reopening);
  }

  #query([fence, key, purpose, valueFrom]: Query, from: AccessPoint): QueryReply | typeof FENCED {
    if (!this.#serves(fence)) return FENCED;
    if (purpose === FOR_PUT || purpose === FOR_ATTEMPT) this.parts.diskSpace.require(0, key);
    if (purpose === FOR_INTENT) this.parts.diskSpace.requireForIntent('query', () => this.#storedBytes(key));
    if (purpose !== FOR_READ) this.#backlog.requirePlace(from);
    return this.#look(key, purpose, valueFrom, true);
  }

  /** Syncs the promise first and reads the key second. A store does the reverse, so one of the two sees the other. */
  async #prepare(
    [fence, key, time, writer, needsRoom, yieldMs = 0]: Prepare,
    from: AccessPoint,
  ): Promise<PrepareReply | typeof FENCED> {
    const { records, purgeGuard, diskSpace } = this.parts;
    if (records.reopening) await records.reopening;
    if (!this.#serves(fence)) return FENCED;
    if (needsRoom === 'headroom') diskSpace.requireForIntent('prepare', () => this.#storedBytes(key));
    else if (needsRoom) diskSpace.require(0, key);
    const ballot = { time, writer };
    if (!this.#awaited.begin(key, ballot, yieldMs)) return [0, this.#look(key, FOR_PUT, NO_VALUE), true, true];
    await records.keep(promiseRecord(key, ballot));
    if (!this.#serves(fence)) return FENCED;
    return [purgeGuard.attemptFloor, this.#look(key, FOR_READ, 0), this.parts.turnGiver.hasRivalOf(from, key)];
  }

  async #stage([fence, key, id, size, holder]: Stage): Promise<WriteReply | typeof FENCED> {
    if (!this.#serves(fence)) return FENCED;
    await this.parts.largeValues.stage(key, { id, size }, holder);
    return [this.#storeId()];
  }

  /** A query's reader may be slow to take the value. A prepare's takes it at once, and is about to replace it. */
  #look(key: Buffer, purpose: Purpose, valueFrom: number, isQuery = false): QueryReply {
    const { records, localNode, heartbeats } = this.parts;
    if (isFormerReplica(localNode.view, localNode.storeId))
      return [this.#storeId(), ABSENT, heartbeats.marks.horizon, 0, 0, null];
    const section = sectionOfKey(key);
    let head = valueFrom === 0 ? undefined : records.head(key);
    let record: Buffer | null = null;
    // A writer wants no record, but must know whose intent it would replace.
    if (valueFrom === 0 || (head !== DAMAGED && head !== undefined && (head.time >= valueFrom || hasIntent(head)))) {
      const entry = isQuery ? records.readCached(key) : records.read(key);
      if (head && !entry && records.latest(key)) records.quarantine.add(section);
      head = entry === DAMAGED ? DAMAGED : entry?.head;
      if (entry && entry !== DAMAGED)
        record = isWorthLending(entry.head, entry.record) ? records.loans.lend(entry, isQuery) : entry.record;
    }

    const suspect = records.quarantine.has(section);
    // Damage outside quarantine has been through repair, so no replica has a good copy.
    if (head === DAMAGED && !suspect && purpose === FOR_READ) {
      throw new StoreError('DAMAGED', `${this.parts.localNode.address} has only a damaged copy`);
    }
    const held = head === DAMAGED ? undefined : head;
    if (held?.file && purpose === FOR_READ) this.parts.largeValues.lease(held.file);
    const promise = promiseAbove(this.parts.records, key, held);
    const storeId = suspect || promise === CANNOT_VOUCH ? NO_VOTE : this.#storeId();
    const reply: QueryReply = held
      ? [storeId, held.kind, held.time, held.writer, held.expiry, record]
      : [storeId, ABSENT, heartbeats.marks.horizon, suspect ? MAY_BE_LOST : 0, 0, null];
    if (promise && promise !== CANNOT_VOUCH) reply.push(promise.time, promise.writer);
    return reply;
  }

  #write(write: Write): Promise<WriteReply | typeof FENCED> | typeof FENCED {
    const [fence, key, record, horizon, source, forRead, carriedOver, intent] = write;
    if (!this.#serves(fence)) return FENCED;
    const head = decodeRecord(key, record);
    if (!head)
      throw new StoreError('DAMAGED', `${this.parts.localNode.address} was sent a record that fails its checksum`);
    if (isLoan(head.file)) throw new StoreError('MALFORMED', 'the stub of a record cannot be stored');
    const { records, markPoll } = this.parts;
    // Its coordinator may have slept through the key's delete and purge, which only a current purge mark shows.
    if (carriedOver && head.kind !== TOMBSTONE && !records.latest(key) && !markPoll.isDone(partitionOfKey(key))) {
      return markPoll.run(partitionOfKey(key)).then(
        () => this.#write(write),
        (error: Error) => (this.#serves(fence) ? Promise.reject(error) : FENCED),
      );
    }
    const entry = { key, record, head };
    if (head.kind !== TOMBSTONE) this.#requireRoom(entry, forRead);
    if (head.kind !== FILE) return this.#keep(entry, horizon, intent);
    // The fence is checked again after the transfer: a drain waits only for writes that are in a batch.
    return this.parts.largeValues.withCopy(entry, source ? [source] : [], () =>
      Promise.resolve(this.#serves(fence) ? this.#keep(entry, horizon, intent) : FENCED),
    );
  }

  /** A record that this replica holds already takes no room, so a full disk can confirm what a read writes back. */
  #requireRoom({ key, record, head }: StoredRecord, forRead: boolean): void {
    const held = this.parts.records.latest(key);
    if (held && compareStamps(held, head) === 0) return;
    const { diskSpace } = this.parts;
    const isOfTransaction = hasIntent(head) || (held && hasIntent(held)) || isDecisionKey(key);
    if (!forRead) diskSpace.require(0, key);
    else if (isOfTransaction) diskSpace.requireForTransaction(record.length);
    else diskSpace.requireForRead(record.length);
  }

  #storedBytes(key: Buffer): number {
    const held = this.parts.records.read(key);
    return key.length + (held && held !== DAMAGED ? held.record.length : 0);
  }

  #keep(entry: StoredRecord, horizon: number, intent: Intent): Promise<WriteReply> {
    const { records, localNode, purgeGuard } = this.parts;
    const held = records.latest(entry.key);
    const refusal = purgeGuard.refusalOf(entry.key, entry.head, held, { via: VIA[intent], horizon, isFormer: false });
    if (refusal) {
      throw new StoreError(
        'UNAVAILABLE',
        `${localNode.address} refused a write that was too long on its way: ${refusal}`,
      );
    }
    const storeId = this.#storeId();
    const newer = held && compareStamps(held, entry.head) > 0 ? held.time : 0;
    const vote = (): WriteReply => this.#voteOnStored(entry, storeId, newer);
    return records.keep(entry).then(vote, mayBeOnDisk);
  }

  /** It looks for a promise only after the record is synced, so a prepare that it misses has seen the record. */
  #voteOnStored({ key, head }: StoredRecord, storeId: string, newer: number): WriteReply {
    if (isAttempt(head)) this.#awaited.end(key, head);
    const promise = promiseAbove(this.parts.records, key, head);
    if (promise === CANNOT_VOUCH) return [NO_VOTE, newer];
    if (promise) return [storeId, newer, promise.time, promise.writer];
    return newer > 0 ? [storeId, newer] : [storeId];
  }

  #serves(fence: number): boolean {
    const { localNode } = this.parts;
    this.parts.scheduler.noteClient();
    if (fence !== localNode.view.fence) return false;
    if (localNode.isReplica) return true;
    throw new StoreError(
      'UNAVAILABLE',
      `${localNode.address} is outside the cluster${localNode.diskProblem ? ' after a disk fault' : ''}`,
    );
  }

  #storeId(): string {
    return this.parts.localNode.canVote ? this.parts.localNode.storeId : NO_VOTE;
  }
}
