// One run of a transaction's function. It notes the version of all that is read, and keeps the writes for the commit.
import { encodeWord } from '../protocol/request.js';
import type { TransactionRequest } from '../protocol/transaction-json.js';
import type { Clock } from '../runtime/clock.js';
import { StoreError } from '../runtime/errors.js';
import { LIMITS } from '../runtime/limits.js';
import { checkKeyArgument, checkOptions, toBytes } from './arguments.js';
import type { Bytes, WriteOptions } from './options.js';
import type { Entry } from './routing/get-value.js';

/** What a transaction's function reads and writes through. */
export interface Transaction {
  /** It sees this transaction's own writes. */
  get(key: Bytes): Promise<Buffer | undefined>;
  put(key: Bytes, value: Bytes, options?: Pick<WriteOptions, 'ttlMs' | 'contentType'>): void;
  delete(key: Bytes): void;
}

/** Keys as they were at one instant, by their percent-encoded names. */
export type Snapshot = ReadonlyMap<string, Entry | undefined>;

interface Put {
  readonly value: Buffer;
  readonly ttlMs: number | undefined;
  readonly contentType: string | undefined;
}

export class TransactionRun implements Transaction {
  /** The first read that failed, or call that came too late. The run is then incomplete, whatever the function makes of it. */
  failure: { error: unknown } | undefined;
  readonly #names = new Set<string>();
  readonly #reads = new Map<string, Promise<Entry | undefined>>();
  readonly #checks: NonNullable<TransactionRequest['checks']> = [];
  readonly #writes = new Map<string, Put | null>();
  #writtenBytes = 0;
  #gets = 0;
  #readsUnderWay = 0;
  #usesSnapshot = false;
  #isOver = false;

  constructor(
    private readonly getEntry: (key: Bytes) => Promise<Entry | undefined>,
    private readonly snapshot: Snapshot,
  ) {}

  /** The percent-encoded keys that were read. */
  get read(): string[] {
    return [...this.#reads.keys()];
  }

  get written(): string[] {
    return [...this.#writes.keys()];
  }

  /** The keys that were both read and written. */
  get changed(): string[] {
    return this.read.filter((name) => this.#writes.has(name));
  }

  /** Whether all reads are known to be from one instant, without a check. */
  get isConsistent(): boolean {
    return this.#gets + Number(this.#usesSnapshot) <= 1;
  }

  async get(key: Bytes): Promise<Buffer | undefined> {
    const name = this.#admit(key);
    const written = this.#writes.get(name);
    if (written === undefined && !this.#reads.has(name)) this.#reads.set(name, this.#read(key, name));
    const found = written === undefined ? await this.#reads.get(name) : written;
    // The function may change the bytes that it is given.
    return found ? Buffer.from(found.value) : undefined;
  }

  put(key: Bytes, value: Bytes, options: Pick<WriteOptions, 'ttlMs' | 'contentType'> = {}): void {
    checkOptions(options, "a transaction's put", ['ttlMs', 'contentType']);
    const { ttlMs, contentType } = options;
    this.#write(key, { value: Buffer.from(toBytes(value, 'A value')), ttlMs, contentType });
  }

  delete(key: Bytes): void {
    this.#write(key, null);
  }

  /** Takes no further calls. It waits for the reads that the function left under way, and for the calls that follow those. */
  async end(clock: Clock): Promise<void> {
    this.#isOver = true;
    if (this.#readsUnderWay === 0) return;
    await Promise.allSettled(this.#reads.values());
    await new Promise<void>((resolve) => clock.soon(resolve));
  }

  /** The request that holds if all that was read is still so. */
  toValidation(): TransactionRequest {
    return { checks: this.#checks };
  }

  toCommit(): TransactionRequest {
    const request = { checks: this.#checks, puts: [], deletes: [] } as Required<Omit<TransactionRequest, 'gets'>>;
    for (const [key, put] of this.#writes) {
      if (!put) request.deletes.push({ key });
      else
        request.puts.push({
          key,
          base64: put.value.toString('base64'),
          ttlMs: put.ttlMs,
          contentType: put.contentType,
        });
    }
    return request;
  }

  async #read(key: Bytes, name: string): Promise<Entry | undefined> {
    const isKnown = this.snapshot.has(name);
    if (isKnown) this.#usesSnapshot = true;
    else this.#gets++;
    this.#readsUnderWay++;
    try {
      const entry = isKnown ? this.snapshot.get(name) : await this.getEntry(key);
      this.#checks.push(entry ? { key: name, version: entry.version } : { key: name, absent: true });
      return entry;
    } catch (error) {
      this.failure ??= { error };
      throw error;
    } finally {
      this.#readsUnderWay--;
    }
  }

  #write(key: Bytes, put: Put | null): void {
    const name = this.#admit(key);
    const bytes = this.#writtenBytes + (put?.value.length ?? 0) - (this.#writes.get(name)?.value.length ?? 0);
    if (bytes > LIMITS.transactionBytes) throw tooLarge(`writes at most ${LIMITS.transactionBytes} bytes`);
    this.#writtenBytes = bytes;
    this.#writes.set(name, put);
  }

  #admit(key: Bytes): string {
    if (this.#isOver) {
      const error = new StoreError('MALFORMED', 'The transaction is over. Its function must await all that uses it.');
      this.failure ??= { error };
      throw error;
    }
    checkKeyArgument(key);
    const name = encodeWord(key);
    if (!this.#names.has(name) && this.#names.size === LIMITS.transactionKeys) throw tooManyKeys();
    this.#names.add(name);
    return name;
  }
}

export const tooManyKeys = (): StoreError => tooLarge(`has at most ${LIMITS.transactionKeys} keys`);

function tooLarge(limit: string): StoreError {
  return new StoreError('TOO_LARGE', `A transaction ${limit}. Nothing changed. Split it up.`);
}
