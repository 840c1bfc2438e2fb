import { describe, expect, test } from 'vitest';
import { parseVersion } from '../../../src/protocol/record.js';
import { INCREMENT } from '../../../src/replication/atomic/built-in-operations.js';
import { bytesOf } from '../../../src/replication/atomic/operation.js';
import { Peers } from '../../../src/transport/peers.js';
import { promisesOn } from '../atomic/history.js';
import { ALL, expectContents, HOUR_MS, ONE, stage, untilSeenDown } from './stage.js';

const LARGE = 'x'.repeat(1_100_000);

const COUNTED = { countsOnce: true };
const withKeys = (host, key, work) => host.ask(({ operations }) => work(operations.keys, Buffer.from(key)));
const increment = (host, key, by = 1n) => withKeys(host, key, (keys, name) => keys.increment(name, by));
const entryOf = (host, key) => withKeys(host, key, (keys, name) => keys.get(name));
const codeOf = (promise) => promise.then(() => 'done').catch(({ code }) => code);

function applyAt(host, key, evaluate, traits = {}) {
  const operation = { readsBytes: true, evaluate: (_, input) => evaluate(input), ...traits };
  return withKeys(host, key, (keys, name) => keys.apply(name, operation, null));
}
function addOne(input) {
  const { result, write } = INCREMENT.evaluate(1n, input);
  return { result: String(result), write };
}

/** An increment that has read its input, and makes its attempt only at `resume`. */
async function pausedIncrement(host, key) {
  let resume, hasRead;
  const gate = new Promise((resolve) => (resume = resolve));
  const outcome = applyAt(host, key, async (input) => {
    hasRead = true;
    await gate;
    return addOne(input);
  }).catch(({ code }) => code);
  await host.world.until(() => hasRead, { everyMs: 1 });
  return { resume, outcome };
}

/** An increment whose attempt is on every replica, and whose coordinator has heard no vote. `reconnect` lets it go on. */
async function unconfirmedIncrement({ world, network, hosts: [a, ...others] }, key) {
  const { resume, outcome } = await pausedIncrement(a, key);
  for (const other of others) network.cut(other, a);
  resume();
  await world.until(() => others.every((other) => other.stored().get(key)?.head.format === 2), { everyMs: 1 });
  function reconnect() {
    for (const other of others) network.reset(a, other);
    network.heal();
    return outcome;
  }
  return { reconnect };
}

describe('increments add up, with no unknown outcome', () => {
  test('through every node at once', async () => {
    const { cluster, hosts } = await stage(4);
    const sums = [];
    const clients = [...hosts, ...hosts].map(async (host) => {
      for (let i = 0; i < 15; i++) sums.push(Number(await increment(host, 'counter')));
    });
    await Promise.all(clients);
    expect(sums.sort((a, b) => a - b)).toEqual(Array.from({ length: 120 }, (_, i) => i + 1));
    await expectContents(cluster, { counter: '120' });
    await cluster.world.until(() => hosts.every((host) => promisesOn(host).length === 0), { everyMs: 500 });
  });

  test('over the whole signed range, and a refusal changes nothing', async () => {
    const [a, b] = (await stage(3)).hosts;
    expect(await increment(a, 'n', 2n ** 63n - 1n)).toBe(2n ** 63n - 1n);
    expect(await codeOf(increment(b, 'n'))).toBe('TOO_LARGE');
    expect(await increment(b, 'n', -(2n ** 63n))).toBe(-1n);
    expect(await codeOf(increment(a, 'n', 2n ** 63n))).toBe('MALFORMED');
    for (const text of ['', ' 1', '01', '-0', '1.0', '9223372036854775808', LARGE]) {
      const version = await a.put('text', text);
      expect(await codeOf(increment(b, 'text'))).toBe('WRONG_TYPE');
      expect(await entryOf(a, 'text')).toMatchObject({ version, size: text.length });
    }
  });
});

describe('a condition', () => {
  test.each([
    ['a small value', 'small'],
    ['a value in a file', LARGE],
  ])('guards %s, whose version changes with successful writes alone', async (_, value) => {
    const { cluster, hosts } = await stage(4);
    const [a, b, c, d] = hosts;
    const first = await a.put('k', value, { ifAbsent: true });
    expect(await codeOf(b.put('k', `${value}?`, { ifAbsent: true }))).toBe('CONFLICT');
    expect(await codeOf(c.delete('k', { ifVersion: '0'.repeat(26) }))).toBe('CONFLICT');
    for (const host of hosts) expect((await entryOf(host, 'k')).version).toBe(first);
    expect(await d.get('k')).toBe(value);

    const rivals = await Promise.all(
      hosts.map((host) => codeOf(host.put('k', value + host.name, { ifVersion: first }))),
    );
    expect(rivals.toSorted()).toEqual(['CONFLICT', 'CONFLICT', 'CONFLICT', 'done']);
    await expectContents(cluster, { k: value + hosts[rivals.indexOf('done')].name });

    const { version } = await entryOf(a, 'k');
    expect(await b.delete('k', { ifVersion: version })).toBe(true);
    expect(await codeOf(c.put('k', value, { ifVersion: version }))).toBe('CONFLICT');
    await expectContents(cluster, {});
  });

  test('on a value that is slow to copy holds up no get for the copy, and no get overtakes it', async () => {
    const { world, cluster, hosts, network } = await stage(4);
    const replicas = cluster.replicasOf('k');
    const writer = hosts.find((host) => !replicas.includes(host));
    const ifVersion = await writer.put('k', 'old', ALL);
    for (const replica of replicas) network.lag(writer, replica, 400);
    let outcome;
    void codeOf(writer.put('k', LARGE.repeat(3), { ifVersion })).then((code) => (outcome = code));
    let slowestMs = 0;
    const read = async (host) => {
      for (; !outcome; await world.pass(50)) {
        const began = world.now;
        await entryOf(host, 'k');
        slowestMs = Math.max(slowestMs, world.now - began);
      }
    };
    await Promise.all(replicas.map(read));
    expect(outcome).toBe('done');
    // A get waits out the writer's turn: its prepare and its attempt, at 400 ms each.
    expect(slowestMs).toBeLessThan(900);
    network.heal();
    await expectContents(cluster, { k: LARGE.repeat(3) });
  });

  test('is refused at consistency one, and stores nothing', async () => {
    const { hosts } = await stage(3);
    expect(await codeOf(hosts[0].put('k', 'v', { ifAbsent: true, ...ONE }))).toBe('MALFORMED');
    expect(hosts.flatMap((host) => [...promisesOn(host), ...host.stored()])).toEqual([]);
  });
});

describe('an operation', () => {
  test('changes the expiry of a large value without copying it, and cannot compute on it', async () => {
    const { world, cluster, hosts } = await stage(3);
    const [a, b] = hosts;
    await a.put('k', LARGE, ALL);
    const files = hosts.flatMap((host) => host.valueFiles());
    expect(await codeOf(applyAt(b, 'k', ({ value }) => ({ result: bytesOf(value) })))).toBe('TOO_LARGE');
    const expiresAt = await applyAt(b, 'k', ({ value, now }) => ({
      result: now + 5000,
      write: { ...value, expiresAt: now + 5000 },
    }));
    expect(await entryOf(a, 'k')).toMatchObject({ expiresAt, size: LARGE.length });
    expect(await a.get('k')).toBe(LARGE);
    expect(hosts.flatMap((host) => host.valueFiles())).toEqual(files);
    await world.pass(5001);
    expect(await applyAt(b, 'k', ({ value }) => ({ result: value }))).toBeUndefined();
    await expectContents(cluster, {});
  });

  test('grows a typed value into a file and up to 1 MiB, and a plain put replaces it', async () => {
    const { world, cluster, hosts } = await stage(3);
    const append = (host, piece) =>
      applyAt(host, 'k', ({ value }) => ({
        result: null,
        write: { type: 'hash', content: Buffer.from((value ? bytesOf(value) : '') + piece), expiresAt: undefined },
      }));
    const pieces = ['a'.repeat(30_000), 'b'.repeat(30_000), 'c'.repeat(2 ** 20 - 60_000)];
    for (const [i, piece] of pieces.entries()) await append(hosts[i], piece);
    expect(await codeOf(append(hosts[0], '!'))).toBe('TOO_LARGE');
    expect((await entryOf(hosts[0], 'k')).type).toBe('hash');
    await expectContents(cluster, { k: pieces.join('') });
    expect((await entryOf(hosts[1], 'k')).type).toBe('hash');
    await hosts[2].put('k', 'plain');
    await world.pass(1000);
    expect((await entryOf(hosts[1], 'k')).type).toBe('string');
  });

  test('sees from the version that an absent key was set and deleted again, also after the purge', async () => {
    const { cluster, hosts } = await stage(3);
    const [a, b] = hosts;
    const mark = await applyAt(a, 'k', ({ nextVersion }) => ({ result: nextVersion }));
    const wasWritten = () => applyAt(b, 'k', ({ version }) => ({ result: version > mark }));
    expect([await wasWritten(), await wasWritten()]).toEqual([false, false]);
    await a.put('k', 'brief');
    await a.delete('k');
    expect(await wasWritten()).toBe(true);
    await expectContents(cluster, {});
    expect(await wasWritten()).toBe(true);
  });

  test('gets a higher version after its key was purged, every clock set back and every node restarted', async () => {
    const { cluster, hosts } = await stage(3);
    const acquire = async (host) => parseVersion(await host.put('lock', 'mine', { ifAbsent: true, ttlMs: 100 })).time;
    const first = await acquire(hosts[0]);
    await cluster.world.pass(200);
    await expectContents(cluster, {});
    for (const host of hosts) {
      host.crash();
      host.machine.skewMs = -HOUR_MS;
    }
    await Promise.all(hosts.map((host) => host.start()));
    await cluster.settle();
    expect(await acquire(hosts[1])).toBeGreaterThan(first);
  });

  test('whose output is final is not evaluated again', async () => {
    const [a, b] = (await stage(3)).hosts;
    let evaluations = 0;
    const result = await applyAt(a, 'k', async () => {
      evaluations++;
      await applyAt(b, 'k', addOne);
      return { result: 'ran away', final: true };
    });
    expect([result, evaluations]).toEqual(['ran away', 1]);
  });
});

describe('an attempt', () => {
  test('that a rival overtook is applied afresh, also after the replicas lost power', async () => {
    const { cluster, hosts } = await stage(3);
    const [a, b, c] = hosts;
    const { resume, outcome } = await pausedIncrement(a, 'k');
    expect(await applyAt(b, 'k', addOne)).toBe('1');
    for (const host of [b, c]) host.crash();
    await Promise.all([b.start(), c.start()]);
    resume();
    expect(await outcome).toBe('2');
    await expectContents(cluster, { k: '2' });
  });

  test('that was slow and lost is made again', async () => {
    const { world, hosts } = await stage(3);
    const { resume, outcome } = await pausedIncrement(hosts[0], 'k');
    await increment(hosts[1], 'k');
    await world.pass(6000);
    resume();
    expect(String(await outcome)).toBe('2');
  });

  test('is warned by a promise that has moved to other replicas', async () => {
    const { cluster, hosts } = await stage(4, { spares: 3 });
    const replicas = cluster.replicasOf('k');
    const coordinator = cluster.members().find((host) => !replicas.includes(host));
    const { resume, outcome } = await pausedIncrement(coordinator, 'k');
    expect(await applyAt(replicas[0], 'k', addOne)).toBe('1');
    await Promise.all([...hosts.slice(4).map((host) => host.join()), ...replicas.map((host) => host.leave())]);
    await cluster.settle();
    await cluster.world.pass(20_000);
    resume();
    // It is past its deadline, so it cannot try again. Without the promise it would answer 1 as well.
    expect(await outcome).toBe('OUTCOME_UNKNOWN');
    await expectContents(cluster, { k: '1' });
  });

  test('whose votes were lost finds its receipt, and is not applied twice', async () => {
    const staged = await stage(3);
    const { reconnect } = await unconfirmedIncrement(staged, 'k');
    expect(await applyAt(staged.hosts[1], 'k', addOne)).toBe('2');
    expect(await reconnect()).toBe('1');
    await expectContents(staged.cluster, { k: '2' });
  });

  test('whose receipt a plain put wiped has an unknown outcome, and is not applied twice', async () => {
    const staged = await stage(3);
    const { reconnect } = await unconfirmedIncrement(staged, 'k');
    await staged.hosts[1].put('k', '100');
    expect(await reconnect()).toBe('OUTCOME_UNKNOWN');
    await expectContents(staged.cluster, { k: '100' });
  });

  test('keeps its receipt when a read finds its value expired', async () => {
    const staged = await stage(3);
    const [a, b] = staged.hosts;
    await a.put('k', '41', { ttlMs: 300, ...ALL });
    const { reconnect } = await unconfirmedIncrement(staged, 'k');
    await staged.world.pass(400);
    expect(await b.get('k')).toBeUndefined();
    expect(await reconnect()).toBe('42');
    await expectContents(staged.cluster, {});
  });

  test('that arrives after its promise was purged is refused', async () => {
    const { world, cluster, network } = await stage(4);
    const replicas = cluster.replicasOf('k');
    const coordinator = cluster.members().find((host) => !replicas.includes(host));
    await coordinator.put('k', '1', ALL);
    const { resume } = await pausedIncrement(coordinator, 'k');
    await world.pass(20);
    for (const replica of replicas) network.lag(coordinator, replica, 30_000);
    resume();
    await world.pass(20);
    coordinator.crash();
    network.heal();
    await coordinator.start();
    await world.until(() => replicas.every((host) => promisesOn(host).length === 0), {
      withinMs: 25_000,
      everyMs: 500,
    });
    expect(await replicas[0].get('k')).toBe('1');
    await world.pass(30_000);
    await expectContents(cluster, { k: '1' });
  });

  test('that never comes holds up neither a get nor a put', async () => {
    const { cluster, hosts } = await stage(3);
    const [a, b, c] = hosts;
    const version = await a.put('read', '7', ALL);
    await Promise.all(['read', 'written', 'absent'].map((key) => pausedIncrement(a, key)));
    a.kill();
    await b.put('written', 'new');
    expect(await entryOf(c, 'read')).toMatchObject({ version, bytes: Buffer.from('7') });
    expect(await b.get('absent')).toBeUndefined();
    await a.start();
    await expectContents(cluster, { read: '7', written: 'new' });
  });
});

describe('with the first replica', () => {
  test.each(['kill', 'freeze'])('hit by a %s, operations go on through the others', async (fault) => {
    const { cluster } = await stage(4);
    const [first, second, third] = cluster.replicasOf('k');
    await increment(second, 'k');
    await pausedIncrement(first, 'k');
    if (fault === 'kill') first.kill();
    else first.machine.freeze();
    expect(await third.get('k')).toBe('1');
    await untilSeenDown(second, first);
    expect(await increment(second, 'k')).toBe(2n);
  });
});

describe('on bad disks', () => {
  test('that are full, an increment is refused, and gets and conditional deletes go on', async () => {
    const { world, hosts } = await stage(3);
    const [a, b] = hosts;
    const version = await a.put('k', '1', ALL);
    for (const { machine } of hosts) machine.drive.fill();
    await world.until(() => hosts.every((host) => host.report.disk.full), { everyMs: 100 });
    await world.pass(3000);
    expect(await codeOf(increment(a, 'k'))).toBe('NO_ROOM');
    expect(await a.get('k')).toBe('1');
    expect(await codeOf(b.delete('k', { ifAbsent: true }))).toBe('CONFLICT');
    expect(await b.delete('k', { ifVersion: version })).toBe(true);
    expect(await b.delete('k', COUNTED)).toBe(false);
  });

  test('that have no room for a large value, a conditional put of it is refused', async () => {
    const { world, cluster, hosts } = await stage(4);
    const replicas = cluster.replicasOf('k');
    const writer = hosts.find((host) => !replicas.includes(host));
    for (const { machine } of replicas) machine.drive.fill(LARGE.length / 2);
    await world.pass(3000);
    expect(await codeOf(writer.put('k', LARGE, { ifAbsent: true }))).toBe('NO_ROOM');
    expect(await writer.get('k')).toBeUndefined();
  });

  test.each([
    ['put', (host) => host.put('k', '0')],
    ['delete that counts once', (host) => host.delete('k', COUNTED)],
  ])('with every copy damaged, an increment is refused, and a %s still works', async (_, replace) => {
    const { world, cluster, hosts } = await stage(3);
    const [a] = hosts;
    await a.put('k', 'long enough for a segment '.repeat(10), ALL);
    for (const host of hosts) await host.stop();
    for (const host of hosts) host.flipRecord('k');
    await Promise.all(hosts.map((host) => host.start()));
    await cluster.settle();
    await world.pass(30_000);
    expect(await codeOf(increment(a, 'k'))).toBe('DAMAGED');
    await replace(a);
    expect(await increment(a, 'k')).toBe(1n);
  });
});

describe('plain operations', () => {
  test('agree with a listing on a delete that only one replica took', async () => {
    const { world, cluster, hosts, network } = await stage(3);
    const [a, b, c] = hosts;
    await a.put('k', 'v', ALL);
    const deleting = applyAt(a, 'k', () => {
      for (const other of [b, c]) network.cut(a, other);
      return { result: null, write: null };
    });
    await world.until(() => a.stored().get('k').head.format === 2, { everyMs: 1 });
    await world.pass(a.machine.drive.syncMs);
    a.crash();
    expect(await codeOf(deleting)).toBe('OUTCOME_UNKNOWN');
    for (const other of [b, c]) network.reset(a, other);
    network.heal();
    await a.start();
    c.kill();
    expect(b.stored().get('k').head.format).toBe(1);
    expect(await b.list()).toEqual([]);
    a.kill();
    await c.start();
    expect(await c.get('k')).toBeUndefined();
    await a.start();
    await expectContents(cluster, {});
  });

  test('that race with an increment take effect before it or after it', async () => {
    const { world, hosts, network } = await stage(3);
    const [a, b, c] = hosts;
    network.conditions.jitterMs = 3;
    const race = async (i) => {
      const key = `race-${i}`;
      await world.pass(i * 50);
      const put = world.pass(i % 5).then(() => b.put(key, '100'));
      await world.pass(i % 7);
      const sum = await applyAt(a, key, addOne);
      await put;
      return `${sum} then ${await c.get(key)}`;
    };
    const outcomes = await Promise.all(Array.from({ length: 80 }, (_, i) => race(i)));
    expect([...new Set(outcomes)].sort()).toEqual(['1 then 100', '101 then 101']);
  });

  test('on a busy counter all get an answer, and make no promises soon after the last increment', async () => {
    const { world, hosts } = await stage(4);
    const steps = [(host) => increment(host, 'k'), (host) => host.put('k', '0'), (host) => host.get('k')];
    const repeat = async (host, step) => {
      for (let i = 0; i < 30; i++) await step(host);
    };
    await Promise.all(hosts.flatMap((host) => steps.map((step) => repeat(host, step))));

    await world.pass(500);
    const ballots = () => hosts.map((host) => promisesOn(host).map(({ head }) => head.time));
    const before = ballots();
    await Promise.all(hosts.flatMap((host) => steps.slice(1).map((step) => repeat(host, step))));
    expect(before.flat()).toHaveLength(3);
    expect(ballots()).toEqual(before);
  });
});

test('an operation that a node of version 1.1.0 forwards is declined, so that it runs it itself', async () => {
  const { world, hosts } = await stage(2);
  const [a, b] = hosts;
  const { network, clock } = world.machine('10.9.0.1').environment;
  const peers = new Peers('10.9.0.1:9000', b.settings.cluster, network, clock);
  const apply = { name: 'apply', lane: 'quick', response: { parse: (reply) => reply } };
  const request = { key: Buffer.from('\0\0k'), name: 'increment', args: '1', all: false, onlyIfHot: false };
  expect(await world.run(peers.call(a.name, apply, request))).toBeNull();
});

test('a get that fails in the queue of a hot key is refused as a get', async () => {
  const { hosts } = await stage(3);
  const [a, ...others] = hosts;
  await increment(a, 'k');
  for (const other of others) other.kill();
  await expect(a.get('k')).rejects.toThrow(/^get failed: 2 of 3 replicas must answer.*--consistency one/);
});

test('an operation that only reads stores nothing, and sees the version of a delete', async () => {
  const { hosts } = await stage(3);
  const look = () => applyAt(hosts[0], 'k', ({ version }) => ({ result: version }), { onlyReads: () => true });
  const stored = () => hosts.map((host) => host.stored().get('k')?.head.time);
  expect(parseVersion(await look()).writer).toBe(0);
  expect(stored()).toEqual([undefined, undefined, undefined]);
  const put = await withKeys(hosts[1], 'k', (keys, name) => keys.put(name, Buffer.from('v'), ALL));
  await withKeys(hosts[1], 'k', (keys, name) => keys.delete(name, ALL));
  const before = stored();
  expect((await look()) > put).toBe(true);
  expect(stored()).toEqual(before);
});
