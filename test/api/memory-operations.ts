import PQueue from 'p-queue';
import { createHash } from 'node:crypto';
import { whole } from '../../src/api/operations/bodies.js';
import { DELETE_IF, INCREMENT, PUT_IF } from '../../src/replication/atomic/built-in-operations.js';
import { checkKeys, checkWrittenBytes } from '../../src/replication/transactions/transaction.js';
import { StoreError } from '../../src/runtime/errors.js';

const SMALL_BYTES = 32_768;
const PAGE = 3;
export const HEALTHY = {
  ...{ status: 'healthy', summary: 'can take 1 failure', findings: [], serving: true, failuresTolerated: 1 },
  ...{ unavailableShare: 0, unwritableShare: 0, clockSpreadMs: 0, certificateExpiresAt: null },
};
const NO_VERSION = '0'.repeat(16);

/** One node's operations over a Map. `before(operation, key)` runs ahead of each, to hold it up or make it fail. */
export function memoryOperations(node = '127.0.0.1:9001') {
  let versions = 0;
  const live = (name) => {
    const record = memory.records.get(name);
    return record && !(record.expiresAt <= Date.now()) ? record : undefined;
  };
  const store = (name, write, version) => {
    if (write === null) memory.records.delete(name);
    else if (write)
      memory.records.set(name, { type: write.type, bytes: write.content, version, expiresAt: write.expiresAt });
  };
  const evaluateNow = async (key, operation, args, body?) => {
    const name = key.toString('latin1');
    const old = live(name);
    const value = old && { type: old.type ?? 'string', content: old.bytes, expiresAt: old.expiresAt };
    const nextVersion = (++versions).toString(16).padStart(16, '0');
    const { result, write } = await operation.evaluate(args, {
      value,
      version: old?.version,
      nextVersion,
      now: Date.now(),
      body,
    });
    store(name, write, nextVersion);
    return result;
  };
  // An operation may be asynchronous, and no other may come between its read and its write.
  const turns = new PQueue({ concurrency: 1 });
  const evaluate = (key, operation, args, body?) => turns.add(() => evaluateNow(key, operation, args, body));
  const begin = async (operation, key, options) => {
    memory.calls.push({ operation, key: key.toString(), ...options });
    if (key.length > 1024) throw new StoreError('TOO_LARGE', 'The key is too long.');
    await memory.before(operation, key.toString());
  };

  function valueAt(key) {
    const record = live(key.toString('latin1'));
    if (!record) return undefined;
    const { bytes, version, expiresAt } = record;
    async function* stream(start = 0, end = bytes.length) {
      for (let at = start; at < end; at += SMALL_BYTES) {
        await memory.before('piece', key.toString(), at);
        if (memory.records.get(key.toString('latin1')) !== record)
          throw new StoreError('UNAVAILABLE', 'It was replaced.');
        yield bytes.subarray(at, Math.min(end, at + SMALL_BYTES));
      }
    }
    return {
      type: record.type ?? 'string',
      size: bytes.length,
      version,
      expiresAt,
      bytes: bytes.length <= SMALL_BYTES ? bytes : undefined,
      stream,
    };
  }

  const lastApply = new Map();
  const keys = {
    redirectFor: () => undefined,
    async put(key, body, options) {
      await begin('put', key, options);
      return (await evaluate(key, PUT_IF, options ?? {}, await whole(body))).version;
    },
    async putUnderHash(body, options) {
      const bytes = await whole(body);
      const key = createHash('sha256').update(bytes).digest('hex');
      return { key, version: await keys.put(Buffer.from(key), bytes, options) };
    },
    async get(key, options) {
      await begin('get', key, options);
      return valueAt(key);
    },
    async delete(key, options) {
      await begin('delete', key, options);
      return (await evaluate(key, DELETE_IF, options ?? {})).replaced;
    },
    // Each may be held up for its own time, but they take effect in the order of the calls.
    apply(key, operation, args, options) {
      const ready = Promise.all([begin('apply', key, options), lastApply.get(String(key))]);
      const result = ready.then(() => evaluate(key, operation, args, options?.body));
      lastApply.set(String(key), Promise.allSettled([result, lastApply.get(String(key))]));
      return result;
    },
    allowsTransactions: () => true,
    async transact(transaction, options) {
      checkKeys(transaction.keys);
      await Promise.all(transaction.keys.map(({ key }) => begin('transact', key, options)));
      return turns.add(async () => {
        const nextVersion = (++versions).toString(16).padStart(16, '0');
        const inputs = transaction.keys.map(({ key }) => {
          const old = live(key.toString('latin1'));
          const value = old && { type: old.type ?? 'string', content: old.bytes, expiresAt: old.expiresAt };
          return { value, version: old?.version ?? NO_VERSION, nextVersion, stored: valueAt(key) };
        });
        const { result, writes = [] } = await transaction.evaluate(inputs, Date.now());
        checkWrittenBytes(writes.reduce((sum, write) => sum + (write?.content.length ?? 0), 0));
        writes.forEach((write, at) => store(transaction.keys[at].key.toString('latin1'), write, nextVersion));
        return result;
      });
    },
    increment: (key, by, options) => keys.apply(key, INCREMENT, by, options),
    async scan({ prefix = Buffer.alloc(0), cursor } = {}) {
      await begin('scan', prefix);
      const after = cursor?.toString('latin1', 2) ?? '';
      const names = [...memory.records.keys()].filter(
        (name) => name > after && name.startsWith(prefix.toString('latin1')),
      );
      const page = names.filter(live).sort().slice(0, PAGE);
      const entries = page.map((name) => ({ key: Buffer.from(name, 'latin1') }));
      return { entries, cursor: page.length === PAGE ? Buffer.from(`\0\0${page.at(-1)}`, 'latin1') : undefined };
    },
    async list({ prefix = Buffer.alloc(0), after, limit = PAGE, consistency, details } = {}) {
      await begin('list', prefix, { consistency });
      const rest = [...memory.records.keys()]
        .filter(
          (name) =>
            live(name) && name > (after?.toString('latin1') ?? '') && name.startsWith(prefix.toString('latin1')),
        )
        .sort()
        .map((name) => Buffer.from(name, 'latin1'));
      const page = rest.slice(0, Math.min(limit, PAGE));
      const entries = details && page.map((key) => ({ key, size: live(key.toString('latin1')).bytes.length }));
      return { keys: page, entries, next: rest.length > page.length ? page.at(-1) : undefined };
    },
    listIfIndexed: async () => undefined,
    async locate(key) {
      const holds = live(key.toString('latin1')) ? 'value' : 'nothing';
      return { key: key.toString(), partition: 7, replicas: [{ node: memory.node, holds }] };
    },
  };

  const cluster = {
    join: async () => ({ changed: false, notice: null }),
    leave: async () => ({ changed: true, notice: null }),
    evict: async () => ({ changed: true, notice: null }),
    movement: () => ({ phase: 'member', finished: true, done: 0, total: 0, waitingFor: [], blocked: null }),
    ring: () => ({ members: [{ node: memory.node, tokens: 128, up: true }] }),
    obstacle: () => undefined,
    report: () => ({
      health: HEALTHY,
      ...{ node: memory.node, cluster: 'test', storeId: '0123456789abcdef', phase: 'member', counter: 0 },
      ...{ settled: true, problem: null, leaving: [], neighbours: null, waitingFor: [], work: [], events: [] },
      backups: null,
      ...{ uploadRecords: 0, internalRecords: 0 },
      ...{ keys: memory.records.size, tombstones: 0, strays: 0, damaged: 0, repairBacklog: 0, horizonAgeMs: null },
      members: [{ node: memory.node, counter: 0, up: true, tokens: 128, joining: false, zone: null, version: null }],
      ...{ warnings: [], level: { current: 3, supported: 3, waitingFor: [] } },
      access: { users: 0, revokedCertificates: 0, failedLogins: 0 },
      disk: { free: 1e9, total: 2e9, full: false },
      traffic: { sent: 0, received: 0 },
    }),
  };

  const memory = { node, keys, cluster, records: new Map(), calls: [], before: () => {} };
  return memory;
}
