// The S3 port, beside the HTTP port of the same nodes and beside Garage. All requests are authenticated.
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { crc32 } from 'node:zlib';
import { forEachConcurrent } from '../../../dist/runtime/for-each-concurrent.js';
import { TESTCLIENT } from '../commands.mjs';
import { atLeast, figure, memoryAtMost, noted, spread } from '../findings.mjs';
import { describeRun, paceOf, ratios, RUN_COLUMNS, takeTurns } from '../rounds.mjs';
import { startGarage } from '../systems/garage.mjs';
import { pidsOf, startCluster } from '../systems/ringstore.mjs';
import { bodyOf, multipartUpload, PART_BYTES, sender, signer } from '../systems/s3-client.mjs';
import { untilQuiet, watchMemory } from '../usage.mjs';

/** @import { Bench, Load, Pids, Result, Verb } from '../types.js' */
/** @import { Send } from '../systems/s3-client.mjs' */

/** @typedef {{ name: string, pids: Pids, send: Send, root: string }} Server */

const SIZES = [
  { name: '4 kB', bytes: 4000, inFlight: 128, againstGarage: 2 },
  { name: '64 kB', bytes: 64_000, inFlight: 64, againstGarage: 2 },
  { name: '1 MB', bytes: 1_000_000, inFlight: 32, againstGarage: 1.2 },
];
/** Garage keeps what is overwritten for ten minutes, so longer rounds could fill the disk. */
const LONGEST_ROUND_MS = 3000;
const STAMP_SPACING = 64_000;
const RANDOM = randomBytes(PART_BYTES);

/**
 * Random bytes with `stamp` all through them, since Garage stores equal blocks once.
 * @type {(size: number, stamp: number) => Buffer}
 */
function content(size, stamp) {
  const bytes = Buffer.from(RANDOM.subarray(0, size));
  for (let at = 0; at + 8 <= size; at += STAMP_SPACING) bytes.writeDoubleBE(stamp, at);
  return bytes;
}

/** @type {(bench: Bench, size?: number) => Promise<Record<'s3' | 'http', Server>>} */
async function startPorts(bench, size = 3) {
  const { scope } = bench;
  const { nodes, httpPorts, s3Ports } = await startCluster(scope, bench, { size, s3: true });
  /** @type {(password: string, ...args: string[]) => Promise<string>} */
  const user = async (password, ...args) => {
    const command = [TESTCLIENT, nodes[0].accessPoint, 'user', ...args];
    return (await scope.run(process.execPath, command, { env: password ? { RINGSTORE_PASSWORD: password } : {} }))
      .stdout;
  };
  const password = await user('', 'add', 'bench', '--role', 'admin');
  const [accessKeyId, secret] = (await user(password, 's3-key', 'bench')).split(' ');
  const basic = { authorization: `Basic ${btoa(`bench:${password}`)}` };
  const [pids, send] = [pidsOf(nodes), sender(scope, s3Ports, signer({ accessKeyId, secret }))];
  await bodyOf(send('PUT', '/bench'));
  return {
    s3: { name: 'S3 port', pids, send, root: '/bench' },
    http: { name: 'HTTP port', pids, send: sender(scope, httpPorts, () => basic), root: '/v1/keys' },
  };
}

/**
 * Each lane puts or gets its own key, and checks what it gets.
 * @type {(server: Server, verb: Verb, size: (typeof SIZES)[number], end: Promise<unknown>) => Promise<Load>}
 */
async function load({ send, root }, verb, { bytes, inFlight }, end) {
  /** @type {Load['latencies']} */
  const latencies = { put: [], get: [] };
  let running = true;
  void end.then(() => (running = false));
  const began = performance.now();
  await forEachConcurrent(Array(inFlight).keys(), inFlight, async (lane) => {
    do {
      const [path, sent] = [`${root}/${bytes}-${lane}`, performance.now()];
      const answer = await bodyOf(
        verb === 'put' ? send('PUT', path, content(bytes, Math.random())) : send('GET', path),
      );
      latencies[verb].push(performance.now() - sent);
      if (verb === 'get' && !answer.equals(content(bytes, answer.readDoubleBE()))) {
        throw new Error(`wrong data: ${path} is not what was stored`);
      }
    } while (running);
  });
  return { operations: latencies[verb].length, ms: performance.now() - began, latencies, failures: [] };
}

/** @type {(bench: Bench, ours: Server, theirs: Server, target: (size: (typeof SIZES)[number]) => number) => Promise<Result>} */
async function compare({ quick }, ours, theirs, target) {
  const pace = { ...paceOf(quick), roundMs: Math.min(paceOf(quick).roundMs, LONGEST_ROUND_MS) };
  /** @type {Result['findings']} */
  const findings = [];
  const table = [RUN_COLUMNS];
  for (const size of SIZES) {
    for (const verb of /** @type {const} */ (['put', 'get'])) {
      const entrants = [ours, theirs].map((system) => ({
        system,
        way: `${size.inFlight} in flight`,
        load: (/** @type {Promise<unknown>} */ end) => load(system, verb, size, end),
      }));
      // This round warms them up.
      await takeTurns(entrants, { ...pace, rounds: 1 });
      const runs = await takeTurns(entrants, pace);
      const what = `${verb}s of ${size.name}`;
      findings.push(
        atLeast(`${what} against ${theirs.name}`, ratios(runs[0], runs[1], 'perSecond'), target(size), '×'),
      );
      table.push(...runs.map((run) => describeRun(run, `${run.system.name}, ${what}`)));
    }
  }
  return { findings, table };
}

/**
 * Uploads an object in parts, checks it and deletes it. Gives the upload's megabytes a second.
 * @type {(bench: Bench, server: Server, bytes: number) => Promise<number>}
 */
async function uploadSpeed({ quick }, { send, root, pids }, bytes) {
  const [path, count, first, { quietMs }] = [`${root}/large`, Math.ceil(bytes / PART_BYTES), Date.now(), paceOf(quick)];
  /** @param {number} index */
  const partAt = (index) => content(PART_BYTES, first + index);
  const began = performance.now();
  await multipartUpload(send, path, count, partAt);
  const ms = performance.now() - began + (await untilQuiet(pids, quietMs));
  let [expected, actual] = [0, 0];
  for await (const piece of await send('GET', path)) actual = crc32(piece, actual);
  for (let index = 0; index < count; index++) expected = crc32(partAt(index), expected);
  if (actual !== expected) throw new Error(`wrong data: ${path} is not what was uploaded`);
  await bodyOf(send('DELETE', path));
  await untilQuiet(pids, quietMs);
  return (count * PART_BYTES) / 1000 / ms;
}

/** @type {(bench: Bench) => Promise<Result>} */
async function multipart(bench) {
  if (!bench.hasPeer('Garage')) return { findings: [] };
  const servers = [(await startPorts(bench)).s3, await startGarage(bench.scope)];
  /** @type {number[][]} */
  const speeds = [[], []];
  for (let round = 0; round < paceOf(bench.quick).rounds; round++) {
    for (const [at, server] of servers.entries())
      speeds[at].push(await uploadSpeed(bench, server, bench.quick ? 1e7 : 1e9));
  }
  const against = speeds[0].map((speed, round) => speed / speeds[1][round]);
  return {
    findings: [
      atLeast('speed against Garage', against, 0.6, '×'),
      ...servers.map(({ name }, at) => noted(name, spread(speeds[at], ' MB/s'))),
    ],
  };
}

/** @type {(bench: Bench) => Promise<Result>} */
async function largeObject(bench) {
  const bytes = bench.quick ? 1e7 : 1e10;
  // Until the completion ends, each node has the parts and the object.
  const { bavail, bsize } = fs.statfsSync(bench.scope.dir);
  const size = Math.min(Math.floor((bavail * bsize) / (2.2 * bytes)), 3);
  if (size === 0) return { findings: [noted('not run', `it needs ${figure((2.2 * bytes) / 1e9)} GB of free disk`)] };
  const { s3 } = await startPorts(bench, size);
  const peaks = watchMemory(s3.pids);
  const speed = await uploadSpeed(bench, s3, bytes);
  const identical = noted('identical', `in at ${figure(speed)} MB/s, with the disk's room for ${size} of 3 nodes`);
  return { findings: [memoryAtMost('peak memory of a node', peaks(), 300), identical] };
}

/** @type {import('../types.js').Row[]} */
export const s3Rows = [
  {
    name: 's3',
    title: 'The S3 port against the HTTP port',
    run: (bench) => startPorts(bench).then(({ s3, http }) => compare(bench, s3, http, () => 0.7)),
  },
  {
    name: 's3-garage',
    title: 'The S3 port against Garage',
    async run(bench) {
      if (!bench.hasPeer('Garage')) return { findings: [] };
      return compare(bench, (await startPorts(bench)).s3, await startGarage(bench.scope), (size) => size.againstGarage);
    },
  },
  { name: 's3-multipart', title: 'A multipart upload of 1 GB, against Garage', run: multipart },
  { name: 's3-large', title: 'An object of 10 GB in and out', run: largeObject },
];
