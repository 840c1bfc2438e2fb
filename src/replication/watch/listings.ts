import PQueue from 'p-queue';
import { placeBefore, sharedStart } from '../../protocol/listing.js';
import type { Clock } from '../../runtime/clock.js';
import type { DetailedPage, KeyValues } from '../key-values.js';

const LISTINGS_AT_ONCE = 8;
/** A page that serves fewer prefixes than this is mostly other keys, and costs more than a listing for each. */
const FEWEST_SHARING = 8;
/** A shared page has this many keys for each prefix that waits. Clients spread neighbouring prefixes over the nodes. */
const KEYS_PER_PREFIX = 4;

export type WatchedPage = Pick<DetailedPage, 'entries' | 'next'>;

interface Wanted {
  readonly prefix: Buffer;
  readonly resolve: (page: WatchedPage | Promise<WatchedPage>) => void;
}

/**
 * The listings of a node's watches. Each costs every node a cursor, however few keys it finds. So prefixes that are asked
 * for together and lie close together take their first pages out of one.
 */
export class Listings {
  readonly #queue = new PQueue({ concurrency: LISTINGS_AT_ONCE });
  #gathered: Wanted[] = [];

  constructor(
    private readonly keys: Pick<KeyValues, 'list'>,
    private readonly clock: Clock,
  ) {}

  /** The page is from a listing that begins after this call. */
  page(prefix: Buffer, after: Buffer | undefined): Promise<WatchedPage> {
    if (after) return this.#list(prefix, after);
    return new Promise((resolve) => {
      if (this.#gathered.push({ prefix, resolve }) === 1) this.clock.soon(() => void this.#serve());
    });
  }

  async #serve(): Promise<void> {
    const wanted = this.#gathered.sort((a, b) => a.prefix.compare(b.prefix));
    this.#gathered = [];
    for (let served = Infinity; served >= FEWEST_SHARING && wanted.length >= FEWEST_SHARING;) {
      served = await this.#share(wanted);
      wanted.splice(0, served);
    }
    for (const { prefix, resolve } of wanted) resolve(this.#list(prefix, undefined));
  }

  /** Serves the first of these, which are in order, from one page. Resolves to how many those were. */
  async #share(wanted: Wanted[]): Promise<number> {
    const [first, last] = [wanted[0]!.prefix, wanted.at(-1)!.prefix];
    const limit = KEYS_PER_PREFIX * wanted.length;
    // The cause of a failure may be a key that none of them covers.
    const page = await this.#list(sharedStart(first, last), placeBefore(first), limit).catch(() => undefined);
    if (!page) return 0;
    const { entries = [], next } = page;
    const reached = next ? wanted.filter(({ prefix }) => prefix.compare(next) <= 0) : wanted;
    let start = 0;
    for (const { prefix, resolve } of reached) {
      while (start < entries.length && entries[start]!.key.compare(prefix) < 0) start++;
      let end = start;
      while (end < entries.length && beginsWith(entries[end]!.key, prefix)) end++;
      resolve({ entries: entries.slice(start, end), ...(next && beginsWith(next, prefix) && { next }) });
    }
    return reached.length;
  }

  #list(prefix: Buffer, after: Buffer | undefined, limit?: number): Promise<WatchedPage> {
    // A watcher that resumes takes a missing key for deleted, so it must not return at a node with a slower clock.
    return this.#queue.add(() => this.keys.list({ prefix, after, limit, details: 'sizes', confirmsExpiry: true }));
  }
}

const beginsWith = (key: Buffer, prefix: Buffer): boolean => prefix.equals(key.subarray(0, prefix.length));
