import { createHash } from 'node:crypto';
import type { Levels } from '../membership/levels.js';
import type { Liveness } from '../membership/state/liveness.js';
import type { LocalNode } from '../membership/state/local-node-state.js';
import type { AccessPoint } from '../protocol/access-point.js';
import { isInt64 } from '../protocol/integer.js';
import { checkBound, endOfPrefix } from '../protocol/listing.js';
import { encodeMetadata, type Metadata } from '../protocol/metadata.js';
import { decodeRecord, formatVersion, shownVersionOf, TOMBSTONE } from '../protocol/record.js';
import type { Consistency, LocateReport } from '../protocol/reports.js';
import type { Keyspace } from '../ring/keyspace.js';
import { PARTITIONS } from '../ring/partition.js';
import { rethrowWithoutConsistencyAdvice, StoreError } from '../runtime/errors.js';
import { invariant } from '../runtime/invariant.js';
import { LIMITS } from '../runtime/limits.js';
import { keyInSection, partitionOfKey, SECTION_BYTES, sectionOf } from '../storage/index/stored-key.js';
import type { Calls } from '../transport/method.js';
import {
  conditionIn,
  DELETE_IF,
  DELETE_PRESENT,
  INCREMENT,
  isConditional,
  PUT_IF,
  type WriteResult,
} from './atomic/built-in-operations.js';
import type { Content, Operation } from './atomic/operation.js';
import { FoundValue } from './found-value.js';
import { withPeeked } from './peek-body.js';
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
} from './key-values.js';
import { listByScanning, listFromIndex } from './listing.js';
import type { LargeRecords } from './local/large-records.js';
import type { LargeValues } from './local/large-values.js';
import { preferredReplicas } from './local/preferred-replicas.js';
import type { Spools } from './local/spools.js';
import { openVote } from './quorum/newest-vote.js';
import type { Register } from './quorum/register.js';
import type { Scan, ScannedRow } from './quorum/scan.js';
import { FOR_DELETE, QUERY, toQueryVote } from './quorum/replica-rpc.js';
import { NO_VOTE } from './quorum/vote-count.js';
import { unlessQueueCannot, type Router } from './router.js';
import { checkKeys, type Transaction } from './transactions/transaction.js';
import type { Transactions } from './transactions/transactions.js';

const LOCATE_MS = 1000;
const DEFAULT_PAGE = 1000;
const NO_PREFIX = Buffer.alloc(0);

export interface CoordinatorParts {
  readonly localNode: LocalNode<'storeId' | 'coordinates' | 'diskProblem' | 'wasEvicted' | 'refusal'>;
  readonly liveness: Liveness;
  readonly levels: Levels;
  readonly register: Register;
  readonly router: Router;
  readonly transactions: Transactions;
  readonly largeValues: LargeValues;
  readonly largeRecords: LargeRecords;
  readonly spools: Spools;
  readonly scan: Scan;
  readonly calls: Calls;
}

/** One keyspace as its users see it. It checks their keys, bodies and options, and turns them into rounds. */
export class Coordinator implements KeyValues {
  constructor(
    private readonly keyspace: Keyspace,
    private readonly parts: CoordinatorParts,
  ) {}

  redirectFor(key: Buffer): AccessPoint | undefined {
    const { self, view } = this.#requireMember();
    // In a cluster this small every member has every key, so there is no need to hash it.
    if (view.settled && view.log.members.length <= 3 && view.log.names(this.parts.localNode.storeId)) return undefined;
    const partition = this.keyspace.partitionOf(key);
    if (view.placement(partition).nodes.includes(self)) return undefined;
    const replica = preferredReplicas(view, partition).find((node) => this.parts.liveness.isUp(node));
    return replica && view.addresses.addressOf(replica);
  }

  async put(key: Buffer, body: Body, options: WriteOptions = {}): Promise<string> {
    const stored = this.#storedKey(key);
    options = this.#checkPut(options);
    // This is `#withContent` for a value that fits a record, without its three promises.
    if (Buffer.isBuffer(body) && body.length <= this.parts.largeRecords.largestValue)
      return (await this.#put(stored, body, options)).version;
    const target = { key: stored, consistency: options.consistency ?? 'quorum' };
    const written = this.#withContent(body, (content) => this.#put(stored, content, options), target);
    return (await (isAtomic(options) ? written.catch(rethrowWithoutConsistencyAdvice) : written)).version;
  }

  async putUnderHash(body: Body, options: WriteOptions = {}): Promise<{ key: string; version: string }> {
    this.#requireServing();
    options = this.#checkPut(options);
    const sha256 = createHash('sha256');
    async function* hashed(): AsyncGenerator<Buffer> {
      for await (const piece of Buffer.isBuffer(body) ? [body] : body) {
        sha256.update(piece);
        yield piece;
      }
    }
    return this.#withContent(hashed(), async (content) => {
      const key = sha256.digest('hex');
      const { version } = await this.#put(this.#storedKey(Buffer.from(key)), content, options);
      return { key, version };
    });
  }

  async get(key: Buffer, options?: ReadOptions): Promise<Value | undefined> {
    const found = await this.parts.router.read(this.#storedKey(key, options), options?.consistency ?? 'quorum');
    return found && new FoundValue(found, this.parts.largeValues);
  }

  async delete(key: Buffer, options: DeleteOptions = {}): Promise<boolean> {
    const { consistency = 'quorum' } = options;
    if (options.countsOnce && !isConditional(options)) {
      const existed = await this.apply(key, DELETE_PRESENT, null, { consistency }).catch(unlessQueueCannot);
      if (existed !== undefined) return existed;
    }
    const deleted = isConditional(options)
      ? this.apply(key, DELETE_IF, conditionIn(options), { consistency })
      : this.parts.router.write({ key: this.#storedKey(key), content: undefined, consistency, ttlMs: undefined });
    return (await deleted).replaced;
  }

  async apply<Args, Result>(
    key: Buffer,
    operation: Operation<Args, Result>,
    args: Args,
    options: ApplyOptions = {},
  ): Promise<Result> {
    const stored = this.#storedKey(key);
    const { consistency, body } = options;
    this.#requireAtomic(consistency);
    const run = (content?: Content): Promise<Result> =>
      this.parts.router.apply({ key: stored, operation, args, body: content, all: consistency === 'all' });
    if (!body) return run();
    const target = { key: stored, consistency: consistency ?? 'quorum' };
    return this.#withContent(body, run, target).catch(rethrowWithoutConsistencyAdvice);
  }

  async transact<Result>(transaction: Transaction<Result>, { consistency }: ReadOptions = {}): Promise<Result> {
    checkKeys(transaction.keys);
    const keys = transaction.keys.map((one) => ({ ...one, key: this.#storedKey(one.key) }));
    this.#requireAtomic(consistency);
    const evaluate: Transaction<Result>['evaluate'] = (inputs, now) => transaction.evaluate(inputs, now);
    const { neverGrows, isFutile } = transaction;
    return this.parts.transactions
      .run({ keys, neverGrows, isFutile, evaluate }, consistency === 'all')
      .catch(rethrowWithoutConsistencyAdvice);
  }

  allowsTransactions(): boolean {
    return this.parts.levels.allows('transactions');
  }

  async increment(key: Buffer, by: bigint, options?: ReadOptions): Promise<bigint> {
    if (!isInt64(by)) throw new StoreError('MALFORMED', 'An increment is a signed 64-bit integer.');
    return this.apply(key, INCREMENT, by, options);
  }

  async scan(options: ScanOptions = {}): Promise<ScanPage> {
    this.#requireServing(options);
    const { prefix = NO_PREFIX, cursor, count = DEFAULT_PAGE, values = false, consistency = 'quorum' } = options;
    checkBound(prefix, 'A prefix');
    const partition = this.keyspace.partitionOfPrefix(prefix);
    const first = keyInSection(sectionOf(this.keyspace, partition ?? 0), partition === undefined ? undefined : prefix);
    const before =
      partition === undefined
        ? keyInSection(sectionOf(this.keyspace, PARTITIONS))
        : keyInSection(sectionOf(this.keyspace, partition), endOfPrefix(prefix));
    if (cursor && (cursor.length < SECTION_BYTES || cursor.compare(first) < 0 || cursor.compare(before) >= 0)) {
      throw new StoreError('MALFORMED', 'That cursor is not from this listing. Begin again without one.');
    }
    const range = { from: cursor ?? first, before, prefix, count: Math.max(1, Math.floor(count)), values };
    const { rows, reached } = await this.parts.scan.page(range, consistency, options.confirmsExpiry);
    const entries = rows.map((row) => ({
      key: row.key.subarray(SECTION_BYTES),
      ...(values && { value: this.#valueOf(row) }),
    }));
    return reached.equals(before) ? { entries } : { entries, cursor: reached };
  }

  async list(options: ListOptions = {}): Promise<DetailedPage> {
    return (await this.listIfIndexed(options)) ?? listByScanning(this, options);
  }

  async listIfIndexed(options: ListOptions = {}): Promise<DetailedPage | undefined> {
    this.#requireServing(options);
    const { prefix, after, limit } = options;
    checkBound(prefix, 'A prefix');
    checkBound(after, 'The key to list after');
    if (limit !== undefined && !(Number.isSafeInteger(limit) && limit >= 1)) {
      throw new StoreError('MALFORMED', 'limit must be a whole number of keys, 1 or more.');
    }
    const { scan, calls, localNode } = this.parts;
    return listFromIndex(scan, this.keyspace, options, {
      calls,
      holderOf: ({ key, holder }) =>
        localNode.view.places(partitionOfKey(key), localNode.storeId) ? localNode.self : holder,
      valueOf: (row) => this.#valueOf(row),
      get: (key) => this.get(key, options),
    });
  }

  async locate(key: Buffer): Promise<LocateReport> {
    const stored = this.#storedKey(key);
    const partition = this.keyspace.partitionOf(key);
    const { view } = this.parts.localNode;
    const replicas = preferredReplicas(view, partition).map(async (name): Promise<LocateReport['replicas'][number]> => {
      const node = view.addresses.addressOf(name);
      const vote = await this.parts.calls
        .call(name, QUERY, [view.fence, stored, FOR_DELETE, 0], LOCATE_MS)
        .then(toQueryVote, () => undefined);
      if (!vote || vote.storeId === NO_VOTE) return { node, holds: 'unknown' };
      const found = openVote(stored, { nodes: [node], votes: [vote] }, 0);
      if (!found) return { node, holds: vote.stamp ? 'unknown' : 'nothing' };
      const version = formatVersion(shownVersionOf(found.head, found.record));
      return { node, holds: found.head.kind === TOMBSTONE ? 'tombstone' : 'value', version };
    });
    return { key: key.toString(), partition, replicas: await Promise.all(replicas) };
  }

  #put(key: Buffer, content: Content, options: WriteOptions): Promise<WriteResult> {
    const { consistency = 'quorum', ttlMs, keepTtl, type } = options;
    const metadata = typeof options.metadata === 'function' ? storable(options.metadata()) : options.metadata;
    if (!isAtomic(options)) return this.parts.router.write({ key, content, consistency, ttlMs, metadata });
    const args = { ttlMs, keepTtl, type, metadata, ...conditionIn(options) };
    const call = { key, operation: PUT_IF, args, body: content, all: consistency === 'all' };
    return options.neverLate ? this.parts.transactions.putAnnounced(call) : this.parts.router.apply(call);
  }

  /** Reads the whole body, into a file if it is large. That file is kept for as long as `use` runs. */
  #withContent<T>(
    body: Body,
    use: (content: Content) => Promise<T>,
    target?: { key: Buffer; consistency: Consistency },
  ): Promise<T> {
    const { spools, register } = this.parts;
    const beforeFile = target && ((): Promise<void> => register.checkWritable(target.key, target.consistency));
    const keep = (content: Body): Promise<T> =>
      Buffer.isBuffer(content) ? use(content) : spools.withFile(content, use, target?.key);
    return withPeeked(body, this.parts.largeRecords.largestValue, keep, beforeFile);
  }

  /** Returns the options to write with. */
  #checkPut(options: WriteOptions): WriteOptions {
    if (options.metadataIsOptional && !this.parts.levels.allows('metadata'))
      options = { ...options, metadata: undefined };
    const { ttlMs, consistency, metadata } = options;
    if (typeof metadata === 'function' || (metadata && storable(metadata))) this.parts.levels.require('metadata');
    if (ttlMs !== undefined && !(Number.isInteger(ttlMs) && ttlMs >= 1 && ttlMs <= LIMITS.ttlMs)) {
      throw new StoreError('MALFORMED', `A ttl is a whole number of milliseconds from 1 to ${LIMITS.ttlMs}.`);
    }
    if (isAtomic(options)) this.#requireAtomic(consistency);
    return options;
  }

  #requireAtomic(consistency: Consistency | undefined): void {
    const { atomic } = this.keyspace;
    invariant(atomic !== undefined, 'a keyspace declares its atomic operations');
    if (atomic.feature) this.parts.levels.require(atomic.feature);
    if (consistency === 'one') {
      const advice = 'Nothing was changed. Use consistency quorum or all.';
      throw new StoreError(
        'MALFORMED',
        `A condition or an atomic operation needs a quorum, and consistency one has none. ${advice}`,
      );
    }
  }

  #valueOf({ key, record, holder }: ScannedRow): Value {
    const head = record && decodeRecord(key, record);
    if (!head)
      throw new StoreError(
        'DAMAGED',
        `list failed: a record from ${this.parts.localNode.view.addresses.addressOf(holder)} arrived damaged. Try again.`,
      );
    return new FoundValue({ key, record, head, holder }, this.parts.largeValues);
  }

  #storedKey(key: Buffer, read?: ReadOptions): Buffer {
    this.#requireServing(read);
    if (key.length === 0) throw new StoreError('MALFORMED', 'A key cannot be empty.');
    if (key.length > LIMITS.keyBytes) throw new StoreError('TOO_LARGE', `A key is at most ${LIMITS.keyBytes} bytes.`);
    return keyInSection(sectionOf(this.keyspace, this.keyspace.partitionOf(key)), key);
  }

  /** A read at consistency `one` promises nothing, and is the way to get keys out of a node that refuses all else. */
  #requireServing(read?: ReadOptions): void {
    const { refusal } = this.parts.localNode;
    this.#requireMember();
    if (refusal && read?.consistency !== 'one') throw new StoreError('NOT_MEMBER', refusal);
  }

  #requireMember(): LocalNode {
    const { localNode } = this.parts;
    if (localNode.coordinates) return localNode;
    const cause = localNode.wasEvicted ? 'it was evicted' : 'it has not joined';
    const advice = localNode.diskProblem ?? `${cause}. Run "testclient ${localNode.address} join", or ask a member.`;
    throw new StoreError('NOT_MEMBER', `${localNode.address} is not a member: ${advice}`);
  }
}

/** Throws if no record can hold the metadata, and gives `undefined` if it is empty. */
const storable = (metadata: Metadata): Metadata | undefined => encodeMetadata(metadata) && metadata;

const isAtomic = (options: WriteOptions): boolean =>
  options.neverLate === true || isConditional(options) || (options.type ?? 'string') !== 'string';
