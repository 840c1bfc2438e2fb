// An export: a line that names the format, then frames. docs/internals/export-format.md has it byte by byte.
import { crc32 } from 'node:zlib';
import { StoreError } from '../runtime/errors.js';
import { LIMITS } from '../runtime/limits.js';
import { LineReader } from './line-reader.js';
import { encodeMetadata, parseMetadata, type Metadata } from './metadata.js';
import { VALUE_TYPES, type ValueType } from './record.js';

/** Version 1 has no metadata. */
const EXPORT_VERSION = 2;
const NAME = 'ringstore export ';
const FIRST_LINES = [1, EXPORT_VERSION].map((version) => Buffer.from(`${NAME}${version}\n`));
const FIRST_LINE = FIRST_LINES.at(-1)!;

/** The kinds of frame. They are letters, which are easy to find in a hex dump. */
const [KEY, MORE, WITHDRAWN, END] = Buffer.from('KMWE') as unknown as [number, number, number, number];
/** A frame is its kind, the length of its payload, the payload, and a checksum. */
const [HEAD_BYTES, CHECKSUM_BYTES] = [5, 4];
/** Where the fields of a key frame's payload begin, after the type. */
const [EXPIRY_AT, SIZE_AT, KEY_LENGTH_AT, KEY_AT] = [1, 9, 17, 19];
/** A reader holds a whole frame, because it must verify it before it uses any of it. */
const PAYLOAD_BYTES = 1024 * 1024;
const NOTHING = Buffer.alloc(0);

/** All that an export says of a key, but the bytes of its value. */
export interface ExportedKey {
  readonly key: Buffer;
  readonly type: ValueType;
  /** Milliseconds since 1970, if the key expires. */
  readonly expiresAt: number | undefined;
  readonly size: number;
  readonly metadata?: Metadata | undefined;
}

/** A key frame has the start of the value. Further frames bring the rest, or withdraw the key. */
export type Frame =
  | (ExportedKey & { readonly kind: 'key'; readonly bytes: Buffer })
  | { readonly kind: 'more'; readonly bytes: Buffer }
  | { readonly kind: 'withdrawn' };

/** Gathers an export's bytes until they are taken. */
export class ExportEncoder {
  #parts: Buffer[] = [FIRST_LINE];
  #length = FIRST_LINE.length;
  #checksum = crc32(FIRST_LINE);

  /** The bytes that wait to be taken. */
  get length(): number {
    return this.#length;
  }

  key({ key, type, expiresAt = 0, size, metadata = {} }: ExportedKey, bytes: Buffer = NOTHING): void {
    const described = encodeMetadata(metadata) ?? NOTHING;
    const fields = Buffer.allocUnsafe(KEY_AT + key.length + 2 + described.length);
    fields[0] = VALUE_TYPES.indexOf(type);
    fields.writeBigUInt64BE(BigInt(expiresAt), EXPIRY_AT);
    fields.writeBigUInt64BE(BigInt(size), SIZE_AT);
    fields.writeUInt16BE(key.length, KEY_LENGTH_AT);
    fields.set(key, KEY_AT);
    fields.set(described, fields.writeUInt16BE(described.length, KEY_AT + key.length));
    const fits = fields.length + bytes.length <= PAYLOAD_BYTES;
    this.#frame(KEY, fields, fits ? bytes : NOTHING);
    if (!fits) this.more(bytes);
  }

  more(bytes: Buffer): void {
    for (let at = 0; at < bytes.length; at += PAYLOAD_BYTES) this.#frame(MORE, bytes.subarray(at, at + PAYLOAD_BYTES));
  }

  /** Takes back the key whose value is not complete yet. */
  withdraw(): void {
    this.#frame(WITHDRAWN);
  }

  end(): void {
    this.#frame(END);
  }

  take(): Buffer {
    const bytes = Buffer.concat(this.#parts, this.#length);
    [this.#parts, this.#length] = [[], 0];
    return bytes;
  }

  /** The checksum runs on from frame to frame, so that a frame which is lost, repeated or moved is noticed too. */
  #frame(kind: number, ...payload: Buffer[]): void {
    const length = payload.reduce((sum, part) => sum + part.length, 0);
    const [head, checksum] = [Buffer.allocUnsafe(HEAD_BYTES), Buffer.allocUnsafe(CHECKSUM_BYTES)];
    head[0] = kind;
    head.writeUInt32BE(length, 1);
    this.#checksum = [head, ...payload].reduce(runOn, this.#checksum);
    checksum.writeUInt32BE(this.#checksum);
    this.#parts.push(head, ...payload, checksum);
    this.#length += HEAD_BYTES + length + CHECKSUM_BYTES;
  }
}

/** Cuts an export, however it was split, into frames. It gives only those that it has verified, and throws otherwise. */
export class ExportParser {
  /** How many bytes have been verified. */
  offset = 0;
  readonly #input = new LineReader();
  #checksum = 0;
  #version = 0;
  #head: Buffer | undefined;
  /** The bytes that the latest value still lacks. */
  #lacking = 0;
  #ended = false;

  push(bytes: Buffer): void {
    this.#input.push(bytes);
  }

  /** Returns `undefined` if it needs more input. */
  next(): Frame | undefined {
    if (this.offset === 0) {
      const line = this.#input.exactly(FIRST_LINE.length);
      if (!line) return undefined;
      this.#version = 1 + FIRST_LINES.findIndex((known) => known.equals(line));
      if (this.#version === 0) throw foreign(line);
      this.#checksum = crc32(line);
      this.offset = line.length;
    }
    if (this.#ended) {
      if (this.#input.length === 0) return undefined;
      throw new StoreError('DAMAGED', `The export ends at byte ${this.offset}, but more bytes follow it.`);
    }
    const head = (this.#head ??= this.#input.exactly(HEAD_BYTES));
    if (!head) return undefined;
    const length = head.readUInt32BE(1);
    if (length > PAYLOAD_BYTES) throw this.#damaged('is longer than any can be');
    const rest = this.#input.exactly(length + CHECKSUM_BYTES);
    if (!rest) return undefined;
    const payload = rest.subarray(0, length);
    this.#checksum = runOn(runOn(this.#checksum, head), payload);
    if (this.#checksum !== rest.readUInt32BE(length)) throw this.#damaged('does not match its checksum');
    const frame = this.#decode(head[0]!, payload);
    this.#head = undefined;
    this.offset += HEAD_BYTES + rest.length;
    return frame ?? this.next();
  }

  /** Call it when the input is over and `next` has nothing more. It throws unless the export was complete. */
  finish(): void {
    if (this.#ended) return;
    const size = this.offset + (this.#head?.length ?? 0) + this.#input.length;
    const start = this.offset === 0 ? this.#input.exactly(size)! : NOTHING;
    if (!FIRST_LINES.some((line) => start.equals(line.subarray(0, start.length)))) throw foreign(start);
    const fault = size === 0 ? 'is empty' : `is cut short: it stops after ${size} bytes, before its end mark`;
    throw new StoreError('DAMAGED', `The export ${fault}.`);
  }

  #decode(kind: number, payload: Buffer): Frame | undefined {
    const inValue = this.#lacking > 0;
    if (kind === KEY && !inValue) return this.#decodeKey(payload);
    if (kind === MORE && inValue && payload.length <= this.#lacking) {
      this.#lacking -= payload.length;
      return { kind: 'more', bytes: payload };
    }
    if (kind === WITHDRAWN && inValue && payload.length === 0) {
      this.#lacking = 0;
      return { kind: 'withdrawn' };
    }
    if (kind !== END || inValue || payload.length > 0)
      throw this.#damaged('is of a kind or length that cannot come here');
    this.#ended = true;
    return undefined;
  }

  #decodeKey(payload: Buffer): Frame {
    const keyBytes = payload.length < KEY_AT ? 0 : payload.readUInt16BE(KEY_LENGTH_AT);
    if (keyBytes === 0 || keyBytes > Math.min(LIMITS.keyBytes, payload.length - KEY_AT)) {
      throw this.#damaged('has no valid key');
    }
    const type = VALUE_TYPES[payload[0]!];
    const expiry = Number(payload.readBigUInt64BE(EXPIRY_AT));
    const size = Number(payload.readBigUInt64BE(SIZE_AT));
    const key = payload.subarray(KEY_AT, KEY_AT + keyBytes);
    const { metadata, bytes } = this.#splitMetadata(payload.subarray(KEY_AT + keyBytes));
    if (!type) throw this.#damaged('has an unknown type');
    if (!Number.isSafeInteger(expiry)) throw this.#damaged('has no valid expiry');
    if (size < bytes.length || size > LIMITS.valueBytes) throw this.#damaged('has no valid size');
    this.#lacking = size - bytes.length;
    return { kind: 'key', key, type, expiresAt: expiry || undefined, size, metadata, bytes };
  }

  #splitMetadata(rest: Buffer): { metadata?: Metadata; bytes: Buffer } {
    if (this.#version === 1) return { bytes: rest };
    const end = rest.length < 2 ? Infinity : 2 + rest.readUInt16BE();
    if (end === 2) return { bytes: rest.subarray(end) };
    const metadata = end <= rest.length && parseMetadata(rest.subarray(2, end));
    if (!metadata) throw this.#damaged('has no valid metadata');
    return { metadata, bytes: rest.subarray(end) };
  }

  #damaged(fault: string): StoreError {
    return new StoreError('DAMAGED', `The export is damaged: the frame at byte ${this.offset} ${fault}.`);
  }
}

/** zlib starts afresh when it is given no bytes at a null address, which an empty Buffer may have. */
function runOn(checksum: number, bytes: Buffer): number {
  return bytes.length === 0 ? checksum : crc32(bytes, checksum);
}

function foreign(start: Buffer): StoreError {
  const version = Number(new RegExp(`^${NAME}(\\d+)`).exec(start.toString('latin1'))?.[1]);
  if (version > EXPORT_VERSION) {
    const known = `this release reads up to ${EXPORT_VERSION}`;
    return new StoreError('NOT_ALLOWED', `The export has format ${version}, and ${known}. Upgrade ringstore.`);
  }
  const advice = 'If it is compressed, unpack it first. If it was saved or copied as text, copy it again as binary.';
  return new StoreError('MALFORMED', `The input is not an export, which begins with "${NAME.trim()}". ${advice}`);
}
