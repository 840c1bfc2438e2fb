import { createHash } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';
import { expect, test } from 'vitest';
import { sandbox } from '../support/sandbox.js';

const FIXTURE = path.join(import.meta.dirname, '../fixtures/format-1');
const PORTS = [19101, 19102];

const patterned = (size) => Buffer.from(Array.from({ length: size }, (_, i) => (i * 7 + (i >> 8)) % 251));

test('a cluster stored in format 1 opens whole, and goes on from there', async () => {
  const box = await sandbox();
  fs.cpSync(FIXTURE, box.dir, { recursive: true });
  const nodes = PORTS.map((port) => box.add({ host: '127.0.0.1', port }));
  await Promise.all(nodes.map((node) => node.start()));

  const reports = await box.settled(nodes);
  expect(reports.map(({ counter, keys, tombstones, damaged }) => [counter, keys, tombstones, damaged])).toEqual([
    [0, 5, 1, 0],
    [2, 5, 1, 0],
  ]);
  const store = await box.connect(nodes);
  const read = (key) => store.get(key, { consistency: 'all' });
  expect((await Promise.all(['greeting', 'clé à part', 'empty', 'lasting'].map(read))).map(String)).toEqual([
    'hello',
    'second version',
    '',
    'expires in a century',
  ]);
  expect(await read('deleted')).toBeUndefined();
  expect((await read('large')).equals(patterned(140_000))).toBe(true);

  await box.must(nodes[1], 'restore', 'fixture:/report.bin');
  const restored = box.file('restored/report.bin');
  const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex');
  expect(sha256(fs.readFileSync(restored))).toBe(sha256(patterned(70_000)));
  expect(fs.statSync(restored).mtime.toISOString()).toBe('2026-01-02T03:04:05.000Z');
  expect(JSON.parse(await box.must(nodes[1], 'state', '--json')).backup).toMatchObject({ capacity: 5e6, used: 70_000 });

  await store.put('greeting', 'hello again');
  expect(String(await read('greeting'))).toBe('hello again');
});
