// `PUT … metadata=`, by which an import stores a value with its metadata. That is too long for a request's line, so
// the option gives its length, and the body begins with it.
import { parseMetadata, type Metadata } from '../../protocol/metadata.js';
import type { Body, WriteOptions } from '../../replication/key-values.js';
import { StoreError } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';

export function splitMetadata(body: Body, length: number): { body: Body; metadata: WriteOptions['metadata'] } {
  if (length > LIMITS.metadataBytes) {
    throw new StoreError('TOO_LARGE', `A value's metadata may take ${LIMITS.metadataBytes} bytes.`);
  }
  const parsed = (head: Buffer): Metadata => {
    const metadata = head.length === length ? parseMetadata(head) : undefined;
    if (metadata) return metadata;
    throw new StoreError('MALFORMED', `The body must begin with a JSON object of strings, in ${length} bytes.`);
  };
  if (Buffer.isBuffer(body)) return { body: body.subarray(length), metadata: parsed(body.subarray(0, length)) };
  let head = Buffer.alloc(0);
  async function* rest(pieces: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
    for await (const piece of pieces) {
      const lacking = length - head.length;
      if (lacking > 0) head = Buffer.concat([head, piece.subarray(0, lacking)]);
      if (piece.length > lacking) yield piece.subarray(lacking);
    }
  }
  return { body: rest(body), metadata: () => parsed(head) };
}
