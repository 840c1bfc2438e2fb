// The bytes of a segment. docs/internals/formats.md has them field by field.
// A segment is a row of frames. A frame is one commit: it is written and synced as a whole.
import { crc32 } from 'node:zlib';

/** A record takes the key's place, whatever was there. */
export const RECORD = 1;
/** The key's record goes. The body is empty. */
export const ERASURE = 2;
/** A row of the node's own state, as the index stores it. */
export const META_ROW = 3;
/** What to add to the digest of a section that was counted afresh. The key is the section. */
export const CORRECTION = 4;
export type EntryType = typeof RECORD | typeof ERASURE | typeof META_ROW | typeof CORRECTION;

export interface SegmentEntry {
  readonly type: EntryType;
  readonly key: Buffer;
  readonly body: Buffer;
}

export interface Position {
  readonly segment: number;
  readonly offset: number;
}

/** Where the bytes of one record are. */
export interface Location extends Position {
  readonly length: number;
}

/** An entry that was read back, with the offset of its body in the segment. */
export interface PlacedEntry extends SegmentEntry {
  readonly offset: number;
}

/** The last byte is the version of the format. */
export const FRAME_MAGIC = Buffer.from('RSF\x01', 'latin1');
export const FRAME_HEADER_BYTES = 16;
export const ENTRY_HEADER_BYTES = 7;
/** No frame begins or ends with a zero, so a sector of zeros at either end shows that it was never written. */
const FRAME_END = 0xff;
const SECTOR_BYTES = 512;
const BLANK_SECTOR = Buffer.alloc(SECTOR_BYTES);

export const segmentName = (segment: number): string => `${String(segment).padStart(10, '0')}.seg`;

export function parseSegmentName(name: string): number | undefined {
  return /^\d{10}\.seg$/.test(name) ? parseInt(name, 10) : undefined;
}

/** A frame with no entries seals its segment: it says that the next segment exists. */
export function encodeFrame(entries: readonly SegmentEntry[], position: Position): Buffer {
  const length = lengthFor(entries);
  const frame = Buffer.allocUnsafe(length);
  let at = FRAME_HEADER_BYTES;
  for (const { type, key, body } of entries) {
    frame[at] = type;
    at = frame.writeUInt32BE(body.length, frame.writeUInt16BE(key.length, at + 1));
    frame.set(key, at);
    frame.set(body, (at += key.length));
    at += body.length;
  }
  frame[at] = FRAME_END;
  frame.set(FRAME_MAGIC);
  frame.writeUInt32BE(length, 4);
  frame.writeUInt32BE(crc32(frame.subarray(FRAME_HEADER_BYTES)), 8);
  frame.writeUInt32BE(headerChecksum(frame, position), 12);
  return frame;
}

/** The length of the frame that `bytes` begins, or `undefined` unless its header is intact and was written there. */
export function frameLength(bytes: Buffer, position: Position): number | undefined {
  if (bytes.length < FRAME_HEADER_BYTES || bytes.readUInt32BE(12) !== headerChecksum(bytes, position)) return undefined;
  const length = bytes.readUInt32BE(4);
  return length > FRAME_HEADER_BYTES && FRAME_MAGIC.equals(bytes.subarray(0, 4)) ? length : undefined;
}

export function isIntactFrame(frame: Buffer): boolean {
  return frame.length === frame.readUInt32BE(4) && frame.readUInt32BE(8) === crc32(frame.subarray(FRAME_HEADER_BYTES));
}

/** The entries of the frame at `offset`. Those of a frame that is not intact may be wrong, and may stop short. */
export function entriesOf(frame: Buffer, offset: number): PlacedEntry[] {
  const entries: PlacedEntry[] = [];
  for (let at = FRAME_HEADER_BYTES; at + ENTRY_HEADER_BYTES <= frame.length;) {
    const keyAt = at + ENTRY_HEADER_BYTES;
    const bodyAt = keyAt + frame.readUInt16BE(at + 1);
    const end = bodyAt + frame.readUInt32BE(at + 3);
    if (end > frame.length) break;
    const type = frame[at] as EntryType;
    entries.push({
      type,
      key: frame.subarray(keyAt, bodyAt),
      body: frame.subarray(bodyAt, end),
      offset: offset + bodyAt,
    });
    at = end;
  }
  return entries;
}

/** Whether these entries are all of known types and fill the frame. If not, a right checksum does not make it a commit. */
export function isMadeOf(frame: Buffer, entries: readonly SegmentEntry[]): boolean {
  const known = entries.every(({ type }) => type >= RECORD && type <= CORRECTION);
  return known && frame.length === lengthFor(entries) && frame.at(-1) === FRAME_END;
}

function lengthFor(entries: readonly SegmentEntry[]): number {
  let length = FRAME_HEADER_BYTES + 1;
  for (const { key, body } of entries) length += ENTRY_HEADER_BYTES + key.length + body.length;
  return length;
}

/** Whether `bytes`, which stand at `offset` in their file, are all zeros within some sector of the disk. */
export function hasBlankSector(bytes: Buffer, offset: number): boolean {
  for (let at = 0; at < bytes.length;) {
    const end = Math.min(bytes.length, at + SECTOR_BYTES - ((offset + at) % SECTOR_BYTES));
    if (bytes.compare(BLANK_SECTOR, 0, end - at, at, end) === 0) return true;
    at = end;
  }
  return false;
}

/** The position goes into it, so that a value which happens to hold a frame is not taken for one. */
function headerChecksum(frame: Buffer, { segment, offset }: Position): number {
  return crc32(frame.subarray(0, 12), (Math.imul(segment, 0x9e3779b1) + offset) >>> 0);
}
