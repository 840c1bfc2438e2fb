import { TOMBSTONE, type Head } from '../../protocol/record.js';
import type { BufferedDatabase } from './buffered-database.js';
import { expiryIndexKey, parseExpiryIndexKey } from './meta-keys.js';

const NOTHING = Buffer.alloc(0);

const expiryOf = (head: Head | undefined): number => (head && head.kind !== TOMBSTONE ? head.expiry : 0);

/** The values that have an expiry, in its order. A row is only a hint: a purge finds what this index has lost. */
export class ExpiryIndex {
  /** No row is earlier. A look begins here, and so never steps over the markers of the rows that it has dealt with. */
  #earliest = 0;

  constructor(private readonly database: BufferedDatabase) {}

  replace(key: Buffer, was: Head | undefined, now: Head | undefined): void {
    const [from, to] = [expiryOf(was), expiryOf(now)];
    if (from === to) return;
    if (from > 0) this.remove(key, from);
    if (to === 0) return;
    this.database.set(expiryIndexKey(to, key), NOTHING);
    this.#earliest = Math.min(this.#earliest, to);
  }

  remove(key: Buffer, expiry: number): void {
    this.database.set(expiryIndexKey(expiry, key), undefined);
  }

  hasAnyBefore(wall: number): boolean {
    return this.#earliest < wall;
  }

  /** Passes on the values that expire before `wall`, a page at a time. If `take` throws, they are offered again. */
  async takeBefore(
    wall: number,
    atOnce: number,
    take: (due: { key: Buffer; expiry: number }[]) => Promise<void>,
  ): Promise<void> {
    let reached = this.#earliest;
    const cursor = this.database.cursor(expiryIndexKey(reached), expiryIndexKey(Infinity));
    // Rows that are added meanwhile bring it down again.
    this.#earliest = Infinity;
    try {
      while (reached < wall) {
        const rows = (await cursor.next(atOnce)).map(([row]) => parseExpiryIndexKey(row));
        await take(rows.filter(({ expiry }) => expiry < wall));
        reached = (rows.find(({ expiry }) => expiry >= wall) ?? rows.at(-1))?.expiry ?? Infinity;
      }
    } finally {
      this.#earliest = Math.min(this.#earliest, reached) || 0;
      await cursor.close();
    }
  }
}
