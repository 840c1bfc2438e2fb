import { DIGEST_BYTES, digestOf, type KeyEvent } from '../../protocol/watch.js';
import { LIMITS } from '../../runtime/limits.js';

export type News = Exclude<KeyEvent, { type: 'stale' }>;

const MOST_DIGESTS = LIMITS.inlineBodyBytes / DIGEST_BYTES;

/** What a watch has delivered so far. It turns the events of one node after another into one stream without repeats. */
export class Delivered {
  /** By key, with one character for each byte. */
  readonly #versions = new Map<string, string>();
  /** The keys behind the digests that the present node was sent, until its mark. */
  readonly #digested = new Map<string, string>();
  /** The keys that are gone, unless the present node sends a put before its mark. */
  readonly #doubted = new Set<string>();
  #isSynced = false;

  /** Begins with another node. Returns the digests to send it. */
  resume(): Buffer {
    this.#digested.clear();
    this.#doubted.clear();
    for (const [name, version] of this.#versions) {
      if (this.#digested.size < MOST_DIGESTS) this.#digested.set(digestOf(name, version), name);
      else this.#doubted.add(name);
    }
    return Buffer.from([...this.#digested.keys()].join(''), 'hex');
  }

  *newsIn(event: KeyEvent): Generator<News> {
    if (event.type === 'stale') {
      const name = this.#digested.get(event.digest);
      if (name !== undefined) this.#doubted.add(name);
    } else if (event.type === 'synced') {
      for (const name of this.#doubted) yield* this.newsIn({ type: 'delete', key: Buffer.from(name, 'latin1') });
      this.#digested.clear();
      this.#doubted.clear();
      if (!this.#isSynced) yield event;
      this.#isSynced = true;
    } else if (event.type === 'delete') {
      if (this.#versions.delete(event.key.toString('latin1'))) yield event;
    } else {
      const name = event.key.toString('latin1');
      this.#doubted.delete(name);
      if (this.#versions.get(name) === event.version) return;
      this.#versions.set(name, event.version);
      yield event;
    }
  }
}
