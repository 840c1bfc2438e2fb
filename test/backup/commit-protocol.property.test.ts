// The races between uploaders, sweeps and deletes, with every read and write of the records in a random order.
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Catalog } from '../../src/backup/cluster/catalog/catalog.js';
import { CommitProtocol } from '../../src/backup/cluster/catalog/commit-protocol.js';
import { sleep } from '../../src/runtime/clock.js';
import { StoreError } from '../../src/runtime/errors.js';
import { fuzz } from '../fuzz.js';
import { World } from '../sim/world/world.js';

const ABANDON_MS = 10_000;
const file = (mtimeMs) => ({ name: 'notes', size: 5, mode: 0o644, mtimeMs, degree: 1 });
const hashes = Buffer.alloc(32);

/** Linearizable records whose operations take any time. A write that fails may take effect much later. */
function stage(seed, hasTransactions = true) {
  const world = new World(seed);
  const random = world.fork();
  const rows = new Map();
  const pause = () => sleep(world.clock, random.float() ** 4 * 200);
  const step = async (act, isWrite = false) => {
    await scene.beforeStep?.(act);
    await pause();
    if (random.float() < scene.failureRate) {
      if (isWrite && random.float() < 0.5) world.clock.after(random.float() * 2000, act);
      throw new StoreError(isWrite ? 'OUTCOME_UNKNOWN' : 'UNAVAILABLE', 'no quorum');
    }
    const result = act();
    await pause();
    return result;
  };
  const under = (prefix) => [...rows.keys()].filter((key) => key.startsWith(prefix)).sort();
  const records = {
    get: (key) => step(() => rows.get(String(key))),
    put: (key, bytes) => step(() => rows.set(String(key), { bytes, version: String(world.now) }), true),
    delete: (key) =>
      step(function erase() {
        rows.delete(String(key));
      }, true),
    allowsTransactions: () => hasTransactions,
    transact: ({ keys, evaluate }) =>
      step(() => {
        const { writes } = evaluate(keys.map(({ key }) => ({ value: rows.get(String(key)) })));
        for (const [at, write] of writes.entries())
          if (write) rows.set(String(keys[at].key), { bytes: write.content, version: String(world.now) });
      }, true),
    scan: ({ prefix }) =>
      step(() => ({ entries: under(String(prefix)).map((key) => ({ key: Buffer.from(key), value: rows.get(key) })) })),
  };
  const protocol = new CommitProtocol(new Catalog(records), world.clock, random, ABANDON_MS);
  const scene = {
    world,
    protocol,
    rows,
    failureRate: 0,
    freed: new Set(),
    pause,
    waitMs: hasTransactions ? 0 : ABANDON_MS,
  };
  return scene;
}

const orFailure = (work) =>
  work.catch((error) => {
    if (!(error instanceof StoreError)) throw error;
  });

/** A holder whose patience with uploads has run out. It waits `waitMs` before any other step. */
async function collectGarbage({ world, protocol, freed, waitMs }, id) {
  for (let round = 0; round < 3; round++) {
    await orFailure(
      protocol.statusOf(id).then(async (status) => {
        if (!status) return void freed.add(id);
        if (!status.pending) return;
        if (!status.pending.startsWith('upload')) {
          await sleep(world.clock, waitMs);
          if ((await protocol.statusOf(id))?.pending !== status.pending) return;
        }
        await protocol.takeOver(status);
      }),
    );
  }
}

async function backUp({ protocol }, mtimeMs) {
  const { backup } = await protocol.begin(file(mtimeMs), '10.0.0.1:9000', false);
  expect(await protocol.commit({ backup, hashes })).toBe(true);
  return backup.id;
}

test.each([
  ['with transactions and no wait', true],
  ['with the wait alone', false],
])(
  'however uploads and sweeps interleave, what restores was never freed and is as new as any acknowledged: %s',
  async (_, hasTransactions) => {
    const outcomes = new Set();
    const uploads = fc.array(fc.constantFrom(1, 2), { minLength: 1, maxLength: 3 });
    const property = fc.asyncProperty(
      fc.nat(),
      uploads,
      fc.constantFrom(0, 0.05),
      async (seed, versions, failureRate) => {
        const scene = stage(seed, hasTransactions);
        const { world, protocol, freed } = scene;
        const acknowledged = [await world.run(backUp(scene, 0))];
        const ids = new Set(acknowledged);
        scene.failureRate = failureRate;
        const upload = async (version) => {
          const { backup } = await protocol.begin(file(version), '10.0.0.1:9000', false);
          ids.add(backup.id);
          const sweeps = Promise.all([
            collectGarbage(scene, backup.id),
            collectGarbage(scene, backup.id),
            collectGarbage(scene, acknowledged[0]),
          ]);
          await scene.pause();
          const committed = await orFailure(protocol.commit({ backup, hashes }));
          outcomes.add(committed);
          if (committed) acknowledged.push(backup.id);
          await sweeps;
        };
        await world.run(Promise.all(versions.map((version) => orFailure(upload(version)))));

        scene.failureRate = 0;
        await world.pass(2000);
        for (let pass = 0; pass < 2; pass++)
          await world.run(Promise.all([...ids].map((id) => collectGarbage(scene, id))));
        const { id } = (await world.run(protocol.current('notes'))).backup;
        expect(id >= acknowledged.sort().at(-1)).toBe(true);
        expect([...ids].filter((other) => !freed.has(other))).toEqual([id]);
      },
    );
    await fc.assert(property, fuzz(500));
    expect(outcomes).toEqual(new Set([true, false, undefined]));
  },
);

test('an uploader that stands still at any step, however long, never has its backup acknowledged and freed', async () => {
  const outcomes = new Set();
  for (let steps = 0; steps < 12; steps++) {
    const scene = stage(steps);
    const { world, protocol, freed } = scene;
    const previous = await world.run(backUp(scene, 0));
    const { backup } = await world.run(protocol.begin(file(1), '10.0.0.1:9000', false));
    // The sweep has found no manifest, and is about to give the upload up. The uploader's clock stands still with it.
    const giveUp = () => scene.rows.delete([...scene.rows.keys()].find((key) => key.endsWith(`${backup.id} upload`)));
    let left = steps;
    scene.beforeStep = async () => {
      if (left-- !== 0) return;
      giveUp();
      // The last thing that the sweep does waits until the uploader has its answer.
      scene.beforeStep = (act) => (act.name === 'erase' && scene.isSweeping ? answered : undefined);
      scene.isSweeping = true;
      swept = collectGarbage(scene, backup.id);
      await sleep(world.clock, 3000);
      scene.isSweeping = false;
    };
    let swept;
    const answered = protocol.commit({ backup, hashes });
    const committed = await world.run(answered);
    await world.run(Promise.resolve(swept));
    outcomes.add(committed);
    const { id } = (await world.run(protocol.current('notes'))).backup;
    expect([id, freed.has(id)]).toEqual([committed ? backup.id : previous, false]);
  }
  expect(outcomes).toEqual(new Set([true, false]));
});

test('a backup that races a delete either restores with all its chunks, or is gone with all its records', async () => {
  const outcomes = new Set();
  const property = fc.asyncProperty(fc.nat(), async (seed) => {
    const scene = stage(seed);
    const { world, protocol, freed, rows } = scene;
    const previous = await world.run(backUp(scene, 0));
    let id;
    const upload = async () => {
      const { backup } = await protocol.begin(file(1), '10.0.0.1:9000', false);
      id = backup.id;
      await protocol.commit({ backup, hashes });
    };
    const remove = () => protocol.delete('notes');
    await world.run(Promise.all([upload(), sleep(world.clock, world.random.float() * 1000).then(remove)]));
    await world.run(Promise.all([collectGarbage(scene, id), collectGarbage(scene, previous)]));
    const current = await world.run(protocol.current('notes'));
    outcomes.add(current === undefined);
    expect([freed.has(previous), freed.has(id), current?.backup.id]).toEqual([true, !current, current && id]);
    if (!current) expect([...rows.keys()]).toEqual([]);
  });
  await fc.assert(property, fuzz(500));
  expect(outcomes.size).toBe(2);
});

test('ids of one name rise even when the clock goes back', async () => {
  const scene = stage(1);
  const first = await scene.world.run(backUp(scene, 0));
  scene.world.clock.wall = () => 5;
  const second = await scene.world.run(backUp(scene, 1));
  expect(second).toMatch(/^[0-9a-f]{64}$/);
  expect(second > first).toBe(true);
  expect((await scene.world.run(scene.protocol.current('notes'))).backup.id).toBe(second);
});

test('a record of a newer format is refused by name, and frees nothing', async () => {
  const scene = stage(1);
  const id = await scene.world.run(backUp(scene, 0));
  for (const { bytes } of scene.rows.values()) bytes[0] = 3;
  await expect(scene.world.run(scene.protocol.statusOf(id))).rejects.toThrow(/has format 3/);
});
