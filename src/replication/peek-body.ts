import { appendPiece } from '../protocol/pieces.js';
import type { Body } from './key-values.js';

/**
 * Reads just enough of a body to tell whether it fits `limit`. Gives it whole if it does, and else as a stream from its
 * first byte, after `beforeTheRest` has had its chance to refuse.
 */
export async function peek(body: Body, limit: number, beforeTheRest?: () => Promise<void>): Promise<Body> {
  const source = Buffer.isBuffer(body) ? [body].values() : body[Symbol.asyncIterator]();
  const pieces: Buffer[] = [];
  for (let size = 0; size <= limit;) {
    const next = await source.next();
    if (next.done) return Buffer.concat(pieces, size);
    appendPiece(pieces, next.value);
    size += next.value.length;
  }
  return (async function* () {
    try {
      await beforeTheRest?.();
      yield* pieces.splice(0);
      for (let next; !(next = await source.next()).done;) yield next.value;
    } finally {
      await source.return?.();
    }
  })();
}
