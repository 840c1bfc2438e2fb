import type { LRUCache } from 'lru-cache';
import { compareStamps, type Stamp } from '../../protocol/record.js';
import type { WatchedRange } from '../../protocol/watch.js';
import { sleep, type Clock, type Timer } from '../../runtime/clock.js';
import { StoreError, toStoreError } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import type { DetailedPage } from '../key-values.js';
import { Coverage, type CoverageParts } from './coverage.js';
import type { Reading } from './key-reader.js';
import { Picture, type KeyState } from './picture.js';
import type { KeyName } from './ranges.js';
import { PATIENCE_MS, Rereads } from './rereads.js';
import { Watcher, type Source, type WatchOptions } from './watcher.js';

const RETRY_MS = 250;
/** With more keys than this waiting to be read, further hints are dropped, and a listing makes up for them. */
const MOST_REREADS = 20_000;

export interface TopicParts extends CoverageParts {
  readonly clock: Clock;
  readonly values: LRUCache<KeyState, { bytes: Buffer | null }>;
  read(key: KeyName): Promise<Reading>;
  list(prefix: Buffer, after: Buffer | undefined): Promise<DetailedPage>;
  /** Counts keys and watchers against the node's limits. */
  readonly totals: { keys: number; watchers: number };
  /** Whether the node may follow one more key. */
  hasRoom(): boolean;
}

/**
 * One watched key or prefix at one node, shared by all its watchers. It keeps a picture of the range equal to the store.
 * Hints, listings and timers only say which keys to read. What a watcher is sent always comes from a read.
 */
export class Topic implements Source {
  readonly picture = new Picture();
  readonly coverage: Coverage;
  readonly watchers = new Set<Watcher>();
  /** They begin after a comparison that starts after they came, since the picture may lag behind what they have seen. */
  #newcomers: Watcher[] = [];
  readonly #rereads: Rereads;
  #hasDroppedHints = false;
  #isComparing = false;
  /** While a listing runs, the keys for which it cannot be believed. */
  #doubtful: Set<KeyName> | undefined;
  #isWakeDue = false;
  #isClosed = false;
  /** Runs while too few replicas send hints. */
  #deadline: Timer | undefined;

  constructor(
    private readonly range: WatchedRange,
    /** If given, the picture has only the keys under these prefixes, and no other key is listed or read. */
    private readonly within: readonly KeyName[] | undefined,
    private readonly parts: TopicParts,
    private readonly onClose: () => void,
  ) {
    this.coverage = new Coverage(
      range,
      parts,
      () => this.#review(),
      (key, stamp) => this.#hint(key, stamp),
    );
    this.#rereads = new Rereads({
      clock: parts.clock,
      read: (key) => parts.read(key),
      onReading: (key, reading) => this.#take(key, reading),
      onFailure: (error) => this.fail(toStoreError(error, 'UNAVAILABLE')),
    });
  }

  join(options: WatchOptions): Watcher {
    const watcher = new Watcher(this, options);
    this.watchers.add(watcher);
    this.parts.totals.watchers++;
    this.#newcomers.push(watcher);
    this.#review();
    return watcher;
  }

  leave(watcher: Watcher): void {
    if (!this.watchers.delete(watcher)) return;
    this.parts.totals.watchers--;
    if (watcher.position === Infinity) this.#newcomers = this.#newcomers.filter((other) => other !== watcher);
    if (this.watchers.size > 0) return;
    this.#isClosed = true;
    this.#deadline?.cancel();
    this.#rereads.close();
    this.coverage.close();
    for (const state of this.picture.live()) this.#forget(state);
    this.parts.totals.keys -= this.picture.size;
    this.onClose();
  }

  fail(error: StoreError): void {
    this.#newcomers = [];
    for (const watcher of this.watchers) watcher.fail(error);
  }

  #hint(key: KeyName, stamp: Stamp): void {
    if (this.within && !this.within.some((prefix) => key.startsWith(prefix))) return;
    const seen = this.picture.get(key)?.stamp;
    if (seen && compareStamps(stamp, seen) <= 0) return;
    if (this.#rereads.size < MOST_REREADS || this.#rereads.has(key)) {
      this.#doubtful?.add(key);
      this.#rereads.hint(key, stamp);
    } else if (!this.#hasDroppedHints) {
      this.#hasDroppedHints = true;
      this.#review();
    }
  }

  valueOf(state: KeyState): Buffer | null | undefined {
    return this.parts.values.get(state)?.bytes;
  }

  load({ key }: KeyState): void {
    if (!this.#rereads.isExpected(key)) void this.#rereads.refresh(key);
  }

  /** Forgets the deletes that all watchers have had. If `atAnyCost`, it ends the watches that are still owed some. */
  shed(atAnyCost: boolean): void {
    const { picture } = this;
    if (atAnyCost) {
      const lastDelete = [...picture.since(0)].findLast(({ version }) => version === undefined)?.serial ?? 0;
      for (const watcher of this.watchers) if (watcher.position < lastDelete) watcher.fail(fellBehind());
    }
    if (this.#isClosed) return;
    const { size } = picture;
    picture.compact([...this.watchers].reduce((least, { position }) => Math.min(least, position), Infinity));
    this.parts.totals.keys -= size - picture.size;
  }

  /** Compares the picture with the store if writes may have gone unheard, as soon as further ones cannot. */
  #review(): void {
    const { coverage, parts } = this;
    if (this.#isClosed) return;
    if (!coverage.isWhole) {
      this.#deadline ??= parts.clock.after(PATIENCE_MS, () => this.fail(tooFewReplicas(coverage.problems)));
      return;
    }
    this.#deadline?.cancel();
    this.#deadline = undefined;
    if (this.#isComparing || (coverage.isUnbroken && !this.#hasDroppedHints && this.#newcomers.length === 0)) return;
    coverage.restart();
    this.#hasDroppedHints = false;
    this.#isComparing = true;
    const newcomers = this.#newcomers.splice(0);
    this.#compare().then(
      () => {
        const live = newcomers.length > 0 ? this.picture.live() : [];
        for (const watcher of newcomers) if (this.watchers.has(watcher)) watcher.begin(live);
        this.#isComparing = false;
        this.#review();
      },
      (error: unknown) => this.fail(toStoreError(error, 'UNAVAILABLE')),
    );
  }

  async #compare(): Promise<void> {
    const { picture, range } = this;
    if (!range.isPrefix) return this.#rereads.refresh(range.key.toString('latin1'));
    const unlisted = new Set(picture.live().map(({ key }) => key));
    // A read that is under way may be older than the listing, and one that comes meanwhile may be newer.
    const doubtful = (this.#doubtful = new Set(this.#rereads.keys()));
    for await (const page of this.#pages()) {
      for (const { key: bytes, version, size, expiresAt } of page.entries!) {
        const key = bytes.toString('latin1');
        const state = picture.get(key);
        unlisted.delete(key);
        // A new key is read only when a watcher needs its value, which one that resumes mostly does not.
        if (!state && !doubtful.has(key)) this.#expireAt(this.#add(key, version, size), expiresAt);
        else if (state?.version !== version) doubtful.add(key);
      }
    }
    this.#doubtful = undefined;
    await Promise.all([...new Set([...doubtful, ...unlisted])].map((key) => this.#rereads.refresh(key)));
  }

  async *#pages(): AsyncGenerator<DetailedPage> {
    for (const prefix of this.within?.map((name) => Buffer.from(name, 'latin1')) ?? [this.range.key]) {
      let page: DetailedPage | undefined;
      do {
        if (this.#isClosed) return;
        yield (page = await this.#listPatiently(prefix, page?.next));
      } while (page.next);
    }
  }

  async #listPatiently(prefix: Buffer, after: Buffer | undefined): Promise<DetailedPage> {
    const { clock } = this.parts;
    for (const until = clock.now() + PATIENCE_MS; ; await sleep(clock, RETRY_MS)) {
      try {
        return await this.parts.list(prefix, after);
      } catch (error) {
        if (this.#isClosed || clock.now() >= until) throw error;
      }
    }
  }

  #take(key: KeyName, { value, bytes, stamp }: Reading): void {
    let state = this.picture.get(key);
    if (state?.version !== value?.version) state = this.#add(key, value?.version, value?.size ?? 0);
    if (!state) return;
    state.stamp = stamp;
    if (value) this.parts.values.set(state, { bytes: bytes ?? null });
    this.#expireAt(state, value?.expiresAt);
    this.#wakeSoon();
  }

  /** Gives `undefined` if the range has closed, or does so now for lack of room. */
  #add(key: KeyName, version: string | undefined, size: number): KeyState | undefined {
    const { picture } = this;
    if (picture.needsCompaction) this.shed(false);
    const old = picture.get(key);
    if (!old && !this.#isClosed) this.#makeRoom();
    if (this.#isClosed) return undefined;
    if (old) this.#forget(old);
    else this.parts.totals.keys++;
    this.#wakeSoon();
    return picture.set(key, version, size);
  }

  #makeRoom(): void {
    const isFull = (): boolean => this.picture.size >= LIMITS.watchedKeys;
    if (isFull()) this.shed(false);
    if (isFull()) this.shed(true);
    if (isFull()) this.fail(tooManyKeys());
    else if (!this.parts.hasRoom()) this.fail(nodeIsFull());
  }

  /** No replica writes anything at the moment of an expiry, so there is no hint of it. */
  #expireAt(state: KeyState | undefined, expiresAt: number | undefined): void {
    state?.expiry?.cancel();
    if (!state || expiresAt === undefined) return;
    const { clock } = this.parts;
    state.expiry = clock.after(Math.max(1, expiresAt - clock.wall()), () => void this.#rereads.refresh(state.key));
  }

  #forget(state: KeyState): void {
    state.expiry?.cancel();
    this.parts.values.delete(state);
  }

  #wakeSoon(): void {
    if (this.#isWakeDue) return;
    this.#isWakeDue = true;
    this.parts.clock.soon(() => {
      this.#isWakeDue = false;
      for (const watcher of this.watchers) watcher.wake();
    });
  }
}

function tooFewReplicas(problems: string[]): StoreError {
  const account = `too few replicas report changes (${problems.slice(0, 3).join(', ')})`;
  return new StoreError('UNAVAILABLE', `watch failed: ${account}. Start one of them, or watch at another node.`);
}

function tooManyKeys(): StoreError {
  return new StoreError('TOO_LARGE', `A watch may cover ${LIMITS.watchedKeys} keys at most. Watch a longer prefix.`);
}

function nodeIsFull(): StoreError {
  const limit = `The watches of this node cover ${LIMITS.allWatchedKeys} keys, which is its limit.`;
  return new StoreError('UNAVAILABLE', `${limit} End some, or watch at another node.`);
}

function fellBehind(): StoreError {
  return new StoreError('UNAVAILABLE', 'The watcher has left too many deletes unread. Watch again.');
}
