import fc from 'fast-check';
import { expect, test } from 'vitest';
import { decodeManifest, decodeSummary, encodeRecord } from '../../src/backup/cluster/catalog/record-codec.js';
import { runCountOf } from '../../src/protocol/backup-chunks.js';
import { fuzz } from '../fuzz.js';
import { anyBytes, cuts, edited, edits, expectRefusal, piecesOf } from '../mutations.js';

const summaries = fc.record(
  {
    id: fc.constant('0123456789abcdef'.repeat(4)),
    name: fc.string({ unit: 'binary', minLength: 1 }),
    size: fc.nat(5_000_000),
    mode: fc.nat(0o7777),
    mtimeMs: fc.integer().map((n) => n / 8),
    degree: fc.integer({ min: 1, max: 9 }),
    home: fc.constant('127.0.0.1:9001'),
    kind: fc.constantFrom('stream', 'folder'),
    missed: fc.integer({ min: 1, max: 9 }),
  },
  { requiredKeys: ['id', 'name', 'size', 'mode', 'mtimeMs', 'degree', 'home'] },
);
const hashesOf = (backup) => Buffer.alloc(32 * runCountOf(backup), 'a line\n');
const streamed = (bytes, places) => ({
  async *stream() {
    yield* piecesOf(bytes, places);
  },
});

test('the manifest of a file, a pipe or a folder comes back as it went in, however it is split', async () => {
  const property = fc.asyncProperty(summaries, cuts, async (backup, places) => {
    const hashes = hashesOf(backup);
    const bytes = encodeRecord(backup, hashes);
    expect(bytes[0]).toBe(backup.kind ? 2 : 1);
    expect(await decodeManifest({ bytes })).toEqual({ backup, hashes });
    expect(await decodeManifest(streamed(bytes, places))).toEqual({ backup, hashes });
  });
  await fc.assert(property, fuzz(100));
});

test('any other bytes are refused, or describe a backup that could have been made', async () => {
  const wrongField = fc.tuple(
    fc.constantFrom('size', 'degree', 'kind', 'missed', 'name'),
    fc.oneof(fc.maxSafeInteger(), fc.jsonValue({ maxDepth: 1 })),
  );
  const inputs = fc.oneof(
    fc.tuple(summaries, edits).map(([backup, list]) => edited(encodeRecord(backup, hashesOf(backup)), list)),
    fc
      .tuple(summaries, wrongField)
      .map(([one, [name, value]]) => encodeRecord({ ...one, [name]: value }, hashesOf(one))),
    anyBytes(),
  );
  const refused = (error) => void expectRefusal(error, 'DAMAGED', 'NOT_ALLOWED');
  const property = fc.asyncProperty(inputs, async (bytes) => {
    const summary = await decodeSummary({ bytes }).catch(refused);
    // Those who read a summary make a list of its runs.
    if (summary) expect(runCountOf(summary)).toBeLessThanOrEqual(62_500);
    const manifest = await decodeManifest({ bytes }).catch(refused);
    if (manifest) expect([manifest.backup, manifest.hashes.length]).toEqual([summary, 32 * runCountOf(summary)]);
  });
  await fc.assert(property, fuzz(300));
});
