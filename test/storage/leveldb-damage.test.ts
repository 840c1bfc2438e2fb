// What LevelDB would let pass without a word, on one store of real files.
import { hash } from 'node:crypto';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { decodeRecord, encodeRecord } from '../../src/protocol/record.js';
import { KEYSPACES } from '../../src/ring/keyspace.js';
import { systemClock } from '../../src/runtime/clock.js';
import { systemRandom } from '../../src/runtime/random.js';
import { DataFolder } from '../../src/storage/data-folder.js';
import { localDisk } from '../../src/storage/engine/local-disk.js';
import { keyInSection } from '../../src/storage/index/stored-key.js';

const keyOf = (section, n) => keyInSection(section, Buffer.from(hash('sha256', `${section} ${n}`, 'hex').slice(0, 20)));

function scratchStore() {
  const dir = fs.mkdtempSync(path.join(os.tmpdir(), 'ringstore-leveldb-'));
  const inside = (...names) => path.join(dir, 'current', ...names);
  let folder;
  onTestFinished(async () => {
    await folder.close();
    fs.rmSync(dir, { recursive: true });
  });
  return {
    inside,
    async reopen(meanwhile = () => {}) {
      await folder?.close();
      meanwhile();
      folder = new DataFolder({ path: dir, disk: localDisk, clock: systemClock, random: systemRandom });
      await folder.open();
      return folder;
    },
    put(key, content: unknown = Buffer.alloc(100, 1)) {
      const record = encodeRecord(key, { time: 1, writer: 1, expiry: 0 }, content);
      return folder.records.keep({ key, record, head: decodeRecord(key, record) });
    },
    spoil(ending, change) {
      const file = inside(
        'records',
        fs.readdirSync(inside('records')).find((name) => name.endsWith(ending)),
      );
      const bytes = fs.readFileSync(file);
      change(bytes);
      fs.writeFileSync(file, bytes);
    },
  };
}

test('a damaged log block from before the last checkpoint makes every section suspect', async () => {
  const store = scratchStore();
  const { groupCommit } = await store.reopen();
  for (let n = 0; n < 80; n++) await store.put(keyOf(n, n)).then(() => groupCommit.store.checkpoint());
  const { records } = await store.reopen(() => store.spoil('.log', (bytes) => (bytes[40_000] ^= 1)));
  expect(records.quarantine.all().length).toBe(KEYSPACES.length * 4096);
});

test.each(['records/CURRENT', 'records'])(
  'without %s the store is damaged, and nothing of it is deleted',
  async (lost) => {
    const store = scratchStore();
    await store.reopen();
    const id = 'a'.repeat(32);
    await store.put(keyOf(1, 1), { id, size: 1 });
    fs.writeFileSync(store.inside('values', id), 'x');
    await store.reopen();
    const tables = () => fs.readdirSync(store.inside('records')).filter((name) => name.endsWith('.ldb'));

    const folder = await store.reopen(() => fs.rmSync(store.inside(lost), { recursive: true }));
    expect(folder.damage).toMatch(/CURRENT file is missing|values and no index of them/);
    expect([fs.readdirSync(store.inside('values')), tables().length]).toEqual([[id], lost === 'records' ? 0 : 1]);
  },
);

test('a table that a flipped key has put out of order condemns the store, also for the next start', async () => {
  const store = scratchStore();
  await store.reopen();
  const keys = Array.from({ length: 4000 }, (_, n) => keyOf(n % 40, n));
  await Promise.all(keys.map((key) => store.put(key)));
  await store.reopen();
  const ofSection = keys.filter((key) => key[1] === 5).sort(Buffer.compare);
  const flipSection = (bytes) => {
    const spelledOut = ofSection.slice(10).map((key) => bytes.indexOf(key));
    bytes[spelledOut.find((at) => at > 0)] ^= 0x40;
  };

  const { records } = await store.reopen(() => store.spoil('.ldb', flipSection));
  await expect(records.scans.requireInOrder(ofSection, keyInSection(5), keyInSection(6))).rejects.toThrow(
    'out of order',
  );
  expect((await store.reopen()).damage).toBe('one of its tables is out of order');
});

test('a scan that stops early still learns of a block that LevelDB stepped over', async () => {
  const store = scratchStore();
  await store.reopen();
  await Promise.all(Array.from({ length: 4000 }, (_, n) => store.put(keyOf(1, n))));
  await store.reopen();
  const folder = await store.reopen(() => store.spoil('.ldb', (bytes) => bytes.fill(0xff, 8000, 13_000)));

  const scan = folder.records.scans.section(1);
  // The first page is short, and the second has the hole.
  await scan.next();
  await scan.next();
  await expect(scan.return(undefined)).rejects.toThrow(/Corruption/);
  expect(folder.damage).toMatch(/Corruption/);
});
