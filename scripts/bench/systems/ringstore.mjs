import fs from 'node:fs';
import path from 'node:path';
import { LOCAL_GROUP } from '../../../dist/drill/local-cluster.js';
import { THIS_BUILD } from '../builds.mjs';
import { STORE } from '../commands.mjs';
import { Dataset } from '../dataset.mjs';
import { isUnanswered } from '../driver.mjs';
import { untilQuiet } from '../usage.mjs';

/** @import { Bench, Build } from '../types.js' */
/** @import { Scope } from '../scope.mjs' */
/** @import { NodeProcess } from '../../../dist/drill/node-process.js' */

/** @typedef {Awaited<ReturnType<typeof startRingstore>>} Ringstore */

const HOST = '127.0.0.1';
const LOAD = { batch: 64, inFlight: 8 };
const LONGEST_REST_MS = 10_000;

/** @param {NodeProcess[]} nodes */
export const pidsOf = (nodes) => nodes.map(({ pid }) => pid);

/** @type {(bench: Bench, nodes: NodeProcess[]) => Promise<number>} */
export const untilRested = ({ quick }, nodes) => untilQuiet(pidsOf(nodes), quick ? 0 : LONGEST_REST_MS);

/**
 * A joined cluster of real nodes with default settings. `addNode` starts one more, which is still outside.
 * @param {Scope} scope
 * @param {Bench} bench
 */
export async function startCluster(
  scope,
  { nodeFlags },
  { size = 3, tls = false, resp = false, s3 = false, build = THIS_BUILD, options = /** @type {string[]} */ ([]) } = {},
) {
  const cluster = new build.LocalCluster(scope.folder('ringstore'), { host: LOCAL_GROUP, port: await scope.port() });
  scope.defer(
    // A profile is written only at a clean stop.
    () => cluster.close(nodeFlags.length > 0 ? 'stop' : 'kill'),
    () => void cluster.close('kill'),
  );
  cluster.died.listen(({ node, how }) => {
    const lastLines = fs.readFileSync(node.stderrFile, 'utf8').trim().split('\n').slice(-15).join('\n');
    scope.fail(new Error(`${node.accessPoint} ended with ${how}:\n${lastLines}`));
  });

  const folder = path.join(cluster.dir, 'certs');
  if (tls) await scope.run(process.execPath, [STORE, 'certs', folder, HOST]);
  const [tlsOptions, certs] = tls
    ? [['--certs', path.join(folder, HOST)], path.join(folder, 'client')]
    : [[], undefined];
  /** @type {number[][]} */
  const [respPorts, httpPorts, s3Ports] = [[], [], []];
  async function plan() {
    const respPort = resp && (await scope.port());
    if (respPort) respPorts.push(respPort);
    const ports = respPort ? ['--resp-port', String(respPort)] : [];
    if (s3) {
      const [httpPort, s3Port] = [await scope.port(), await scope.port()];
      httpPorts.push(httpPort);
      s3Ports.push(s3Port);
      ports.push('--http-port', String(httpPort), '--s3-port', String(s3Port));
    }
    const node = cluster.add({ host: HOST, port: await scope.port() }, [...options, ...tlsOptions, ...ports], certs);
    node.execArgv = nodeFlags;
    return node;
  }
  const nodes = await Promise.all(Array.from({ length: size }, plan));
  await cluster.form(nodes);

  async function addNode() {
    const node = await plan();
    await node.start();
    return node;
  }
  return { cluster, nodes, certs, respPorts, httpPorts, s3Ports, addNode };
}

/**
 * Three nodes holding `keys` keys, as a system for the driver. `grow` loads more, up to `capacity`.
 * @param {Scope} scope
 * @param {Bench} bench
 * @param {{ keys: number, capacity?: number, tls?: boolean, build?: Build, name?: string }} options
 */
export async function startRingstore(
  scope,
  bench,
  { keys, capacity = keys, tls, build = THIS_BUILD, name = build.name },
) {
  const started = await startCluster(scope, bench, { tls, build });
  const { nodes, certs } = started;
  const store = await build.connect(
    nodes.map(({ accessPoint }) => accessPoint),
    { certs },
  );
  scope.defer(() => store.close());

  const dataset = new Dataset(capacity);
  /** @type {(key: string, value: Buffer) => Promise<unknown>} */
  const put = (key, value) => store.put(key, value);
  /** @param {string} key */
  const get = (key) => store.get(key);
  /** @param {number} size */
  async function grow(size) {
    /** @type {string[]} */
    const unanswered = [];
    /** @param {[string, Buffer]} entry */
    const load = ([key, value]) =>
      put(key, value).catch((error) => {
        if (!isUnanswered(error)) throw error;
        unanswered.push(error.message);
        return started.cluster.until(`${key} is loaded`, () => put(key, value).then(() => true));
      });
    await dataset.grow(size, (entries) => Promise.all(entries.map(load)), LOAD);
    if (unanswered.length > 0) console.log(`  Loading had to repeat ${unanswered.length} puts: ${unanswered[0]}`);
    await untilRested(bench, nodes);
  }
  await grow(keys);
  return {
    ...started,
    name,
    store,
    dataset,
    grow,
    client: { dataset, put, get },
    ways: { put: { 'the library': put }, get: { 'the library': get } },
    get pids() {
      return pidsOf(nodes);
    },
  };
}

/** @param {Bench} bench */
export const usualKeys = ({ quick }) => (quick ? 500 : 100_000);

/**
 * The cluster that the rows of one suite share.
 * @param {Bench} bench
 */
export function sharedRingstore(bench, build = THIS_BUILD) {
  return bench.shared(build.name, (scope) => startRingstore(scope, bench, { keys: usualKeys(bench), build }));
}
