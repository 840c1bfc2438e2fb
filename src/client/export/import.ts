// Puts the keys of an export, many at a time. Only verified bytes are sent, and a value is stored whole or not at all.
import type { ExportedKey } from '../../protocol/export-format.js';
import { sleep, type Clock } from '../../runtime/clock.js';
import { codeOf, StoreError, toStoreError } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import { quoteBytes } from '../../runtime/text.js';
import { collect } from '../connection/connection-pool.js';
import type { Stream } from '../connection/requests.js';
import { isLockValue } from '../locks.js';
import { WITHDRAWN, type ExportReader } from './export-reader.js';
import type { TypedValues } from './typed-values.js';

export interface ImportTotals {
  /** The keys that were stored. */
  keys: number;
  /** With `ifAbsent`, the keys that were left as they are because they have a value. */
  kept: number;
  /** The keys that were left out because they have expired since the export. */
  expired: number;
  /** The locks that were left out. A lock belongs to its holder, who has released it or still renews it. */
  locks: number;
  /** With a prefix, the keys that were left out because they begin otherwise. */
  others?: number;
  /** How much of the export has been read. */
  bytes: number;
}

export interface ImportParts {
  readonly reader: ExportReader;
  readonly values: Pick<TypedValues, 'write' | 'exists'>;
  readonly clock: Clock;
  readonly ifAbsent: boolean;
  readonly prefixes?: readonly Buffer[] | undefined;
  /** When it fires, no further put is begun. */
  readonly signal?: AbortSignal | undefined;
  readonly onProgress: ((totals: ImportTotals) => void) | undefined;
}

type Outcome = 'keys' | 'kept' | 'expired' | 'locks';

/** A put takes a slot for each 8 KiB. So 256 small ones are under way at once, or 8 large ones. */
const [SLOTS, SLOT_BYTES, MOST_SLOTS_A_PUT] = [256, 8 * 1024, 32];
/** Larger values are streamed, one at a time, and cannot be sent again. */
const HELD_VALUE_BYTES = 4 * 1024 * 1024;
/** The pauses before a put is repeated. A long import should outlast a node's death or restart. */
const RETRY_MS = [100, 1000, 3000];

export class Import {
  readonly #totals: ImportTotals = { keys: 0, kept: 0, expired: 0, locks: 0, bytes: 0 };
  /** The puts under way, in the order of the export. They count in that order too, so the totals have no gaps. */
  readonly #underWay: { key: Buffer; slots: number; outcome: Promise<Outcome> }[] = [];
  #slots = 0;
  #lastKey: Buffer | undefined;
  #failure: StoreError | undefined;
  #hasSent = false;

  constructor(private readonly parts: ImportParts) {
    if (parts.prefixes) this.#totals.others = 0;
  }

  /** When it settles, no put is under way any more. */
  async run(): Promise<ImportTotals> {
    const { reader, signal } = this.parts;
    try {
      await this.#startAll();
    } catch (error) {
      if (error !== reader.failure) throw error;
    } finally {
      while (this.#underWay.length > 0) await this.#finishOldest();
      await reader.close();
    }
    if (signal?.aborted) {
      if (!this.#hasSent) throw signal.reason;
      const message = `The import was aborted after ${this.#totals.keys} keys or more. Running it again is safe.`;
      throw new StoreError('OUTCOME_UNKNOWN', message, { cause: signal.reason });
    }
    const cause = this.#failure ?? reader.failure;
    if (cause) throw new StoreError(cause.code, `${cause.message}\n${this.#howFar()}`, { cause });
    this.#report();
    return this.#totals;
  }

  async #startAll(): Promise<void> {
    const { reader, prefixes, signal } = this.parts;
    for (let entry; !this.#failure && (entry = await reader.nextKey());) {
      const { key, size, bytes } = entry;
      if (prefixes && !prefixes.some((prefix) => prefix.equals(key.subarray(0, prefix.length)))) {
        this.#totals.others!++;
        this.#report();
        continue;
      }
      const slots = Math.min(Math.ceil((size + 1) / SLOT_BYTES), MOST_SLOTS_A_PUT);
      while (this.#slots + slots > SLOTS) await this.#finishOldest();
      if (this.#failure || signal?.aborted) return;
      this.#hasSent = true;
      let outcome: Promise<Outcome>;
      let read: Promise<unknown> | undefined;
      if (size === bytes.length) outcome = this.#putHeld(entry, bytes);
      else if (size > HELD_VALUE_BYTES) read = outcome = this.#put(entry, { size, pieces: this.#stream(entry) });
      else {
        const whole = (read = collect({ pieces: reader.piecesOf(entry) }));
        outcome = whole.then((value) => this.#putHeld(entry, value));
      }
      outcome.catch(() => {});
      this.#underWay.push({ key, slots, outcome });
      this.#slots += slots;
      // The reader moves on only when it is no longer needed for this value, and not at all if that failed.
      if (read && !(await read.then(() => true, isWithdrawal))) return;
    }
  }

  async *#stream(entry: ExportedKey & { bytes: Buffer }): AsyncGenerator<Buffer> {
    for await (const piece of this.parts.reader.piecesOf(entry)) {
      yield piece;
      this.#report();
    }
  }

  /** Repeating a put whose outcome is unknown does no more than a second run of the import would. */
  async #putHeld(entry: ExportedKey, value: Buffer): Promise<Outcome> {
    if (entry.expiresAt && isLockValue(value)) return 'locks';
    for (let attempt = 0; ; attempt++) {
      try {
        return await this.#put(entry, value);
      } catch (error) {
        const [code, pause] = [codeOf(error), RETRY_MS[attempt]];
        if (!pause || this.#failure || (code !== 'UNAVAILABLE' && code !== 'OUTCOME_UNKNOWN')) throw error;
        await sleep(this.parts.clock, pause);
      }
    }
  }

  async #put({ key, type, metadata, expiresAt, size }: ExportedKey, body: Buffer | Stream): Promise<Outcome> {
    const { values, clock, ifAbsent } = this.parts;
    const ttlMs = expiresAt && Math.min(expiresAt - Math.floor(clock.wall()), LIMITS.ttlMs);
    if (ttlMs !== undefined && ttlMs <= 0) return 'expired';
    // A node checks the condition only once it has the whole value.
    if (ifAbsent && size > SLOT_BYTES && (await values.exists(key))) return 'kept';
    try {
      await values.write(key, body, { type, metadata, ttlMs, ifAbsent });
      return 'keys';
    } catch (error) {
      if (codeOf(error) !== 'CONFLICT' || isWithdrawal(error)) throw error;
      return 'kept';
    }
  }

  async #finishOldest(): Promise<void> {
    const { key, slots, outcome } = this.#underWay.shift()!;
    try {
      const counter = await outcome;
      if (this.#failure) return;
      this.#totals[counter]++;
      this.#lastKey = key;
    } catch (cause) {
      if (isWithdrawal(cause) || cause === this.parts.reader.failure) return;
      const { code, message } = toStoreError(cause, 'OUTCOME_UNKNOWN');
      this.#failure ??= new StoreError(code, `The import stopped at the key ${quoteBytes(key)}: ${message}`, { cause });
    } finally {
      this.#slots -= slots;
    }
    this.#report();
  }

  #report(): void {
    this.#totals.bytes = this.parts.reader.offset;
    this.parts.onProgress?.({ ...this.#totals });
  }

  #howFar(): string {
    const { keys, kept, expired, locks } = this.#totals;
    if (!this.#lastKey) return this.#failure ? 'No key before it was imported.' : 'Nothing was imported.';
    const done = `It is imported up to the key ${quoteBytes(this.#lastKey)}, which is number ${keys + kept + expired + locks}.`;
    return `${done} ${this.#failure ? 'Running the import again is safe.' : 'For the rest, import an intact copy.'}`;
  }
}

const isWithdrawal = (error: unknown): boolean => error === WITHDRAWN;
