import { sleep, type Clock, type Timer } from '../runtime/clock.js';
import { codeOf, messageOf, rethrowWithoutConsistencyAdvice, StoreError } from '../runtime/errors.js';
import type { Random } from '../runtime/random.js';
import type { Keys } from './keys.js';
import type { Bytes } from './options.js';

/** A lease is renewed after this share of its time, which leaves twice as long for the renewal to get through. */
export const RENEW_AFTER = 1 / 4;
/** The rest of its time is the margin for nodes whose clocks differ, and for the holder to stop its work. */
export const TRUST_FOR = 3 / 4;

const FIRST_PAUSE_MS = 10;
const LONGEST_PAUSE_MS = 500;
/** Timers stand still while the machine sleeps, so a holder looks at the lease's age at least this often. */
const CHECK_MS = 250;

/** A lock that this client holds. */
export interface Lock {
  /** The fencing token: a safe integer above that of every earlier holder of the key. */
  readonly token: number;
  /** Fires when the lease can no longer be trusted, with a StoreError as its reason. `release` does not fire it. */
  readonly signal: AbortSignal;
  /** For how long the key stays taken if no further renewal gets through. */
  remainingMs(): number;
  /** Never rejects. Resolves to false if the cluster could not be told, so that the lease is left to run out. */
  release(): Promise<boolean>;
  /** Releases it at the end of the block that has it by `await using`. */
  [Symbol.asyncDispose](): Promise<void>;
}

export interface LeaseParts {
  readonly keys: Pick<Keys, 'put' | 'getEntry' | 'delete'>;
  readonly clock: Clock;
  readonly random: Random;
  /** For how long requests may keep failing before a wait or a release is given up. */
  readonly timeoutMs: number;
}

/** The write that acquired a lock. */
export interface Grant {
  readonly key: Bytes;
  readonly ttlMs: number;
  readonly token: number;
  /** What renewals store. No write that acquires has this value, so one that lands late cannot pass for a renewal. */
  readonly renewal: string;
  readonly version: string;
  /** The time since it was sent. A node starts the key's time to live later than that. */
  readonly age: Stopwatch;
}

type Stopwatch = () => number;

/** The monotonic clock misses a machine's sleep, and the wall clock may be set back. So the one that is ahead counts. */
export function stopwatch(clock: Clock): Stopwatch {
  const [now, wall] = [clock.now(), clock.wall()];
  return () => Math.max(clock.now() - now, clock.wall() - wall);
}

/** Exponential back-off with jitter, so that clients that failed together do not return together. */
export function pauseMs(random: Random, tries: number, ttlMs: number): number {
  return Math.min(FIRST_PAUSE_MS * 2 ** tries, LONGEST_PAUSE_MS, ttlMs / 8) * (0.5 + random.float() / 2);
}

/** Renews a granted lock until it is released or lost. Each write is conditional on the version of the one before. */
export class Lease {
  readonly #lost = new AbortController();
  readonly signal: AbortSignal = this.#lost.signal;
  #version: string;
  /** Since the last acknowledged write was sent. */
  #age: Stopwatch;
  #renewalBegun = false;
  #nextCheck: Timer | undefined;
  #nextTry: Timer | undefined;
  #renewing = true;
  #lastFailure: unknown;
  #released: Promise<boolean> | undefined;

  constructor(
    private readonly parts: LeaseParts,
    private readonly grant: Grant,
  ) {
    this.#version = grant.version;
    this.#age = grant.age;
    this.#check();
  }

  get remainingMs(): number {
    return Math.max(0, this.grant.ttlMs - this.#age());
  }

  /** Stops renewing and fires the signal, unless the lease is over already. */
  lose(reason: StoreError): void {
    if (!this.#renewing) return;
    this.#stop();
    this.#lost.abort(reason);
  }

  release(): Promise<boolean> {
    if (this.#isOverdue) this.#runOut();
    this.#stop();
    return (this.#released ??= this.#delete());
  }

  /** A process that was stalled may get to other work before it gets to its timers. */
  get #isOverdue(): boolean {
    return this.#age() >= this.grant.ttlMs * TRUST_FOR;
  }

  #check(): void {
    this.#nextCheck?.cancel();
    if (this.#isOverdue) return this.#runOut();
    const { ttlMs } = this.grant;
    if (!this.#renewalBegun && this.#age() >= ttlMs * RENEW_AFTER) {
      this.#renewalBegun = true;
      void this.#renew(0);
    }
    if (!this.#renewing) return;
    const dueMs = ttlMs * (this.#renewalBegun ? TRUST_FOR : RENEW_AFTER) - this.#age();
    this.#nextCheck = this.parts.clock.after(Math.min(Math.max(1, dueMs), CHECK_MS), () => this.#check());
  }

  #extend(age: Stopwatch): void {
    this.#age = age;
    this.#renewalBegun = false;
    this.#lastFailure = undefined;
    this.#check();
  }

  async #renew(failures: number): Promise<void> {
    const { keys, clock, random } = this.parts;
    const { key, renewal, ttlMs } = this.grant;
    try {
      if (failures > 0 && !(await this.#readBack())) {
        return this.lose(
          new StoreError('CONFLICT', 'The lock is lost: its key has expired, or was changed by another.'),
        );
      }
      if (this.#isOverdue) this.#runOut();
      if (!this.#renewing) return;
      // A renewal that is found by reading back extends nothing. Only one that is acknowledged has a known start.
      const age = stopwatch(clock);
      this.#version = (await keys.put(key, renewal, { ifVersion: this.#version, ttlMs })).version;
      if (this.#renewing) this.#extend(age);
    } catch (error) {
      this.#lastFailure = error;
      if (!this.#renewing) return;
      this.#nextTry = clock.after(pauseMs(random, failures, ttlMs), () => void this.#renew(failures + 1));
    }
  }

  /** Resolves to whether the key still holds this lease, and learns the version of a renewal that went unanswered. */
  async #readBack(): Promise<boolean> {
    const entry = await this.parts.keys.getEntry(this.grant.key).catch(rethrowWithoutConsistencyAdvice);
    if (!entry) return false;
    if (entry.version !== this.grant.version && !entry.value.equals(Buffer.from(this.grant.renewal))) return false;
    this.#version = entry.version;
    return true;
  }

  async #delete(): Promise<boolean> {
    const { keys, clock, random, timeoutMs } = this.parts;
    const { key, ttlMs } = this.grant;
    const deadline = clock.now() + timeoutMs;
    for (let failures = 0; ; failures++) {
      try {
        if (failures === 0 || (await this.#readBack())) await keys.delete(key, { ifVersion: this.#version });
        return true;
      } catch (error) {
        // A first conflict is always looked into, since the cluster does answer and a renewal may be all that came between.
        const isFirstConflict = failures === 0 && codeOf(error) === 'CONFLICT';
        if (!isFirstConflict && (clock.now() >= deadline || this.#isOverdue)) return false;
        await sleep(clock, pauseMs(random, failures, ttlMs));
      }
    }
  }

  #runOut(): void {
    const cause = this.#lastFailure;
    const why = cause ? messageOf(cause) : 'The cluster did not answer, or this process was stalled or asleep.';
    this.lose(new StoreError('UNAVAILABLE', `The lock is lost: its lease was not renewed in time. ${why}`, { cause }));
  }

  #stop(): void {
    this.#renewing = false;
    this.#nextCheck?.cancel();
    this.#nextTry?.cancel();
  }
}
