import { DIGEST_BYTES, digestOf, weightOf, type KeyEvent } from '../../protocol/watch.js';
import type { StoreError } from '../../runtime/errors.js';
import type { KeyState, Picture } from './picture.js';
import { SlotSet } from './slot-set.js';

/** Values that are asked for at once when the next one is not at hand. */
const READ_AHEAD = 64;
const DIGEST = new RegExp(`.{${2 * DIGEST_BYTES}}`, 'g');

export interface WatchOptions {
  /** The digests of the states that the watcher has from an earlier watch. It is sent only what differs. */
  readonly known?: Buffer | undefined;
  /** Narrows a prefix to these longer ones, none of which begins with another. */
  readonly within?: readonly Buffer[] | undefined;
}

/** What a watcher needs from the range that it shares with others. */
export interface Source {
  readonly picture: Picture;
  /** A live state's bytes, `null` if events do not carry them, or `undefined` if the key must be read first. */
  valueOf(state: KeyState): Buffer | null | undefined;
  /** Has the key read, and wakes the watchers then. */
  load(state: KeyState): void;
  leave(watcher: Watcher): void;
}

/** What comes before the mark, and how far it has got. Watchers that begin together share `states`. */
interface Opening {
  /** The digests that are yet to be sent. */
  stale: Buffer;
  readonly states: readonly KeyState[];
  next: number;
}

/** One client's watch. It has no queue of events: its port takes them when the client has room. */
export class Watcher {
  /** Is called once when `take` may have something new, and then not until after the next `take`. */
  onReady: () => void = ignore;
  /** The serial up to which it needs none of the picture's deletes. */
  position = Infinity;
  /** The keys that its client holds. It is told of no other key's delete. */
  readonly #shown = new SlotSet();
  #known: Buffer | undefined;
  #opening: Opening | undefined;
  /** The states after `position` that went out before the mark. */
  #sentEarly: WeakSet<KeyState> | undefined;
  #failure: StoreError | undefined;
  #isWoken = false;

  constructor(
    private readonly source: Source,
    { known }: WatchOptions,
  ) {
    this.#known = known;
  }

  /** About how much memory it holds until its mark. Afterwards it holds a bit for each key. */
  get openingBytes(): number {
    const { stale, states } = this.#opening ?? {};
    return (this.#known?.length ?? 0) + (stale?.length ?? 0) + (states?.length ?? 0) * DIGEST_BYTES;
  }

  /** The next events, up to the one that reaches this weight. Throws once the watch cannot go on. */
  take(weight: number): KeyEvent[] {
    this.#isWoken = false;
    if (this.#failure) throw this.#failure;
    const events: KeyEvent[] = [];
    if (weight <= 0 || this.position === Infinity) return events;
    for (const event of this.#events()) {
      events.push(event);
      if ((weight -= weightOf(event)) > 0) continue;
      this.wake();
      break;
    }
    return events;
  }

  close(): void {
    this.onReady = ignore;
    this.source.leave(this);
  }

  /** The picture is now at least as new as the store was when this watcher came. `live` is its live states. */
  begin(live: readonly KeyState[]): void {
    const known = new Set(this.#known?.toString('hex').match(DIGEST));
    for (const { key, version, slot } of live) {
      if (known.size === 0) break;
      if (known.delete(digestOf(key, version!))) this.#shown.add(slot);
    }
    this.#opening = { stale: Buffer.from([...known].join(''), 'hex'), states: live, next: 0 };
    this.#known = undefined;
    this.position = this.source.picture.serial;
    this.wake();
  }

  fail(error: StoreError): void {
    this.#failure ??= error;
    this.#known = this.#opening = undefined;
    this.source.leave(this);
    this.wake();
  }

  wake(): void {
    if (this.#isWoken) return;
    this.#isWoken = true;
    this.onReady();
  }

  /** Each event counts as sent before it is yielded. It ends early at a value that has to be read first. */
  *#events(): Generator<KeyEvent> {
    const { picture } = this.source;
    if (this.#opening) {
      const opening = this.#opening;
      while (opening.stale.length > 0) {
        const digest = opening.stale.toString('hex', 0, DIGEST_BYTES);
        opening.stale = opening.stale.subarray(DIGEST_BYTES);
        yield { type: 'stale', digest };
      }
      while (opening.next < opening.states.length) {
        const state = this.#owedAt(opening, opening.next);
        const event = state ? this.#eventOf(state) : null;
        if (event === undefined) return this.#readAhead(this.#owed(opening));
        opening.next++;
        if (!event) continue;
        if (state!.serial > this.position) (this.#sentEarly ??= new WeakSet()).add(state!);
        yield event;
      }
      this.#opening = undefined;
      yield { type: 'synced' };
    }
    for (const state of picture.since(this.position)) {
      const event = this.#sentEarly?.has(state) ? null : this.#eventOf(state);
      if (event === undefined) return this.#readAhead(picture.since(this.position));
      this.position = state.serial;
      if (event) yield event;
    }
    this.position = picture.serial;
    this.#sentEarly = undefined;
  }

  /** The present state of one of the opening's keys, if it is live and has to be sent. */
  #owedAt({ states }: Opening, at: number): KeyState | undefined {
    const { key, slot } = states[at]!;
    const state = this.#shown.has(slot) ? undefined : this.source.picture.get(key);
    return state?.version !== undefined ? state : undefined;
  }

  *#owed(opening: Opening): Generator<KeyState> {
    for (let at = opening.next; at < opening.states.length; at++) {
      const state = this.#owedAt(opening, at);
      if (state) yield state;
    }
  }

  /** Counts the event as sent. It is `null` if there is nothing to tell, and `undefined` if the key must be read first. */
  #eventOf(state: KeyState): KeyEvent | null | undefined {
    const { version, size, slot } = state;
    const key = Buffer.from(state.key, 'latin1');
    if (version === undefined) return this.#shown.delete(slot) ? { type: 'delete', key } : null;
    const value = this.source.valueOf(state);
    if (value === undefined) return undefined;
    this.#shown.add(slot);
    return { type: 'put', key, version, size, value: value ?? undefined };
  }

  #readAhead(states: Iterable<KeyState>): void {
    let count = 0;
    for (const state of states) {
      if (state.version !== undefined && this.source.valueOf(state) === undefined) this.source.load(state);
      if (++count === READ_AHEAD) return;
    }
  }
}

function ignore(): void {}
