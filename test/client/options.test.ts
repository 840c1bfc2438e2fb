import { Readable } from 'node:stream';
import { expect, test } from 'vitest';
import { connect } from '../../src/index.js';
import { sharedSandbox } from '../support/sandbox.js';

const box = await sharedSandbox();
const [node] = await box.cluster(1);
const store = await box.connect([node]);
const { backups } = store;

const CALLS = {
  connect: (options) => connect(node.accessPoint, options),
  put: (options) => store.put('k', 'new', options),
  putStream: (options) => store.putStream('k', Readable.from(['new']), 3, options),
  get: (options) => store.get('k', options),
  getEntry: (options) => store.getEntry('k', options),
  getStream: (options) => store.getStream('k', options),
  delete: (options) => store.delete('k', options),
  increment: (options) => store.increment('k', 1, options),
  update: (options) => store.update('k', () => 'new', options),
  list: (options) => store.list('', options).next(),
  entries: (options) => store.entries('', options).next(),
  deletePrefix: (options) => store.deletePrefix('k', options),
  locate: (options) => store.locate('k', options),
  state: (options) => store.node().state(options),
  lock: (options) => store.lock('k', options),
  export: async (options) => store.export('', options),
  import: (options) => store.import(Readable.from([]), options),
  backup: (options) => backups.backup(import.meta.filename, 1, options),
  backupStream: (options) => backups.backupStream(Readable.from([]), 1, { name: 'n', ...options }),
  restore: (options) => backups.restore('n', box.file('out'), options),
  restoreStream: (options) => backups.restoreStream('n', options),
  contents: (options) => backups.contents('n', options).next(),
  reclaim: (options) => backups.reclaim(0, options),
  join: (options) => store.node().join(options),
  leave: (options) => store.node().leave(options),
  evict: (options) => store.node().evict('127.0.0.9:9', options),
};

test.each(Object.keys(CALLS))('%s refuses an option that it does not know, and changes nothing', async (method) => {
  await store.put('k', '1');
  await expect(CALLS[method]({ ifabsent: true })).rejects.toMatchObject({
    code: 'MALFORMED',
    message: expect.stringContaining(`${method} does not take "ifabsent". It takes `),
  });
  expect(String(await store.get('k'))).toBe('1');
});

test('an option of another method is refused too, unless it is undefined', async () => {
  await expect(store.delete('k', { ttlMs: 5 })).rejects.toThrow('delete does not take "ttlMs"');
  expect(await store.delete('absent', { ttlMs: undefined })).toBe(false);
});

// The signal of a change ends only its wait, and that of an export fails its stream.
const UNABORTABLE = ['connect', 'export', 'join', 'leave', 'evict'];

test.each(Object.keys(CALLS).filter((method) => !UNABORTABLE.includes(method)))(
  '%s rejects with the reason of a signal that has fired, and changes nothing',
  async (method) => {
    await store.put('k', '1');
    const reason = new Error('called off');
    await expect(CALLS[method]({ signal: AbortSignal.abort(reason) })).rejects.toBe(reason);
    expect(String(await store.get('k'))).toBe('1');
  },
);
