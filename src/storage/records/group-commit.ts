import type { Clock } from '../../runtime/clock.js';
import { Emitter } from '../../runtime/emitter.js';
import { StoreError } from '../../runtime/errors.js';
import type { Row } from '../engine/disk.js';
import { checkedRow, metaKey, readCheckedRow } from '../index/meta-keys.js';
import { NO_DIGESTS, type ReadonlyDigests } from '../index/section-digests.js';
import { META_ROW, type Position } from '../segments/segment-format.js';
import type { LogStore, Mutation } from './log-store.js';

const SYNCED = Promise.resolve();

export interface Commit {
  readonly mutations: readonly Mutation[];
  /** The value files that the replaced records named. */
  readonly releasedFiles: readonly string[];
  readonly beganSegment: boolean;
}

/** The changes that will share one frame and one sync, and the promise that all of them wait on. */
class Batch {
  /** By key in Latin-1. A later change to a key takes the place of an earlier one. */
  readonly mutations = new Map<string, Mutation>();
  inNewSegment = false;
  readonly synced: Promise<void>;
  resolve!: () => void;
  reject!: (error: Error) => void;

  constructor() {
    this.synced = new Promise((resolve, reject) => {
      this.resolve = resolve;
      this.reject = reject;
    });
    this.synced.catch(() => {});
  }
}

/** The one way to change the store. While one batch is being synced, the next gathers every change that arrives. */
export class GroupCommit {
  /** A batch is on disk and visible. This is announced before anyone who waits for it goes on. */
  readonly committed = new Emitter<Commit>();
  /** The store has failed, and has to be opened again. */
  readonly failed = new Emitter<unknown>();
  /** A store was attached, so whatever was remembered of the previous one is void. */
  readonly attached = new Emitter();
  /** Those of the store that was attached last. */
  digests: ReadonlyDigests = NO_DIGESTS;
  /** While the store is being opened again, this resolves when that is over or has taken too long to wait for. */
  reopening: Promise<void> | undefined;
  /** When the first batch began of those since the last that reached the disk. It outlasts a reopening. */
  unwrittenSince: number | undefined;
  #gathering: Batch | undefined;
  #writing: Batch | undefined;
  #store: LogStore | undefined;
  #readable: LogStore | undefined;
  #refusal = new StoreError('UNAVAILABLE', 'the database is not open');

  constructor(private readonly clock: Clock) {}

  get isOpen(): boolean {
    return this.#store !== undefined;
  }

  /** Throws while there is none that takes writes. */
  get store(): LogStore {
    if (!this.#store) throw this.#refusal;
    return this.#store;
  }

  /** It may have failed a write, since reads need no room. What it shows must decide no write or removal. */
  get readable(): LogStore {
    if (!this.#readable) throw new StoreError('UNAVAILABLE', this.#refusal.message);
    return this.#readable;
  }

  attach(store: LogStore): void {
    this.#store = this.#readable = store;
    this.digests = store.index.digests;
    store.failed.listen((error) => this.#store === store && this.failed.announce(error));
    this.attached.announce();
  }

  /** Lets go of the store. Changes not yet synced fail with `refusal`, as does every use until the next `attach`. */
  detach(refusal = this.#refusal): void {
    this.#readable = undefined;
    this.stopWriting(refusal);
  }

  /** Like `detach`, but reads go on. */
  stopWriting(refusal: StoreError): void {
    this.#store?.stopWriting();
    this.#store = undefined;
    this.#refusal = refusal;
    this.#writing?.reject(refusal);
    this.#gathering?.reject(refusal);
    this.#writing = this.#gathering = undefined;
  }

  /** Resolves once the change is on disk and visible. `name` is its key in Latin-1. */
  add(name: string, mutation: Mutation): Promise<void> {
    const batch = this.#next();
    batch.mutations.set(name, mutation);
    return batch.synced;
  }

  /** The last change to a key that was accepted and is not visible yet. Throws while no changes are taken. */
  pending(name: string): Mutation | undefined {
    if (!this.#store) throw this.#refusal;
    return this.#gathering?.mutations.get(name) ?? this.#writing?.mutations.get(name);
  }

  /** Resolves once the log goes on in a new segment. */
  sealSegment(): Promise<void> {
    const batch = this.#next();
    batch.inNewSegment = true;
    return batch.synced;
  }

  /** Resolves once every change accepted so far is on disk. */
  flushed(): Promise<void> {
    return (this.#gathering ?? this.#writing)?.synced ?? SYNCED;
  }

  /** Returns a `flushed` that also fails if any write from now until then has, even if the store is open again. */
  barrier(): () => Promise<void> {
    const { store } = this;
    return async () => {
      await this.flushed();
      if (this.#store !== store) throw this.#refusal;
    };
  }

  /** A named piece of the node's own state. Throws DAMAGED if it fails its checksum. */
  readMeta(name: string): Buffer | undefined {
    return readCheckedRow(this.store.index.database, metaKey(name));
  }

  async saveMeta(name: string, content: Buffer): Promise<void> {
    await this.saveRow(checkedRow(metaKey(name), content));
  }

  /** For an index row that is no record. */
  saveRow([key, body]: Row): Promise<void> {
    return this.add(key.toString('latin1'), { type: META_ROW, key, body, head: undefined });
  }

  #next(): Batch {
    if (!this.#store) throw this.#refusal;
    if (!this.#gathering && !this.#writing) this.clock.soon(this.#write);
    return (this.#gathering ??= new Batch());
  }

  readonly #write = (): void => {
    const [batch, store] = [this.#gathering, this.#store];
    if (!batch || !store || this.#writing) return;
    this.#gathering = undefined;
    this.#writing = batch;
    this.unwrittenSince ??= this.clock.now();
    const mutations = [...batch.mutations.values()];
    store.append(mutations, batch.inNewSegment).then(
      (position) => this.#writing === batch && this.#finish(batch, mutations, position),
      (error: unknown) => this.#writing === batch && this.failed.announce(error),
    );
  };

  #finish(batch: Batch, mutations: Mutation[], position: Position): void {
    const { store } = this;
    const beganSegment = position.segment !== store.applied.segment;
    let releasedFiles: string[];
    try {
      releasedFiles = store.apply(mutations, position);
    } catch (error) {
      // The index shows part of the frame, which is synced. Opening the store again applies all of it.
      return this.failed.announce(error);
    }
    this.#writing = this.unwrittenSince = undefined;
    if (this.#gathering) this.clock.soon(this.#write);
    this.committed.announce({ mutations, releasedFiles, beganSegment });
    batch.resolve();
  }
}
