// The bytes of a segment. docs/internals/formats.md has them field by field.
// A segment is a row of frames. A frame is one commit: it is written and synced as a whole.
import { crc32 } from 'node:zlib';
import { countSectors, isBlank, isFaint, restOfSector } from './sectors.js';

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

/** The byte after it is the version of the frame's format. */
export const FRAME_MAGIC = Buffer.from('RSF', 'latin1');
const FRAME_FORMAT = 2;
export const FRAME_HEADER_BYTES = 20;
/** A header of format 1 has no count of faint sectors. */
const FORMAT_1_HEADER_BYTES = 16;
const [FORMAT_AT, LENGTH_AT, CHECKSUM_AT, FAINT_AT] = [3, 4, 8, 12];
export const ENTRY_HEADER_BYTES = 7;
/** No frame begins or ends with a zero, so a sector of zeros at either end shows that it was never written. */
const FRAME_END = 0xff;

const headerBytesOf = (frame: Buffer): number => (frame[FORMAT_AT] === 1 ? FORMAT_1_HEADER_BYTES : FRAME_HEADER_BYTES);

export const segmentName = (segment: number): string => `${String(segment).padStart(10, '0')}.seg`;

export function parseSegmentName(name: string): number | undefined {
  return /^\d{10}\.seg$/.test(name) ? parseInt(name, 10) : undefined;
}

/** A frame with no entries seals its segment: it says that the next segment exists. */
export function encodeFrame(entries: readonly SegmentEntry[], position: Position): Buffer {
  const length = FRAME_HEADER_BYTES + contentBytes(entries);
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
  frame[FORMAT_AT] = FRAME_FORMAT;
  frame.writeUInt32BE(length, LENGTH_AT);
  frame.writeUInt32BE(crc32(frame.subarray(FRAME_HEADER_BYTES)), CHECKSUM_AT);
  frame.writeUInt32BE(countSectors(afterHeaderSectors(frame, position.offset), isFaint), FAINT_AT);
  frame.writeUInt32BE(headerChecksum(frame, position), FRAME_HEADER_BYTES - 4);
  return frame;
}

/** The length of the frame that `bytes` begins, or `undefined` unless its header is intact and was written there. */
export function frameLength(bytes: Buffer, position: Position): number | undefined {
  const header = headerBytesOf(bytes);
  if (bytes.length < header || bytes.readUInt32BE(header - 4) !== headerChecksum(bytes, position)) return undefined;
  const isKnown = FRAME_MAGIC.equals(bytes.subarray(0, FORMAT_AT)) && [1, FRAME_FORMAT].includes(bytes[FORMAT_AT]!);
  const length = bytes.readUInt32BE(LENGTH_AT);
  return isKnown && length > header ? length : undefined;
}

export function isIntactFrame(frame: Buffer): boolean {
  const isWhole = frame.length === frame.readUInt32BE(LENGTH_AT);
  return isWhole && frame.readUInt32BE(CHECKSUM_AT) === crc32(frame.subarray(headerBytesOf(frame)));
}

/** The entries of the frame at `offset`. Those of a frame that is not intact may be wrong, and may stop short. */
export function entriesOf(frame: Buffer, offset: number): PlacedEntry[] {
  const entries: PlacedEntry[] = [];
  for (let at = headerBytesOf(frame); at + ENTRY_HEADER_BYTES <= frame.length;) {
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
  return known && frame.length === headerBytesOf(frame) + contentBytes(entries) && frame.at(-1) === FRAME_END;
}

function contentBytes(entries: readonly SegmentEntry[]): number {
  let length = 1;
  for (const { key, body } of entries) length += ENTRY_HEADER_BYTES + key.length + body.length;
  return length;
}

/**
 * Whether a sector of the frame at `offset`, whose header is intact, never reached the disk. Values may hold sectors of
 * zeros too, so only more of them than the header allows for show that. A header of format 1 does not say.
 */
export function lacksSector(frame: Buffer, offset: number): boolean {
  if (frame[FORMAT_AT] === 1) return false;
  return countSectors(afterHeaderSectors(frame, offset), isBlank) > frame.readUInt32BE(FAINT_AT);
}

/** Whether `bytes`, which stand at `offset` and begin no frame, lack a header because it never reached the disk whole. */
export function lacksHeader(bytes: Buffer, offset: number): boolean {
  const [header, first] = [headerBytesOf(bytes), restOfSector(offset)];
  if (bytes.length < header || isBlank(bytes.subarray(0, first))) return true;
  return first < header && isBlank(bytes.subarray(first, first + restOfSector(0)));
}

/** The part of a frame that begins a sector, and shares none with the header. */
function afterHeaderSectors(frame: Buffer, offset: number): Buffer {
  const last = FRAME_HEADER_BYTES - 1;
  return frame.subarray(last + restOfSector(offset + last));
}

/** The position goes into it, so that a value which happens to hold a frame is not taken for one. */
function headerChecksum(frame: Buffer, { segment, offset }: Position): number {
  return crc32(frame.subarray(0, headerBytesOf(frame) - 4), (Math.imul(segment, 0x9e3779b1) + offset) >>> 0);
}
