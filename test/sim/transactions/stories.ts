// A story arranges the situation that one rule of docs/internals/transactions.md is for. The checker judges it, so it passes
// on the real code and fails with the breakages that name it.
import assert from 'node:assert';
import { World } from '../world/world.js';
import { untilAllAreFinished } from './history.js';
import { DECISION, inScene } from './scene.js';

const HOUR_MS = 3_600_000;

/** The coordinator dies with its client answered and nothing released. `visit` is the first to come by. */
const afterDeath = (visit) => async (scene) => {
  await scene.committed(scene.a, 1);
  scene.a.kill();
  const { outcome, error } = await visit(scene);
  assert(outcome === 'ok', error);
};

export const TRANSACTION_STORIES = {
  'get after a death': afterDeath(({ b, k, get }) => get(b, k)),
  'swap after a death': afterDeath(({ b, k, run }) => run(b, 'swap', { writes: { [k]: 'k2' } })),
  'export after a death': afterDeath(({ b, k, run }) => run(b, 'export', { read: [k] })),
  'transaction after a death': afterDeath(({ b, k, l, run }) =>
    run(b, 'transact', { writes: { [k]: 'k2', [l]: 'l2' } }),
  ),

  async 'nobody comes after a death'({ a, committed }) {
    await committed(a, 1);
    a.kill();
  },

  async 'death before the commit'({ a, b, l, run, validated }) {
    await validated(a, 1);
    a.kill();
    await run(b, 'list', { read: [l] });
  },

  async 'put before the validation'({ a, b, k, l, run, hold, queried }) {
    const put = await queried(b, k, 'k2');
    const take = hold(a, 'prepare', [l]);
    const outcome = run(a, 'transact', { writes: { [k]: 'k1', [l]: 'l1' } });
    await take.made();
    await put.resume();
    take.release();
    await outcome;
  },

  async 'put after the validation'({ a, b, k, validated, queried }) {
    const put = await queried(b, k, 'k2');
    const transaction = await validated(a, 1);
    await put.resume();
    await transaction.resume();
  },

  async 'commit between two validations'({ world, a, b, k, l, run, hold }) {
    const first = hold(a, 'query', [l], { replies: true });
    const outcome = run(a, 'transact', { read: [k, l] });
    await first.made();
    const second = hold(a, 'query', [l]);
    first.release();
    await second.made();
    await run(b, 'transact', { writes: { [k]: 'k1', [l]: 'l1' } });
    await world.pass(30);
    second.release();
    await outcome;
  },

  async 'half a release between two reads'({ a, b, k, l, run, hold, committed }) {
    const read = hold(a, 'query', [k]);
    const outcome = run(a, 'transact', { read: [k, l] });
    await read.made();
    await committed(b, 1, [l]);
    b.kill();
    read.release();
    await outcome;
  },

  /** The coordinator's clock is ahead, so that an abort by any other clock would be below its id. */
  async 'commit after an abort'({ a, b, k, get, validated }) {
    a.machine.skewMs = HOUR_MS;
    const transaction = await validated(a, 1);
    a.machine.freeze();
    await get(b, k);
    a.machine.thaw();
    await transaction.resume();
  },

  async 'late release'({ a, b, x, z, k, get, hold, validated, committed }) {
    await validated(a, 1);
    a.kill();
    const release = hold(b, 'prepare', [k]);
    const read = get(b, k);
    await release.made();
    await get(x, k);
    await committed(z, 2);
    z.kill();
    release.release();
    await read;
    await Promise.all([a.start(), z.start()]);
  },

  async 'commit that is finished by others'({ cluster, a, hold, validated }) {
    const transaction = await validated(a, 1);
    const commit = hold(a, 'attempt', [DECISION], { replies: true });
    const outcome = transaction.resume();
    await commit.made();
    a.machine.freeze();
    await untilAllAreFinished(cluster);
    a.machine.thaw();
    commit.fail();
    await outcome;
  },
};

/** Never rejects. `failure` is the explanation, if there is one to give. */
export async function tellTransactionStory(name, { seed = 1, print = undefined } = {}) {
  const world = new World(seed, { print });
  const failure = await inScene(world, async (scene) => {
    const { cluster, history, k, l, y, run } = scene;
    await TRANSACTION_STORIES[name](scene);
    await untilAllAreFinished(cluster);
    const read = await run(y, 'transact', { read: [k, l] });
    assert(read.outcome === 'ok', `The last read failed: ${read.error}`);
    history.judge();
  }).catch((error) => (world.failure ?? error).message);
  world.end();
  return { failure };
}
