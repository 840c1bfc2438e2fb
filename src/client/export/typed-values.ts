// Reads and writes a value of any type in its stored form. Ordinary gets and puts know only strings.
import type { ExportedKey } from '../../protocol/export-format.js';
import { decodeMetadata, encodeMetadata } from '../../protocol/metadata.js';
import { VALUE_TYPES } from '../../protocol/record.js';
import { fieldOf, type ReplyLine } from '../../protocol/reply.js';
import type { Consistency } from '../../protocol/reports.js';
import { encodeOptions, encodeWord, quote } from '../../protocol/request.js';
import { partitionOf } from '../../ring/partition.js';
import { StoreError } from '../../runtime/errors.js';
import type { Stream } from '../connection/requests.js';
import { absent } from '../routing/get-value.js';
import { SHARED_VALUE_BYTES } from '../routing/pipelined-request.js';
import { putValue } from '../routing/put-value.js';
import type { Router } from '../routing/router.js';
import { downloadValue } from '../routing/streamed-request.js';

export type SmallValue = ExportedKey & { readonly bytes: Buffer };
export type StreamedValue = ExportedKey & { readonly pieces: AsyncIterable<Buffer> };

/** Stands for a value that is too large for the shared connections. */
export const LARGE = Symbol('large value');

export class TypedValues {
  constructor(
    private readonly router: Router,
    private readonly consistency: Consistency | undefined,
    private readonly checkOpen: () => void,
  ) {}

  async readSmall(key: Buffer, max = SHARED_VALUE_BYTES): Promise<SmallValue | typeof LARGE | undefined> {
    this.checkOpen();
    return this.router.run({
      line: `GET ${encodeWord(key)} max=${max}${encodeOptions({ consistency: this.consistency, typed: true, metadata: true })}`,
      partition: partitionOf(key),
      keyed: true,
      changes: false,
      interpret(reply, bytes) {
        if (reply.kind === 'refusal') return reply.code === 'NOT_FOUND' ? undefined : LARGE;
        return Object.assign(headOf(key, reply), { bytes });
      },
    });
  }

  /** The caller must read the pieces, to their end or until it leaves the loop. */
  async open(key: Buffer): Promise<StreamedValue | undefined> {
    this.checkOpen();
    const call = {
      verb: 'GET',
      operands: [key],
      options: { consistency: this.consistency, typed: true, metadata: true },
    };
    const found = await downloadValue(this.router, call, partitionOf(key)).catch(absent);
    return found && { ...headOf(key, found.reply), pieces: found.pieces };
  }

  async exists(key: Buffer): Promise<boolean> {
    return (await this.readSmall(key, 0)) !== undefined;
  }

  /** The node refuses a hash or a set that is not well formed. */
  async write(
    key: Buffer,
    body: Buffer | Stream,
    {
      type,
      metadata = {},
      ttlMs,
      ifAbsent,
    }: Pick<ExportedKey, 'type' | 'metadata'> & { ttlMs?: number; ifAbsent: boolean },
  ): Promise<void> {
    this.checkOpen();
    const head = encodeMetadata(metadata);
    const options = {
      consistency: this.consistency,
      ttl: ttlMs,
      if: ifAbsent ? 'absent' : undefined,
      type: type === 'string' ? undefined : type,
      metadata: head?.length,
    };
    await putValue(this.router, key, partitionOf(key), head ? prefixed(head, body) : body, options);
  }
}

function prefixed(head: Buffer, body: Buffer | Stream): Buffer | Stream {
  if (Buffer.isBuffer(body)) return Buffer.concat([head, body]);
  async function* pieces(rest: Stream['pieces']): AsyncGenerator<Uint8Array> {
    yield head;
    yield* rest;
  }
  return { size: body.size === undefined ? undefined : head.length + body.size, pieces: pieces(body.pieces) };
}

function headOf(key: Buffer, reply: ReplyLine): ExportedKey {
  const { length, type: name = 'string', expiresAt } = reply as ReplyLine & { kind: 'done' };
  const type = VALUE_TYPES.find((known) => known === name);
  if (!type) throw new StoreError('WRONG_TYPE', `This release knows no type ${quote(name)}. Export with a newer one.`);
  const metadata = fieldOf(reply, 'metadata');
  const head = { key, type, expiresAt, size: length };
  return metadata ? { ...head, metadata: decodeMetadata(Buffer.from(metadata, 'base64url')) } : head;
}
