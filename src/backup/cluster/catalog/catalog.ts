import type { BackupSummary } from '../../../protocol/backup-reports.js';
import type { AccessPoint } from '../../../protocol/access-point.js';
import type { KeyValues, ReadOptions, Value } from '../../../replication/key-values.js';
import { decodeSummary, encodeRecord, recordsUnder, sha256 } from './record-codec.js';
import { listRetained } from './retention.js';

/**
 * The records of one backup, in the order they are written. `upload` is there while chunks may arrive, and `beat` is
 * rewritten while a client is at it. `manifest` says what the chunks are, and `confirmed` that the backup counts.
 */
export type CatalogKind = 'upload' | 'beat' | 'manifest' | 'confirmed';

/** A claim announces that one uploader is about to write the manifest. Random hex digits tell uploaders apart. */
export type Claim = `claim-${string}`;

export type CatalogEntry = { readonly id: string } & { [kind in CatalogKind | Claim]?: Value };

const SEQUENCE_DIGITS = 12;
const TAG_DIGITS = 32;

/**
 * A file id is a sequence number, 80 random bits, and a tag that stands for the name. So the backups of a name sort by
 * age whatever the clocks say, and a holder finds all that bears on a chunk from the chunk's id alone.
 */
export function nextFileId(name: string, earlier: readonly CatalogEntry[], wallMs: number, randomBits: Buffer): string {
  const highest = timeOf(earlier.at(-1)?.id ?? '0');
  const sequence = Math.max(highest + 1, Math.floor(wallMs));
  return sequence.toString(16).padStart(SEQUENCE_DIGITS, '0') + randomBits.toString('hex') + tagOf(name);
}

/** When the backup was begun, in milliseconds since 1970. */
export function timeOf(id: string): number {
  return parseInt(id.slice(0, SEQUENCE_DIGITS), 16);
}

export function isFinished(entry: CatalogEntry): entry is CatalogEntry & { manifest: Value; confirmed: Value } {
  return entry.manifest !== undefined && entry.confirmed !== undefined;
}

export function claimsOf(entry: CatalogEntry | undefined): [Claim, Value][] {
  return Object.entries(entry ?? {}).filter((field): field is [Claim, Value] => field[0].startsWith('claim-'));
}

/**
 * Reads and writes the records of backups. All records of one name share a partition.
 *
 * A listing may show a write or a delete that has not reached a quorum, and `read` never does. So every decision to
 * free space or to acknowledge a backup uses `read`.
 */
export class Catalog {
  constructor(private readonly records: KeyValues) {}

  read(id: string, kind: CatalogKind, options?: ReadOptions): Promise<Value | undefined> {
    return this.records.get(keyOf(id, kind), options);
  }

  async write(kind: CatalogKind, backup: BackupSummary, hashes?: Buffer): Promise<void> {
    await this.records.put(keyOf(backup.id, kind), encodeRecord(kind === 'beat' ? {} : backup, hashes));
  }

  /**
   * Writes `confirmed` in one step with finding the upload record. Returns `undefined` while the cluster has nodes
   * without transactions.
   */
  confirmIfUploading(backup: BackupSummary): Promise<void> | undefined {
    if (!this.records.allowsTransactions()) return undefined;
    const confirmed = { type: 'string', content: encodeRecord(backup), expiresAt: undefined } as const;
    return this.records.transact({
      keys: [{ key: keyOf(backup.id, 'upload') }, { key: keyOf(backup.id, 'confirmed'), mayWrite: true }],
      evaluate: ([upload]) => ({ result: undefined, writes: [undefined, upload!.value && confirmed] }),
    });
  }

  /** `digest` is the SHA-256 of the hashes that the manifest is to have. */
  async claim(id: string, claim: Claim, digest: string): Promise<void> {
    await this.records.put(keyOf(id, claim), encodeRecord({ digest }));
  }

  async erase(id: string, kind: CatalogKind | Claim): Promise<void> {
    await this.records.delete(keyOf(id, kind));
  }

  /** Returns the backups of a name, oldest first. */
  named(name: string, options?: ReadOptions): Promise<CatalogEntry[]> {
    return this.#entries(groupOf(tagOf(name)), options);
  }

  /** The backups that have the same name as this one, oldest first. */
  siblingsOf(id: string): Promise<CatalogEntry[]> {
    return this.#entries(groupOf(id));
  }

  /** Returns the current and the kept backup of every name, sorted by the names under which they are listed. */
  async all(options?: ReadOptions): Promise<BackupSummary[]> {
    const finished = new Map<string, BackupSummary[]>();
    const confirmed = new Map<string, BackupSummary>();
    // Only one page of manifests is in memory at a time, because together they can be far larger than the listing.
    for await (const { key, value } of recordsUnder(this.records, 'n', options)) {
      const [id, kind] = parseKey(key);
      if (kind === 'confirmed') confirmed.set(id, await decodeSummary(value));
      const backup = kind === 'manifest' ? confirmed.get(id) : undefined;
      if (backup) finished.set(backup.name, [...(finished.get(backup.name) ?? []), backup]);
    }
    return listRetained(finished);
  }

  /** Only `state` reads this index, so a stale line in it harms nothing. */
  async begunAt(home: AccessPoint): Promise<BackupSummary[]> {
    const backups: BackupSummary[] = [];
    for await (const { value } of recordsUnder(this.records, `h${home}\0`)) backups.push(await decodeSummary(value));
    return backups;
  }

  async index(backup: BackupSummary): Promise<void> {
    await this.records.put(indexKeyOf(backup), encodeRecord(backup));
  }

  async unindex(backup: BackupSummary): Promise<void> {
    await this.records.delete(indexKeyOf(backup));
  }

  async #entries(group: string, options?: ReadOptions): Promise<CatalogEntry[]> {
    const entries = new Map<string, CatalogEntry>();
    for await (const { key, value } of recordsUnder(this.records, group, options)) {
      const [id, kind] = parseKey(key);
      entries.set(id, { ...entries.get(id), id, [kind]: value });
    }
    return [...entries.values()];
  }
}

function tagOf(name: string): string {
  return sha256(name).toString('hex').slice(0, TAG_DIGITS);
}

function groupOf(idOrTag: string): string {
  return `n${idOrTag.slice(-TAG_DIGITS)}\0`;
}

function keyOf(id: string, kind: CatalogKind | Claim): Buffer {
  return Buffer.from(`${groupOf(id)}${id} ${kind}`);
}

function parseKey(key: string): [id: string, kind: CatalogKind | Claim] {
  return key.slice(key.indexOf('\0') + 1).split(' ') as [string, CatalogKind | Claim];
}

function indexKeyOf({ home, id }: BackupSummary): Buffer {
  return Buffer.from(`h${home}\0${id}`);
}
