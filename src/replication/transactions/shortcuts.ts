import type { LocalNode } from '../../membership/state/local-node-state.js';
import { LARGEST_SMALL_VALUE, TOMBSTONE, type Version } from '../../protocol/record.js';
import { FloorHold } from '../atomic/floor-hold.js';
import type { Waits } from '../atomic/waits.js';
import type { VersionClock } from '../local/version-clock.js';
import { isContested, type Found } from '../quorum/newest-vote.js';
import type { QuorumCalls } from '../quorum/quorum-call.js';
import { ATTEMPT, NEW_WRITE, type WriteVote } from '../quorum/replica-rpc.js';
import type { Rounds, StoreRequest } from '../quorum/rounds.js';
import { hasQuorum } from '../quorum/vote-count.js';
import { releasedRecord, type DecidedWrite } from './intent.js';

export interface ShortcutsParts {
  readonly localNode: LocalNode<'storeId' | 'isReplica'>;
  readonly quorumCalls: QuorumCalls;
  readonly rounds: Rounds;
  readonly versions: VersionClock;
  readonly waits: Waits;
}

/** The steps that take one round in place of two, because the coordinator knows what the first would find. */
export class Shortcuts {
  constructor(private readonly parts: ShortcutsParts) {}

  /**
   * Stores an attempt without a prepare. No other ballot may lie between this one and the key's chosen record. Resolves to
   * whether it is chosen. If not, it may be yet, and an atomic operation must find out.
   */
  async attempt(
    key: Buffer,
    record: Buffer,
    ballot: Version,
    { all = false, mayUseReserve }: { all?: boolean; mayUseReserve: boolean },
  ): Promise<boolean> {
    const stands = (vote: WriteVote): boolean => vote.newer === 0 && !isContested([vote], ballot);
    const round = this.#round({ key, record, intent: ATTEMPT, consistency: all ? 'all' : 'quorum' }, mayUseReserve);
    const prefers = { accepts: stands, withinMs: this.parts.waits.patienceMs };
    return this.parts.quorumCalls.run({ prefers, ...round }).then(
      (outcome) => hasQuorum(outcome, all, stands),
      () => false,
    );
  }

  /**
   * Releases a chosen record with an intent, under the very next version: processes have even numbers, so no other write
   * has it or lies between. Only the intent's coordinator may do so, and only once. Resolves to whether it is done.
   */
  async release(held: Found, write: DecidedWrite): Promise<boolean> {
    if ((write?.content?.length ?? 0) > LARGEST_SMALL_VALUE) return false;
    const ballot = { time: held.head.time, writer: held.head.writer + 1 };
    const { key, record, head } = releasedRecord(held, write, ballot);
    if (head.file) return false;
    const isDone = await this.attempt(key, record, ballot, { mayUseReserve: true });
    if (isDone && head.kind === TOMBSTONE) this.parts.rounds.announceDeleted(key, ballot);
    return isDone;
  }

  /** A plain write without its query, for a record that may as well lose. */
  async write(key: Buffer, recordAt: (version: Version) => Buffer): Promise<void> {
    const { localNode, quorumCalls, rounds, versions } = this.parts;
    const floor = new FloorHold(versions, localNode);
    try {
      versions.observe(rounds.knownAtStart().horizon);
      const record = recordAt({ time: versions.next(), writer: versions.writer });
      await quorumCalls.run(this.#round({ key, record, intent: NEW_WRITE, consistency: 'quorum' }));
    } finally {
      floor.release();
    }
  }

  #round(
    request: Pick<StoreRequest, 'key' | 'record' | 'intent' | 'consistency'>,
    mayUseReserve = false,
  ): ReturnType<Rounds['store']> {
    const { rounds } = this.parts;
    const knownAtStart = rounds.knownAtStart();
    return rounds.store({ knownAtStart, file: undefined, holder: undefined, mayUseReserve, ...request });
  }
}
