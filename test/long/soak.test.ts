import fs from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { runTrial } from '../../src/drill/run-drill.js';
import { HttpApi } from '../../src/drill/apis/http-api.js';
import { RedisApi, ScriptApi } from '../../src/drill/apis/redis-apis.js';
import { Soak } from '../../src/drill/soak/soak.js';
import { stillRunning } from '../support/processes.js';
import { sandbox, until } from '../support/sandbox.js';

const pidsIn = (text) => /pids ([\d, ]+)/.exec(text)?.[1].split(', ').map(Number);

async function startSoak(...args) {
  const box = await sandbox();
  const run = box.spawnStore(['drill', 'soak', ...args], { env: { TMPDIR: box.dir }, detached: true });
  return { run, leftovers: () => fs.readdirSync(box.dir) };
}

test('a short soak uses every port, judges no figure, and leaves neither process nor file', async () => {
  const { run, leftovers } = await startSoak('--for', '20s', '--seed', 3, '--json');
  const { code, out } = await run.done;
  const [{ result, problems, soak }] = JSON.parse(out).drills;
  expect({ result, problems }).toEqual({ result: 'passed', problems: [] });
  expect(Object.keys(soak.apis)).toEqual(['library', 'http', 'redis', 'lua']);
  for (const count of [...Object.values(soak.apis), soak.additions]) expect(count).toBeGreaterThan(0);
  const measured = soak.levels.filter(({ gauge }) => gauge !== 'descriptors' || process.platform === 'linux');
  expect(soak.levels).toHaveLength(10);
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
  onTestFinished(() => void vi.restoreAllMocks());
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

  const options = { seed: 1, onEvent() {}, interrupted: new Promise(() => {}) };
  const { result, problems, soak, evidence } = await runTrial(options, new Soak(1, [keepWorking]));
  onTestFinished(() => fs.rmSync(evidence, { recursive: true }));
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
