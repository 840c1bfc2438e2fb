import { compareStamps, type Stamp } from '../../protocol/record.js';
import type { WatchedRange } from '../../protocol/watch.js';
import { sleep, type Clock, type Timer } from '../../runtime/clock.js';
import { StoreError, toStoreError } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import type { Comparing, Comparisons } from './comparisons.js';
import { Coverage, type CoverageListener, type CoverageParts } from './coverage.js';
import type { Reading } from './key-reader.js';
import type { Listings, WatchedPage } from './listings.js';
import { Picture, type KeyState } from './picture.js';
import { rangeOfName, type KeyName } from './ranges.js';
import { PATIENCE_MS, Rereads } from './rereads.js';
import type { ValueCache } from './value-cache.js';
import { Watcher, type Source, type WatchOptions } from './watcher.js';

const RETRY_MS = 250;
/** A replica that timed out has been silent for `PATIENCE_MS` already. This leaves time for one more try. */
const PATIENCE_AFTER_SILENCE_MS = 1000;
/** With more keys than this waiting to be read, further hints are dropped, and a listing makes up for them. */
const MOST_REREADS = 20_000;

export interface TopicParts extends CoverageParts {
  readonly clock: Clock;
  readonly values: ValueCache;
  readonly comparisons: Comparisons;
  read(key: KeyName): Promise<Reading>;
  readonly listings: Listings;
  /** Counts keys and watchers against the node's limits. */
  readonly totals: { keys: number; watchers: number };
  /** Whether the node may follow one more key. */
  hasRoom(): boolean;
  onClose(topic: Topic): void;
}

/**
 * One watched key or prefix at one node, shared by all its watchers. It keeps a picture of the range equal to the store.
 * Hints, listings and timers only say which keys to read. What a watcher is sent always comes from a read.
 */
export class Topic implements Source, CoverageListener, Comparing {
  readonly picture = new Picture();
  readonly coverage: Coverage;
  readonly watchers = new Set<Watcher>();
  /** They begin after a comparison that starts after they came, since the picture may lag behind what they have seen. */
  #newcomers: Watcher[] = [];
  /** Most topics are idle, and then have none. */
  #rereads: Rereads | undefined;
  #hasDroppedHints = false;
  #isComparing = false;
  /** While a listing runs, the keys for which it cannot be believed. */
  #doubtful: Set<KeyName> | undefined;
  #isWakeDue = false;
  #isClosed = false;
  /** Runs while too few replicas send hints. */
  #deadline: Timer | undefined;

  constructor(
    readonly name: string,
    range: WatchedRange,
    /** If given, the picture has only the keys under these prefixes, and no other key is listed or read. */
    private readonly within: readonly KeyName[] | undefined,
    private readonly parts: TopicParts,
  ) {
    this.coverage = new Coverage(range, parts, this);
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
    this.#rereads?.close();
    this.parts.comparisons.remove(this);
    this.coverage.close();
    for (const state of this.picture.live()) this.#forget(state);
    this.parts.totals.keys -= this.picture.size;
    this.parts.onClose(this);
  }

  fail(error: StoreError): void {
    this.#newcomers = [];
    for (const watcher of this.watchers) watcher.fail(error);
  }

  coverageChanged(wasSilent: boolean): void {
    this.#review(wasSilent ? PATIENCE_AFTER_SILENCE_MS : PATIENCE_MS);
  }

  hinted(key: KeyName, stamp: Stamp): void {
    if (this.within && !this.within.some((prefix) => key.startsWith(prefix))) return;
    const seen = this.picture.get(key)?.stamp;
    if (seen && compareStamps(stamp, seen) <= 0) return;
    const rereads = this.#needRereads();
    if (rereads.size < MOST_REREADS || rereads.has(key)) {
      this.#doubtful?.add(key);
      rereads.hint(key, stamp);
    } else if (!this.#hasDroppedHints) {
      this.#hasDroppedHints = true;
      this.#review();
    }
  }

  valueOf(state: KeyState): Buffer | null | undefined {
    return this.parts.values.get(state);
  }

  load({ key }: KeyState): void {
    if (!this.#rereads?.isExpected(key)) void this.#refresh(key);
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

  beginComparison(): boolean {
    if (!this.coverage.isWhole || !this.#needsComparison) return false;
    this.coverage.restart();
    this.#hasDroppedHints = false;
    this.#isComparing = true;
    const newcomers = this.#newcomers;
    this.#newcomers = [];
    this.#compare().then(
      () => {
        const live = newcomers.length > 0 ? this.picture.live() : [];
        for (const watcher of newcomers) if (this.watchers.has(watcher)) watcher.begin(live);
        this.#isComparing = false;
        this.#review();
      },
      (error: unknown) => this.fail(toStoreError(error, 'UNAVAILABLE')),
    );
    return true;
  }

  get #needsComparison(): boolean {
    return !this.#isComparing && (this.#hasDroppedHints || this.#newcomers.length > 0 || !this.coverage.isUnbroken);
  }

  /** Compares the picture with the store if writes may have gone unheard, as soon as further ones cannot. */
  #review(patienceMs = PATIENCE_MS): void {
    const { coverage, parts } = this;
    if (this.#isClosed) return;
    if (!coverage.isWhole) {
      this.#deadline ??= parts.clock.after(patienceMs, () => this.#giveUp());
      return;
    }
    this.#deadline?.cancel();
    this.#deadline = undefined;
    if (this.#needsComparison) parts.comparisons.add(this);
  }

  #giveUp(): void {
    if (this.coverage.isPending) this.#deadline = this.parts.clock.after(RETRY_MS, () => this.#giveUp());
    else this.fail(tooFewReplicas(this.coverage.problems));
  }

  /** A turn ends with its first request, so neither a long comparison nor one that keeps failing holds the others up. */
  #endingTurn<T>(request: Promise<T>): Promise<T> {
    const { comparisons } = this.parts;
    return comparisons.hasTurn(this) ? request.finally(() => comparisons.endTurn(this)) : request;
  }

  #needRereads(): Rereads {
    return (this.#rereads ??= new Rereads({
      clock: this.parts.clock,
      read: (key) => this.#endingTurn(this.parts.read(key)),
      onReading: (key, reading) => this.#take(key, reading),
      onFailure: (error) => this.fail(toStoreError(error, 'UNAVAILABLE')),
      onIdle: () => (this.#rereads = undefined),
    }));
  }

  #refresh(key: KeyName): Promise<void> {
    return this.#isClosed ? Promise.resolve() : this.#needRereads().refresh(key);
  }

  async #compare(): Promise<void> {
    const { picture } = this;
    const range = rangeOfName(this.coverage.name);
    if (!range.isPrefix) return this.#refresh(range.key.toString('latin1'));
    const unlisted = new Set(picture.live().map(({ key }) => key));
    // A read that is under way may be older than the listing, and one that comes meanwhile may be newer.
    const doubtful = (this.#doubtful = new Set(this.#rereads?.keys()));
    for await (const page of this.#pages(range.key)) {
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
    await Promise.all([...new Set([...doubtful, ...unlisted])].map((key) => this.#refresh(key)));
  }

  async *#pages(whole: Buffer): AsyncGenerator<WatchedPage> {
    for (const prefix of this.within?.map((name) => Buffer.from(name, 'latin1')) ?? [whole]) {
      let page: WatchedPage | undefined;
      do {
        if (this.#isClosed) return;
        yield (page = await this.#listPatiently(prefix, page?.next));
      } while (page.next);
    }
  }

  async #listPatiently(prefix: Buffer, after: Buffer | undefined): Promise<WatchedPage> {
    const { clock } = this.parts;
    for (const until = clock.now() + PATIENCE_MS; ; await sleep(clock, RETRY_MS)) {
      try {
        return await this.#endingTurn(this.parts.listings.page(prefix, after));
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
    if (value) this.parts.values.set(state, bytes);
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
    state.expiry = clock.after(Math.max(1, expiresAt - clock.wall()), () => void this.#refresh(state.key));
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
