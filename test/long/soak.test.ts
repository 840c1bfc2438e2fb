import fs from 'node:fs';
import { afterEach, expect, onTestFinished, test, vi } from 'vitest';
import { Store } from '../../src/client/store.js';
import { runTrial } from '../../src/drill/run-drill.js';
import { HttpApi } from '../../src/drill/apis/http-api.js';
import { portOf } from '../../src/drill/apis/api.js';
import { HttpConnection } from '../../src/drill/apis/http-connection.js';
import { HashApi, RedisApi, ScriptApi } from '../../src/drill/apis/redis-apis.js';
import { S3Api } from '../../src/drill/apis/s3-api.js';
import { readGauges } from '../../src/drill/soak/gauges.js';
import { Soak } from '../../src/drill/soak/soak.js';
import { StoreError } from '../../src/runtime/errors.js';
import { stillRunning } from '../support/processes.js';
import { sandbox, until } from '../support/sandbox.js';

const pidsIn = (text) => /pids ([\d, ]+)/.exec(text)?.[1].split(', ').map(Number);

async function startSoak(...args) {
  const box = await sandbox();
  const run = box.spawnStore(['drill', 'soak', ...args], { env: { TMPDIR: box.dir }, detached: true });
  return { run, leftovers: () => fs.readdirSync(box.dir) };
}

afterEach(() => void vi.restoreAllMocks().unstubAllEnvs());

/** A soak of one round, with `wait` in place of a node's fault. */
async function oneRound(wait) {
  const options = { seed: 1, onEvent() {}, interrupted: new Promise(() => {}) };
  const report = await runTrial(options, new Soak(1, [wait]));
  if (report.evidence) onTestFinished(() => fs.rmSync(report.evidence, { recursive: true }));
  return report;
}

/** Has every node run `source` first, in which `dist(path)` imports one of its modules. */
function plantInNodes(source) {
  const all = `const dist = (path) => import('${new URL('../../dist/', import.meta.url)}' + path); ${source}`;
  vi.stubEnv('NODE_OPTIONS', `--import=data:text/javascript,${encodeURIComponent(all)}`);
}

const acknowledged = ({ history }, kind, prefix) =>
  history.operations.filter((one) => one.kind === kind && one.outcome === 'ok' && one.key.startsWith(prefix));

test('a short soak uses every port, judges no figure, and leaves neither process nor file', async () => {
  const { run, leftovers } = await startSoak('--for', '20s', '--seed', 3, '--json');
  const { code, out } = await run.done;
  const [{ result, problems, soak }] = JSON.parse(out).drills;
  expect({ result, problems }).toEqual({ result: 'passed', problems: [] });
  expect(Object.keys(soak.apis)).toEqual(['library', 'http', 'redis', 'lua', 'hashes', 's3']);
  for (const count of [...Object.values(soak.apis), soak.additions, soak.transfers, soak.views, soak.watchEvents])
    expect(count).toBeGreaterThan(0);
  const measured = soak.levels.filter(({ gauge }) => gauge !== 'descriptors' || process.platform === 'linux');
  expect(soak.levels).toHaveLength(16);
  for (const { verdict } of measured) expect(verdict).toBe('too short to judge');
  expect([code, stillRunning(pidsIn(out)), leftovers()]).toEqual([0, [], []]);
});

test('Ctrl-C during a fault ends a soak, and leaves neither process nor file', async () => {
  const { run, leftovers } = await startSoak('--for', '20s');
  await until('a fault has begun', () => /, and (start|thaw|joins)/.test(run.out));
  process.kill(-run.child.pid, 'SIGINT');
  expect([(await run.done).code, stillRunning(pidsIn(run.out)), leftovers()]).toEqual([130, [], []]);
});

test('stale reads and a wrong listing at a port fail the soak, and the evidence is kept', async () => {
  // Each port has one key for which it goes on giving the first value that it found.
  const staleKeys = new Map([HttpApi, RedisApi, ScriptApi].map((api, at) => [api, `contested/${at}`]));
  const cache = new Map();
  for (const { prototype } of [HttpApi, RedisApi]) {
    const { get } = prototype;
    vi.spyOn(prototype, 'get').mockImplementation(async function (key) {
      const value = await get.call(this, key);
      if (key !== staleKeys.get(this.constructor)) return value;
      if (!cache.get(key)) cache.set(key, value);
      return cache.get(key);
    });
  }
  for (const { prototype } of [HttpApi, RedisApi]) vi.spyOn(prototype, 'list').mockResolvedValue(['quiet/planted']);
  const keepWorking = (harness) =>
    harness.cluster.until('the planted faults have shown', () => {
      const reads = harness.history.operations.filter(({ kind, outcome }) => kind === 'get' && outcome === 'ok');
      const hasShown = (api, at) => {
        const ofKey = reads.filter(({ key }) => key === `contested/${at}`);
        const first = ofKey.find(({ client, value }) => client.startsWith(api) && value);
        const other = first && ofKey.find(({ began, value }) => began > first.ended && value !== first.value);
        return other && ofKey.some(({ client, began }) => client.startsWith(api) && began > other.ended);
      };
      return ['http', 'redis', 'lua'].every(hasShown) && harness.workload.problems.length > 0;
    });

  const { result, problems, soak, evidence } = await oneRound(keepWorking);
  expect([result, soak.rounds]).toEqual(['failed', 1]);
  expect(problems.toSorted()).toEqual(
    expect.arrayContaining([
      expect.stringMatching(/^a listing by .* shows "quiet\/planted"/),
      ...[0, 1, 2].map((at) => expect.stringMatching(new RegExp(`^\\w+ "contested/${at}"`))),
    ]),
  );
  expect(problems).toHaveLength(4);
  expect(fs.readdirSync(evidence)).toEqual(expect.arrayContaining(['data', 'history.txt', 'report.json']));
});

test('lost writes of fields and objects, a wrong ETag and a lost conditional write each fail the soak', async () => {
  for (const { prototype } of [HashApi, S3Api]) {
    vi.spyOn(prototype, 'put').mockResolvedValue();
    vi.spyOn(prototype, 'delete').mockRejectedValue(new StoreError('UNAVAILABLE', 'planted'));
  }
  const { exchange } = HttpConnection.prototype;
  vi.spyOn(HttpConnection.prototype, 'exchange').mockImplementation(async function (method, path, ...rest) {
    if (method === 'PUT' && path === '/drill/counter') return { status: 200 };
    const answer = await exchange.call(this, method, path, ...rest);
    return path.includes('partNumber') ? { ...answer, etag: '"planted"' } : answer;
  });
  const { problems } = await oneRound((harness) =>
    harness.cluster.until('the planted faults have shown', () => {
      const { problems, tallies } = harness.workload;
      const written = ['hash/', 's3/'].every((prefix) => acknowledged(harness, 'put', prefix).length > 0);
      return written && problems.length > 0 && tallies.at(-1).acknowledged > 0;
    }),
  );
  const expected = [
    /^lost "hash\//,
    /^lost "s3\//,
    /the ETag is "planted"/,
    /does not add up: s3\/drill\/counter is 0/,
  ];
  expect(problems).toEqual(expect.arrayContaining(expected.map((pattern) => expect.stringMatching(pattern))));
});

test('a watch that goes quiet about a key fails the soak', async () => {
  const { watch } = Store.prototype;
  vi.spyOn(Store.prototype, 'watch').mockImplementation(async function* (...args) {
    let isSynced = false;
    for await (const event of watch.apply(this, args)) {
      if (!isSynced || event.key !== 'counter/0') yield event;
      isSynced ||= event.type === 'synced';
    }
  });
  const { problems } = await oneRound(({ cluster, workload }) => {
    const before = workload.tallies[0].acknowledged;
    return cluster.until('the key has changed', () => workload.tallies[0].acknowledged > before + 1);
  });
  expect(problems).toEqual([expect.stringMatching(/a watcher of "" (lacks|has) counter\/0/)]);
});

test('nodes that store one write of each transfer fail the soak', async () => {
  plantInNodes(`
    const { Transactions } = await dist('replication/transactions/transactions.js');
    const { run } = Transactions.prototype;
    Transactions.prototype.run = function (transaction, all) {
      if (transaction.keys.length !== 3) return run.call(this, transaction, all);
      const evaluate = async (...input) => {
        const output = await transaction.evaluate(...input);
        return { ...output, writes: output.writes?.slice(0, 1) };
      };
      return run.call(this, { ...transaction, evaluate }, all);
    };`);
  const { problems } = await oneRound(({ cluster, workload }) =>
    cluster.until('a transfer is acknowledged', () => workload.ledger.acknowledged > 0),
  );
  expect(problems).toEqual([expect.stringMatching(/^the bank does not add up/)]);
});

test('nodes that keep ended uploads fail the soak, and what they keep of uploads and decisions shows in the gauges', async () => {
  plantInNodes(`
    (await dist('api/s3/uploads.js')).Upload.prototype.remove = async () => {};
    (await dist('replication/transactions/decisions.js')).Decisions.prototype.forget = async () => {};`);
  const { problems } = await oneRound(async ({ cluster, workload, members: [node] }) => {
    const http = new HttpConnection(await portOf(node, '--http-port'));
    await cluster.until('the gauges have risen', async () => {
      const { parts, intents, internal } = await readGauges(node, http);
      return workload.uploads.fates.completed > 0 && parts > 5 && intents > 20 && internal > 20;
    });
    http.close();
  });
  expect(problems).toEqual([expect.stringMatching(/^the upload \w+ has ended, and is listed/)]);
});
