// The backup that a folder or a pipe replaces, on real nodes in the simulated world.
import { expect, test } from 'vitest';
import { backUp, begin, fileOf, remove, restore, runFilesOf, stateOf, streamOf } from './sim-client.js';
import { expectRestores, LONG_MS, stage } from './sim-stage.js';

const namesAt = async (host) => (await host.ask(({ backups }) => backups.list())).map(({ name }) => name);
const listedAs = (name, { description, bytes }) => ({ description: { ...description, name }, bytes });
const night = (version, name = 's') => streamOf(name, 300, 1, version);

/** Every night's dump has other rows behind the same header. */
function dump(size, version, degree = 1) {
  const file = fileOf('s', size, degree, version);
  file.bytes.write('PGDMP');
  return file;
}

test('a replaced backup stays until the next replaces it, keeps its degree, and goes with a delete', async () => {
  const { hosts, world, isFreed, crash, soon } = await stage(4);
  const [home, ...others] = hosts;
  const ids = [];
  for (const version of [1, 2, 3]) ids.push((await backUp(home, streamOf('s', 300, 2, version))).id);
  await isFreed(ids[0]);
  await world.pass(LONG_MS);
  expect(await namesAt(home)).toEqual(['s', 's~']);
  expect((await stateOf(home)).files.map(({ id }) => id)).toEqual([ids[2]]);
  await expectRestores(home, night(3));
  await expectRestores(home, listedAs('s~', night(2)));

  const holders = () => others.filter((host) => host.node && runFilesOf(host, ids[1]).length > 0);
  const [victim] = holders();
  await crash(victim);
  await home.evict(victim);
  await soon('the kept backup has two copies again', () => holders().length === 2);
  await remove(home, 's');
  expect(await namesAt(home)).toEqual([]);
  await soon('the kept backup is freed', () => holders().length === 0);
});

test('the kept backup can be deleted alone, and a file that has not shrunk keeps none', async () => {
  const { hosts, isFreed } = await stage(2);
  const [home] = hosts;
  const { id } = await backUp(home, fileOf('s', 300, 1));
  await backUp(home, night(2));
  await remove(home, 's~');
  await isFreed(id);
  await expect(remove(home, 's~')).rejects.toMatchObject({ code: 'NOT_FOUND' });
  await expectRestores(home, night(2));
  await backUp(home, night(3));
  await backUp(home, fileOf('s', 300, 1, 4));
  expect(await namesAt(home)).toEqual(['s']);
});

test('the kept backup makes way for one that was given its name', async () => {
  const [home] = (await stage(2)).hosts;
  for (const stream of [night(1, 's~'), night(2), night(3), night(4, 's~')]) await backUp(home, stream);
  expect(await namesAt(home)).toEqual(['s', 's~', 's~~', 's~~~']);
  for (const [name, version] of Object.entries({ s: 3, 's~': 4, 's~~': 1, 's~~~': 2 }))
    await expectRestores(home, night(version, name));
  await remove(home, 's');
  expect(await namesAt(home)).toEqual(['s~', 's~~']);
  await expectRestores(home, night(4, 's~'));
});

test('a caller who may use only the marked name does not reach the kept backup', async () => {
  const [home] = (await stage(2)).hosts;
  for (const version of [1, 2]) await backUp(home, night(version));
  const options = { mayUse: (name) => name.startsWith('s~') };
  await expect(restore(home, 's~', options)).rejects.toMatchObject({ code: 'NOT_FOUND' });
  await expect(home.ask(({ backups }) => backups.delete('s~', options))).rejects.toMatchObject({ code: 'NOT_FOUND' });
  expect(await namesAt(home)).toEqual(['s', 's~']);
});

test('two streams that finish together leave a current and a kept backup', async () => {
  const { hosts, world } = await stage(3);
  for (let round = 0; round < 20; round++) {
    const name = `race ${round}`;
    await backUp(hosts[0], night(1, name));
    const uploads = [await begin(hosts[0], night(2, name)), await begin(hosts[1], night(3, name))];
    await Promise.all(uploads.map((upload) => upload.send()));
    await Promise.all(uploads.map((upload, i) => world.pass(i ? 80 + 2 * round : 100).then(() => upload.finish())));
    await expectRestores(hosts[2], night(3, name));
    const kept = await restore(hosts[2], `${name}~`);
    expect([1, 2].some((version) => night(version).bytes.equals(kept))).toBe(true);
  }
});

test.each([
  ['bytes', { size: 499, files: 10 }, { size: 500, files: 10 }, /has 499 bytes and the present one has 1000/],
  ['files', { size: 1000, files: 4 }, { size: 1000, files: 5 }, /has 4 files and the present one has 10/],
])('a stream with less than half the %s needs force', async (_, less, half, message) => {
  const [home] = (await stage(2)).hosts;
  const folder = (name, { size, files }, force = false) => streamOf(name, size, 1, size + files, { files, force });
  const whole = { size: 1000, files: 10 };
  for (const name of ['a', 'b']) await backUp(home, folder(name, whole));
  await expect(backUp(home, folder('a', less))).rejects.toMatchObject({
    code: 'NOT_ALLOWED',
    message: expect.stringMatching(message),
  });
  await expectRestores(home, folder('a', whole));
  await backUp(home, folder('b', half));
  await backUp(home, folder('a', less, true));
  await expectRestores(home, folder('a', less));
  await expectRestores(home, folder('a~', whole));
});

test.each([
  ['an empty file', 'a file', fileOf('s', 0, 1, 2), fileOf('s', 300, 1)],
  ['an error message', 'a dump', fileOf('s', 40, 1, 2), fileOf('s', 5000, 1)],
  ['the first third of a dump', 'a whole one', dump(100, 2), dump(300, 1)],
  ['a much smaller file', 'a stream', fileOf('s', 149, 1, 2), night(1)],
])('%s replaces %s only by force', async (_, __, next, present) => {
  const [home] = (await stage(2)).hosts;
  await backUp(home, present);
  await expect(backUp(home, next)).rejects.toMatchObject({ code: 'NOT_ALLOWED' });
  await expectRestores(home, present);
  const upload = await begin(home, next, { force: true });
  await upload.send();
  await upload.finish();
  upload.close();
  await expectRestores(home, next);
  await expectRestores(home, listedAs('s~', present));
});

test('a dump that is a little shorter keeps the previous one, until a longer one comes', async () => {
  const { hosts, world, isFreed } = await stage(2);
  const [home] = hosts;
  const { id } = await backUp(home, dump(300, 1));
  await backUp(home, dump(299, 2));
  await world.pass(LONG_MS);
  await expectRestores(home, dump(299, 2));
  await expectRestores(home, listedAs('s~', dump(300, 1)));
  await backUp(home, dump(310, 3));
  expect(await namesAt(home)).toEqual(['s']);
  await isFreed(id);
});

test('a file that falls short of its degree keeps the previous backup, which outlives its only holder', async () => {
  const { hosts, crash } = await stage(3);
  const [home, holder, away] = hosts;
  await backUp(home, dump(300, 1, 2));
  await crash(away);
  expect((await backUp(home, dump(300, 2, 2))).degree).toBe(1);
  await crash(holder);
  await away.start();
  await expectRestores(home, listedAs('s~', dump(300, 1, 2)));
});
