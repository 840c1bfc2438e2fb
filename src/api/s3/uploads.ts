// Multipart uploads live in a keyspace of their own, which no other listing, export or watch sees. An upload is the key
// `<object's key> NUL <id>`, with the metadata for its object, and a part is `parts/<SHA-256 of that key>/<number>`.
// All of them expire.
import { hash, randomBytes } from 'node:crypto';
import type { Metadata } from '../../protocol/metadata.js';
import type { Body, KeyValues, ListEntry, Value } from '../../replication/key-values.js';
import { forEachConcurrent } from '../../runtime/for-each-concurrent.js';
import type { ObjectOperations } from '../operations/checked-objects.js';
import { failAfterWrite, S3Error } from './errors.js';
import { pageOf } from './listing.js';
import { storeKeyOf } from './names.js';
import { MOST_PARTS } from './part-sizes.js';
import type { S3Request } from './request.js';

const UPLOAD_MS = 7 * 86_400_000;
/** Parts outlast their upload, so that a completion which begins in time can finish. */
const LAST_COMPLETION_MS = 6 * 3_600_000;
/** The time of its start and then chance, so that the uploads of one key are listed in the order of their starts. */
const ID = /^[0-9a-f]{32}$/;
export const ID_SUFFIX_BYTES = 33;
const DELETES_AT_ONCE = 32;

export interface Part extends ListEntry {
  readonly number: number;
}

export const idIn = (uploadKey: Buffer): string => uploadKey.toString('latin1', uploadKey.length - ID_SUFFIX_BYTES + 1);

export const noSuchUpload = (): S3Error =>
  new S3Error('NoSuchUpload', 'There is no such upload for this key. It was completed or aborted, or has expired.');

/** One upload, which need not exist, as one caller may use it. */
export class Upload {
  readonly #uploads: KeyValues;
  readonly #parts: KeyValues;
  readonly #key: Buffer;
  readonly #partsRoot: Buffer;

  static named(request: S3Request, objects: ObjectOperations, role: 'read' | 'write'): Upload {
    const upload = new Upload(objects, role, objectKeyOf(request), request.query.get('uploadId')!);
    if (!ID.test(upload.id)) throw noSuchUpload();
    return upload;
  }

  static async create(request: S3Request, objects: ObjectOperations, metadata: Metadata, now: number): Promise<Upload> {
    const id = Math.floor(now).toString(16).padStart(12, '0') + randomBytes(10).toString('hex');
    const upload = new Upload(objects, 'write', objectKeyOf(request), id);
    await upload.#uploads.put(upload.#key, Buffer.alloc(0), { metadata, ttlMs: UPLOAD_MS });
    return upload;
  }

  constructor(
    objects: ObjectOperations,
    role: 'read' | 'write',
    object: Buffer,
    readonly id: string,
  ) {
    this.#uploads = objects.uploads;
    this.#parts = objects.partsFor(role, object);
    this.#key = Buffer.concat([object, Buffer.from(`\0${id}`)]);
    this.#partsRoot = Buffer.from(`parts/${hash('sha256', this.#key)}/`);
  }

  async require(): Promise<Value> {
    const record = await this.#uploads.get(this.#key);
    if (!record) throw noSuchUpload();
    return record;
  }

  async putPart(record: Value, number: number, body: Body, metadata: () => Metadata, now: number): Promise<void> {
    const ttlMs = Math.ceil(Math.max(record.expiresAt! - now, 0)) + LAST_COMPLETION_MS;
    await this.#parts.put(this.#partKey(number), body, { metadata, ttlMs });
    // An abort that ran meanwhile has not seen this part.
    if (await this.#uploads.get(this.#key).catch(failAfterWrite)) return;
    await this.#parts.delete(this.#partKey(number)).catch(failAfterWrite);
    throw noSuchUpload();
  }

  getPart(number: number): Promise<Value | undefined> {
    return this.#parts.get(this.#partKey(number));
  }

  async listParts(after = 0, most = MOST_PARTS): Promise<{ parts: Part[]; isTruncated: boolean }> {
    const query = { root: this.#partsRoot, after: partName(Math.min(after, MOST_PARTS)), most };
    const { rows, isTruncated } = await pageOf(this.#parts, query);
    return { parts: rows.map(({ name, entry }) => ({ ...entry, number: Number(name.toString()) })), isTruncated };
  }

  /** `whenOver` runs once the upload is gone, and before the many parts are. */
  async remove(whenOver?: () => Promise<void>): Promise<void> {
    await this.#uploads.delete(this.#key);
    try {
      await whenOver?.();
    } finally {
      await this.#removeParts();
    }
  }

  async #removeParts(): Promise<void> {
    try {
      const { parts } = await this.listParts();
      await forEachConcurrent(parts, DELETES_AT_ONCE, async ({ key }) => void (await this.#parts.delete(key)));
    } catch {
      // The upload is over, and the parts that are left expire.
    }
  }

  #partKey(number: number): Buffer {
    return Buffer.concat([this.#partsRoot, partName(number)]);
  }
}

const objectKeyOf = ({ bucket, key }: S3Request): Buffer => storeKeyOf(bucket, key, ID_SUFFIX_BYTES);
const partName = (number: number): Buffer => Buffer.from(String(number).padStart(5, '0'));
