// Nodes that come back with chunks which the cluster has lost, in the simulated world.
import { describe, expect, test } from 'vitest';
import { backUp, fileOf, PLENTY, reclaim, remove, runFilesOf } from './sim-client.js';
import { expectRestores, LONG_MS, SIZE, stage } from './sim-stage.js';

/** Four nodes, of which `holder` has the only copy of a file and the other two are full. */
async function soleHolder(options?) {
  const scene = await stage(4, options);
  const [home, holder, ...others] = scene.hosts;
  const setRoom = (bytes) => Promise.all(others.map((host) => reclaim(host, bytes)));
  await Promise.all([setRoom(0), reclaim(holder, PLENTY)]);
  const file = fileOf('f', SIZE, 1);
  const { id } = await backUp(home, file);
  async function evict() {
    await scene.crash(holder);
    await home.evict(holder, { force: true });
    await scene.cluster.settle();
  }
  async function expectSaved() {
    await scene.reaches(id, 1);
    await expectRestores(home, file);
  }
  return { ...scene, home, holder, others, file, id, setRoom, evict, expectSaved };
}

describe('an evicted node', () => {
  test('hands its only copies over, and stays out', async () => {
    const { holder, soon, setRoom, evict, expectSaved } = await soleHolder();
    await setRoom(PLENTY);
    await evict();
    await holder.start();
    await soon('it is outside', () => holder.phase === 'outside');
    await expectSaved();
  });

  test('serves its only copies and says why it waits, until a node has room', async () => {
    const { home, holder, file, soon, setRoom, evict, expectSaved } = await soleHolder();
    await evict();
    await holder.start();
    await soon('it says why it waits', () => /last copy .* "f"/.test(holder.movement.blocked));
    await expectRestores(home, file);
    await setRoom(PLENTY);
    await expectSaved();
  });

  test('that is told to join takes its only copies back itself', async () => {
    const { holder, id, soon, evict, expectSaved } = await soleHolder();
    await evict();
    await holder.start();
    await soon('it knows', () => holder.phase === 'leaving');
    await holder.join();
    await soon('the join has finished', () => holder.movement.finished);
    holder.machine.drive.wipe(`${holder.folder}/${asideOf(holder)}`);
    expect(runFilesOf(holder, id)).toHaveLength(4);
    await expectSaved();
  });

  test('offers nothing of a deleted backup, and nothing that the cluster has', async () => {
    const { world, cluster, home, holder, soon, counts, setRoom, evict } = await soleHolder();
    await setRoom(PLENTY);
    const { id } = await backUp(home, fileOf('g', SIZE, 3));
    await evict();
    await remove(home, 'f');
    const held = () => cluster.members().flatMap((host) => runFilesOf(host));
    const files = () => cluster.members().map((host) => [...chunkFolderOf(host).values()]);
    const [before, filesBefore] = [held(), files().flat()];
    await holder.start();
    await soon('it is outside', () => holder.phase === 'outside');
    await world.pass(LONG_MS);
    expect([held(), counts(id)]).toEqual([before, [2, 2, 2, 2]]);
    expect(filesBefore.every((file) => files().flat().includes(file))).toBe(true);
  });
});

describe('a store that join moves aside', () => {
  const harms = {
    damaged:
      (_, { machine, databasePath }) =>
      () =>
        (machine.drive.table(databasePath).unopenable = true),
    async 'rolled back'(world, { machine }) {
      const snapshot = machine.drive.snapshot();
      await world.pass(10_000);
      return () => machine.drive.restore(snapshot);
    },
  };

  async function rejoined(harm, whileOff?) {
    const scene = await soleHolder();
    const { world, holder, crash, soon } = scene;
    const spoil = await harms[harm](world, holder);
    await crash(holder);
    spoil();
    whileOff?.(scene);
    await holder.start();
    await soon('it stays outside', () => /stays outside/.test(holder.report.problem));
    await holder.join();
    return scene;
  }

  test.each(Object.keys(harms))('because it is %s gives its only copies back', async (harm) => {
    await (await rejoined(harm)).expectSaved();
  });

  test('offers them until there is room, across a power cut, and passes over a bad one', async () => {
    const { holder, id, soon, counts, setRoom } = await rejoined('damaged', ({ holder, id }) => {
      holder.machine.drive.find(`${holder.folder}/chunk-limit`).settle(Buffer.from('ringstore-chunk-limit 1 0\n'));
      holder.machine.drive.flipFileBit(`${holder.folder}/current/chunks/${runFilesOf(holder, `${id}.1.`)[0]}`);
    });
    await soon('it says what is owed', () => /aside-.* last copy .* "f"/.test(holder.report.problem));
    await soon('the join finishes all the same', () => holder.movement.finished);
    expect(holder.report.problem).toMatch(/last copy/);
    holder.crash();
    await holder.start();
    await setRoom(PLENTY);
    await soon('the good ones are back', () => String(counts(id)) === '1,0,1,1' && holder.report.problem === null);
  });
});

const asideOf = ({ machine, folder }) =>
  [...machine.drive.find(folder).entries.keys()].find((name) => /^aside-/.test(name));
const chunkFolderOf = ({ machine, folder }) => machine.drive.find(`${folder}/current/chunks`)?.entries ?? new Map();
