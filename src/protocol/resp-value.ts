// A Redis reply as plain data, which can cross to another node or thread before it is encoded for its client.
import { arrayHead, bulk, bulkHead, CRLF, integer, nothing, type RespVersion } from './resp-reply.js';

/** A number is an integer, and a Buffer a bulk string. The text of a status or an error has one character a byte. */
export type RespValue =
  | null
  | number
  | Buffer
  | RespValue[]
  /** An integer that a double cannot hold, in decimal. */
  | { readonly int64: string }
  | { readonly status: string }
  /** It begins with its kind, as in `ERR syntax error`. */
  | { readonly error: string }
  /** Names and values in turn. RESP2 has this and the next two as flat arrays. */
  | { readonly map: RespValue[] }
  /** Names and values in turn, which RESP3 has as an array of pairs. */
  | { readonly pairs: RespValue[] }
  | { readonly set: RespValue[] };

type Parts = (string | Buffer)[];

export function int64(value: bigint): RespValue {
  return Number.isSafeInteger(Number(value)) ? Number(value) : { int64: String(value) };
}

export function isError(value: RespValue): value is { error: string } {
  return typeof value === 'object' && value !== null && 'error' in value;
}

/** The items of an array, a map, pairs or a set, as RESP2 lists them. */
export function itemsOf(value: RespValue): RespValue[] | undefined {
  if (Array.isArray(value)) return value;
  if (typeof value !== 'object' || value === null || Buffer.isBuffer(value)) return undefined;
  return 'map' in value ? value.map : 'pairs' in value ? value.pairs : 'set' in value ? value.set : undefined;
}

/** About how many bytes the value takes, on the wire or in a message between nodes. */
export function weightOf(value: RespValue): number {
  if (Buffer.isBuffer(value)) return value.length + 4;
  return itemsOf(value)?.reduce((sum: number, item) => sum + weightOf(item), 8) ?? 8;
}

export function encode(value: RespValue, version: RespVersion, parts: Parts = []): Parts {
  if (value === null) parts.push(nothing(version));
  else if (typeof value === 'number') parts.push(integer(value));
  else if (Buffer.isBuffer(value)) parts.push(...bulk(value));
  else if ('int64' in value) parts.push(`:${value.int64}${CRLF}`);
  else if ('status' in value) parts.push(line('+', value.status));
  else if ('error' in value) parts.push(line('-', value.error));
  else {
    const items = itemsOf(value)!;
    const isPaired = version === 3 && 'pairs' in value;
    if (version === 2 || Array.isArray(value)) parts.push(arrayHead(items.length));
    else if ('set' in value) parts.push(`~${items.length}${CRLF}`);
    else parts.push(`${isPaired ? '*' : '%'}${items.length / 2}${CRLF}`);
    if (!isPaired && items.every((item) => Buffer.isBuffer(item))) parts.push(bulks(items));
    else {
      for (const [at, item] of items.entries()) {
        if (isPaired && at % 2 === 0) parts.push(arrayHead(2));
        encode(item, version, parts);
      }
    }
  }
  return parts;
}

/** Bulk strings in one Buffer. A set has up to 175,000, so three parts for each would cost far more than their bytes. */
function bulks(items: Buffer[]): Buffer {
  const heads: Buffer[] = [];
  const headOf = ({ length }: Buffer): Buffer => (heads[length] ??= Buffer.from(bulkHead(length)));
  const bytes = Buffer.allocUnsafe(items.reduce((sum, item) => sum + headOf(item).length + item.length + 2, 0));
  let at = 0;
  for (const item of items) {
    const head = headOf(item);
    bytes.set(head, at);
    bytes.set(item, (at += head.length));
    at = bytes.writeUInt16BE(0x0d0a, at + item.length);
  }
  return bytes;
}

const line = (mark: string, text: string): Buffer => Buffer.from(mark + text.replace(/[\r\n]/g, ' ') + CRLF, 'latin1');
