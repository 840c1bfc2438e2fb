// A Redis reply before it is encoded for its client. Without `Slices` it is plain data, which can cross to another thread.
import { arrayHead, bulk, CRLF, integer, nothing, type RespVersion } from './resp-reply.js';
import { Slices } from './resp-slices.js';

/** A number is an integer, and a Buffer a bulk string. The text of a status or an error has one character a byte. */
export type RespValue =
  | null
  | number
  | Buffer
  | List
  /** An integer that a double cannot hold, in decimal. */
  | { readonly int64: string }
  | { readonly status: string }
  /** It begins with its kind, as in `ERR syntax error`. */
  | { readonly error: string }
  /** Names and values in turn. RESP2 has this and the next two as flat arrays. */
  | { readonly map: List }
  /** Names and values in turn, which RESP3 has as an array of pairs. */
  | { readonly pairs: RespValue[] }
  | { readonly set: List };

type List = RespValue[] | Slices;

type Parts = (string | Buffer)[];

export function int64(value: bigint): RespValue {
  return Number.isSafeInteger(Number(value)) ? Number(value) : { int64: String(value) };
}

export function isError(value: RespValue): value is { error: string } {
  return typeof value === 'object' && value !== null && 'error' in value;
}

function listOf(value: RespValue): List | undefined {
  if (Array.isArray(value) || value instanceof Slices) return value;
  if (typeof value !== 'object' || value === null || Buffer.isBuffer(value)) return undefined;
  return 'map' in value ? value.map : 'pairs' in value ? value.pairs : 'set' in value ? value.set : undefined;
}

/** The items of an array, a map, pairs or a set, as RESP2 lists them. */
export function itemsOf(value: RespValue): RespValue[] | undefined {
  const list = listOf(value);
  return list instanceof Slices ? list.toArray() : list;
}

/** About how many bytes the value takes. */
export function weightOf(value: RespValue): number {
  if (Buffer.isBuffer(value)) return value.length + 4;
  const list = listOf(value) ?? [];
  if (list instanceof Slices) return 8 + list.size + 4 * list.length;
  return list.reduce((sum: number, item) => sum + weightOf(item), 8);
}

export function encode(value: RespValue, version: RespVersion, parts: Parts = []): Parts {
  if (value === null) parts.push(nothing(version));
  else if (typeof value === 'number') parts.push(integer(value));
  else if (Buffer.isBuffer(value)) parts.push(...bulk(value));
  else if ('int64' in value) parts.push(`:${value.int64}${CRLF}`);
  else if ('status' in value) parts.push(line('+', value.status));
  else if ('error' in value) parts.push(line('-', value.error));
  else {
    const items = listOf(value)!;
    const isPaired = version === 3 && 'pairs' in value;
    if (version === 2 || items === value) parts.push(arrayHead(items.length));
    else if ('set' in value) parts.push(`~${items.length}${CRLF}`);
    else parts.push(`${isPaired ? '*' : '%'}${items.length / 2}${CRLF}`);
    if (items instanceof Slices) parts.push(items.encode());
    else {
      for (const [at, item] of items.entries()) {
        if (isPaired && at % 2 === 0) parts.push(arrayHead(2));
        encode(item, version, parts);
      }
    }
  }
  return parts;
}

const line = (mark: string, text: string): Buffer => Buffer.from(mark + text.replace(/[\r\n]/g, ' ') + CRLF, 'latin1');
