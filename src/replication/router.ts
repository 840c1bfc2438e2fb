// The numbers of rules are those of docs/internals/atomic.md.
import type { LocalNode } from '../membership/state/local-node-state.js';
import type { Metadata } from '../protocol/metadata.js';
import {
  compareVersions,
  formatVersion,
  hasIntent,
  hasWriter,
  lineageOf,
  type TransactionIntent,
} from '../protocol/record.js';
import type { Consistency } from '../protocol/reports.js';
import { sleep, type Clock } from '../runtime/clock.js';
import { codeOf, messageOf, StoreError } from '../runtime/errors.js';
import type { VersionClock } from './local/version-clock.js';
import type { Found } from './quorum/newest-vote.js';
import { CONTESTED, type Register, type Written } from './quorum/register.js';
import { unknownOutcome, type OperationCall } from './atomic/batch.js';
import { DELETE, GET, LOOK, PUT, type WriteResult } from './atomic/built-in-operations.js';
import { FloorHold } from './atomic/floor-hold.js';
import type { KeyQueues } from './atomic/key-queues.js';
import type { Content } from './atomic/operation.js';
import { RecentKeys } from './atomic/recent-keys.js';
import type { Turns } from './atomic/turns.js';
import type { Waits } from './atomic/waits.js';
import { beneathIntent, intentOf } from './transactions/intent.js';
import type { IntentWait } from './transactions/intent-wait.js';
import { ifUnreleased, Unreleased } from './transactions/unreleased.js';

/** A plain write that has waited for so many transactions in a row replaces the next one's intent, which is safe. */
const MOST_WAITS_OF_WRITE = 8;

export interface RouterParts {
  readonly localNode: LocalNode<'storeId' | 'isReplica'>;
  readonly register: Register;
  readonly queues: KeyQueues;
  readonly waitAt: (key: Buffer) => IntentWait;
  readonly turns: Turns;
  readonly waits: Waits;
  readonly versions: VersionClock;
  readonly clock: Clock;
  /** Gives a check that throws once the node has stood still, since a write's client may have moved on by then. */
  readonly watchForStandstill: () => () => void;
}

export interface PlainWrite {
  readonly key: Buffer;
  /** The value, its file on this node, or nothing for a delete. */
  readonly content: Content | undefined;
  readonly consistency: Consistency;
  readonly ttlMs: number | undefined;
  readonly metadata?: Metadata | undefined;
}

type TimelyWrite = PlainWrite & { readonly requireTimely: () => void };

/**
 * Sends each request on a key either to the register or to the key's queue, and keeps them in one order. On a key that
 * has no atomic operations, a get, put or delete is one call of the register.
 */
export class Router {
  /** The keys that have just had a read-modify-write through this node. */
  readonly #hot: RecentKeys;

  constructor(private readonly parts: RouterParts) {
    this.#hot = new RecentKeys(parts.clock, () => parts.waits.hotMs);
  }

  apply<Args, Result>(call: OperationCall<Args, Result>): Promise<Result> {
    if (!call.body && call.operation.onlyReads?.(call.args)) return this.#applyAsRead(call);
    this.#hot.add(call.key);
    const { key, operation, args, body, all, sentAs } = call;
    return this.parts.queues.run({
      key,
      operation,
      args,
      body,
      all,
      sentAs,
      requireTimely: this.parts.watchForStandstill(),
    });
  }

  /** A batch stores a record even if nothing changes, which would bury a write at `one` that has yet to spread. */
  async #applyAsRead<Args, Result>(call: OperationCall<Args, Result>): Promise<Result> {
    let wall = 0;
    const look = async (): Promise<Found | undefined> => {
      // The clock is read first, so a value counts as expired only if the read has made that final.
      wall = this.parts.clock.wall();
      const found = await this.look(call.key, call.all);
      return typeof found === 'number' ? undefined : found;
    };
    const chosen = await this.#pastIntents(await look(), look);
    return this.parts.queues.runOn(call, chosen, wall);
  }

  /** Resolves to the key's record even if it is dead or has an intent, or else to a time above every purged delete. */
  async look(key: Buffer, all: boolean): Promise<Found | number> {
    const { register, queues } = this.parts;
    const read = (): ReturnType<Register['readChosen']> => register.readChosen(key, all ? 'all' : 'quorum');
    let chosen = await read();
    if (chosen === CONTESTED && !this.#hot.has(key)) chosen = await this.#inTurn(key, read);
    return chosen === CONTESTED ? queues.run({ key, operation: LOOK, args: null, all }) : chosen;
  }

  /** Resolves to the key's record if it is live. */
  async read(key: Buffer, consistency: Consistency): Promise<Found | undefined> {
    const isHot = consistency !== 'one' && this.#hot.has(key);
    let found = isHot ? CONTESTED : await this.parts.register.read(key, consistency);
    if (found === CONTESTED) found = await this.#readContested(key, consistency);
    if (!found || !hasIntent(found.head)) return found;
    if (consistency === 'one') return beneathIntent(found, this.parts.clock.wall());
    return this.#pastIntents(found, async () => {
      const again = await this.parts.register.read(key, consistency);
      return again === CONTESTED ? this.#readContested(key, consistency) : again;
    });
  }

  /** The value beneath an intent is no answer, since the transaction may have taken effect already. */
  async #pastIntents(found: Found | undefined, read: () => Promise<Found | undefined>): Promise<Found | undefined> {
    const { waitAt, waits, clock } = this.parts;
    if (!found || !hasIntent(found.head)) return found;
    const [wait, until] = [waitAt(found.key), clock.now() + waits.lineMs];
    try {
      for (let intent; found && (intent = intentOf(found));) {
        if (clock.now() > until)
          throw new StoreError('UNAVAILABLE', 'get failed: transactions kept holding the key. Try again.');
        const unreleased = await wait.past(intent).then(() => undefined, ifUnreleased);
        found = await read();
        if (found && unreleased) found = unreleased.asReleased(found, clock.wall());
      }
      return found;
    } finally {
      wait.end();
    }
  }

  async write(plain: PlainWrite): Promise<WriteResult> {
    // On the paths of requests a new field goes before a spread. After one, V8 makes a hidden class for every object.
    const write = { requireTimely: this.parts.watchForStandstill(), ...plain };
    const { register, queues, versions, localNode } = this.parts;
    const { key, content, consistency, ttlMs, metadata } = write;
    // Rule 11: in the queue a write wipes no receipts.
    if (consistency !== 'one' && this.#hot.has(key)) {
      const queued = await queues.run(this.#callOf(write)).catch(unlessQueueCannot);
      if (queued) return queued;
    }
    const floor = new FloorHold(versions, localNode);
    try {
      let written = await register.write(key, content, consistency, ttlMs, metadata, true, write.requireTimely);
      if ('transaction' in written) written = await this.#writePastIntents(write, written);
      return written.isContested ? await this.#finishContested(write, written, floor) : resultOf(written);
    } finally {
      floor.release();
    }
  }

  /** To replace an intent is safe, but fails its transaction, and leaves a delete unsure whether there was a value. */
  async #writePastIntents(write: TimelyWrite, intent: TransactionIntent): Promise<Written> {
    const { key, content, consistency, ttlMs, metadata } = write;
    const { waitAt, clock } = this.parts;
    const [wait, until] = [waitAt(key), clock.now() + this.parts.waits.queueMs];
    try {
      for (let waits = 1; ; waits++) {
        // A key whose intent cannot be resolved can still be replaced or deleted.
        const yields = await wait.past(intent).then(
          () => waits < MOST_WAITS_OF_WRITE && clock.now() < until,
          () => false,
        );
        const written = await this.parts.register.write(
          key,
          content,
          consistency,
          ttlMs,
          metadata,
          yields,
          write.requireTimely,
        );
        if (!('transaction' in written)) return written;
        intent = written;
      }
    } finally {
      wait.end();
    }
  }

  /** Rules 9 and 11. */
  async #readContested(key: Buffer, consistency: Consistency): Promise<Found | undefined> {
    const { register, queues } = this.parts;
    const queued = (): Promise<Found | undefined> =>
      queues.run({ key, operation: GET, args: null, all: consistency === 'all' });
    if (this.#hot.has(key)) {
      const found = await queued().catch((error: unknown): typeof CONTESTED => unlessQueueCannot(error) ?? CONTESTED);
      if (found !== CONTESTED) return found;
    }
    const found = await this.#inTurn(key, () => register.read(key, consistency));
    return found === CONTESTED ? queued() : found;
  }

  /** Rules 10 and 11: a rival may have read the key just before this write, and may store its result above it. */
  async #finishContested(write: TimelyWrite, first: Written, floor: FloorHold): Promise<WriteResult> {
    const { register, queues } = this.parts;
    const { key, content, consistency, ttlMs, metadata } = write;
    const requireFloor = (): void => {
      if (!floor.isEffective) throw unknownOutcome('this node is no member of the cluster');
    };
    let sent = first;
    const finishPlainly = async (): Promise<Written | typeof CONTESTED> => {
      const chosen = await register.readChosen(key, consistency).catch((error: unknown) => {
        throw unknownOutcome(`it could not be read back (${messageOf(error)})`);
      });
      if (chosen === CONTESTED) return CONTESTED;
      requireFloor();
      if (typeof chosen === 'number') throw unknownOutcome('its record is gone');
      const { origin } = lineageOf(chosen.head, chosen.record);
      if (compareVersions(sent.version, origin) <= 0) {
        // Rule 14: a horizon that came with a merge has overwritten nothing.
        if (!hasWriter(origin)) throw unknownOutcome('its record is gone');
        return sent;
      }
      // The chosen record is above this write and does not descend from it, so nobody saw it or ever will.
      sent = (await register.write(key, content, consistency, ttlMs, metadata, false, write.requireTimely)) as Written;
      return sent.isContested ? CONTESTED : sent;
    };

    const written = this.#hot.has(key) ? CONTESTED : await this.#inTurn(key, finishPlainly);
    if (written !== CONTESTED) return resultOf(written);
    const queued = await queues.run({ ...this.#callOf(write), sentAs: sent.version });
    requireFloor();
    return queued ?? resultOf(sent);
  }

  /**
   * Rule 11: takes a turn, and tries the plain way in it until patience runs out. If the request joined the queue at once,
   * its promise would contest the next, and one increment would leave a busy key slow for good.
   */
  async #inTurn<T>(key: Buffer, tryPlainly: () => Promise<T | typeof CONTESTED>): Promise<T | typeof CONTESTED> {
    const { turns, waits, clock } = this.parts;
    const endTurn = await turns.take(key);
    try {
      const until = clock.now() + waits.patienceMs;
      for (let tries = 1; clock.now() < until; tries++) {
        const result = await tryPlainly();
        if (result !== CONTESTED) return result;
        await sleep(clock, waits.backOffMs(tries));
      }
      turns.contended.add(key);
      return CONTESTED;
    } finally {
      endTurn();
    }
  }

  #callOf({
    key,
    content,
    consistency,
    ttlMs,
    metadata,
    requireTimely,
  }: TimelyWrite): OperationCall<unknown, WriteResult | null> {
    return {
      key,
      operation: content ? PUT : DELETE,
      args: { ttlMs, metadata },
      body: content,
      all: consistency === 'all',
      requireTimely,
    };
  }
}

const resultOf = ({ version, replaced }: Written): WriteResult => ({ version: formatVersion(version), replaced });

/** A batch must read the old value and store one. The plain way still works where the value is damaged or disks are full. */
export function unlessQueueCannot(error: unknown): undefined {
  if (codeOf(error) === 'DAMAGED' || codeOf(error) === 'NO_ROOM' || error instanceof Unreleased) return undefined;
  throw error;
}
