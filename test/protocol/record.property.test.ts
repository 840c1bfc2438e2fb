import { crc32 } from 'node:zlib';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import {
  decodeRecord,
  encodeRecord,
  expiredTombstoneOf,
  formatVersion,
  inlineValueOf,
} from '../../src/protocol/record.js';
import { hasIntent, isAttempt, metadataBytesOf, metadataOf } from '../../src/protocol/record.js';
import { isCount, lineageOf, parseVersion, TOMBSTONE, VALUE_TYPES } from '../../src/protocol/record.js';
import { promiseKeyOf, promiseRecord } from '../../src/replication/local/promises.js';
import { fuzz } from '../fuzz.js';
import { anyBytes, edited, edits } from '../mutations.js';

const KEY = Buffer.from('\0\0key');
const versions = fc.record({ time: fc.maxSafeNat(), writer: fc.integer({ min: 0, max: 2 ** 48 - 1 }) });
const lineages = fc.record({
  type: fc.constantFrom(...VALUE_TYPES),
  origin: versions,
  shown: versions,
  receipts: fc.array(versions),
});
const contents = fc.oneof(
  fc.uint8Array().map((bytes) => Buffer.from(bytes)),
  fc.record({ id: fc.stringMatching(/^[0-9a-f]{32}$/), size: fc.maxSafeNat() }),
  fc.constant(undefined),
);

test('a record of format 2 gives back its content and lineage, and its tombstone keeps the lineage', () => {
  const property = fc.property(versions, fc.maxSafeNat(), contents, lineages, (version, expiry, content, lineage) => {
    const record = encodeRecord(KEY, { ...version, expiry }, content, lineage);
    const head = decodeRecord(KEY, record);
    expect(head).toMatchObject({ ...version, expiry, format: 2 });
    expect(head.kind === TOMBSTONE ? undefined : (head.file ?? inlineValueOf(record))).toEqual(content);
    expect(lineageOf(head, record)).toEqual(lineage);

    const tombstone = expiredTombstoneOf(KEY, head, record);
    const tombstoneHead = decodeRecord(KEY, tombstone);
    expect(tombstoneHead).toMatchObject({ ...version, expiry, kind: TOMBSTONE });
    expect(lineageOf(tombstoneHead, tombstone)).toEqual(lineage);
  });
  fc.assert(property, fuzz());
});

const intents = fc.record({
  transaction: versions,
  firstTry: versions,
  next: versions,
  expiry: fc.maxSafeNat(),
  isAbsent: fc.boolean(),
  coordinator: fc.constantFrom('10.0.0.1:9000', '10.0.0.1:9000~2'),
});
const texts = fc.oneof(fc.string({ unit: 'binary' }), fc.constantFrom('__proto__', '\ud800'));
const described = fc.record({
  version: versions,
  content: contents.filter((content) => content !== undefined),
  lineage: fc.oneof(
    fc.constant(undefined),
    lineages,
    fc.tuple(lineages, intents).map(([lineage, intent]) => ({ ...lineage, intent })),
  ),
  metadata: fc.option(fc.array(fc.tuple(texts, texts), { minLength: 1 }).map(Object.fromEntries), { nil: undefined }),
});
const encodeDescribed = ({ version, content, lineage, metadata }) =>
  encodeRecord(KEY, { ...version, expiry: 0 }, content, lineage, metadata);

test('a record gives back any mix of lineage, intent and metadata, and has format 3 only if it needs to', () => {
  const property = fc.property(described, (parts) => {
    const { content, lineage, metadata } = parts;
    const record = encodeDescribed(parts);
    const head = decodeRecord(KEY, record);
    expect(head.file ?? inlineValueOf(record)).toEqual(content);
    expect(Object.entries(metadataOf(record) ?? {})).toEqual(Object.entries(metadata ?? {}));
    expect([isAttempt(head), hasIntent(head)]).toEqual([Boolean(lineage), Boolean(lineage?.intent)]);
    if (lineage) expect(lineageOf(head, record)).toEqual(lineage);
    expect(head.format >> 4 === 3).toBe(Boolean(metadata ?? lineage?.intent));
    if (!lineage?.intent)
      expect(expiredTombstoneOf(KEY, head, record)).toEqual(encodeRecord(KEY, head, undefined, lineage));
  });
  fc.assert(property, fuzz());
});

test('an edited record of format 3 with a right checksum is refused, or has all its parts within its bytes', () => {
  const property = fc.property(described, edits, (parts, changes) => {
    const record = Buffer.concat([Buffer.alloc(4), edited(encodeDescribed(parts).subarray(4), changes)]);
    record.writeUInt32BE(crc32(record.subarray(4), crc32(KEY)));
    const head = decodeRecord(KEY, record);
    if (!head) return;
    expect(lineageOf(head, record).intent?.transaction.time ?? 0).toSatisfy(isCount);
    const metadata = metadataBytesOf(record);
    if (metadata) expect(record.readUInt16BE(metadata.byteOffset - record.byteOffset - 2)).toBe(metadata.length);
  });
  fc.assert(property, fuzz(300));
});

test('versions compare as their texts do, and can be read back from them', () => {
  const property = fc.property(versions, versions, (a, b) => {
    expect(parseVersion(formatVersion(a))).toEqual(a);
    expect(formatVersion(a) < formatVersion(b)).toBe((a.time - b.time || a.writer - b.writer) < 0);
  });
  fc.assert(property, fuzz());
});

const records = fc
  .tuple(versions, fc.maxSafeNat(), contents, fc.option(lineages, { nil: undefined }))
  .map(([version, expiry, content, lineage]) => encodeRecord(KEY, { ...version, expiry }, content, lineage));

test('a record of either format is not believed after an edit', () => {
  const property = fc.property(records, edits, (record, changes) => {
    const input = edited(record, changes);
    expect(decodeRecord(KEY, input) !== undefined).toBe(input.equals(record));
  });
  fc.assert(property, fuzz());
});

test('bytes with a right checksum are refused, or are exactly what their fields encode to', () => {
  const afterChecksum = fc.oneof(
    { weight: 4, arbitrary: fc.tuple(records, edits).map(([record, changes]) => edited(record.subarray(4), changes)) },
    fc.tuple(fc.nat(3), fc.nat(3), anyBytes()).map(([format, kind, rest]) => Buffer.of(format, kind, ...rest)),
  );
  const property = fc.property(afterChecksum, (bytes) => {
    const record = Buffer.concat([Buffer.alloc(4), bytes]);
    record.writeUInt32BE(crc32(Buffer.concat([KEY, bytes])));
    const head = decodeRecord(KEY, record);
    if (!head || head.format > 2) return;
    const lineage = lineageOf(head, record);
    for (const { time } of [head, lineage.origin, lineage.shown, ...lineage.receipts]) expect(time).toSatisfy(isCount);
    const content = head.kind === TOMBSTONE ? undefined : (head.file ?? inlineValueOf(record));
    expect(encodeRecord(KEY, head, content, head.format === 2 ? lineage : undefined)).toEqual(record);
  });
  fc.assert(property, fuzz(500));
});

test("a promise is a tombstone with its ballot, in the key's partition of keyspace 2 and nowhere else", () => {
  const property = fc.property(fc.nat(4095), anyBytes(20, 1), versions, (partition, name, ballot) => {
    const key = Buffer.of(partition >> 8, partition & 0xff, ...name);
    const { record } = promiseRecord(key, ballot);
    expect(promiseKeyOf(key)).toEqual(Buffer.of(0x20 | key[0], ...key.subarray(1)));
    expect(decodeRecord(promiseKeyOf(key), record)).toMatchObject({ ...ballot, format: 1, kind: TOMBSTONE, expiry: 0 });
    expect(decodeRecord(key, record)).toBeUndefined();
  });
  fc.assert(property, fuzz(100));
});
