// Reads a store straight off a simulated drive, whatever its node believes.
import { decodeRecord } from '../../src/protocol/record.js';
import { decodeIndexRow, INLINE } from '../../src/storage/index/index-row.js';
import { contentOf, metaKey } from '../../src/storage/index/meta-keys.js';
import { entriesOf, ERASURE, frameLength, isIntactFrame, RECORD } from '../../src/storage/segments/segment-format.js';
import { segmentName } from '../../src/storage/segments/segment-format.js';
import { SegmentTable } from '../../src/storage/segments/segment-table.js';

const TABLE = metaKey('segments');

/** `current` is the folder of a store. */
const segmentPath = (current, segment) => `${current}/segments/${segmentName(segment)}`;

/** The frames that a start would replay, each with its place and its entries. */
export function framesToReplay(drive, current) {
  const row = drive.table(`${current}/records`)?.rows.get(TABLE.toString('latin1'));
  const checkpoint = row && contentOf([TABLE, row]);
  if (!checkpoint) return [];
  const { covered } = SegmentTable.decode(checkpoint);
  const frames = [];
  for (const name of [...(drive.find(`${current}/segments`)?.entries.keys() ?? [])].sort()) {
    const segment = parseInt(name, 10);
    if (segment < covered.segment) continue;
    const path = segmentPath(current, segment);
    const { bytes } = drive.find(path);
    let offset = segment === covered.segment ? covered.offset : 0;
    for (let length; (length = frameLength(bytes.subarray(offset), { segment, offset })); offset += length) {
      const frame = bytes.subarray(offset, offset + length);
      if (frame.length === length)
        frames.push({ path, offset, length, intact: isIntactFrame(frame), entries: entriesOf(frame, offset) });
    }
  }
  return frames;
}

/**
 * The records below the stored key `before`, by stored key in Latin-1. A damaged one has no `head`. Each says where its
 * bytes are: in a `row` of the index, or at an `offset` of the segment at `path`. One with a pointer has both.
 */
export function recordsOn(drive, current, before) {
  const records = new Map();
  const headOf = (name, bytes) => bytes && decodeRecord(Buffer.from(name, 'latin1'), bytes);
  for (const [row, value] of drive.table(`${current}/records`)?.range('', before) ?? []) {
    const entry = decodeIndexRow(Buffer.from(row, 'latin1'), value);
    if (!entry || entry.segment === INLINE) records.set(row, { row, bytes: value, head: entry?.head });
    else {
      const path = segmentPath(current, entry.segment);
      const bytes = drive.find(path)?.bytes.subarray(entry.offset, entry.offset + entry.length);
      records.set(row, { row, path, offset: entry.offset, bytes, head: headOf(row, bytes) });
    }
  }
  for (const { path, entries } of framesToReplay(drive, current)) {
    for (const { type, key, body, offset } of entries) {
      const name = key.toString('latin1');
      if (type === ERASURE) records.delete(name);
      if (type === RECORD && name < before) records.set(name, { path, offset, bytes: body, head: headOf(name, body) });
    }
  }
  return new Map([...records].sort(([a], [b]) => (a < b ? -1 : 1)));
}

/** Flips a bit of a record that `recordsOn` gave: in its segment if it is in one, and else in its row. */
export function flipRecordBit(drive, current, { row, path, offset, bytes }) {
  if (path) drive.flipFileBit(path, offset, bytes.length);
  else drive.flipRowBit(`${current}/records`, row);
}
