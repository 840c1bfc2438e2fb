// The numbers of rules are those of docs/internals/atomic.md.
import type { LocalNode } from '../../membership/state/local-node-state.js';
import { isLoan } from '../../protocol/loan.js';
import { inlineValueOf, type Version } from '../../protocol/record.js';
import { sleep, type Clock } from '../../runtime/clock.js';
import { codeOf, messageOf, StoreError, toStoreError } from '../../runtime/errors.js';
import { invariant } from '../../runtime/invariant.js';
import type { Records } from '../../storage/records/records.js';
import type { LargeRecords } from '../local/large-records.js';
import type { LargeValues } from '../local/large-values.js';
import { promiseKeyOf } from '../local/promises.js';
import type { VersionClock } from '../local/version-clock.js';
import { isContested, newestOf, openVote, type Found } from '../quorum/newest-vote.js';
import type { KnownAtStart, Rounds } from '../quorum/rounds.js';
import type { QuorumCalls } from '../quorum/quorum-call.js';
import { QuorumError } from '../quorum/quorum-error.js';
import {
  ATTEMPT,
  FOR_ATTEMPT,
  FOR_INTENT,
  type PrepareVote,
  type RoomNeed,
  type WriteVote,
} from '../quorum/replica-rpc.js';
import { hasQuorum } from '../quorum/vote-count.js';
import { refusalOf, type Answer, type Batch, type Proposal } from './batch.js';
import { FloorHold } from './floor-hold.js';
import { recordOf, stateOf } from './key-state.js';
import type { Content, LargeContent } from './operation.js';
import type { EndTurn, Turns } from './turns.js';
import type { Waits } from './waits.js';

const RIVALS = 'other writes to the key kept overtaking it';

const hasPromised = (vote: PrepareVote): boolean => !vote.madeNoPromise;

export interface AttemptsParts {
  readonly localNode: LocalNode<'storeId' | 'isReplica'>;
  readonly quorumCalls: QuorumCalls;
  readonly rounds: Rounds;
  readonly records: Records;
  readonly largeValues: LargeValues;
  readonly largeRecords: LargeRecords;
  readonly versions: VersionClock;
  readonly clock: Clock;
  readonly turns: Turns;
  readonly waits: Waits;
}

/** Takes one batch through prepare and attempt, as often as it takes for one of its records to be chosen. */
export class Attempts {
  readonly #key: Buffer;
  readonly #all: boolean;
  readonly #needsRoom: RoomNeed;
  readonly #floor: FloorHold;
  #tries = 0;
  /** That of the latest try. */
  #ballot: Version | undefined;
  #hasSentAttempt = false;

  private constructor(
    private readonly parts: AttemptsParts,
    private readonly batch: Batch,
    private endTurn: EndTurn | undefined,
  ) {
    ({ key: this.#key, all: this.#all } = batch.calls[0]!);
    this.#needsRoom =
      batch.calls.some(({ operation }) => !operation.neverGrows) ||
      (batch.calls.some(({ operation }) => operation.needsHeadroom) && 'headroom');
    this.#floor = new FloorHold(parts.versions, parts.localNode);
  }

  /** Resolves to an answer for each call, and never rejects. It ends the turn, if the batch begins in one. */
  static async run(parts: AttemptsParts, batch: Batch, endTurn: EndTurn | undefined): Promise<readonly Answer[]> {
    const attempts = new Attempts(parts, batch, endTurn);
    try {
      return await attempts.#untilChosen();
    } finally {
      attempts.#floor.release();
      attempts.endTurn?.();
    }
  }

  /** The answers of a batch that only reads, on a record that is chosen already. Nothing is promised or stored. */
  static async answersOn(
    parts: AttemptsParts,
    batch: Batch,
    chosen: Found | undefined,
    wall: number,
  ): Promise<readonly Answer[]> {
    const attempts = new Attempts(parts, batch, undefined);
    const { horizon } = parts.rounds.knownAtStart();
    try {
      return (await attempts.#propose(chosen, horizon, attempts.#drawVersions(horizon), wall)).answers;
    } finally {
      attempts.#floor.release();
    }
  }

  async #untilChosen(): Promise<readonly Answer[]> {
    const { clock, rounds, turns, waits } = this.parts;
    let began = clock.now();
    let hasLost = false;
    for (;;) {
      let failure: unknown;
      this.#tries++;
      try {
        const answers = await this.#try();
        if (answers) return answers;
      } catch (error) {
        failure = error;
      }
      if (this.#ballot) rounds.withdraw(this.#key, this.#ballot);
      // Once an attempt is out, only a chosen record can tell what became of it, so a failed round is tried again.
      const isPassing = failure instanceof QuorumError || codeOf(failure) === 'UNAVAILABLE';
      const mayPass = !failure || (isPassing && (this.#hasSentAttempt || this.batch.mayHaveWritten));
      if (!mayPass) return this.#giveUp(failure);
      if (!failure) turns.contended.add(this.#key);
      if (!failure && this.endTurn && turns.isOrphaned(this.endTurn)) {
        // The rival may have a turn from the next giver, and two who both have one would duel until they give up.
        this.endTurn();
        [this.endTurn, hasLost] = [undefined, false];
      }
      if (failure || hasLost) await sleep(clock, waits.backOffMs(this.#tries));
      else {
        hasLost = true;
        this.endTurn ??= await turns.take(this.#key);
        // Neither a slow first try nor the line uses up the retries. A process that has stood still for long does give up.
        began = Math.min(clock.now(), began + waits.lineMs);
      }
      if (clock.now() > began + waits.retriesMs) return this.#giveUp(failure);
    }
  }

  #giveUp(failure: unknown): Answer[] {
    if (!failure) return this.batch.giveUp((call) => refusalOf(call, RIVALS), RIVALS);
    if (!(failure instanceof QuorumError))
      return this.batch.giveUp(() => toStoreError(failure, 'UNAVAILABLE'), messageOf(failure));
    const refusal = failure.asAtomicRefusal();
    // The code stays, because it tells a get whether the plain way may still work.
    const ofGet = new StoreError(refusal.code, failure.asRefusal('get').message);
    return this.batch.giveUp(({ operation }) => (operation.failsAsGet ? ofGet : refusal), failure.message);
  }

  /** Resolves to `undefined` if a rival got in the way. */
  async #try(): Promise<readonly Answer[] | undefined> {
    const { quorumCalls, rounds } = this.parts;
    // If full replicas refused the prepare and another promised, every read would need room to clear that promise.
    if (this.#needsRoom && rounds.hasFullReplica(this.#key))
      await quorumCalls.run(rounds.query(this.#key, this.#needsRoom === true ? FOR_ATTEMPT : FOR_INTENT, this.#all));
    const knownAtStart = rounds.knownAtStart();
    const versions = this.#drawVersions(knownAtStart.horizon);
    this.#ballot = versions.at(-1)!;
    // The clock is read first. A value that expires during the prepare may have been replaced before it did.
    const wall = this.parts.clock.wall();
    const prepared = await this.#prepare(versions[0]!, this.#ballot);
    if (!prepared) return undefined;

    const { newest, purgedBelow } = prepared;
    const proposal = await this.#propose(newest, purgedBelow, versions, wall);
    invariant(!newest || proposal.ballot.time > newest.head.time, 'an attempt is above the record that it read');
    const isChosen = await this.#withStorable(proposal.value?.content, (content) =>
      this.#attempt(proposal, content, knownAtStart),
    );
    if (isChosen && !proposal.value && !proposal.intent) rounds.announceDeleted(this.#key, proposal.ballot);
    return isChosen ? proposal.answers : undefined;
  }

  #propose(newest: Found | undefined, purgedBelow: number, versions: Version[], wall: number): Promise<Proposal> {
    const now = Math.floor(wall);
    return this.batch.propose({
      base: stateOf(newest, purgedBelow, now),
      found: newest,
      versions,
      now,
      holdsFloor: this.#floor.isEffective,
      load: (content) => this.#load(newest!, content),
    });
  }

  /** This node's own rows are most often the newest, and starting above them spares a lost round. */
  #drawVersions(horizon: number): Version[] {
    const { versions, records } = this.parts;
    versions.observe(horizon);
    try {
      for (const key of [this.#key, promiseKeyOf(this.#key)]) versions.observe(records.latest(key)?.time ?? 0);
    } catch {
      // This node's store is closed. The other replicas can still make a quorum.
    }
    return this.batch.calls.map(() => ({ time: versions.next(), writer: versions.writer }));
  }

  /** Rule 3. `purgedBelow` is above every record of the key that may have been purged. */
  async #prepare(
    first: Version,
    ballot: Version,
  ): Promise<{ newest: Found | undefined; purgedBelow: number } | undefined> {
    const { quorumCalls, rounds, versions, turns, waits } = this.parts;
    const answered = await quorumCalls.run({
      prefers: { accepts: hasPromised, withinMs: waits.patienceMs },
      ...rounds.prepare({
        key: this.#key,
        ballot,
        all: this.#all,
        needsRoom: this.#needsRoom,
        // Rule 12: a batch undoes a rival's prepare only in its turn, and once the rival's attempt is overdue.
        yieldMs: Math.ceil(this.endTurn ? waits.overdueMs : waits.lineMs),
        onRival: () => turns.contended.add(this.#key),
      }),
    });
    if (!hasQuorum(answered, this.#all, hasPromised)) return undefined;
    const outcome = {
      nodes: answered.nodes,
      votes: answered.votes.map((vote) => (vote?.madeNoPromise ? undefined : vote)),
    };
    let [floor, horizon] = [0, 0];
    for (const vote of outcome.votes) {
      if (!vote) continue;
      floor = Math.max(floor, vote.floor);
      if (!vote.stamp) horizon = Math.max(horizon, vote.time);
      versions.observe(Math.max(vote.floor, vote.promise?.time ?? 0));
    }
    const { stamp, at } = newestOf(outcome.votes);
    if (stamp && stamp.time >= first.time) {
      versions.observe(stamp.time + waits.leapMicroseconds(this.#tries - 1));
      return undefined;
    }
    if (floor >= first.time || isContested(outcome.votes, ballot)) return undefined;
    const newest = stamp && openVote(this.#key, outcome, at);
    if (stamp && !newest)
      throw new StoreError('DAMAGED', 'The value arrived damaged. Try again, and check the network.');
    return { newest, purgedBelow: horizon };
  }

  /** Rules 4 and 5. Resolves to whether the record is chosen. */
  async #attempt(proposal: Proposal, content: Content | undefined, knownAtStart: KnownAtStart): Promise<boolean> {
    const { quorumCalls, rounds, versions, waits } = this.parts;
    const { ballot, value } = proposal;
    // Rule 14: only a batch that is under way needs its receipt.
    const receipts = proposal.receipts.filter((receipt) => !rounds.isOver(receipt));
    const record = recordOf(this.#key, ballot, {
      ...proposal,
      receipts,
      value: value && { ...value, content: content! },
    });
    const file = content && !Buffer.isBuffer(content) ? content : undefined;

    this.batch.noteSent(proposal);
    this.#hasSentAttempt = true;
    // One replica may have promised to a rival that the others turned away. The others then make a quorum without it.
    const isUncontested = (vote: WriteVote): boolean => !isContested([vote], ballot);
    const outcome = await quorumCalls.run({
      prefers: { accepts: isUncontested, withinMs: waits.overdueMs },
      ...rounds.store({
        key: this.#key,
        record,
        intent: ATTEMPT,
        consistency: this.#all ? 'all' : 'quorum',
        knownAtStart,
        file,
        holder: file?.holder,
        mayUseReserve: this.#needsRoom !== true,
      }),
    });
    for (const vote of outcome.votes) versions.observe(vote?.promise?.time ?? 0);
    return hasQuorum(outcome, this.#all, isUncontested);
  }

  /** A computed value that is too large for a record goes to a new file, which is held while `use` runs. */
  #withStorable<T>(content: Content | undefined, use: (content: Content | undefined) => Promise<T>): Promise<T> {
    const { largeValues, largeRecords, localNode } = this.parts;
    if (!content || !Buffer.isBuffer(content)) {
      if (!content || !isLoan(content)) return use(content);
      // A value that was only lent goes into the new record whole.
      return largeRecords.send(content.size, async () =>
        use(inlineValueOf(await largeRecords.borrow(this.#key, content, content.holder))),
      );
    }
    if (content.length <= largeRecords.largestValue) return largeRecords.send(content.length, () => use(content));
    return largeValues.withNewFile([content], (file) => use({ ...file, holder: localNode.self }));
  }

  async #load(newest: Found, content: LargeContent): Promise<Buffer> {
    invariant(content.id === newest.head.file?.id, 'a body in a file has a batch of its own');
    const pieces: Buffer[] = [];
    try {
      for await (const piece of this.parts.largeValues.read(newest, content.holder, 0, content.size))
        pieces.push(piece);
    } catch (error) {
      throw toStoreError(error, 'UNAVAILABLE');
    }
    return Buffer.concat(pieces, content.size);
  }
}
