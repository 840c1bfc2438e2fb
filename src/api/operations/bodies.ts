import { appendPiece } from '../../protocol/pieces.js';
import { repeatedMember } from '../../protocol/repeated-member.js';
import { sized } from '../../protocol/sized.js';
import type { Body, Value } from '../../replication/key-values.js';
import { messageOf, StoreError } from '../../runtime/errors.js';
import { quoteBytes } from '../../runtime/text.js';

/** Reads a body into memory. The caller must have bounded its size. */
export async function whole(body: Body): Promise<Buffer> {
  if (Buffer.isBuffer(body)) return body;
  const pieces: Buffer[] = [];
  for await (const piece of body) appendPiece(pieces, piece);
  return pieces.length === 1 ? pieces[0]! : Buffer.concat(pieces);
}

/** A value whose bytes are in memory. */
export function valueOf(
  bytes: Buffer,
  { type, version, expiresAt, metadata }: Pick<Value, 'type' | 'version' | 'expiresAt' | 'metadata'>,
): Value {
  return {
    type,
    size: bytes.length,
    version,
    expiresAt,
    metadata,
    bytes,
    // eslint-disable-next-line @typescript-eslint/require-await -- the interface asks for an asynchronous stream
    async *stream(start, end) {
      yield bytes.subarray(start, end);
    },
  };
}

/** Yields `head`, then exactly `size` bytes. The head waits for the first piece, so an early failure can still be a refusal. */
export async function* announced(head: string, size: number, pieces: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  const mismatch = (): Error =>
    new StoreError('DAMAGED', `The value does not have the ${size} bytes that its record names.`);
  let begun = false;
  for await (const piece of sized(size, pieces, mismatch)) {
    if (!begun) yield Buffer.from(head);
    begun = true;
    yield piece;
  }
  if (!begun) yield Buffer.from(head);
}

/** For a port that has only strings. The bytes of a hash or a set mean nothing to its clients. */
export function requireString({ type }: Pick<Value, 'type'>, key?: Buffer): void {
  if (type === 'string') return;
  const command = type === 'hash' ? 'HGETALL' : 'SMEMBERS';
  throw new StoreError(
    'WRONG_TYPE',
    `The key ${key ? `${quoteBytes(key)} ` : ''}holds a ${type}, not a string. Read it with ${command} on the Redis port.`,
  );
}

/** The decoder drops a byte order mark, which editors on Windows write. */
export function parseJson(body: Buffer, what: string): unknown {
  let text: string, parsed: unknown;
  try {
    parsed = JSON.parse((text = new TextDecoder('utf-8', { fatal: true }).decode(body)));
  } catch (error) {
    throw new StoreError('MALFORMED', `${what} is JSON in UTF-8, and this is not: ${messageOf(error)}`);
  }
  const name = repeatedMember(text);
  if (name === undefined) return parsed;
  const fault = `${what} has ${quoteBytes(Buffer.from(name.slice(0, 100)))} twice in one object`;
  throw new StoreError('MALFORMED', `${fault}. Nothing changed. Give it once.`);
}
