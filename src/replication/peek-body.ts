import { appendPiece } from '../protocol/pieces.js';
import type { Body } from './key-values.js';

/**
 * Reads just enough of a body to tell whether it fits `limit`. `use` gets it whole if it does, and else as a stream from
 * its first byte, after `beforeTheRest` has had its chance to refuse.
 */
export async function withPeeked<T>(
  body: Body,
  limit: number,
  use: (body: Body) => Promise<T>,
  beforeTheRest?: () => Promise<void>,
): Promise<T> {
  const source = Buffer.isBuffer(body) ? [body].values() : body[Symbol.asyncIterator]();
  const pieces: Buffer[] = [];
  for (let size = 0; size <= limit;) {
    const next = await source.next();
    if (next.done) return use(Buffer.concat(pieces.splice(0), size));
    appendPiece(pieces, next.value);
    size += next.value.length;
  }
  async function* fromTheStart(): AsyncGenerator<Buffer> {
    await beforeTheRest?.();
    yield* pieces.splice(0);
    for (let next; !(next = await source.next()).done;) yield next.value;
  }
  try {
    return await use(fromTheStart());
  } finally {
    // `use` may never read the stream. A source that is left open keeps its file, or its client, waiting for good.
    await source.return?.();
  }
}
