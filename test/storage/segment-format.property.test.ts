import { crc32 } from 'node:zlib';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { checkedRow, metaKey } from '../../src/storage/index/meta-keys.js';
import { emptySectionDigest, encodeCorrection } from '../../src/storage/index/section-digests.js';
import { CORRECTION, encodeFrame, ERASURE, META_ROW, RECORD } from '../../src/storage/segments/segment-format.js';
import { SegmentReader } from '../../src/storage/segments/segment-reader.js';
import { fuzz } from '../fuzz.js';
import { anyBytes, edited, edits } from '../mutations.js';
import { World } from '../sim/world/world.js';
import { allRecords, keyOf, openStore, recordOf } from './one-store.js';

const SEGMENT = 1;
const [NOTE, NOTE_ROW] = checkedRow(metaKey('note'), Buffer.from('{}'));
const entry = fc.oneof(
  fc
    .tuple(fc.nat(3), fc.integer({ min: 2, max: 8 }))
    .map(([n, time]) => ({ type: RECORD, key: keyOf(n), body: recordOf(n, time).record })),
  fc.nat(3).map((n) => ({ type: ERASURE, key: keyOf(n), body: Buffer.of() })),
  fc.constant({ type: META_ROW, key: NOTE, body: NOTE_ROW }),
  fc.constant({ type: CORRECTION, key: Buffer.of(0, 1), body: encodeCorrection(1, emptySectionDigest()) }),
);
const commit = fc.array(entry, { maxLength: 3 });
const commits = fc.array(commit, { minLength: 1, maxLength: 4 });

const bare = ({ type, key, body }) => `${type} ${key.toString('hex')} ${body.toString('hex')}`;
const summary = ({ state, entries, end }) => ({ state, entries: entries.map(bare), end });

function segmentOf(list) {
  let bytes = Buffer.of();
  const frames = list.map((entries) => {
    bytes = Buffer.concat([bytes, encodeFrame(entries, { segment: SEGMENT, offset: bytes.length })]);
    return summary({ state: 'intact', entries, end: bytes.length });
  });
  return { bytes, frames };
}

/** Puts a header of format 1 with right checksums before any content, as the documentation describes it. */
function sealed(content, offset = 0, length = 16 + content.length) {
  const header = Buffer.from('RSF\x01'.padEnd(16), 'latin1');
  header.writeUInt32BE(length, 4);
  header.writeUInt32BE(crc32(content), 8);
  header.writeUInt32BE(crc32(header.subarray(0, 12), (SEGMENT * 0x9e3779b1 + offset) % 2 ** 32), 12);
  return Buffer.concat([header, content]);
}

const contentOf = (entries) => encodeFrame(entries, { segment: SEGMENT, offset: 0 }).subarray(20);
const wrongContent = fc.oneof(
  fc.tuple(commit, edits).map(([entries, list]) => edited(contentOf(entries), list)),
  fc.array(fc.record({ type: fc.nat(5), key: anyBytes(4), body: anyBytes(30) }), { maxLength: 2 }).map(contentOf),
  anyBytes(30),
);

/** Whatever the bytes are, the reader gets to their end, and never asks for more than the file has. */
async function read(bytes) {
  const disk = {
    async read(_, offset, length) {
      expect(offset + length).toBeLessThanOrEqual(bytes.length);
      return bytes.subarray(offset, offset + length);
    },
  };
  const frames = [];
  for await (const frame of new SegmentReader(disk, '', bytes.length).frames({ segment: SEGMENT, offset: 0 })) {
    expect(frame.end).toBeGreaterThan(frames.at(-1)?.end ?? 0);
    for (const { body, offset } of frame.entries) expect(body.compare(bytes, offset, offset + body.length)).toBe(0);
    frames.push(summary(frame));
  }
  expect(frames.at(-1)?.end ?? 0).toBe(bytes.length);
  return frames;
}

test('a segment gives back its frames, and one that is cut anywhere gives the whole ones and a torn one', async () => {
  const property = fc.asyncProperty(commits, fc.noBias(fc.nat()), async (list, place) => {
    const { bytes, frames } = segmentOf(list);
    expect(await read(bytes)).toEqual(frames);
    const size = place % bytes.length;
    const whole = frames.filter(({ end }) => end <= size);
    const torn = size > (whole.at(-1)?.end ?? 0) ? [{ state: 'torn', entries: [], end: size }] : [];
    expect(await read(bytes.subarray(0, size))).toEqual([...whole, ...torn]);
  });
  await fc.assert(property, fuzz(100));
});

test("frames are the same wherever the end of the reader's window of 1 MiB splits them", async () => {
  const property = fc.asyncProperty(commits, fc.integer({ min: -300, max: 30 }), async (list, beyond) => {
    const filler = [{ type: META_ROW, key: NOTE, body: Buffer.alloc(2 ** 20 + beyond - 28 - NOTE.length, 1) }];
    const { bytes, frames } = segmentOf([filler, ...list]);
    expect((await read(bytes)).slice(1)).toEqual(frames.slice(1));
  });
  await fc.assert(property, fuzz(10));
});

test('an edited segment gives exactly its untouched frames as intact, and no entry that was not written', async () => {
  const property = fc.asyncProperty(commits, edits, async (list, changes) => {
    const { bytes, frames } = segmentOf(list);
    const input = edited(bytes, changes);
    const untouched = frames.filter(({ end }, i) => {
      const start = frames[i - 1]?.end ?? 0;
      return input.subarray(start, end).equals(bytes.subarray(start, end));
    });
    const found = await read(input);
    expect(found.filter(({ state }) => state === 'intact')).toEqual(untouched);
    for (const one of found.flatMap(({ entries }) => entries)) expect(list.flat().map(bare)).toContain(one);
  });
  await fc.assert(property, fuzz());
});

/** Values that are mostly zeros, in a last frame that begins anywhere in a sector. */
const sparseSegment = fc
  .tuple(fc.nat(511), fc.integer({ min: 0, max: 2000 }), fc.array(fc.noBias(fc.nat()), { maxLength: 4 }))
  .map(([padding, zeros, ones]) => {
    const body = Buffer.alloc(zeros);
    for (const one of ones) body[one % zeros] = 1;
    const first = [{ type: META_ROW, key: NOTE, body: Buffer.alloc(padding, 1) }];
    return segmentOf([first, [{ type: META_ROW, key: NOTE, body }]]);
  });

test('a flipped bit in the last frame is damage, whatever zeros its values hold', async () => {
  const property = fc.asyncProperty(sparseSegment, fc.noBias(fc.nat()), async ({ bytes, frames }, place) => {
    const start = frames[0].end;
    const header = Array.from({ length: 20 }, (_, at) => start + at);
    const ones = [...bytes.keys()].filter((at) => at >= start && bytes[at] === 1);
    for (const at of [...header, ...ones, start + (place % (bytes.length - start))]) {
      const flipped = Buffer.from(bytes);
      flipped[at] ^= 1;
      expect((await read(flipped)).map(({ state }) => state)).toEqual(['intact', 'damaged']);
    }
  });
  await fc.assert(property, fuzz(60));
});

test('a last frame that lacks any one sector is torn, also if its values hold sectors of zeros', async () => {
  const property = fc.asyncProperty(fc.nat(511), async (padding) => {
    const body = Buffer.concat([Buffer.alloc(600, 0xff), Buffer.alloc(1500), Buffer.alloc(600, 0xff)]);
    const { bytes, frames } = segmentOf(
      [Buffer.alloc(padding, 1), body].map((one) => [{ type: META_ROW, key: NOTE, body: one }]),
    );
    for (let at = frames[0].end; at < bytes.length; at += 512 - (at % 512)) {
      const torn = Buffer.from(bytes).fill(0, at, Math.min(bytes.length, at + 512 - (at % 512)));
      expect((await read(torn)).at(-1).state).toBe(torn.equals(bytes) ? 'intact' : 'torn');
    }
  });
  await fc.assert(property, fuzz(60));
});

test('a frame of format 1 is read, and its zeros never pass for a torn write', async () => {
  const entries = [{ type: META_ROW, key: NOTE, body: Buffer.alloc(2000) }];
  const bytes = sealed(contentOf(entries));
  expect(await read(bytes)).toEqual([summary({ state: 'intact', entries, end: bytes.length })]);
  bytes[1000] ^= 1;
  expect((await read(bytes))[0].state).toBe('damaged');
});

test('arbitrary bytes hold no entry, even behind a right header that claims up to 4 GB', async () => {
  const lengths = fc.oneof(fc.nat(16), fc.integer({ min: 1000, max: 2 ** 32 - 1 }));
  const property = fc.asyncProperty(anyBytes(), fc.option(lengths), async (junk, length) => {
    for (const { state, entries } of await read(length === null ? junk : sealed(junk, 0, length))) {
      expect([state === 'intact', entries]).toEqual([false, []]);
    }
  });
  await fc.assert(property, fuzz());
});

test('a frame with right checksums is exactly what its entries encode to, or is damage', async () => {
  const property = fc.asyncProperty(wrongContent, async (content) => {
    fc.pre(content.length > 0);
    const [{ state, entries }] = await read(sealed(content));
    if (state !== 'intact') return void expect(state).toBe('damaged');
    const parsed = entries.map((text) => text.split(' '));
    for (const [type] of parsed) expect([RECORD, ERASURE, META_ROW, CORRECTION]).toContain(Number(type));
    const hex = (text) => Buffer.from(text, 'hex');
    expect(contentOf(parsed.map(([type, key, body]) => ({ type, key: hex(key), body: hex(body) })))).toEqual(content);
  });
  await fc.assert(property, fuzz());
});

test('a start replays any frame with right checksums or reports damage, and keeps the other keys', async () => {
  const property = fc.asyncProperty(wrongContent, async (content) => {
    const world = new World(1);
    const machine = world.machine('10.0.0.1');
    const first = await world.run(openStore(machine.environment));
    const bystander = recordOf(19, 1);
    await world.run(first.records.keep(bystander));
    const { offset } = first.folder.groupCommit.store.syncedEnd;
    machine.crash();
    const log = await world.run(machine.environment.disk.openLog('/node/current/segments/0000000001.seg', offset));
    await world.run(log.append(sealed(content, offset)));
    machine.crash();

    const store = await world.run(openStore(machine.environment));
    if (store.folder.damage) return void expect(store.folder.damage).toMatch(/^its log has /);
    expect((await world.run(allRecords(store))).map(({ record }) => record)).toContainEqual(bystander.record);
  });
  const shortCorrection = contentOf([{ type: CORRECTION, key: Buffer.of(0, 1), body: Buffer.of(0, 1) }]);
  await fc.assert(property, { ...fuzz(25), examples: [[shortCorrection]] });
});
