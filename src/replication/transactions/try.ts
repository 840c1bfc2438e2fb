// The numbers of rules are those of docs/internals/transactions.md.
import type { LocalNode } from '../../membership/state/local-node-state.js';
import { compareVersions, formatVersion, hasIntent, type TransactionIntent } from '../../protocol/record.js';
import type { Version } from '../../protocol/record.js';
import type { Clock } from '../../runtime/clock.js';
import { codeOf, messageOf, StoreError, toStoreError } from '../../runtime/errors.js';
import { quoteBytes } from '../../runtime/text.js';
import { SECTION_BYTES } from '../../storage/index/stored-key.js';
import { DAMAGED, type Records } from '../../storage/records/records.js';
import { FloorHold } from '../atomic/floor-hold.js';
import type { KeyQueues } from '../atomic/key-queues.js';
import { stateOf, type KeyState } from '../atomic/key-state.js';
import type { Waits } from '../atomic/waits.js';
import type { VersionClock } from '../local/version-clock.js';
import type { Found } from '../quorum/newest-vote.js';
import type { Router, RouterParts } from '../router.js';
import type { Decision } from './decision.js';
import type { Decisions } from './decisions.js';
import { evaluate, type EvaluationParts, type Reading } from './evaluation.js';
import { forEachKey } from './for-each-key.js';
import { intentOf, isIntentOf, TAKE, TAKE_TO_DELETE } from './intent.js';
import type { KeyLines } from './key-lines.js';
import type { Resolver } from './resolver.js';
import type { RunningTries, RunningTry } from './running-tries.js';
import type { Shortcuts } from './shortcuts.js';
import type { Transaction } from './transaction.js';
import { ifUnreleased, type Unreleased } from './unreleased.js';

export interface TryParts extends EvaluationParts {
  readonly localNode: LocalNode<'storeId' | 'isReplica'>;
  readonly router: Router;
  readonly queues: KeyQueues;
  readonly resolver: Resolver;
  readonly decisions: Decisions;
  readonly shortcuts: Shortcuts;
  readonly running: RunningTries;
  readonly lines: KeyLines;
  readonly records: Records;
  readonly versions: VersionClock;
  readonly waits: Waits;
  readonly clock: Clock;
  readonly watchForStandstill: RouterParts['watchForStandstill'];
}

export interface TryPlan<Result> {
  /** Its keys are stored keys. */
  readonly transaction: Transaction<Result>;
  readonly firstTry: Version;
  readonly all: boolean;
  /** Whether the keys that are only read get intents too. */
  readonly holdsAll: boolean;
  /** By the monotonic clock. After it the try neither waits nor commits. */
  readonly deadline: number;
  /** Throws if the transaction may no longer take effect. */
  readonly requireTimely: () => void;
}

type Seen = KeyState & { readonly found: Found | undefined };

/** One key in one try. */
interface Slot {
  readonly key: Buffer;
  readonly mayWrite: boolean;
  readonly isHeld: boolean;
  /** It is to be released. An intent that some replica has all the same is left to its readers. */
  isClaimed?: boolean;
  /** Its latest reading. */
  seen?: Seen;
  /** A key that is only read is read through an intent that could not be taken off. */
  unreleased?: Unreleased;
}

/** One try of a transaction, under an id of its own. */
export class Try<Result> implements RunningTry {
  readonly id: Version;
  readonly firstTry: Version;
  /** It has released its keys, or left that to others. */
  readonly ended: Promise<void>;
  /** The held keys whose intents were gone at the validation. */
  readonly overwritten: Buffer[] = [];
  readonly #slots: Slot[];
  readonly #floor: FloorHold;
  readonly #waits = new Set<() => void>();
  #mayWait = true;
  #isLost = false;
  #end!: () => void;

  constructor(
    private readonly parts: TryParts,
    private readonly plan: TryPlan<Result>,
  ) {
    const { versions, localNode, running } = parts;
    this.#floor = new FloorHold(versions, localNode);
    this.id = { time: versions.next(), writer: versions.writer };
    this.firstTry = plan.firstTry;
    this.#slots = plan.transaction.keys.map(({ key, mayWrite = false }) => ({
      key,
      mayWrite,
      isHeld: plan.holdsAll || mayWrite,
    }));
    this.ended = new Promise((resolve) => (this.#end = resolve));
    running.add(this);
  }

  stopWaiting(): void {
    this.#mayWait = false;
    for (const stop of this.#waits) stop();
  }

  /** Resolves to `undefined` if nothing has changed and another try may succeed. The keys are released afterwards. */
  async run(): Promise<{ result: Result } | undefined> {
    const { decisions, clock } = this.parts;
    const { transaction, all, deadline, requireTimely } = this.plan;
    let finish = (): Promise<void> => this.#release();
    try {
      await this.#forEachSlot((slot) => (slot.isHeld ? this.#take(slot) : this.#read(slot)));
      await this.#forEachSlot((slot) => this.#validate(slot));
      if (this.#isLost) return undefined;
      const { result, writes } = await evaluate(this.parts, transaction, this.#slots.map(readingOf), clock.wall());
      if (writes.every((write) => write === undefined)) return { result };
      // The last moment to refuse. Its instant has passed, so any write that begins from now on comes after it.
      requireTimely();
      if (clock.now() > deadline) return undefined;

      const decision = this.#slots.flatMap(({ key, isHeld }, at) => (isHeld ? { key, write: writes[at] } : []));
      // Rule 8: while the outcome is unknown, the intents must stay.
      finish = (): Promise<void> => Promise.resolve();
      const outcome = await decisions.commit(this.id, decision, all);
      finish = (): Promise<void> => this.#release(outcome === true ? decision : undefined);
      if (typeof outcome !== 'boolean') throw outcome;
      return outcome ? { result } : undefined;
    } catch (error) {
      throw toStoreError(error, 'MALFORMED');
    } finally {
      // What fails here is finished by the next reader, or by the worker.
      void finish()
        .catch(() => {})
        .finally(() => {
          this.#end();
          this.#floor.release();
        });
    }
  }

  /** `step` resolves to whether the try can go on. */
  #forEachSlot(step: (slot: Slot) => Promise<boolean>): Promise<void> {
    return forEachKey(this.#slots, async (slot) => {
      let goesOn = false;
      try {
        goesOn = !this.#isLost && (await step(slot));
      } catch (error) {
        if (codeOf(error) !== 'DAMAGED') throw error;
        const name = quoteBytes(slot.key.subarray(SECTION_BYTES));
        const advice = 'Only a request with no other key can replace or delete a damaged value.';
        throw new StoreError('DAMAGED', `The key ${name} cannot be read. ${messageOf(error)} ${advice}`);
      } finally {
        this.#isLost ||= !goesOn;
        if (!goesOn) this.stopWaiting();
      }
    });
  }

  /** Rule 2. */
  async #take(slot: Slot): Promise<boolean> {
    const { queues, localNode } = this.parts;
    const { all, transaction } = this.plan;
    const { key } = slot;
    const operation = transaction.neverGrows && slot.mayWrite ? TAKE_TO_DELETE : TAKE;
    const args = { transaction: this.id, firstTry: this.firstTry, coordinator: localNode.self };
    // A prepare that finds an intent would only get in the way of its validation and its release.
    for (let other = this.#localIntent(key); ;) {
      if (other && !(await this.#waitFor(key, other))) return false;
      other = await queues.run({ key, operation, args, all }).catch((error: unknown) => {
        // A needless release would store the value again. On a full disk that fails, and its promise then blocks reads.
        slot.isClaimed = codeOf(error) !== 'NO_ROOM';
        throw error;
      });
      if (!other) return (slot.isClaimed = true);
    }
  }

  async #read(slot: Slot): Promise<boolean> {
    for (;;) {
      const { intent } = (slot.seen = await this.#look(slot));
      if (!intent) return true;
      const waited = await this.#waitFor(slot.key, intent).catch(ifUnreleased);
      if (waited === false) return false;
      if (waited !== true) slot.unreleased = waited;
    }
  }

  /** Rule 3. */
  async #validate(slot: Slot): Promise<boolean> {
    const [before, now] = [slot.seen, (slot.seen = await this.#look(slot))];
    if (!slot.isHeld) return !now.intent && isUnchanged(before!, now);
    if (isIntentOf(this.id, now.intent)) return true;
    this.overwritten.push(slot.key);
    return false;
  }

  /** Rules 6 and 7. */
  async #release(decision?: Decision): Promise<void> {
    const { shortcuts, resolver, decisions } = this.parts;
    const held = this.#slots.filter(({ isHeld }) => isHeld);
    await forEachKey([...held.entries()], async ([at, { key, isClaimed, seen }]) => {
      const write = decision?.[at]!.write;
      if (!isClaimed || (seen && !isIntentOf(this.id, seen.intent))) return;
      if (!(seen && (await shortcuts.release(seen.found!, write)))) await resolver.release(key, this.id, write);
    });
    this.#end();
    if (decision) await decisions.forget(this.id);
  }

  /** The clock is read first, so a value counts as expired only if the read has made that final. */
  async #look({ key, unreleased }: Slot): Promise<Seen> {
    const wall = this.parts.clock.wall();
    const stored = await this.parts.router.look(key, this.plan.all);
    if (typeof stored === 'number') return { found: undefined, ...stateOf(undefined, stored, wall) };
    const found = unreleased?.asReleased(stored, wall) ?? stored;
    return { found, ...stateOf(found, 0, wall) };
  }

  /** Resolves to false if the try must give up instead. */
  async #waitFor(key: Buffer, other: TransactionIntent): Promise<boolean> {
    const { resolver, clock } = this.parts;
    if (!this.#mayWait || clock.now() > this.plan.deadline) return false;
    const holdsKeys = this.#slots.some(({ isHeld }) => isHeld);
    return new Promise((resolve, reject) => {
      const stop = (): void => resolve(false);
      this.#waits.add(stop);
      resolver
        .resolve(key, other, holdsKeys ? this.firstTry : undefined)
        .finally(() => this.#waits.delete(stop))
        .then(() => resolve(!this.#isLost), reject);
    });
  }

  #localIntent(key: Buffer): TransactionIntent | undefined {
    try {
      const head = this.parts.records.latest(key);
      const held = head && hasIntent(head) ? this.parts.records.read(key) : undefined;
      return held && held !== DAMAGED ? intentOf(held) : undefined;
    } catch {
      // This node's store is closed. The other replicas can still make a quorum.
      return undefined;
    }
  }
}

/** A key without a record shows its replicas' horizon, which has risen if a write has come and been purged meanwhile. */
function isUnchanged(before: Seen, now: Seen): boolean {
  const order = compareVersions(now.shown, before.shown);
  return !before.value === !now.value && (before.found || now.found ? order === 0 : order <= 0);
}

function readingOf({ seen }: Slot): Reading {
  const { value, shown, intent, found } = seen!;
  return { value, found, version: formatVersion(shown), nextVersion: formatVersion(intent?.next ?? shown) };
}
