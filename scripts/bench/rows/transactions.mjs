// Transactions over several keys: transfers, reads from one instant, and a Redis pipeline that keeps its order.
import { keyOf } from '../dataset.mjs';
import { paceOf } from '../rounds.mjs';
import { repeat } from '../repeat.mjs';
import { connect } from '../systems/redis.mjs';
import { pidsOf, sharedRingstore, startCluster, usualKeys } from '../systems/ringstore.mjs';
import { compare, entrant, sharedEtcd } from './atomic.mjs';

/** @import { Etcd3 } from 'etcd3' */
/** @import { Bench, Result } from '../types.js' */
/** @import { Operation } from '../repeat.mjs' */
/** @import { Entrant } from '../rounds.mjs' */
/** @import { Ringstore } from '../systems/ringstore.mjs' */

/**
 * An absent account has a balance of 0.
 * @typedef {object} Bank
 * @property {(from: string, to: string) => Promise<unknown>} transfer
 * @property {(account: string) => Promise<Buffer | undefined>} read
 */

const KEYS_A_READ = 10;
const SETS_A_PIPELINE = 1000;

/** @param {number} end */
const below = (end) => Math.floor(Math.random() * end);
/** @type {(balance: Buffer | undefined, amount: number) => Buffer} */
const plus = (balance, amount) => Buffer.from(String(Number(balance?.toString() ?? 0) + amount));

/** @type {(store: Ringstore['store']) => Bank} */
const ringstoreBank = (store) => ({
  read: (account) => store.get(account),
  transfer: (from, to) =>
    store.transaction(async (tx) => {
      const [payer, payee] = await Promise.all([tx.get(from), tx.get(to)]);
      tx.put(from, plus(payer, -1));
      tx.put(to, plus(payee, 1));
    }),
});

/** @type {(client: Etcd3) => Bank} */
const etcdBank = ({ kv }) => ({
  read: async (account) => (await kv.range({ key: Buffer.from(account) })).kvs[0]?.value,
  async transfer(from, to) {
    const keys = [Buffer.from(from), Buffer.from(to)];
    for (;;) {
      const { responses } = await kv.txn({ success: keys.map((key) => ({ request_range: { key } })) });
      const entries = responses.map(({ response_range }) => response_range.kvs.at(0));
      const { succeeded } = await kv.txn({
        compare: keys.map((key, at) => ({
          key,
          target: 'Mod',
          result: 'Equal',
          mod_revision: entries[at]?.mod_revision ?? '0',
        })),
        success: keys.map((key, at) => ({ request_put: { key, value: plus(entries[at]?.value, at === 0 ? -1 : 1) } })),
      });
      if (succeeded) return;
    }
  },
});

/**
 * @param {Bench} bench
 * @returns {Promise<Result>}
 */
async function transfers(bench) {
  const [ours, etcd] = await Promise.all([sharedRingstore(bench), bench.hasPeer('etcd') && sharedEtcd(bench)]);
  const accounts = Array.from({ length: bench.quick ? 500 : 10_000 }, (_, at) => `account-${keyOf(at)}`);
  const sides = [
    { system: ours, way: 'the library', bank: ringstoreBank(ours.store) },
    ...(etcd ? [{ system: etcd, way: 'a read and a transaction', bank: etcdBank(etcd.leader) }] : []),
  ];
  const entrants = sides.map(({ system, way, bank }) =>
    entrant(system, way, () => {
      const from = below(accounts.length);
      return bank.transfer(accounts[from], accounts[(from + 1 + below(accounts.length - 1)) % accounts.length]);
    }),
  );
  const result = await compare(entrants, paceOf(bench.quick), { etcd: 0.6 });
  for (const { system, bank } of sides) {
    let total = 0;
    for (let at = 0; at < accounts.length; at += 100)
      for (const balance of await Promise.all(accounts.slice(at, at + 100).map(bank.read)))
        total += Number(plus(balance, 0));
    if (total !== 0) throw new Error(`wrong data: the accounts of ${system.name} add up to ${total}, and not 0`);
  }
  return result;
}

/**
 * An entrant whose every operation counts for `keys` keys.
 * @type {(system: Entrant['system'], way: string, keys: number, operation: Operation, inFlight?: number) => Entrant}
 */
const byKeys = (system, way, keys, operation, inFlight) => ({
  system,
  way,
  async load(end) {
    const load = await repeat(operation, end, inFlight);
    return { ...load, operations: load.operations * keys };
  },
});

/**
 * @param {Bench} bench
 * @returns {Promise<Result>}
 */
async function getMany(bench) {
  const ours = await sharedRingstore(bench);
  const anyKey = () => keyOf(below(usualKeys(bench)));
  /** @param {(Buffer | undefined)[]} values */
  function check(values) {
    if (!values.every(Boolean)) throw new Error('wrong data: a key that was loaded is absent');
  }
  const many = async () => check(await ours.store.getMany(Array.from({ length: KEYS_A_READ }, anyKey)));
  const single = async () => check([await ours.store.get(anyKey())]);
  const entrants = [
    byKeys(ours, 'getMany, in keys', KEYS_A_READ, many),
    entrant({ name: 'single gets', pids: ours.pids }, 'the library', single),
  ];
  return compare(entrants, paceOf(bench.quick), { 'single gets': 0.4 });
}

/**
 * @param {Bench} bench
 * @returns {Promise<Result>}
 */
async function pipeline(bench) {
  const { scope } = bench;
  /** @type {(name: string, options: string[]) => Promise<Entrant>} */
  async function entrantOf(name, options) {
    const { nodes, respPorts } = await startCluster(scope, bench, { resp: true, options });
    const redis = await connect(scope, respPorts[0]);
    let round = 0;
    async function send() {
      const value = String(++round).padStart(100);
      const first = (round % 10) * SETS_A_PIPELINE;
      const sets = Array.from({ length: SETS_A_PIPELINE }, (_, at) => ['set', keyOf(first + at), value]);
      const replies = (await redis.pipeline([...sets, ['get', keyOf(first)]]).exec()) ?? [];
      for (const [error] of replies) if (error) throw error;
      if (replies.at(-1)?.[1] !== value) throw new Error(`wrong data: ${keyOf(first)} differs`);
    }
    return byKeys({ name, pids: pidsOf(nodes) }, 'one connection, in SETs', SETS_A_PIPELINE, send, 1);
  }
  const entrants = await Promise.all([
    entrantOf('ringstore', []),
    entrantOf('unordered', ['--resp-split-transactions']),
  ]);
  return compare(entrants, paceOf(bench.quick), { unordered: 0.25 });
}

export const transactionRows = [
  { name: 'transfer', title: 'Transfers between two of 10,000 accounts, 64 in flight', run: transfers },
  { name: 'get-many', title: 'getMany of 10 keys, 64 in flight', run: getMany },
  { name: 'pipeline', title: 'An ordered Redis pipeline of 1,000 SETs', run: pipeline },
];
