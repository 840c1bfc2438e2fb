import { Etcd3 } from 'etcd3';
import { until } from '../../../dist/drill/until.js';
import { Dataset } from '../dataset.mjs';

/** @import { System } from '../types.js' */
/** @import { Scope } from '../scope.mjs' */

const MEMBERS = 3;
/** etcd keeps every revision, and stops taking writes at its quota: by default 2 GiB. */
const QUOTA_BYTES = 8 * 1024 ** 3;
/** Within etcd's limit of 128 operations in a transaction. */
const LOAD = { batch: 100, inFlight: 8 };

/**
 * Three members with default settings, holding `keys` keys, with room in the dataset for `capacity`.
 * @param {Scope} scope
 * @param {number} keys
 * @returns {Promise<System & { leader: Etcd3, urls: string[] }>}
 */
export async function startEtcd(scope, keys, capacity = keys) {
  /** @type {{ name: string, clientUrl: string, peerUrl: string }[]} */
  const members = [];
  for (let i = 0; i < MEMBERS; i++) {
    const url = async () => `http://127.0.0.1:${await scope.port()}`;
    members.push({ name: `member-${i}`, clientUrl: await url(), peerUrl: await url() });
  }
  const servers = members.map(({ name, clientUrl, peerUrl }) => {
    const flags = {
      name,
      'data-dir': scope.folder('etcd'),
      'listen-client-urls': clientUrl,
      'advertise-client-urls': clientUrl,
      'listen-peer-urls': peerUrl,
      'initial-advertise-peer-urls': peerUrl,
      'initial-cluster': members.map((member) => `${member.name}=${member.peerUrl}`).join(','),
      'quota-backend-bytes': QUOTA_BYTES,
      logger: 'zap',
      'log-level': 'error',
    };
    return scope.serve(
      'etcd',
      Object.entries(flags).map(([flag, value]) => `--${flag}=${value}`),
    );
  });

  // gRPC backs off for a long time after a refused connection, so the members are first asked over HTTP.
  /** @param {{ clientUrl: string }} member */
  const healthy = async ({ clientUrl }) => (await fetch(`${clientUrl}/health`)).ok;
  await until('etcd is healthy', async () => (await Promise.all(members.map(healthy))).every(Boolean));
  const clients = members.map(({ clientUrl }) => connect(scope, clientUrl));
  const leader = await until('etcd has a leader', async () => {
    const statuses = await Promise.all(clients.map((client) => client.maintenance.status()));
    return clients[statuses.findIndex(({ header, leader }) => header.member_id === leader)];
  });

  const dataset = new Dataset(capacity);
  /** @param {[string, Buffer]} entry */
  const request = ([key, value]) => ({ request_put: { key: Buffer.from(key), value } });
  await dataset.grow(keys, (entries) => leader.kv.txn({ success: entries.map(request) }), LOAD);

  let turn = 0;
  const clientsBy = { 'the leader': () => leader, 'all members in turn': () => clients[turn++ % MEMBERS] };
  /** @type {System['ways']} */
  const ways = { put: {}, get: {} };
  for (const [name, client] of Object.entries(clientsBy)) {
    ways.put[name] = (key, value) => client().kv.put({ key: Buffer.from(key), value });
    ways.get[name] = async (key) => (await client().kv.range({ key: Buffer.from(key) })).kvs[0]?.value;
  }
  const urls = members.map(({ clientUrl }) => clientUrl);
  return { name: 'etcd', pids: servers.map(({ pid }) => pid), dataset, ways, leader, urls };
}

/**
 * @param {Scope} scope
 * @param {string} url
 */
function connect(scope, url) {
  // The client's retries and circuit breaker would only cost etcd time here, and a proxy must not come between.
  const direct = /** @type {any} */ ({ execute: (/** @type {() => unknown} */ call) => call() });
  const faultHandling = { global: direct, host: () => direct };
  const client = new Etcd3({ hosts: url, faultHandling, grpcOptions: { 'grpc.enable_http_proxy': 0 } });
  scope.defer(() => client.close());
  return client;
}
