// The values of the backup keyspace: a format byte, one line of JSON, and for a manifest the hashes.
import { hash } from 'node:crypto';
import { z } from 'zod';
import { CHUNK_BYTES, MOST_CHUNKS, runCountOf, STREAM_KINDS } from '../../../protocol/backup-chunks.js';
import type { BackupSummary } from '../../../protocol/backup-reports.js';
import type { KeyValues, ReadOptions, Value } from '../../../replication/key-values.js';
import { StoreError } from '../../../runtime/errors.js';
import { newerFormat } from '../../chunks/chunk-limit.js';

const FORMAT = 1;
/** A summary with a `kind` has this format, because a reader of format 1 would cut the stream into other runs. */
const STREAM_FORMAT = 2;
export const HASH_BYTES = 32;

export interface Manifest {
  readonly backup: BackupSummary;
  /** The SHA-256 of each run, one after the other. */
  readonly hashes: Buffer;
}

const summaryShape = z.object({
  id: z.string(),
  name: z.string(),
  size: z
    .int()
    .min(0)
    .lt(MOST_CHUNKS * CHUNK_BYTES),
  mode: z.int(),
  mtimeMs: z.number(),
  uid: z.int().optional(),
  gid: z.int().optional(),
  degree: z.int().min(1),
  home: z.string(),
  kind: z.enum(STREAM_KINDS).optional(),
  missed: z.int().min(1).optional(),
  files: z.int().min(0).optional(),
  mounts: z.array(z.string()).optional(),
  keepsPrevious: z.boolean().optional(),
});

const claimShape = z.object({ digest: z.string() });

export function sha256(bytes: Buffer | string): Buffer {
  return hash('sha256', bytes, 'buffer');
}

export function hashAt(hashes: Buffer, index: number): Buffer {
  return hashes.subarray(index * HASH_BYTES, (index + 1) * HASH_BYTES);
}

export function encodeRecord(fields: object, tail: Buffer = Buffer.alloc(0)): Buffer {
  const format = 'kind' in fields && fields.kind ? STREAM_FORMAT : FORMAT;
  return Buffer.concat([Buffer.of(format), Buffer.from(`${JSON.stringify(fields)}\n`), tail]);
}

export async function decodeRecord<T>(value: Value, shape: z.ZodType<T>): Promise<{ fields: T; tail: Buffer }> {
  const pieces = value.bytes ? [value.bytes] : [];
  if (!value.bytes) for await (const piece of value.stream()) pieces.push(piece);
  const bytes = Buffer.concat(pieces);
  if (bytes[0]! > STREAM_FORMAT) throw newerFormat('A record of this backup', bytes[0]!, STREAM_FORMAT);
  try {
    const end = bytes.indexOf('\n');
    return { fields: shape.parse(JSON.parse(bytes.toString('utf8', 1, end))), tail: bytes.subarray(end + 1) };
  } catch (cause) {
    throw new StoreError('DAMAGED', 'A record of this backup cannot be read. Back the file up again.', { cause });
  }
}

export async function decodeSummary(value: Value): Promise<BackupSummary> {
  return (await decodeRecord(value, summaryShape)).fields;
}

export async function decodeClaim(value: Value): Promise<string> {
  return (await decodeRecord(value, claimShape)).fields.digest;
}

export async function decodeManifest(value: Value): Promise<Manifest> {
  const { fields: backup, tail: hashes } = await decodeRecord(value, summaryShape);
  if (hashes.length === runCountOf(backup) * HASH_BYTES) return { backup, hashes };
  throw new StoreError('DAMAGED', "This backup's manifest lacks hashes. Back the file up again.");
}

/**
 * Yields every record whose key begins with `prefix`. If the prefix includes a group's NUL, it names one partition, and
 * each page costs one quorum call.
 */
export async function* recordsUnder(
  records: KeyValues,
  prefix: string,
  options?: ReadOptions,
): AsyncGenerator<{ key: string; value: Value }> {
  let cursor: Buffer | undefined;
  do {
    const page = await records.scan({ ...options, prefix: Buffer.from(prefix), values: true, cursor });
    for (const { key, value } of page.entries) if (value) yield { key: key.toString(), value };
    cursor = page.cursor;
  } while (cursor);
}
