// Export and import through the library, against ports that fail on demand.
import { randomBytes } from 'node:crypto';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { ExportEncoder } from '../../src/protocol/export-format.js';
import { StoreError } from '../../src/runtime/errors.js';
import { sha256 } from '../support/data.js';
import { memoryCluster } from './memory-cluster.js';

const MB = 1_000_000;
const streamOf = (bytes) => Readable.from([bytes]);
const contentsOf = ({ records }) => Object.fromEntries([...records].map(([key, { bytes }]) => [key, sha256(bytes)]));
const numbered = (count) => Object.fromEntries(Array.from({ length: count }, (_, i) => [`k${1000 + i}`, `value ${i}`]));

async function clusterWith(values = {}, size = 1) {
  const cluster = await memoryCluster(size);
  for (const [key, value] of Object.entries(values))
    cluster.records.set(key, { bytes: Buffer.from(value), version: '01' });
  const before = (hook) => cluster.nodes.forEach((node) => (node.before = hook));
  return { ...cluster, before, store: await cluster.connect() };
}

function exportOf(values, expiries = {}) {
  const encoder = new ExportEncoder();
  for (const [key, value] of Object.entries(values)) {
    const bytes = Buffer.from(value);
    encoder.key({ key: Buffer.from(key), type: 'string', expiresAt: expiries[key], size: bytes.length }, bytes);
  }
  encoder.end();
  return encoder.take();
}

test('values of every size go from one cluster straight into another', async () => {
  const sizes = [0, 1, 32_769, 131_072, 131_073, 1_048_576, 4_194_304, 4_194_305];
  const source = await clusterWith(
    { ...numbered(600), ...Object.fromEntries(sizes.map((size) => [size, randomBytes(size)])) },
    3,
  );
  const target = await clusterWith();
  const stream = source.store.export();
  const totals = await target.store.import(stream);
  expect(contentsOf(target)).toEqual(contentsOf(source));
  expect(totals).toEqual({ keys: 608, kept: 0, expired: 0, locks: 0, bytes: stream.totals.bytes });
  expect(stream.totals).toMatchObject({ keys: 608 });
});

test.for([
  ['replaced', 1 * MB],
  ['replaced', 6 * MB],
  ['deleted', 6 * MB],
])('a value that is %s half way through its %i bytes is withdrawn', async ([change, size]) => {
  const source = await clusterWith({ a: 'first', large: randomBytes(size), z: 'last' });
  source.before((operation, _, at) => {
    if (operation !== 'piece' || at < size / 2 || source.records.get('large').version !== '01') return;
    if (change === 'deleted') source.records.delete('large');
    else source.records.set('large', { bytes: randomBytes(200_000), version: '02' });
  });
  const target = await clusterWith();
  const totals = await target.store.import(streamOf(await buffer(source.store.export())));
  expect(source.records.get('large')?.version).not.toBe('01');
  expect(contentsOf(target)).toEqual(contentsOf(source));
  expect(totals.keys).toBe(source.records.size);
});

test('a key that is deleted after it was listed is left out', async () => {
  const source = await clusterWith({ a: '1', b: '2' });
  source.before((operation) => operation === 'get' && source.records.delete('a'));
  expect(await buffer(source.store.export())).toEqual(exportOf({ b: '2' }));
});

test('an export that cannot read a key names it, and gets no end mark', async () => {
  const source = await clusterWith({ a: randomBytes(MB), b: '2', c: '3' });
  source.before((operation, key) => {
    if (operation === 'get' && key === 'b') throw new StoreError('DAMAGED', 'Every copy is damaged.');
  });
  const pieces = [];
  await expect(source.store.export().forEach((piece) => void pieces.push(piece))).rejects.toMatchObject({
    code: 'DAMAGED',
    message: 'The export stopped at the key "b", after 1 others: Every copy is damaged.',
  });
  await expect((await clusterWith()).store.import(Readable.from(pieces))).rejects.toThrow('is cut short');
});

test('an export that nobody reads stops reading the cluster', async () => {
  const source = await clusterWith(
    Object.fromEntries(Object.keys(numbered(600)).map((key) => [key, Buffer.alloc(20_000)])),
  );
  const stream = source.store.export();
  await new Promise((resolve) => stream.once('readable', resolve));
  await source.store.close();
  expect(source.calls('get').length).toBeLessThanOrEqual(256);
  await expect(buffer(stream)).rejects.toThrow('has been closed');
});

test.for([
  ['cut', (bytes, at) => bytes.subarray(0, at), 'is cut short'],
  ['damaged', (bytes, at) => ((bytes[at] ^= 1), bytes), 'does not match its checksum'],
])('an export that is %s is imported up to that place, and the error says so', async ([, harm, fault]) => {
  for (const size of [100, 2 * MB, 6 * MB]) {
    const target = await clusterWith({ m: 'old' });
    const intact = exportOf({ ...numbered(300), m: Buffer.alloc(size, 'm'), z: 'last' });
    const importing = target.store.import(streamOf(harm(Buffer.from(intact), intact.lastIndexOf('mmmm'))));
    await expect(importing).rejects.toMatchObject({
      code: 'DAMAGED',
      message: expect.stringMatching(`${fault}.*\nIt is imported up to the key "k1299", which is number 300.`),
    });
    expect([target.records.size, String(target.records.get('m').bytes)]).toEqual([301, 'old']);
    expect(await target.store.import(streamOf(intact))).toMatchObject({ keys: 302 });
    expect(target.records.get('m').bytes.length).toBe(size);
  }
});

test('a put that fails for a moment is repeated, and one that is refused ends the import', async () => {
  const target = await clusterWith();
  const faults = { k1010: 'OUTCOME_UNKNOWN', k1020: 'UNAVAILABLE', k1030: 'NO_ROOM' };
  target.before((_, key) => {
    const code = faults[key];
    if (code !== 'NO_ROOM') delete faults[key];
    if (code) throw new StoreError(code, 'Not now.');
  });
  await expect(target.store.import(streamOf(exportOf(numbered(2000))))).rejects.toMatchObject({
    code: 'NO_ROOM',
    message:
      'The import stopped at the key "k1030": Not now.\n' +
      'It is imported up to the key "k1029", which is number 30. Running the import again is safe.',
  });
  expect([...target.records.keys()]).toEqual(expect.arrayContaining(Object.keys(numbered(30))));
  expect(target.records.size).toBeLessThan(300);
});

test('expired keys are left out, and with ifAbsent present ones are kept without being sent', async () => {
  const target = await clusterWith({ small: 'new', large: 'new', past: 'new' });
  const expiries = { past: Date.now() - 1, gone: 1, later: Date.now() + 3_600_000 };
  const values = { gone: randomBytes(5 * MB), large: randomBytes(5 * MB), later: 'x', past: 'x', small: 'x' };
  const totals = await target.store.import(streamOf(exportOf(values, expiries)), { ifAbsent: true });
  expect(totals).toMatchObject({ keys: 1, kept: 2, expired: 2 });
  expect(contentsOf(target)).toEqual({
    small: sha256('new'),
    large: sha256('new'),
    past: sha256('new'),
    later: sha256('x'),
  });
  expect(target.calls('put').map(({ key }) => key)).toEqual(['later', 'small']);
  expect(target.records.get('later').expiresAt).toBeGreaterThanOrEqual(expiries.later);
  expect(target.calls('put')[0].ttlMs).toBeLessThanOrEqual(3_600_000);
});

test('what is no stream of bytes is refused, and a stream that fails is reported', async () => {
  const { store } = await clusterWith();
  await expect(store.import('all.export')).rejects.toThrow('needs a stream');
  await expect(store.import(streamOf('ringstore export 1\n'))).rejects.toThrow('without an encoding');
  await expect(store.import(streamOf(exportOf({})), { ttlMs: 5 })).rejects.toThrow('does not take "ttlMs"');
  async function* failing() {
    yield exportOf({ a: '1' }).subarray(0, -9);
    throw new Error('unplugged');
  }
  await expect(store.import(failing())).rejects.toMatchObject({
    code: 'LOCAL_FILE',
    message: expect.stringMatching(/unplugged.*\n.*up to the key "a"/),
  });
});
