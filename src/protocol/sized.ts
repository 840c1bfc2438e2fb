/**
 * Passes on exactly `size` bytes, or throws `mismatch()`. The last piece is held back until the source has ended, so
 * whoever counts the bytes never sees a complete body from a source that failed.
 */
export async function* sized<Piece extends Uint8Array>(
  size: number,
  pieces: AsyncIterable<Piece>,
  mismatch: () => Error,
): AsyncGenerator<Piece> {
  let left = size;
  let last: Piece | undefined;
  for await (const piece of pieces) {
    if (piece.length === 0) continue;
    left -= piece.length;
    if (left < 0) break;
    if (left > 0) yield piece;
    else last = piece;
  }
  if (left !== 0) throw mismatch();
  if (last) yield last;
}
