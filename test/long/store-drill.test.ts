// .ci/run runs every drill. These tests are about the command itself, and about its being able to fail.
import fs from 'node:fs';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { DRILLS } from '../../src/drill/drills.js';
import { LONGEST_SEAMLESS_PAUSE_MS, runDrill } from '../../src/drill/run-drill.js';
import { allEnd, stillRunning } from '../support/processes.js';
import { sandbox, until } from '../support/sandbox.js';

const pidsIn = (text) => /pids ([\d, ]+)/.exec(text)?.[1].split(', ').map(Number);

async function startDrill(args, env = {}) {
  const box = await sandbox();
  const run = box.spawnStore(['drill', ...args], { env: { TMPDIR: box.dir, ...env }, detached: true });
  return { run, leftovers: () => fs.readdirSync(box.dir), dir: box.dir };
}

async function runPlanted(drill) {
  const options = { seed: 1, onEvent() {}, interrupted: new Promise(() => {}) };
  const report = await runDrill({ name: 'planted', summary: '', nodes: 3, ...drill }, options);
  onTestFinished(() => void (report.evidence && fs.rmSync(report.evidence, { recursive: true })));
  return report;
}

test('a drill that passes reports as JSON, and leaves neither process nor file', async () => {
  const { run, leftovers } = await startDrill(['lose-disk', '--seed', 7, '--json']);
  const { code, out } = await run.done;
  const report = JSON.parse(out);
  const verdict = { lost: 0, stale: 0, resurrected: 0, phantom: 0, healMs: expect.any(Number) };
  expect(report).toMatchObject({ seed: 7, passed: true, drills: [{ name: 'lose-disk', problems: [], verdict }] });
  expect(report.drills[0].verdict.acknowledged).toBeGreaterThan(900);
  expect([code, stillRunning(pidsIn(out)), leftovers()]).toEqual([0, [], []]);
});

test('a cluster that really loses writes and brings deleted keys back fails, and the evidence is kept', async () => {
  const turnBackTime = async ({ members, workload, cluster, history }) => {
    const copyAll = async (from, to) => {
      await Promise.all(members.map((node) => node.kill()));
      for (const node of members) {
        fs.rmSync(path.join(node.folder, to), { recursive: true, force: true });
        fs.cpSync(path.join(node.folder, from), path.join(node.folder, to), { recursive: true });
      }
      await Promise.all(members.map((node) => node.start('--accept-rollback')));
    };
    await copyAll('current', 'snapshot');
    const { length } = history.operations;
    const known = new Set(workload.keys);
    await cluster.until('keys from before have been deleted', () => {
      const deletes = history.operations.slice(length).filter((o) => o.kind === 'delete' && o.outcome === 'ok');
      return deletes.filter(({ key }) => key.startsWith('once/') && known.has(key)).length >= 20;
    });
    await copyAll('snapshot', 'current');
  };
  const report = await runPlanted({ run: turnBackTime });

  expect(report.result).toBe('failed');
  expect(report.verdict.lost).toBeGreaterThan(0);
  expect(report.verdict.resurrected).toBeGreaterThan(0);
  expect(fs.readdirSync(report.evidence).sort()).toEqual(['data', 'history.txt', 'membership-logs', 'report.json']);
});

test('a replica that keeps an older value of a key is not healed', async () => {
  // The node refuses to replace one value with another. The other two outvote it, so that no client can tell.
  const stubbornness = `
    import { Records } from '${new URL('../../dist/storage/records/records.js', import.meta.url)}';
    const refusal = Promise.reject(new Error('planted'));
    refusal.catch(() => {});
    const { keep } = Records.prototype;
    Records.prototype.keep = function (entry) {
      const held = entry.key.includes('once/') && this.latest(entry.key);
      if (held?.kind === 0 && entry.head.kind === 0 && entry.head.time > held.time) return refusal;
      return keep.call(this, entry);
    };`;
  async function run(stage) {
    const [node] = stage.members;
    node.execArgv = ['--import', `data:text/javascript,${encodeURIComponent(stubbornness)}`];
    await node.restart();
    await stage.cluster.settled(stage.members);
    await stage.busy(0, 1000);
  }
  const { problems, verdict } = await runPlanted({ run, agreeWithinMs: 2000 });
  expect(problems).toEqual([expect.stringMatching(/hold the same version: of once.*(holds value [0-9a-f]+.*){3}/)]);
  expect(verdict.healMs).toBeNull();
});

test.skipIf(process.platform === 'win32')(
  'a pause that is too long fails a drill, though every answer is right',
  async () => {
    async function run(stage) {
      for (const node of stage.members) node.freeze();
      await sleep(LONGEST_SEAMLESS_PAUSE_MS + 100);
      for (const node of stage.members) node.thaw();
      await stage.busy();
    }
    const { result, problems } = await runPlanted({ run, seamless: true });
    expect(result).toBe('failed');
    expect(problems).toContainEqual(expect.stringMatching(/no answer for \d+ ms, and this drill allows 2000 ms/));
  },
);

test('a node that dies unbidden fails the drill, with exit code 4 and the way to repeat it', async () => {
  const { run, leftovers, dir } = await startDrill(['freeze', '--seed', 5]);
  const pids = await until('the nodes run', () => pidsIn(run.out));
  process.kill(pids[0], 'SIGKILL');
  const { code, out, err } = await run.done;
  expect(out).toMatch(/FAILED.*ended by itself \(SIGKILL\)/s);
  expect(out).toContain(path.join(dir, leftovers()[0]));
  expect([code, stillRunning(pids)]).toEqual([4, []]);
  expect(err).toContain('store drill freeze --seed 5');
});

test('kill -9 of the whole command while a node is frozen leaves no process', async () => {
  const { run } = await startDrill(['freeze']);
  await until('a node is frozen', () => /freeze 127/.test(run.out));
  run.child.kill('SIGKILL');
  await allEnd(pidsIn(run.out));
});

test('Ctrl-C ends a drill, and leaves neither process nor file', async () => {
  const { run, leftovers } = await startDrill([]);
  const pids = await until('the nodes run', () => pidsIn(run.out));
  process.kill(-run.child.pid, 'SIGINT');
  expect([(await run.done).code, stillRunning(pids), leftovers()]).toEqual([130, [], []]);
});

test('without a namespace of its own the split is skipped, with the reason', async () => {
  const { run } = await startDrill(['split'], { RINGSTORE_DRILL_OUTSIDE: 'a claim that proves nothing' });
  expect(await run.done).toMatchObject({
    code: 0,
    out: expect.stringMatching(/SKIPPED: it needs a network namespace/),
  });
});

test('the help, the docs and the error for an unknown name list every drill', async () => {
  const box = await sandbox();
  const [help, unknown] = await Promise.all([box.store('drill', '--help'), box.store('drill', 'flood')]);
  const docs = fs.readFileSync(new URL('../../docs/internals/drills.md', import.meta.url), 'utf8');
  expect(unknown.code).toBe(2);
  for (const { name } of [...DRILLS, { name: 'soak' }])
    for (const text of [help.out, unknown.err, docs]) expect(text).toContain(name);
});
