// For the rules of docs/internals/atomic.md whose situation chance brings about too rarely. A story only arranges that
// situation. The checker judges it, so it passes on the real code and fails with the breakage of the same name.
import assert from 'node:assert';
import { foundApart } from '../stranger.js';
import { flipRecordBit } from '../stored.js';
import { World } from '../world/world.js';
import { withCallsTapped } from './call-tap.js';
import { promisesOn, untilPromisesArePurged } from './history.js';
import { NEWCOMERS, sceneOf } from './scene.js';

/** By then the replicas have heard that a delete is chosen, and no longer list its key. */
const UNLISTED_MS = 30;

/** Holds a read at `x` before it writes back the attempt of `a`, which has died. The prepares of `b` then miss `x`. */
async function readBeforeWriteBack({ a, b, x, run, hold, onlyAtX }) {
  await onlyAtX(a, { kind: 'increment', by: 1 });
  a.kill();
  const writeBacks = hold('write-back', x);
  const read = run(x, { kind: 'get' });
  await writeBacks.made();
  hold('prepare', b, [x]);
  return {
    resume() {
      writeBacks.release();
      return read;
    },
  };
}

/** `y` misses a put, and a plain delete of `b`, or another write, reaches `x` alone. */
async function deleteAtOneReplica({ world, a, b, x, y, z, run, hold }, isPutLate = false, write = { kind: 'delete' }) {
  await run(x, { kind: 'delete', consistency: 'all' });
  await world.pass(UNLISTED_MS);
  hold('write', a, [y]);
  const puts = hold('write', a, [x]);
  const put = run(a, { kind: 'put', value: '100' });
  await puts.made();
  if (!isPutLate) puts.release();
  await world.pass(10);
  const deletes = hold('write', b, [y, z]);
  void run(b, write);
  await deletes.made();
  await world.pass(10);
  if (isPutLate) puts.release();
  await put;
}

/** A scan does not hear `z`, and then `b` dies and an increment does not hear `x`. */
async function scanThenAdd({ world, a, b, x, z, run, add, hold }, scan = {}) {
  world.network.cut(x, z);
  const { outcome, error } = await run(x, { kind: 'scan', ...scan });
  assert(outcome === 'ok', `The scan failed: ${error}`);
  world.network.heal();
  b.kill();
  hold('prepare', a, [x]);
  await add(a, 2);
}

/** In each, `x`, `y` and `z` are the replicas of a key that holds 100, and `a` and `b` are other members. */
export const STORIES = {
  async 'promise-on-disk'({ cluster, a, b, replicas, add, prepared }) {
    const first = await prepared(a, 1);
    await add(b, 2);
    for (const host of replicas) host.kill();
    await Promise.all(replicas.map((host) => host.start()));
    await cluster.settle();
    await first.resume();
  },

  async 'promise-moves'({ cluster, a, b, replicas, add, prepared }) {
    const first = await prepared(a, 1);
    await add(b, 2);
    await Promise.all(replicas.map((host) => host.leave()));
    await cluster.settle();
    await first.resume();
  },

  /** The prepare arrives when newcomers have taken the key over. */
  async 'prepare-fenced'({ world, cluster, key, a, replicas, add, hold }) {
    const prepares = hold('prepare', a);
    const sum = add(a, 1);
    await prepares.made();
    await Promise.all((await cluster.start(NEWCOMERS)).map((host) => host.join()));
    await world.until(() => replicas.filter((host) => host.stored().has(key)).length < 2, { everyMs: 100 });
    prepares.release(replicas.filter((host) => !host.stored().has(key)));
    await sum;
  },

  /** An attempt arrives while a rival's promise is being synced. */
  async 'sync-then-look'({ world, a, b, replicas, add, prepared, hold }) {
    const first = await prepared(a, 1);
    for (const { machine } of replicas) machine.drive.syncMs = 200;
    const prepares = hold('prepare', b);
    const second = add(b, 2);
    await prepares.made();
    prepares.release();
    await world.pass(3);
    await Promise.all([first.resume(), second]);
  },

  /** One of the two replicas that know of a rival finds its promise damaged, and the other is down. */
  async 'cannot-vouch'({ world, a, b, x, y, z, add, hold, prepared }) {
    const first = await prepared(a, 1);
    for (const kind of ['prepare', 'attempt']) hold(kind, b, [z]);
    await add(b, 2);
    y.kill();
    await x.stop();
    flipRecordBit(x.machine.drive, x.current, promisesOn(x)[0]);
    await x.start();
    const sum = first.resume();
    await world.pass(2000);
    await Promise.all([y.start(), sum]);
  },

  /** A put with a higher version overtakes a prepare. */
  async 'ballot-above'({ a, b, run, add, hold }) {
    const prepares = hold('prepare', a);
    const sum = add(a, 1);
    await prepares.made();
    await run(b, { kind: 'put', value: '200' });
    prepares.release();
    await sum;
  },

  /** A condition fails on an attempt that only one replica has, and that replica dies. */
  async 'store-unchanged'({ a, b, x, y, z, version, run, hold, onlyAtX }) {
    await onlyAtX(a, { kind: 'increment', by: 1 });
    a.kill();
    hold('prepare', b, [z]);
    await run(b, { kind: 'put', value: '200', ifVersion: version });
    x.kill();
    await run(y, { kind: 'get' });
  },

  /** An attempt reaches every replica after a rival has read the key, and a get finds it before the rival stores. */
  async 'read-contested'({ world, a, b, x, run, hold, prepared }) {
    const first = await prepared(a, 1);
    const rival = await prepared(b, 2);
    const attempts = hold('attempt', a);
    void first.resume();
    await attempts.made();
    a.kill();
    attempts.surface();
    await world.pass(20);
    await run(x, { kind: 'get' });
    await rival.resume();
  },

  /** A read has found an attempt on one replica, and a rival wins before the read writes it back. */
  async 'write-back-contested'(scene) {
    const { b, add } = scene;
    const read = await readBeforeWriteBack(scene);
    await add(b, 2);
    await read.resume();
  },

  /** An increment overtakes a put, and a read finds the sum expired before the put looks what became of it. */
  async 'expiry-keeps-origin'({ world, a, b, x, run, add, hold }) {
    await run(x, { kind: 'put', value: '200', ttlMs: 300 });
    const writes = hold('write', b);
    const put = run(b, { kind: 'put', value: '300' });
    await writes.made();
    await add(a, 1);
    await world.pass(400);
    await run(x, { kind: 'get' });
    writes.release();
    await put;
  },

  /** An attempt is stored, and its coordinator waits for the votes while the horizon would pass it. */
  async 'hold-floor'({ world, a, b, add, hold }) {
    const attempts = hold('attempt', a);
    const sum = add(a, 1);
    await attempts.made();
    attempts.surface();
    await world.pass(3850);
    await add(b, 2);
    attempts.fail();
    await sum;
  },

  /** The same, and the horizon comes from a cluster that merges. */
  async 'merged-receipt'(scene) {
    const { a, b, add, hold } = scene;
    const merge = await foundApart(scene.cluster, { tombstoneGraceMs: 3_600_000 });
    const attempts = hold('attempt', a);
    const sum = add(a, 1);
    await attempts.made();
    attempts.surface();
    await merge(b);
    await add(b, 2);
    attempts.fail();
    await sum;
  },

  /** That horizon becomes the origin of a key without a record, while a put of the key is on its way. */
  async 'merged-origin'(scene) {
    const { a, b, x, run, add, hold } = scene;
    await run(x, { kind: 'delete' });
    const merge = await foundApart(scene.cluster, { tombstoneGraceMs: 3_600_000 });
    const writes = hold('write', a);
    const put = run(a, { kind: 'put', value: '300' });
    await writes.made();
    await merge(b);
    await add(b, 2);
    writes.release();
    await put;
  },

  /** Two attempts that read the same value surface one after the other, when their promises are gone. */
  async 'late-attempt'({ world, cluster, a, b, x, run, add, hold }) {
    const late = [];
    for (const host of [a, b]) {
      late.push(hold('attempt', host));
      void add(host, late.length);
      await late.at(-1).made();
      host.kill();
      await host.start();
    }
    await untilPromisesArePurged(cluster);
    for (const attempts of late) {
      attempts.surface();
      await world.pass(50);
      await run(x, { kind: 'get' });
    }
  },

  /** A read has found an attempt that then loses, and writes it back when the promise that beat it is gone. */
  async 'late-write-back'(scene) {
    const { cluster, a, b, add } = scene;
    const read = await readBeforeWriteBack(scene);
    await Promise.all([add(b, 2), a.start()]);
    await untilPromisesArePurged(cluster);
    await read.resume();
  },

  /** A put is overtaken, and its coordinator sleeps through its own eviction and the purge of the promise. */
  async 'late-write'({ world, cluster, a, b, run, add, hold, evict }) {
    const writes = hold('write', b);
    const put = run(b, { kind: 'put', value: '300' });
    await writes.made();
    b.machine.freeze();
    await world.pass(5);
    await add(a, 1);
    await evict(b);
    await untilPromisesArePurged(cluster);
    b.machine.thaw();
    writes.release();
    await put;
  },

  /** Two attempts read the same value. The higher reaches one replica, which returns long after its eviction. */
  async 'former-attempt'({ world, cluster, a, b, x, y, run, add, hold, onlyAtX, evict }) {
    const lower = hold('attempt', a);
    void add(a, 1);
    await lower.made();
    await onlyAtX(b, { kind: 'increment', by: 2 });
    for (const host of [a, b, x]) host.kill();
    lower.surface();
    await Promise.all([a.start(), b.start()]);
    await evict(x);
    await untilPromisesArePurged(cluster);
    await run(y, { kind: 'get' });
    await x.start();
    await world.until(() => x.stored().size === 0, { everyMs: 100 });
  },

  /** A scan meets the tombstone of a conditional delete that is about to lose. */
  async 'lost-delete-listed'({ world, a, b, x, y, z, run, add, hold, onlyAtX }) {
    // `y` misses the value that the delete replaces at `x`, and the scan does not hear `z`.
    await run(x, { kind: 'delete', consistency: 'all' });
    await world.pass(UNLISTED_MS);
    hold('write', a, [y]);
    const { version } = (await run(a, { kind: 'put', value: '100' })).answer;
    const erase = await onlyAtX(a, { kind: 'delete', ifVersion: version });
    world.network.cut(x, z);
    await run(x, { kind: 'scan' });
    world.network.heal();
    hold('prepare', b, [x]);
    await add(b, 2);
    await erase.resume();
  },

  async 'plain-delete-listed'(scene) {
    await deleteAtOneReplica(scene);
    await scanThenAdd(scene, { sorted: true });
  },

  async 'late-put-listed'(scene) {
    await deleteAtOneReplica(scene, true);
    await scanThenAdd(scene);
  },

  async 'plain-delete-exported'(scene) {
    await deleteAtOneReplica(scene);
    await scanThenAdd(scene, { values: true });
  },

  async 'expired-put-listed'(scene) {
    await deleteAtOneReplica(scene, false, { kind: 'put', value: '200', ttlMs: 1 });
    await scanThenAdd(scene, { sorted: true });
  },

  async 'listed-alone'({ world, a, x, y, z, run, hold }) {
    hold('write', a, [z]);
    await run(a, { kind: 'delete' });
    await world.pass(UNLISTED_MS);
    world.network.cut(x, y);
    await run(x, { kind: 'scan' });
    world.network.heal();
  },

  async 'scan-contested'({ a, b, x, version, run, prepared, hold, onlyAtX }) {
    const erase = await onlyAtX(a, { kind: 'delete', ifVersion: version });
    hold('prepare', b, [x]);
    const rival = await prepared(b, 2);
    await run(x, { kind: 'scan' });
    await rival.resume();
    await erase.resume();
  },
};

/** Never rejects. `failure` is the explanation, if there is one to give. */
export async function tellStory(name, { seed = 1, print = undefined } = {}) {
  const world = new World(seed, { print });
  const holds = [];
  function intercept(call) {
    call.insist();
    if (!holds.some((hold) => hold.takes(call))) call.send();
  }
  const failure = await withCallsTapped(intercept, async () => {
    const scene = await sceneOf(world, holds);
    await STORIES[name](scene);
    holds.length = 0;
    const read = await scene.run(scene.cluster.members().at(-1), { kind: 'get' });
    assert(read.outcome === 'ok', `The last read failed: ${read.error}`);
    scene.history.judge();
  }).catch((error) => (world.failure ?? error).message);
  world.end();
  return { failure };
}
