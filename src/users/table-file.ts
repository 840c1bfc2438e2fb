import { Emitter } from '../runtime/emitter.js';
import { messageOf, StoreError } from '../runtime/errors.js';
import { KeyedMutex } from '../runtime/keyed-mutex.js';
import { readIfPresent, writeAtomically } from '../storage/engine/atomic-write.js';
import type { Disk } from '../storage/engine/disk.js';
import { contentShape, sha256, UserTable, type TableContent } from './user-table.js';

/** Format 2 adds S3 keys. A table without any is written in format 1, which nodes of level 2 can still open. */
const FORMAT = 2;

/** This node's copy of the user table. It lies beside the store, so it outlasts a store that is erased or damaged. */
export class TableFile {
  readonly changes = new Emitter();
  readonly #writes = new KeyedMutex();
  #table: UserTable;
  #saved: UserTable;

  static async open(disk: Disk, path: string): Promise<TableFile> {
    const bytes = await readIfPresent(disk, path);
    return new TableFile(disk, path, bytes ? decodeTable(bytes, path) : UserTable.EMPTY);
  }

  constructor(
    private readonly disk: Disk,
    private readonly path: string,
    table: UserTable,
  ) {
    this.#table = this.#saved = table;
  }

  get table(): UserTable {
    return this.#table;
  }

  /** Takes effect at once, so that a full disk does not keep a removed user in. */
  merge(content: Partial<TableContent>): void {
    const before = this.#table;
    this.#table = before.merge(content);
    if (this.#table !== before) this.changes.announce();
  }

  /** Only a node that has no part in the table's cluster any more may forget it. */
  clear(): void {
    if (this.#table === UserTable.EMPTY) return;
    this.#table = UserTable.EMPTY;
    this.changes.announce();
  }

  /** Resolves once all that was merged so far is on the disk. */
  save(): Promise<void> {
    return this.#writes.take(this.path, async () => {
      const table = this.#table;
      if (table === this.#saved) return;
      await writeAtomically(this.disk, this.path, [encodeTable(table)]).catch((cause: unknown) => {
        throw new StoreError('UNAVAILABLE', `Cannot write ${this.path}: ${messageOf(cause)}`, { cause });
      });
      this.#saved = table;
    });
  }
}

export function encodeTable({ digest, content }: UserTable): Buffer {
  return Buffer.from(`ringstore-users ${content.s3Keys ? FORMAT : 1} ${digest}\n${JSON.stringify(content)}\n`);
}

/** A file that cannot be read is an error and never an empty table, because that would let everybody in. */
export function decodeTable(bytes: Buffer, path: string): UserTable {
  const [, format, digest, json = ''] = /^ringstore-users ([1-9]\d*) (?:(\S+)\n(.*)\n$)?/s.exec(bytes.toString()) ?? [];
  if (Number(format) > FORMAT) {
    const problem = `${path} has format ${format}, and this ringstore reads up to ${FORMAT}.`;
    throw new StoreError('NOT_ALLOWED', `${problem} It was left untouched: upgrade ringstore.`);
  }
  const problem = `${path} is damaged. Copy the same file from another node over it, and start again.`;
  if (digest !== sha256(json).toString('hex')) throw new StoreError('DAMAGED', problem);
  try {
    return UserTable.EMPTY.merge(contentShape.parse(JSON.parse(json)));
  } catch (cause) {
    throw new StoreError('DAMAGED', problem, { cause });
  }
}
