// The protocol between nodes: one line of text each way, then frames. docs/internals/formats.md has it byte by byte.
import { Packr, RESERVE_START_SPACE, Unpackr } from 'msgpackr';
import { messageOf, StoreError } from '../runtime/errors.js';
import { LIMITS } from '../runtime/limits.js';
import { isAccessPoint, type AccessPoint } from './access-point.js';
import { isNodeName, type NodeName } from './node-name.js';

const VERSION = 1;
const LENGTH_BYTES = 4;
/** Below this, a copy costs less than a frame and a write of its own. */
const BODY_BYTES = 32 * 1024;
const BIN_32 = 0xc6;

/** A frame is a flat list of messages, three items each: the call's number, a tag and a payload. */
export type Frame = unknown[];
export const ITEMS_PER_MESSAGE = 3;

const packer = new Packr({ useRecords: false });
const unpacker = new Unpackr({ useRecords: false, mapsAsObjects: true, int64AsType: 'number', structuredClone: false });

/** The first line of a connection. */
export interface Hello {
  address: AccessPoint;
  name: NodeName;
  /** The caller wants to reach one of these stores. If it lists none, any will do. */
  expected: readonly string[];
}

export function encodeHello(cluster: string, { address, name, expected }: Hello): Buffer {
  const fields = (name === address ? '' : ` name=${name}`) + (expected.length === 0 ? '' : ` to=${expected.join()}`);
  return Buffer.from(`PEER ${VERSION} ${cluster} ${address}${fields}\r\n`);
}

/** Throws if the caller speaks another version or belongs to another cluster. */
export function parseHello(line: string, cluster: string): Hello {
  const [, version, theirCluster, address, ...words] = line.trim().split(' ');
  if (version !== String(VERSION)) {
    const named = JSON.stringify(version?.slice(0, 16) ?? '');
    throw new StoreError('NOT_ALLOWED', `speaks peer protocol ${VERSION}, not ${named}. Upgrade it.`);
  }
  if (theirCluster !== cluster) throw new StoreError('NOT_ALLOWED', `belongs to the cluster named ${cluster}`);
  const fields = new Map(words.map((word) => word.split('=', 2) as [string, string | undefined]));
  const name = fields.get('name') ?? address;
  if (!isAccessPoint(address) || !isNodeName(name))
    throw new StoreError('MALFORMED', 'needs the access point of the caller');
  return { address, name, expected: fields.get('to')?.split(',') ?? [] };
}

/** Packs the messages into as few frames as the limit allows. One that is too large by itself goes to `tooLarge`. */
export function encodeFrames(messages: Frame, tooLarge: (call: number) => void): Buffer[] {
  const frame = packer.pack(messages, RESERVE_START_SPACE | LENGTH_BYTES);
  if (frame.length - LENGTH_BYTES <= LIMITS.frameBytes) {
    frame.writeUInt32BE(frame.length - LENGTH_BYTES);
    return [frame];
  }
  const half = Math.floor(messages.length / ITEMS_PER_MESSAGE / 2) * ITEMS_PER_MESSAGE;
  if (half > 0) return [messages.slice(0, half), messages.slice(half)].flatMap((part) => encodeFrames(part, tooLarge));
  tooLarge(messages[0] as number);
  return [];
}

/**
 * A frame of its own for a message with a large `bytes` field, as two parts, or `undefined` for any other message. The
 * bytes are not copied: packing them would also grow the packer's buffers to many times their size.
 */
export function encodeBodyFrame(call: number, tag: unknown, payload: unknown): [Buffer, Buffer] | undefined {
  const body = (payload as { bytes?: unknown } | null | undefined)?.bytes;
  if (!Buffer.isBuffer(body) || body.length < BODY_BYTES || body.length > LIMITS.frameBytes / 2) return undefined;
  const fields: Record<string, unknown> = { ...(payload as object) };
  delete fields.bytes;
  // The field is added last, so it ends the frame. Its one byte of nil is then replaced by a MessagePack bin 32 header.
  const packed = packer.pack([call, tag, { ...fields, bytes: null }], RESERVE_START_SPACE | LENGTH_BYTES);
  const head = Buffer.concat([packed.subarray(0, -1), Buffer.of(BIN_32, 0, 0, 0, 0)]);
  head.writeUInt32BE(head.length - LENGTH_BYTES + body.length);
  head.writeUInt32BE(body.length, head.length - 4);
  return [head, body];
}

/** Cuts a byte stream into frames. It holds only bytes that have arrived, whatever length they declare. */
export class FrameParser {
  #parts: Buffer[] = [];
  #held = 0;
  #needed = LENGTH_BYTES;

  /** Throws MALFORMED or TOO_LARGE, after which the stream is of no more use. */
  push(bytes: Buffer, receive: (frame: Frame) => void): void {
    if (this.#held > 0 || bytes.length < this.#needed) {
      this.#parts.push(bytes);
      this.#held += bytes.length;
      if (this.#held < this.#needed) return;
      bytes = Buffer.concat(this.#parts, this.#held);
    }
    let at = 0;
    for (;;) {
      this.#needed = LENGTH_BYTES + (bytes.length - at < LENGTH_BYTES ? 0 : bytes.readUInt32BE(at));
      if (this.#needed > LENGTH_BYTES + LIMITS.frameBytes) {
        throw new StoreError('TOO_LARGE', `sent a frame of more than ${LIMITS.frameBytes} bytes`);
      }
      if (bytes.length - at < this.#needed) break;
      receive(decode(bytes.subarray(at + LENGTH_BYTES, (at += this.#needed))));
    }
    this.#held = bytes.length - at;
    this.#parts = this.#held > 0 ? [bytes.subarray(at)] : [];
  }
}

function decode(bytes: Buffer): Frame {
  let frame: unknown;
  try {
    frame = unpacker.unpack(bytes);
  } catch (error) {
    throw new StoreError('MALFORMED', `sent a frame that does not parse (${messageOf(error).slice(0, 80)})`);
  }
  if (Array.isArray(frame) && frame.length % ITEMS_PER_MESSAGE === 0) return frame;
  throw new StoreError('MALFORMED', 'sent a frame that is no list of messages');
}
