import { expect, test } from 'vitest';
import { ColdReads } from '../../src/storage/engine/cold-reads.js';

/** A disk on which a read takes `readMs`. `run` makes reads one after another, and counts those left on the event loop. */
function diskOf() {
  let now = 0;
  const coldReads = new ColdReads(() => now);
  const disk = { readMs: 0, inThread: () => Promise.resolve() };
  const prefetch = () => coldReads.prefetch(() => void (now += disk.readMs), disk.inThread);
  async function run(reads) {
    let here = 0;
    for (let i = 0; i < reads; i++) await (prefetch() ?? here++);
    return here;
  }
  return { disk, prefetch, run };
}

test('reads go to a thread while they need the disk, and come back once they do not', async () => {
  const { disk, run } = diskOf();
  disk.readMs = 0.002;
  expect(await run(6400)).toBe(6400);
  disk.readMs = 5;
  await run(320);
  expect(await run(6400)).toBe(100);
  disk.readMs = 0.002;
  await run(1920);
  expect(await run(6400)).toBe(6400);
});

test('one pause of the process does not count as a slow disk', async () => {
  const { disk, run } = diskOf();
  disk.readMs = 1000;
  await run(64);
  disk.readMs = 0.002;
  expect(await run(640)).toBe(640);
});

test('a disk that hangs is given 64 reads, and one that fails gives its places back', async () => {
  const { disk, prefetch, run } = diskOf();
  disk.readMs = 5;
  await run(320);
  const failures = [];
  disk.inThread = () => new Promise((_, reject) => failures.push(reject));
  const waiting = Array.from({ length: 500 }, prefetch).filter(Boolean);
  expect(waiting).toHaveLength(64);
  for (const fail of failures.splice(0)) fail(new Error('i/o error'));
  await Promise.all(waiting);
  expect(Array.from({ length: 500 }, prefetch).filter(Boolean)).toHaveLength(64);
});
