/** Pieces below this size are merged, so that input sent a byte at a time does not cost an object a byte. */
const CRUMB_BYTES = 1024;

/** Adds the next piece of some input. Any two neighbours have at least 1 KiB, so a bound on bytes also bounds the pieces. */
export function appendPiece(pieces: Buffer[], piece: Buffer): void {
  if (piece.length === 0) return;
  const last = pieces.at(-1);
  if (last && last.length + piece.length < CRUMB_BYTES) pieces[pieces.length - 1] = Buffer.concat([last, piece]);
  else pieces.push(piece);
}
