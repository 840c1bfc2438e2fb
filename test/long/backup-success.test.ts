// What a backup that reports success has made sure of, on real nodes in the simulated world.
import { describe, expect, test } from 'vitest';
import {
  backUp,
  begin,
  fileOf,
  holdersOf,
  lookalikeOf,
  PLENTY,
  reclaim,
  restore,
  stateOf,
} from '../backup/sim-client.js';
import { expectRestores, LONG_MS, SIZE, stage } from '../backup/sim-stage.js';

describe('a holder that cannot show its copy', () => {
  const absences = {
    'is off': ({ crash }, holder) => crash(holder),
    'has just frozen': (_, holder) => holder.machine.freeze(),
    async 'runs on an empty disk'({ crash }, holder) {
      await crash(holder);
      holder.machine.drive.wipe(holder.folder);
      await holder.start();
    },
  };

  describe.each(Object.keys(absences))('because it %s', (absence) => {
    test('is replaced when the unchanged file is backed up again', async () => {
      const scene = await stage(4);
      const [home] = scene.hosts;
      const file = fileOf('f', SIZE, 1);
      const { id } = await backUp(home, file);
      await absences[absence](scene, holdersOf(scene.hosts, id, SIZE)[0][0]);
      expect(await backUp(home, file)).toEqual({ id, degree: 1, warning: null });
      await expectRestores(home, file);
    });

    test('during the upload costs neither the previous backup nor the new one', async () => {
      const scene = await stage(4);
      const [home] = scene.hosts;
      const [old, changed] = [fileOf('f', SIZE, 2), fileOf('f', SIZE, 1, 2)];
      await backUp(home, old);
      const upload = await begin(home, changed);
      await upload.send();
      await absences[absence](scene, holdersOf(scene.hosts, upload.id, SIZE)[0][0]);
      await expect(upload.finish()).rejects.toMatchObject({ code: 'NOT_FOUND' });
      await expectRestores(home, old);
      expect(await backUp(home, changed)).toEqual({ id: upload.id, degree: 1, warning: null });
      await expectRestores(home, changed);
    });
  });

  test('fails the backup if no other node has room, and lowers the degree if one has a copy', async () => {
    const { hosts, crash } = await stage(3);
    const [home, holder, other] = hosts;
    const [once, twice] = [fileOf('once', SIZE, 1), fileOf('twice', SIZE, 2)];
    await backUp(home, twice);
    await reclaim(other, SIZE);
    await backUp(home, once);
    await crash(holder);
    await expect(backUp(home, once)).rejects.toThrow(`${holder.name} is down`);
    expect(await backUp(home, twice)).toMatchObject({ degree: 1, warning: expect.stringContaining('degree 1 of 2') });
  });

  test('leaves no surplus when it returns', async () => {
    const { hosts, crash, counts, reaches } = await stage(4);
    const file = fileOf('f', SIZE, 2);
    const { id } = await backUp(hosts[0], file);
    const [[holder]] = holdersOf(hosts, id, SIZE);
    await crash(holder);
    expect((await backUp(hosts[0], file)).degree).toBe(2);
    expect(counts(id)).toEqual([2, 2, 2, 2]);
    await holder.start();
    await reaches(id, 2);
  });
});

test('chunks that a reclaim moved during the upload count where they are', async () => {
  const { hosts } = await stage(3);
  await reclaim(hosts[2], 0);
  const upload = await begin(hosts[0], fileOf('f', SIZE, 1));
  await upload.send();
  await reclaim(hosts[2], PLENTY);
  await reclaim(hosts[1], 0);
  expect(await upload.finish()).toEqual({ id: upload.id, degree: 1, warning: null });
});

describe('two files of one name, size and time', () => {
  test.each([1, 2, 3, 4, 5, 6])('never finish under one id (seed %i)', async (seed) => {
    const { hosts, world } = await stage(4, { seed });
    const file = fileOf('f', SIZE, 1);
    const files = [file, lookalikeOf(file)];
    const uploads = [await begin(hosts[0], files[0]), await begin(hosts[0], files[1])];
    await Promise.all(uploads.map((upload) => upload.send()));
    const outcomes = await Promise.all(uploads.map((upload, i) => world.pass(i * seed).then(upload.finish)));
    expect(outcomes).toContain(undefined);
    await world.pass(LONG_MS);
    for (const winner of files.filter((_, i) => outcomes[i])) await expectRestores(hosts[1], winner);
  });

  test.each([2, 4])('are both backed up by clients that begin again, on %i nodes', async (size) => {
    const { hosts, world } = await stage(size);
    const file = fileOf('f', SIZE, 1);
    const files = [file, lookalikeOf(file)];
    (await begin(hosts[0], file)).close();
    const [a, b] = await Promise.all(files.map((one) => backUp(hosts[0], one)));
    expect(a.id).not.toBe(b.id);
    await world.pass(LONG_MS);
    expect((await restore(hosts[1], 'f')).equals(files[a.id > b.id ? 0 : 1].bytes)).toBe(true);
  });
});

describe('a backup through another node', () => {
  test('makes that node the home, and the client sends nothing', async () => {
    const { hosts, isFreed } = await stage(3);
    const file = fileOf('f', SIZE, 2);
    const first = await backUp(hosts[0], file);
    const second = await begin(hosts[1], file);
    expect(await second.send()).toEqual(['held', 'held', 'held', 'held']);
    expect(await second.finish()).toEqual({ id: second.id, degree: 2, warning: null });
    await isFreed(first.id);
    const states = await Promise.all(hosts.map(stateOf));
    expect(states.map(({ files, used }) => [files.length, used])).toEqual([
      [0, SIZE],
      [1, 0],
      [0, SIZE],
    ]);
    await expectRestores(hosts[2], file);
  });

  test('resumes an upload whose home has died, and keeps none of its chunks', async () => {
    const { hosts, crash, isFreed } = await stage(3);
    const file = fileOf('f', SIZE, 2);
    const first = await begin(hosts[0], file);
    await first.send([0, 2]);
    await crash(hosts[0]);
    const second = await begin(hosts[1], file);
    expect(await second.send()).toEqual(['held', 'wanted', 'held', 'wanted']);
    expect((await second.finish()).degree).toBe(1);
    await isFreed(first.id);
    await crash(hosts[1]);
    await expectRestores(hosts[2], file, { consistency: 'one' });
  });
});
