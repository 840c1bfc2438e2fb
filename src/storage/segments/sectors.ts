// A disk writes a sector whole or not at all, and one that a crash left unwritten reads as zeros.
const SECTOR_BYTES = 512;
const BLANK_SECTOR = Buffer.alloc(SECTOR_BYTES);
/** As many as the byte that ends a frame has, which may stand alone in its sector. */
const FEWEST_ONES = 8;

/** The bytes from `offset` in a file to the end of its sector. */
export const restOfSector = (offset: number): number => SECTOR_BYTES - (offset % SECTOR_BYTES);

export function isBlank(bytes: Buffer, start = 0, end = bytes.length): boolean {
  return bytes.compare(BLANK_SECTOR, 0, end - start, start, end) === 0;
}

/** Whether the sector is blank, or a few flipped bits could make it so. */
export function isFaint(bytes: Buffer, start: number, end: number): boolean {
  let ones = 0;
  for (let at = start; at < end && ones < FEWEST_ONES; at++) {
    for (let byte = bytes[at]!; byte !== 0; byte &= byte - 1) ones++;
  }
  return ones < FEWEST_ONES;
}

/** `bytes` begin a sector. */
export function countSectors(bytes: Buffer, counts: (bytes: Buffer, start: number, end: number) => boolean): number {
  let count = 0;
  for (let at = 0; at < bytes.length; at += SECTOR_BYTES) {
    if (counts(bytes, at, Math.min(bytes.length, at + SECTOR_BYTES))) count++;
  }
  return count;
}
