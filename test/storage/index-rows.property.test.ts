import { crc32 } from 'node:zlib';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { decodeRecord, encodeRecord, isCount } from '../../src/protocol/record.js';
import { decodeIndexRow, encodePointer, INLINE } from '../../src/storage/index/index-row.js';
import { KeyIndex } from '../../src/storage/index/key-index.js';
import { checkedRow, journalKey, keyIndexKey, metaKey } from '../../src/storage/index/meta-keys.js';
import { SectionDigests } from '../../src/storage/index/section-digests.js';
import { SegmentTable } from '../../src/storage/segments/segment-table.js';
import { fuzz } from '../fuzz.js';
import { anyBytes, edited, edits, unlessRefused } from '../mutations.js';

const KEY = Buffer.from('\0\x07key');
const upTo = (bits, min = 0) => fc.integer({ min, max: 2 ** bits - 1 });
const heads = fc
  .tuple(fc.record({ time: fc.maxSafeNat(), writer: upTo(48), expiry: upTo(48) }), fc.boolean())
  .map(([stamp, atomic]) => {
    const lineage = atomic ? { type: 'hash', origin: stamp, shown: stamp, receipts: [] } : undefined;
    return decodeRecord(KEY, encodeRecord(KEY, stamp, Buffer.from('value'), lineage));
  });
const pointers = fc.record({ head: heads, segment: upTo(32, 1), offset: upTo(32), length: upTo(24, 65) });

/** A database that has only these rows, each with a right checksum. */
function databaseOf(...rows) {
  const values = new Map(rows.map(([key, content]) => [key.toString('latin1'), checkedRow(key, content)[1]]));
  return {
    get: (key) => values.get(key.toString('latin1')),
    set: (key, value) => values.set(key.toString('latin1'), value),
  };
}

test('a pointer comes back as it went in, and is not believed after an edit or under another key', () => {
  const property = fc.property(pointers, edits, anyBytes(), (entry, changes, junk) => {
    const row = encodePointer(KEY, entry);
    expect(decodeIndexRow(KEY, row)).toEqual(entry);
    expect(decodeIndexRow(Buffer.from('\0\x07kez'), row)).toBeUndefined();
    expect(decodeIndexRow(KEY, junk)).toBeUndefined();
    const input = edited(row, changes);
    if (!input.equals(row)) expect(decodeIndexRow(KEY, input)).toBeUndefined();
  });
  fc.assert(property, fuzz());
});

test('an edited pointer with a right checksum is refused, or has a head that a record could have', () => {
  const property = fc.property(pointers, edits, (entry, changes) => {
    const content = edited(encodePointer(KEY, entry).subarray(4), changes);
    const row = Buffer.concat([Buffer.alloc(4), content]);
    row.writeUInt32BE(crc32(Buffer.concat([KEY, content])));
    const found = decodeIndexRow(KEY, row);
    if (!found) return;
    expect([[1, 2, 0x33, 0x34, 0x35, 0x37].includes(found.head.format), isCount(found.head.time)]).toEqual([
      true,
      true,
    ]);
    if (row[4] < 0x80) return void expect(found.head).toEqual(decodeRecord(KEY, row));
    expect(found.segment).not.toBe(INLINE);
    expect(encodePointer(KEY, found)).toEqual(row);
  });
  fc.assert(property, fuzz(500));
});

test('the table of segments comes back as it went in, and any other bytes are a whole table or damage', () => {
  const usage = fc.tuple(upTo(32), fc.record({ size: upTo(32), live: upTo(32) }));
  const position = fc.record({ segment: upTo(32), offset: upTo(32) });
  const property = fc.property(fc.array(usage, { maxLength: 3 }), position, edits, (usages, covered, changes) => {
    const table = new SegmentTable();
    for (const [segment, one] of usages) table.segments.set(segment, one);
    const bytes = table.encode(covered);
    expect(SegmentTable.decode(bytes)).toEqual({ table, covered });
    const input = edited(bytes, changes);
    const found = unlessRefused(() => SegmentTable.decode(input), 'DAMAGED');
    expect(found !== undefined).toBe(input.length % 12 === 8);
  });
  fc.assert(property, fuzz());
});

test('tallies come back as they went in, and a row of a wrong length shows as a gap', () => {
  const counted = fc.array(fc.tuple(fc.nat(5), heads), { maxLength: 4 });
  const property = fc.property(counted, edits, fc.boolean(), (records, changes, inJournal) => {
    const database = databaseOf();
    const digests = new SectionDigests(database);
    for (const [section, head] of records) digests.replace(section, undefined, head);
    digests.checkpoint();
    const all = (of) => [of.hasGap, of.sections().map((section) => [section, of.of(section)])];
    expect(all(new SectionDigests(database))).toEqual(all(digests));

    const key = inJournal ? journalKey(1) : metaKey('tallies');
    const content = edited(database.get(key).subarray(4), changes);
    database.set(...checkedRow(key, content));
    const { hasGap } = new SectionDigests(database);
    if (content.length % 24 !== 6) expect(hasGap).toBe(true);
  });
  fc.assert(property, fuzz(50));
});

test('a damaged row of the sorted index, or progress that an earlier format noted, has the index built again', () => {
  const property = fc.property(anyBytes(4), edits, (progress, changes) => {
    const index = new KeyIndex(databaseOf([metaKey('key-index'), progress]));
    expect(index.builtUpTo).toBe(progress[2] === 2 ? progress.readUInt16BE() : 0);
    index.builtUpTo = 9;
    const [name, value] = checkedRow(keyIndexKey(0, KEY.subarray(2)), KEY.subarray(0, 2));
    const found = edited(value, changes);
    expect([index.open([name, found])?.key, index.builtUpTo]).toEqual(found.equals(value) ? [KEY, 9] : [undefined, 0]);
  });
  fc.assert(property, fuzz(50));
});
