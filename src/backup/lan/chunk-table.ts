import { chunkKey, type ChunkName } from '../../protocol/lan-message.js';
import type { Ledger } from './ledger.js';

/** Far above any degree. It bounds what made-up sender ids can make a peer remember. */
export const MOST_HOLDERS = 64;

export interface ChunkRow extends ChunkName {
  /** The other peers that have said STORED, and not REMOVED since. */
  holders: number[];
}

/** A table of the ledger with a row for each chunk, found by file id in either case. */
export class ChunkTable<Row extends ChunkRow> {
  readonly #files = new Map<string, Map<number, Row>>();
  #size = 0;

  constructor(
    private readonly ledger: Ledger,
    private readonly table: string,
  ) {}

  async load(): Promise<void> {
    for (const row of await this.ledger.load<Row>(this.table)) this.#index(row);
  }

  get size(): number {
    return this.#size;
  }

  find({ fileId, no }: ChunkName): Row | undefined {
    return this.#files.get(fileId.toLowerCase())?.get(no);
  }

  ofFile(fileId: string): Row[] {
    return [...(this.#files.get(fileId.toLowerCase())?.values() ?? [])];
  }

  all(): Row[] {
    return [...this.#files.values()].flatMap((rows) => [...rows.values()]);
  }

  add(row: Row): void {
    this.#index(row);
    this.ledger.write(this.table, chunkKey(row), row);
  }

  /** Does not bring back a row that was removed meanwhile. */
  update(row: Row, changes: Partial<Row> | Pick<ChunkRow, 'holders'>): void {
    Object.assign(row, changes);
    if (this.find(row) === row) this.ledger.write(this.table, chunkKey(row), row);
  }

  remove(row: Row): void {
    if (this.find(row) !== row) return;
    const id = row.fileId.toLowerCase();
    const rows = this.#files.get(id)!;
    rows.delete(row.no);
    if (rows.size === 0) this.#files.delete(id);
    this.#size--;
    this.ledger.write(this.table, chunkKey(row), undefined);
  }

  /** Keeps the holders up with a STORED or a REMOVED. */
  count(message: ChunkName & { type: 'STORED' | 'REMOVED'; sender: number }): void {
    const row = this.find(message);
    if (!row) return;
    const holders = row.holders.filter((holder) => holder !== message.sender);
    if (message.type === 'STORED' && holders.length < MOST_HOLDERS) holders.push(message.sender);
    if (holders.length !== row.holders.length) this.update(row, { holders });
  }

  #index(row: Row): void {
    if (!this.find(row)) this.#size++;
    const id = row.fileId.toLowerCase();
    this.#files.set(id, (this.#files.get(id) ?? new Map<number, Row>()).set(row.no, row));
  }
}
