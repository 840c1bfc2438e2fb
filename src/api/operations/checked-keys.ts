import type { AccessPoint } from '../../protocol/access-point.js';
import { sharedStart } from '../../protocol/listing.js';
import type { LocateReport } from '../../protocol/reports.js';
import type { Operation } from '../../replication/atomic/operation.js';
import type {
  ApplyOptions,
  Body,
  DeleteOptions,
  DetailedPage,
  KeyValues,
  ListOptions,
  ReadOptions,
  ScanOptions,
  ScanPage,
  Value,
  WriteOptions,
} from '../../replication/key-values.js';
import type { Transaction } from '../../replication/transactions/transaction.js';
import { PARTITIONS } from '../../ring/partition.js';
import { begins, type Grant } from './grant.js';

const POSITION_BYTES = 2;
/** A page that spans several prefixes takes no further one once it has this many keys. */
const ENOUGH_KEYS = 1000;

/** The default keyspace as one caller sees it. A key outside its prefixes is refused, and no listing shows it. */
export class CheckedKeys implements KeyValues {
  constructor(
    private readonly keys: KeyValues,
    private readonly grant: Grant,
  ) {}

  redirectFor(key: Buffer): AccessPoint | undefined {
    this.grant.require('read', key);
    return this.keys.redirectFor(key);
  }

  async put(key: Buffer, body: Body, options?: WriteOptions): Promise<string> {
    this.grant.require('write', key);
    return this.keys.put(key, body, options);
  }

  async putUnderHash(body: Body, options?: WriteOptions): Promise<{ key: string; version: string }> {
    this.grant.require('write');
    if (!this.grant.coversEverything) throw this.grant.outside('the hash of a value');
    return this.keys.putUnderHash(body, options);
  }

  async get(key: Buffer, options?: ReadOptions): Promise<Value | undefined> {
    this.grant.require('read', key);
    return this.keys.get(key, options);
  }

  async delete(key: Buffer, options?: DeleteOptions): Promise<boolean> {
    this.grant.require('write', key);
    return this.keys.delete(key, options);
  }

  async apply<Args, Result>(
    key: Buffer,
    operation: Operation<Args, Result>,
    args: Args,
    options?: ApplyOptions,
  ): Promise<Result> {
    this.grant.require(operation.onlyReads?.(args) && !options?.body ? 'read' : 'write', key);
    return this.keys.apply(key, operation, args, options);
  }

  async transact<Result>(transaction: Transaction<Result>, options?: ReadOptions): Promise<Result> {
    this.grant.require('read');
    for (const { key, mayWrite } of transaction.keys) this.grant.require(mayWrite ? 'write' : 'read', key);
    return this.keys.transact(transaction, options);
  }

  allowsTransactions(): boolean {
    return this.keys.allowsTransactions();
  }

  async increment(key: Buffer, by: bigint, options?: ReadOptions): Promise<bigint> {
    this.grant.require('write', key);
    return this.keys.increment(key, by, options);
  }

  async locate(key: Buffer): Promise<LocateReport> {
    this.grant.require('read', key);
    return this.keys.locate(key);
  }

  async scan(options: ScanOptions = {}): Promise<ScanPage> {
    this.grant.require('read');
    const prefixes = this.grant.within(options.prefix);
    if (prefixes.length === 0) return { entries: [] };
    const page = await this.keys.scan({ ...options, prefix: sharedStart(prefixes[0]!, prefixes.at(-1)!) });
    const entries = page.entries.filter(({ key }) => this.grant.covers(key));
    const cursor = page.cursor && nextOwnPlace(page.cursor, prefixes);
    return cursor ? { entries, cursor } : { entries };
  }

  async list(options: ListOptions = {}): Promise<DetailedPage> {
    return (await this.#list(options, (part) => this.keys.list(part)))!;
  }

  listIfIndexed(options: ListOptions = {}): Promise<DetailedPage | undefined> {
    return this.#list(options, (part) => this.keys.listIfIndexed(part));
  }

  /** Lists one prefix after the other, so that the cost does not follow the keys of other users. */
  async #list(
    options: ListOptions,
    listPart: (part: ListOptions) => Promise<DetailedPage | undefined>,
  ): Promise<DetailedPage | undefined> {
    this.grant.require('read');
    const { after, limit } = options;
    const keys: Buffer[] = [];
    const page: DetailedPage = options.details ? { keys, entries: [] } : { keys };
    for (const prefix of this.grant.within(options.prefix)) {
      if (after && after.compare(prefix) > 0 && !begins(after, prefix)) continue;
      if (keys.length > 0 && keys.length >= Math.min(limit ?? Infinity, ENOUGH_KEYS))
        return { ...page, next: keys.at(-1)! };
      const part = await listPart({ ...options, prefix, limit: limit === undefined ? limit : limit - keys.length });
      if (!part) return undefined;
      for (const key of part.keys) keys.push(key);
      for (const entry of part.entries ?? []) page.entries?.push(entry);
      if (part.next) return { ...page, next: part.next };
    }
    return page;
  }
}

/** A cursor names the key at which a page ended. If that is another user's, the cursor moves on to the caller's next. */
function nextOwnPlace(cursor: Buffer, prefixes: readonly Buffer[]): Buffer | undefined {
  const key = cursor.subarray(POSITION_BYTES);
  if (key.length === 0 || prefixes.some((prefix) => begins(key, prefix))) return cursor;
  const later = prefixes.find((prefix) => prefix.compare(key) > 0);
  if (later) return Buffer.concat([cursor.subarray(0, POSITION_BYTES), later]);
  const partition = cursor.readUInt16BE() + 1;
  return partition < PARTITIONS ? Buffer.of(partition >> 8, partition & 0xff) : undefined;
}
