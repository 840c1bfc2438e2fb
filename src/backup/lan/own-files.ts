import { runsOf, CHUNK_BYTES, type FileDescription, type Run } from '../../protocol/backup-chunks.js';
import { spansOf, type BackupState } from '../../protocol/backup-reports.js';
import type { Channels } from './channels.js';
import { ChunkTable, type ChunkRow } from './chunk-table.js';
import type { Deletions } from './deletions.js';
import type { Ledger } from './ledger.js';

const TABLE = 'file';

export interface OwnFile extends FileDescription {
  /** In lower case. */
  id: string;
  /** Every chunk was stored somewhere, so this is the backup of its name. */
  whole: boolean;
  /** Its bytes are in the outbox, and a restart goes on sending them. */
  sending: boolean;
}

export interface OwnChunk extends ChunkRow {
  /** SHA-256, in hex. */
  hash: string;
  /** On the first chunk of each run: the run's SHA-256, by which a client's file is known to be unchanged. */
  runHash?: string;
}

/** The files that this peer has backed up, and who holds their chunks. A name has one whole and one newer at most. */
export class OwnFiles {
  readonly chunks: ChunkTable<OwnChunk>;
  readonly #files = new Map<string, OwnFile>();

  constructor(
    private readonly ledger: Ledger,
    channels: Channels,
    private readonly deletions: Deletions,
  ) {
    this.chunks = new ChunkTable(ledger, 'own');
    channels.on('STORED', (message) => this.chunks.count(message));
    channels.on('REMOVED', (message) => this.chunks.count(message));
    // Holders obey anybody's DELETE, so the counts must too.
    channels.on('DELETE', ({ fileId }) => {
      const held = this.chunks.ofFile(fileId).filter((chunk) => chunk.holders.length > 0);
      for (const chunk of held) this.chunks.update(chunk, { holders: [] });
    });
  }

  async load(): Promise<void> {
    for (const file of await this.ledger.load<OwnFile>(TABLE)) this.#files.set(file.id, file);
    await this.chunks.load();
  }

  /** Deleted files included. */
  isOwn(fileId: string): boolean {
    return this.#files.has(fileId.toLowerCase()) || this.deletions.has(fileId);
  }

  has(file: OwnFile): boolean {
    return this.#files.has(file.id);
  }

  all(): OwnFile[] {
    return [...this.#files.values()];
  }

  named(name: string): OwnFile[] {
    return this.all().filter((file) => file.name === name);
  }

  /** `undefined` where the ledger has no row. */
  chunksOf(file: OwnFile, { first, count }: Run): (OwnChunk | undefined)[] {
    return Array.from({ length: count }, (_, i) => this.chunks.find({ fileId: file.id, no: first + i }));
  }

  /** Each chunk as a run of one, with the copies that are known. */
  copiesOf(file: OwnFile): (Run & { copies: number })[] {
    return runsOf(file.size).flatMap((run) =>
      this.chunksOf(file, run).map((chunk, i) => {
        const size = Math.min(CHUNK_BYTES, run.size - i * CHUNK_BYTES);
        return { first: run.first + i, count: 1, size, copies: chunk?.holders.length ?? 0 };
      }),
    );
  }

  save(file: OwnFile): void {
    this.#files.set(file.id, file);
    this.ledger.write(TABLE, file.id, file);
  }

  /** Forgets the file at once, and resolves when its holders have been told. */
  async delete(file: OwnFile): Promise<void> {
    if (!this.#files.delete(file.id)) return;
    this.ledger.write(TABLE, file.id, undefined);
    const chunks = this.chunks.ofFile(file.id);
    for (const chunk of chunks) this.chunks.remove(chunk);
    await this.deletions.add(file.id.toUpperCase(), [...new Set(chunks.flatMap((chunk) => chunk.holders))]);
  }

  state(): BackupState['files'] {
    return this.all().map((file) => {
      const chunks = this.copiesOf(file);
      const spans = spansOf(chunks, ({ first }) => chunks[first]!.copies);
      return { name: file.name, id: file.id, degree: file.degree, spans };
    });
  }
}
