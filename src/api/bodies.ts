import type { Body } from '../replication/key-values.js';
import { StoreError } from '../runtime/errors.js';

/** For bodies whose size the caller has already bounded. */
export async function whole(body: Body): Promise<Buffer> {
  if (Buffer.isBuffer(body)) return body;
  const pieces: Buffer[] = [];
  for await (const piece of body) pieces.push(piece);
  return pieces.length === 1 ? pieces[0]! : Buffer.concat(pieces);
}

/**
 * `head`, then exactly `size` bytes. The head waits for the first piece, so an early failure can still become an error
 * reply. The last piece waits for the source to end, so a late failure always leaves the body short.
 */
export async function* announced(head: string, size: number, pieces: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  const held: Buffer[] = [Buffer.from(head)];
  let left = size;
  for await (const piece of pieces) {
    left -= piece.length;
    if (left < 0) break;
    held.push(piece);
    if (left > 0) yield* held.splice(0);
  }
  if (left !== 0) throw new StoreError('DAMAGED', `The value does not have the ${size} bytes that its record names.`);
  yield* held;
}
