import fs from 'node:fs';
import { Readable } from 'node:stream';
import { expect, test } from 'vitest';
import { allEnd } from '../support/processes.js';
import { sharedSandbox, until } from '../support/sandbox.js';

const box = await sharedSandbox();
const nodes = await box.cluster(3, { args: ['--tombstone-grace', '500ms'] });
const store = await box.connect(nodes);
const lock = (key, script, ...options) =>
  box.spawnTestclient(nodes[0], ['lock', '--key', key, ...options, '--', 'sh', '-c', script]);
/** Starts an orphan. Where the system lets such a one be found, it has a session of its own, like a daemon. */
const ESCAPED = `escaped=$(${process.platform === 'linux' ? 'setsid' : ''} sleep 600 >/dev/null 2>&1 & echo $!);`;
const pidsOf = async (run) => (await until('the command runs', () => run.out)).split(' ').map(Number);

test('commands take turns, with rising tokens, and testclient exits as they do', async () => {
  const script = 'mkdir inside || exit 9; echo $RINGSTORE_LOCK_TOKEN >> tokens; sleep 0.1; rmdir inside; exit 7';
  const results = await Promise.all([1, 2, 3].map(() => lock('turns', script).done));
  expect(results.map(({ code, err }) => [code, err])).toEqual(Array(3).fill([7, '']));
  const [a, b, c] = fs.readFileSync(box.file('tokens'), 'utf8').trim().split('\n').map(BigInt);
  expect([a < b, b < c, await store.get('turns')]).toEqual([true, true, undefined]);
});

test('the command gets its arguments as typed, and standard input', async () => {
  const args = ['lock', '--key', 'plain', '--', 'sh', '-c', 'cat; echo "$@"', 'sh', '--json', '$HOME; x'];
  expect(await box.spawnTestclient(nodes[1], args, { input: 'in ' }).done).toMatchObject({
    code: 0,
    out: 'in --json $HOME; x',
  });
});

test('a signal is passed on, and the lock is released', async () => {
  const run = lock('signal', 'sleep 600 & echo $$ $!; wait');
  const pids = await pidsOf(run);
  run.child.kill('SIGTERM');
  expect([(await run.done).code, await store.get('signal')]).toEqual([143, undefined]);
  await allEnd(pids);
});

test('a lost lock stops the command and its children, even those that ignore SIGTERM', async () => {
  const run = lock('lost', `${ESCAPED} (trap "" TERM; exec sleep 600) & echo $$ $! $escaped; wait`, '--ttl', '3s');
  const pids = await pidsOf(run);
  await store.delete('lost');
  expect(await run.done).toMatchObject({
    code: 3,
    err: expect.stringMatching(/command was stopped. The lock is lost/),
  });
  await allEnd(pids);
});

test('the lock is held until what the command left in the background has ended', async () => {
  const run = lock('children', `${ESCAPED} echo $escaped; exit 7`);
  const [child] = await pidsOf(run);
  await until('testclient says whom it waits for', () => run.err.includes(`process ${child}.`));
  expect(await store.get('children')).toBeDefined();
  process.kill(child);
  expect([(await run.done).code, await store.get('children')]).toEqual([7, undefined]);
});

test('with no terminal, as under nohup, a hang-up ends neither a locked command nor a transfer', async () => {
  const locked = box.spawnTestclient(nodes[0], ['lock', '--key', 'hup', '--', 'sh', '-c', 'echo $$; cat'], {
    input: null,
  });
  const backup = box.spawnTestclient(nodes[0], ['backup', '-', 1, '--name', 'hup'], { input: null });
  await pidsOf(locked);
  // More than a pipe holds, so the command is running when this has been taken.
  await new Promise((resolve) => backup.child.stdin.write(Buffer.alloc(2_000_000), resolve));
  for (const { child } of [locked, backup]) {
    child.kill('SIGHUP');
    child.stdin.end('more');
  }
  expect([(await locked.done).code, (await backup.done).code]).toEqual([0, 0]);
});

test('an import neither revives a released lock nor takes a held one', async () => {
  const [released, held] = [await store.lock('import/released'), await store.lock('import/held')];
  const exported = await store.export('import/').toArray();
  await released.release();
  expect(await store.import(Readable.from(exported))).toMatchObject({ keys: 0, locks: 2 });
  expect(await store.get('import/released')).toBeUndefined();
  expect([await held.release(), await store.get('import/held')]).toEqual([true, undefined]);
});

test('kill -9 of testclient ends the command and all that it started', async () => {
  const run = lock('killed', `${ESCAPED} sleep 600 & echo $$ $! $escaped; wait`, '--ttl', '3s');
  const pids = await pidsOf(run);
  run.child.kill('SIGKILL');
  await allEnd(pids);
});

test('what cannot be done has its exit code, and runs nothing', async () => {
  const held = await store.lock('taken');
  const results = await Promise.all([
    lock('taken', 'echo ran', '--no-wait').done,
    lock('taken', 'echo ran', '--timeout', '2s').done,
    box.testclient(nodes[0], 'lock', '--key', 'free'),
    box.testclient(nodes[0], 'lock', '--', 'echo', 'ran'),
    box.testclient(nodes[0], 'lock', '--key', 'free', '--', './no such program'),
  ]);
  expect(results.map(({ code, out }) => `${code}${out}`)).toEqual(['5', '5', '2', '2', '127']);
  expect([await held.release(), await store.get('free')]).toEqual([true, undefined]);
});

test('a lock outlives the node that was named', async () => {
  const run = box.spawnTestclient(nodes[0], ['lock', '--key', 'on', '--ttl', '4s', '--', 'sh', '-c', 'echo $$; cat'], {
    input: null,
  });
  await pidsOf(run);
  await nodes[0].kill();
  const { version } = await store.getEntry('on');
  await until('the lease is renewed', async () => (await store.getEntry('on')).version !== version);
  run.child.stdin.end();
  expect(await run.done).toMatchObject({ code: 0, err: '' });
  await nodes[0].start();
  await box.settled(nodes);
});

test('the token rises after the key has expired and been purged, and all clocks were set back', async () => {
  const run = lock('purged', 'echo $RINGSTORE_LOCK_TOKEN; kill -9 $PPID', '--ttl', '2s');
  const token = Number((await run.done).out);
  await until('the key is purged', async () =>
    (await store.locate('purged')).replicas.every(({ holds }) => holds === 'nothing'),
  );
  await Promise.all(nodes.map((node) => node.kill()));
  const anHourBack = 'const { now } = Date; Date.now = () => now() - 3600000;';
  for (const node of nodes) node.execArgv = ['--import', `data:text/javascript,${encodeURIComponent(anHourBack)}`];
  await Promise.all(nodes.map((node) => node.start()));
  await box.settled(nodes);
  const next = await (await box.connect(nodes)).lock('purged');
  expect([token > 0, next.token > token, await next.release()]).toEqual([true, true, true]);
});
