import { isLoan } from '../../protocol/loan.js';
import type { Metadata } from '../../protocol/metadata.js';
import { compareStamps, encodeRecord, expiredTombstoneOf, isLive, TOMBSTONE } from '../../protocol/record.js';
import type { Stamp, TransactionIntent } from '../../protocol/record.js';
import type { Consistency } from '../../protocol/reports.js';
import { codeOf, StoreError, UNKNOWN_OUTCOME_ADVICE } from '../../runtime/errors.js';
import { invariant } from '../../runtime/invariant.js';
import { partitionOfKey } from '../../storage/index/stored-key.js';
import { DAMAGED, type Records } from '../../storage/records/records.js';
import type { LargeRecords } from '../local/large-records.js';
import type { HeldFile } from '../local/large-values.js';
import type { VersionClock } from '../local/version-clock.js';
import { intentOf } from '../transactions/intent.js';
import type { FanOutParts } from './fan-out.js';
import { isContested, newestOf, openVote, type Found } from './newest-vote.js';
import type { Rounds } from './rounds.js';
import type { Round, QuorumCalls } from './quorum-call.js';
import { QuorumError } from './quorum-error.js';
import { FOR_DELETE, FOR_PUT, FOR_READ, NEW_WRITE, WRITE_BACK, type WriteVote } from './replica-rpc.js';
import { sloppyQuorumCall } from './sloppy-quorum-call.js';
import { hasQuorum } from './vote-count.js';

const READ_TRIES = 3;
/** The wall clock counts whole milliseconds, and versions count microseconds. */
const WALL_TICK = 1000;

/** The result of a read that met a promise above the newest record. An atomic operation may yet replace that record unseen. */
export const CONTESTED = Symbol('contested');

export interface Written {
  readonly version: Omit<Stamp, 'kind'>;
  /** Whether a value was there before. */
  readonly replaced: boolean;
  /** A quorum has the record, but an atomic operation that has not seen it may be stored above it. */
  readonly isContested: boolean;
}

export interface RegisterParts extends FanOutParts {
  readonly quorumCalls: QuorumCalls;
  readonly rounds: Rounds;
  readonly records: Records;
  readonly largeRecords: LargeRecords;
  readonly versions: VersionClock;
}

/**
 * Each key as a linearizable register: the two rounds of a write, and the one or two of a read. Where an atomic operation
 * is in the way it only says so, and `router.ts` goes on from there.
 */
export class Register {
  constructor(private readonly parts: RegisterParts) {}

  /**
   * `content` is the value, its file, or nothing for a tombstone. If it `yieldsToIntent` and its first round
   * shows one, it writes nothing and resolves to that.
   */
  async write(
    key: Buffer,
    content: Buffer | HeldFile | undefined,
    consistency: Consistency,
    ttlMs = 0,
    metadata?: Metadata,
    yieldsToIntent = false,
    requireTimely?: () => void,
  ): Promise<Written | TransactionIntent> {
    const { quorumCalls, rounds, largeRecords, versions, clock } = this.parts;
    const bytes = Buffer.isBuffer(content) ? content.length : 0;
    const file = Buffer.isBuffer(content) ? undefined : content;
    const operation = content ? 'put' : 'delete';
    if (file && consistency !== 'one') await this.#stage(key, file, consistency === 'all');
    const knownAtStart = rounds.knownAtStart();
    let newest: Stamp | undefined;
    let intent: TransactionIntent | undefined;
    if (consistency === 'one') newest = this.#localStamp(key);
    else {
      try {
        const outcome = await quorumCalls.run(rounds.query(key, content ? FOR_PUT : FOR_DELETE, consistency === 'all'));
        for (const vote of outcome.votes) if (vote) versions.observe(Math.max(vote.time, vote.promise?.time ?? 0));
        const { stamp, at } = newestOf(outcome.votes);
        const held = stamp && openVote(key, outcome, at);
        intent = held && intentOf(held);
        if (intent && yieldsToIntent) return intent;
        newest = stamp;
      } catch (error) {
        throw error instanceof QuorumError ? error.asRefusal(operation) : error;
      }
    }

    // This is the last moment to refuse. Once the write has its version, it loses to those that come later.
    requireTimely?.();
    const epoch = versions.begin();
    try {
      const wall = clock.wall();
      versions.observe(Math.max(newest?.time ?? 0, knownAtStart.horizon));
      const expiry = ttlMs > 0 ? Math.max(1, Math.floor(wall) + ttlMs) : 0;
      const version = { time: versions.next(), writer: versions.writer, expiry };
      invariant(version.time > (newest?.time ?? 0), 'a write is above every version that its quorum showed');
      const round = (): Round<WriteVote> =>
        rounds.store({
          key,
          record: encodeRecord(key, version, content, undefined, metadata),
          intent: NEW_WRITE,
          consistency,
          knownAtStart,
          file,
          holder: file?.holder,
          mayUseReserve: false,
        });
      // A single round cannot tell whether some other node had a value.
      const replaced = newest ? isLive(newest, wall) && !intent?.isAbsent : consistency === 'one';
      if (consistency !== 'one') {
        const { votes } = await largeRecords.send(bytes, () => quorumCalls.run(round()));
        const written = { version, replaced, isContested: isContested(votes, version) };
        if (!content && !written.isContested) rounds.announceDeleted(key, version);
        return written;
      }

      const newer = await largeRecords.send(bytes, () => this.#writeAnywhere(round(), operation));
      // A version from the future comes from a clock that was ahead. It is no later write, and must not bury this one.
      if (newer > clock.wall() * 1000 + WALL_TICK) {
        versions.observe(newer);
        version.time = versions.next();
        await largeRecords
          .send(bytes, () => this.#writeAnywhere(round(), operation))
          .catch((cause: unknown) => {
            throw new StoreError('OUTCOME_UNKNOWN', `${operation} may have lost to an older write. Write it again.`, {
              cause,
            });
          });
      }
      // Listings promise nothing about a write at `one` until it has spread.
      if (!content) rounds.announceDeleted(key, version);
      return { version, replaced, isContested: false };
    } catch (error) {
      throw error instanceof QuorumError ? error.asUnknownOutcome(operation) : error;
    } finally {
      epoch.open--;
    }
  }

  /**
   * Brings a file to a quorum ahead of its record. Otherwise a value that fits on only one replica would be stored there,
   * and no read of its key could succeed until another had room for it.
   */
  async #stage(key: Buffer, file: HeldFile, all: boolean): Promise<void> {
    const { quorumCalls, rounds } = this.parts;
    await rounds
      .whileStaged(key, file, () => quorumCalls.run(rounds.stage(key, file, file.holder, all)))
      .catch((error: unknown) => {
        throw error instanceof QuorumError ? error.asRefusal('put') : error;
      });
  }

  /** Fails as a put would, but before a large body has travelled for nothing. */
  async checkWritable(key: Buffer, consistency: Consistency): Promise<void> {
    if (consistency === 'one') return;
    const { quorumCalls, rounds } = this.parts;
    await quorumCalls.run(rounds.query(key, FOR_PUT, consistency === 'all')).catch((error: unknown) => {
      throw error instanceof QuorumError ? error.asRefusal('put') : error;
    });
  }

  /** Resolves to the key's record if it is live. */
  read(key: Buffer, consistency: Consistency): Promise<Found | undefined | typeof CONTESTED> {
    return consistency === 'one'
      ? this.#readAnywhere(key)
      : (this.#read(key, consistency, false) as Promise<Found | undefined | typeof CONTESTED>);
  }

  /** Resolves to the key's record even if that is dead. Without one, it resolves to a time above every purged delete. */
  readChosen(key: Buffer, consistency: Consistency): Promise<Found | number | typeof CONTESTED> {
    return this.#read(key, consistency, true) as Promise<Found | number | typeof CONTESTED>;
  }

  async #read(
    key: Buffer,
    consistency: Consistency,
    evenIfDead: boolean,
  ): Promise<Found | number | undefined | typeof CONTESTED> {
    const { quorumCalls, rounds, clock } = this.parts;
    const all = consistency === 'all';
    for (let tries = 1; ; tries++) {
      const knownAtStart = rounds.knownAtStart();
      // The clock is read first. A record that expires during the round may have been replaced before it did.
      const wall = clock.wall();
      let writingBack = false;
      try {
        const outcome = await quorumCalls.run(rounds.query(key, FOR_READ, all, tries > 1));
        const { stamp, at } = newestOf(outcome.votes);
        if (isContested(outcome.votes, stamp)) return CONTESTED;
        if (!stamp) return evenIfDead ? Math.max(...outcome.votes.map((vote) => vote?.time ?? 0)) : undefined;
        const live = isLive(stamp, wall);
        const expired = !live && stamp.kind !== TOMBSTONE;
        const agreed = hasQuorum(
          outcome,
          all,
          (vote) => vote.stamp !== undefined && compareStamps(vote.stamp, stamp) === 0,
        );
        const isChosen = agreed && !expired;
        if (isChosen && !live && !evenIfDead) return undefined;
        const found = openVote(key, outcome, at);
        if (!found) {
          if (tries < READ_TRIES) continue;
          throw new StoreError('DAMAGED', 'get failed: the value arrived damaged each time. Check the network.');
        }
        if (isChosen) return found;

        // No later read may contradict this one, whether it finds an older version or has a slower clock.
        writingBack = true;
        const { largeRecords } = this.parts;
        const file = live ? found.head.file : undefined;
        const loan = isLoan(file) ? file : undefined;
        const { votes } = await largeRecords.send(loan?.size ?? 0, async () => {
          const record = loan ? await largeRecords.borrow(key, loan, found.holder) : found.record;
          return quorumCalls.run(
            rounds.store({
              key,
              record: expired ? expiredTombstoneOf(key, found.head, record) : record,
              intent: WRITE_BACK,
              consistency,
              knownAtStart,
              file: loan ? undefined : file,
              holder: found.holder,
              // Full disks are asked to make an exception only when the others were not enough.
              mayUseReserve: tries > 1,
            }),
          );
        });
        if (isContested(votes, stamp)) return CONTESTED;
        return live || evenIfDead ? found : undefined;
      } catch (error) {
        // The node that lent the record may have gone since.
        if (writingBack && codeOf(error) === 'UNAVAILABLE' && tries < READ_TRIES) continue;
        if (!(error instanceof QuorumError)) throw error;
        if (!writingBack || tries >= READ_TRIES) throw error.asRefusal('get');
      }
    }
  }

  #localStamp(key: Buffer): Stamp | undefined {
    try {
      const head = this.parts.records.head(key);
      return head === DAMAGED ? undefined : head;
    } catch {
      return undefined;
    }
  }

  /** Resolves to the time of the newest version that a node kept in place of this one, or 0. */
  async #writeAnywhere(round: Round<WriteVote>, operation: 'put' | 'delete'): Promise<number> {
    const { votes, failures, silent } = await sloppyQuorumCall(this.parts, round);
    if (votes.length > 0) return Math.max(...votes.map(({ vote }) => vote.newer));
    const reasons = [
      ...failures.map(({ message }) => message),
      ...silent.map((node) => `${this.#addressOf(node)} timed out`),
    ].join(', ');
    // A node that has not answered may yet take the write.
    if (silent.length === 0 && failures.every(({ code }) => code === 'NO_ROOM')) {
      throw new StoreError(
        'NO_ROOM',
        `${operation} failed: ${reasons}. Delete something, free space there, or add a node.`,
      );
    }
    throw new StoreError(
      'OUTCOME_UNKNOWN',
      `${operation} was confirmed by no node (${reasons}). ${UNKNOWN_OUTCOME_ADVICE}`,
    );
  }

  async #readAnywhere(key: Buffer): Promise<Found | undefined> {
    const { rounds, clock } = this.parts;
    const { votes, failures } = await sloppyQuorumCall(this.parts, rounds.query(key, FOR_READ, false, true));
    const outcome = { nodes: votes.map(({ node }) => node), votes: votes.map(({ vote }) => vote) };
    const { stamp, at } = newestOf(outcome.votes);
    if (stamp && !isLive(stamp, clock.wall())) return undefined;
    const found = stamp && openVote(key, outcome, at);
    if (found) return found;

    // Only a replica can say that a key is absent. A stand-in has nothing for most keys.
    const replicas = this.parts.localNode.view.placement(partitionOfKey(key)).nodes;
    if (!stamp && votes.some(({ node, vote }) => replicas.includes(node) && !vote.mayBeLost)) return undefined;
    for (const { node, vote } of votes) {
      if (vote.mayBeLost) failures.push(new StoreError('DAMAGED', `${this.#addressOf(node)} has damage on its disk`));
    }
    const code = stamp || failures.some((failure) => failure.code === 'DAMAGED') ? 'DAMAGED' : 'UNAVAILABLE';
    const reasons =
      failures.map(({ message }) => message).join(', ') ||
      `${replicas.map((node) => this.#addressOf(node)).join(', ')} cannot be reached`;
    throw new StoreError(code, `get failed: no replica could answer (${reasons}). Start one of them.`);
  }

  #addressOf(node: string): string {
    return this.parts.localNode.view.addresses.addressOf(node);
  }
}
