// A lock is a key with a time to live, taken by a conditional put. This file waits for it, and lease.ts keeps it.
import { parseVersion } from '../protocol/record.js';
import { codeOf, rethrowWithoutConsistencyAdvice, StoreError, toStoreError } from '../runtime/errors.js';
import { LIMITS } from '../runtime/limits.js';
import { checkKeyArgument, checkOptions } from './arguments.js';
import { clientClosed } from './connection/connection-pool.js';
import { Lease, pauseMs, RENEW_AFTER, stopwatch, type Grant, type LeaseParts, type Lock } from './lease.js';
import { LockWatch, type WatchKey } from './lock-watch.js';
import type { Bytes } from './options.js';

export interface LockOptions {
  /** How long the lock stays taken after its holder has died. The default is 15 seconds. */
  ttlMs?: number | undefined;
  /** Rejects with CONFLICT if the lock is still taken after this long. With 0 it tries once. The default is no limit. */
  waitMs?: number | undefined;
  /** Ends the wait, which then rejects with the signal's reason. It has no effect on a lock that is held. */
  signal?: AbortSignal | undefined;
}

export interface LocksParts extends LeaseParts {
  readonly watch: (key: Bytes, signal: AbortSignal) => ReturnType<WatchKey>;
}

export const DEFAULT_LEASE_MS = 15_000;
/** The value of a lock's key begins with this, which includes the version of its format. */
const FORMAT = 'ringstore-lock/1';
const PASSING_FAILURES = new Set(['UNAVAILABLE', 'NOT_MEMBER', 'OUTCOME_UNKNOWN']);

/** Whether a value that expires is that of a lock. */
export function isLockValue(value: Buffer): boolean {
  return value.toString('latin1', 0, FORMAT.length + 1) === `${FORMAT} `;
}

/** The locks that one client holds or waits for. */
export class Locks {
  /** For each lock that is held or waited for, a function that ends it. */
  readonly #open = new Set<() => Promise<unknown>>();
  #closed = false;

  constructor(private readonly parts: LocksParts) {}

  get inUse(): boolean {
    return this.#open.size > 0;
  }

  async acquire(key: Bytes, options: LockOptions = {}): Promise<Lock> {
    if (this.#closed) throw clientClosed();
    checkKeyArgument(key);
    checkLockOptions(options);
    const { ttlMs = DEFAULT_LEASE_MS, waitMs = Infinity, signal } = options;
    signal?.throwIfAborted();
    // The key is used long after this call, and the caller may reuse its bytes.
    const claim = new Claim(this.parts, typeof key === 'string' ? key : Buffer.from(key), ttlMs);

    return new Promise((resolve, reject) => {
      // The caller hears at once. A write that is under way is taken back when it has been answered.
      const cancel = (reason: Error): Promise<void> => {
        claim.cancel();
        reject(reason);
        return settled;
      };
      const onAbort = (): void => void cancel(signal!.reason as Error);
      const onClose = (): Promise<void> => cancel(clientClosed());
      const wait = async (): Promise<void> => {
        try {
          const grant = await claim.wait(waitMs);
          if (grant && !claim.isCancelled) return resolve(this.#hold(grant));
          await claim.withdraw();
        } catch (error) {
          await claim.withdraw();
          reject(toStoreError(error, 'UNAVAILABLE'));
        } finally {
          signal?.removeEventListener('abort', onAbort);
          this.#open.delete(onClose);
        }
      };
      signal?.addEventListener('abort', onAbort);
      this.#open.add(onClose);
      const settled = wait();
    });
  }

  /** Ends every wait. Every lock that is held has its signal fired, and is released. */
  async close(): Promise<void> {
    this.#closed = true;
    await Promise.all([...this.#open].map((end) => end()));
  }

  #hold(grant: Grant): Lock {
    const lease = new Lease(this.parts, grant);
    const release = (): Promise<boolean> => lease.release().finally(() => this.#open.delete(onClose));
    const onClose = (): Promise<boolean> => {
      lease.lose(new StoreError('UNAVAILABLE', 'The lock is lost: its client was closed.'));
      return release();
    };
    this.#open.add(onClose);
    lease.signal.addEventListener('abort', () => this.#open.delete(onClose));
    return {
      token: grant.token,
      signal: lease.signal,
      remainingMs: () => lease.remainingMs,
      release,
      [Symbol.asyncDispose]: async () => void (await release()),
    };
  }
}

/** One wait for a lock. All its writes have one value, by which it knows a write whose answer was lost. */
class Claim {
  isCancelled = false;
  readonly #value: Buffer;
  #mayHaveWritten = false;
  #wake: (() => void) | undefined;
  #watch: LockWatch | undefined;
  /** Whether the watch has seen the lock free since the last try began. */
  #isFreed = false;

  constructor(
    private readonly parts: LocksParts,
    private readonly key: Bytes,
    private readonly ttlMs: number,
  ) {
    this.#value = Buffer.from(`${FORMAT} ${parts.random.bytes(16).toString('hex')}`);
  }

  /** Resolves to `undefined` if it was cancelled. */
  wait(waitMs: number): Promise<Grant | undefined> {
    return this.#keepTrying(waitMs).finally(() => this.#watch?.end());
  }

  async #keepTrying(waitMs: number): Promise<Grant | undefined> {
    const { clock, random, timeoutMs } = this.parts;
    const deadline = clock.now() + waitMs;
    let failingSince: number | undefined;
    for (let tries = 0; !this.isCancelled; tries++) {
      const began = clock.now();
      this.#isFreed = false;
      try {
        const grant = await this.#try();
        if (grant) return grant;
        failingSince = undefined;
      } catch (error) {
        // A cluster that cannot serve at the start is reported at once, as by any other operation.
        if (!PASSING_FAILURES.has(codeOf(error) ?? '') || (tries === 0 && !this.#mayHaveWritten)) throw error;
        // The first write of unknown outcome is read back, even if the time is over.
        const isOver = clock.now() >= Math.min(deadline, (failingSince ??= began) + timeoutMs);
        if (isOver && tries > 0) throw error;
      }
      if (failingSince === undefined && clock.now() >= deadline) {
        throw new StoreError(
          'CONFLICT',
          `Another client holds the lock${waitMs > 0 ? `, after a wait of ${waitMs} ms` : ''}.`,
        );
      }
      if (failingSince === undefined) this.#watch ??= this.#beginWatch();
      if (this.#isFreed && failingSince === undefined) continue;
      await this.#pause(Math.min(pauseMs(random, tries, this.ttlMs), Math.max(0, deadline - clock.now())));
      // After a failure the next try cannot wait, since it may have to read back a write.
      while (failingSince === undefined && this.#watch?.isTaken && !this.isCancelled && clock.now() < deadline) {
        await this.#pause(Math.min(deadline - clock.now(), this.ttlMs));
      }
    }
    return undefined;
  }

  cancel(): void {
    this.isCancelled = true;
    this.#wake?.();
  }

  /** Frees the key if a write of this claim has taken it. If that fails, the key expires. */
  async withdraw(): Promise<void> {
    if (!this.#mayHaveWritten) return;
    const { keys } = this.parts;
    const entry = await keys.getEntry(this.key).catch(() => undefined);
    if (entry?.value.equals(this.#value)) await keys.delete(this.key, { ifVersion: entry.version }).catch(() => {});
  }

  /** It reads first, because a conditional write costs the cluster two syncs even when it fails. */
  async #try(): Promise<Grant | undefined> {
    const entry = await this.parts.keys.getEntry(this.key).catch(rethrowWithoutConsistencyAdvice);
    if (this.isCancelled) return undefined;
    if (!entry) return this.#write({ ifAbsent: true });
    // This is an earlier write of this claim. How much of its lease is left is not known, so it is made once more.
    if (entry.value.equals(this.#value)) return this.#write({ ifVersion: entry.version });
    if (entry.expiresAt !== undefined) return undefined;
    throw new StoreError(
      'WRONG_TYPE',
      'The key holds a value that never expires, so it is no lock. Give the lock a key of its own.',
    );
  }

  async #write(condition: { ifAbsent: true } | { ifVersion: string }): Promise<Grant | undefined> {
    const { key, ttlMs } = this;
    const { keys, clock } = this.parts;
    const age = stopwatch(clock);
    let version: string;
    try {
      ({ version } = await keys.put(key, this.#value, { ...condition, ttlMs }));
    } catch (error) {
      this.#mayHaveWritten ||= codeOf(error) === 'OUTCOME_UNKNOWN';
      if (codeOf(error) === 'CONFLICT') return undefined;
      throw error;
    }
    this.#mayHaveWritten = true;
    if (age() > 2 * RENEW_AFTER * ttlMs) {
      const message = `Taking the lock took more than half of its lease of ${ttlMs} ms. Give it a longer time to live.`;
      throw new StoreError('UNAVAILABLE', message);
    }
    // Two versions can share a time. But a conditional write starts again unless its time is strictly above that of the
    // key's newest record, and above the floor that covers what has been purged. So the time alone rises strictly.
    const token = parseVersion(version).time;
    return { key, ttlMs, token, renewal: `${this.#value.toString()} ${token}`, version, age };
  }

  #beginWatch(): LockWatch {
    return new LockWatch(
      (signal) => this.parts.watch(this.key, signal),
      (value) => isLockValue(value) && !value.equals(this.#value),
      () => {
        this.#isFreed = true;
        this.#wake?.();
      },
    );
  }

  #pause(ms: number): Promise<void> {
    return new Promise((resolve) => {
      const timer = this.parts.clock.after(ms, resolve);
      this.#wake = () => {
        timer.cancel();
        resolve();
      };
      if (this.isCancelled) this.#wake();
    });
  }
}

function checkLockOptions(options: LockOptions): void {
  checkOptions(options, 'lock', ['ttlMs', 'waitMs', 'signal']);
  const { ttlMs = DEFAULT_LEASE_MS, waitMs = Infinity } = options;
  const malformed = (message: string): StoreError => new StoreError('MALFORMED', message);
  if (ttlMs < LIMITS.shortestLeaseMs || ttlMs > LIMITS.longestLeaseMs) {
    throw malformed("A lock's time to live must be from 100 ms to 7 days. It is renewed for as long as it is held.");
  }
  if (typeof waitMs !== 'number' || !(waitMs >= 0)) throw malformed('waitMs must be milliseconds, 0 or more.');
}
