import { describe, expect, test } from 'vitest';
import { tolerate } from '../sim/storm/operator.js';
import { ALL, expectContents, fill, namesOf, stage } from '../sim/faults/stage.js';

/**
 * Plays a story again and again, and cuts the power one write later each time: after the first commit of the watched
 * node, after the second, and so on until the move is over before the cut.
 */
async function crashAtEveryStep({ prepare, begin, isOver, watched, victims, finish }) {
  for (let step = 1; ; step++) {
    const story = await prepare();
    const { world, cluster } = story;
    const { drive } = watched(story).machine;
    const first = drive.commits;
    const hasWritten = () => drive.commits - first >= step;
    const begun = begin(story).catch(tolerate);
    // Like a client, this keeps asking how far the move has come. The last step of a join begins only when asked.
    await world.until(() => (isOver(story), hasWritten()));
    const wasOver = isOver(story);
    for (const host of victims(story)) host.crash();
    await Promise.all(victims(story).map((host) => host.start()));
    await begun;
    await finish(story);
    await expectContents(cluster, story.contents);
    if (wasOver) return expect(step).toBeGreaterThan(2);
  }
}

const filled = (size, spares) => async () => {
  const story = await stage(size, { spares });
  return { ...story, contents: await fill(story.hosts[0], 12) };
};
const first = ({ hosts }) => hosts[0];
const last = ({ hosts }) => hosts.at(-1);

describe.each([
  ['the moving node', last, (story) => [last(story)]],
  ['a draining node', first, (story) => [first(story)]],
  ['every node', first, ({ hosts }) => hosts],
])('a crash of %s loses no key, and the work finishes', (_, watched, victims) => {
  test('at any step of a join', () =>
    crashAtEveryStep({
      watched,
      victims,
      prepare: filled(3, 1),
      begin: (story) => last(story).join(),
      isOver: (story) => last(story).phase === 'member' && story.cluster.isSettled(),
      async finish(story) {
        await last(story).join();
        await story.cluster.settle();
        expect(story.cluster.members()).toHaveLength(4);
      },
    }));

  test('at any step of a leave', () =>
    crashAtEveryStep({
      watched,
      victims,
      prepare: filled(4, 0),
      begin: (story) => last(story).leave(),
      isOver: (story) => last(story).phase === 'outside',
      async finish(story) {
        await last(story).leave();
        await story.cluster.settle();
        expect(namesOf(story.cluster.members())).toEqual(namesOf(story.hosts.slice(0, 3)));
      },
    }));
});

test.each([
  ['one node', (story) => [first(story)]],
  ['every node', ({ hosts }) => hosts],
])('a crash of %s at any step of a purge loses no key, brings none back, and the purge finishes', (_, victims) =>
  crashAtEveryStep({
    watched: first,
    victims,
    async prepare() {
      const story = await filled(3, 0)();
      await first(story).put('doomed', 'old', ALL);
      await first(story).delete('doomed', ALL);
      return story;
    },
    begin: async () => {},
    isOver: (story) => !first(story).stored().has('doomed'),
    finish() {},
  }),
);

test.each([1, 2, 3, 4])(
  'a kill as a segment is sealed, and then a power cut, are no damage (seed %i)',
  async (seed) => {
    const { world, cluster, hosts } = await stage(1, { seed, segmentBytes: 2000 });
    const [host] = hosts;
    const { drive } = host.machine;
    const contents = await fill(host, 3);
    const isSealing = () => drive.hasUnsyncedLog && host.uncoveredFrames.at(-1)?.entries.length === 0;
    drive.syncMs = 50;
    await world.until(isSealing, { everyMs: 1 });
    host.kill();
    // The power must fail before a checkpoint has gone past the seal.
    const commits = drive.commits;
    const started = host.start().catch(tolerate);
    await world.until(() => drive.commits > commits, { everyMs: 1 });
    host.crash();
    await started;
    await host.start();
    expect(host.report.damaged).toBe(0);
    await expectContents(cluster, contents);
    expect(host.machine.foundDamage).toBe(false);
  },
);

test('hints outlast a restart of their holder', async () => {
  const { world, cluster, hosts } = await stage(4);
  const replicas = cluster.replicasOf('key');
  const standIn = hosts.find((host) => !replicas.includes(host));
  for (const host of replicas) host.kill();
  await standIn.put('key', 'only the stand-in has this', { consistency: 'one' });
  standIn.crash();
  await standIn.start();
  await world.pass(10_000);
  expect(standIn.report.strays).toBe(1);

  await Promise.all(replicas.map((host) => host.start()));
  await expectContents(cluster, { key: 'only the stand-in has this' });
});

test('a connection that lay idle through a power cut at its other end fails no later request', async () => {
  const { world, cluster, hosts } = await stage(3);
  const [lister, ...others] = hosts;
  await lister.put('key', 'value', ALL);
  expect(await lister.list()).toEqual(['key']);
  await world.pass(100);
  for (const host of others) host.crash();
  await Promise.all(others.map((host) => host.start()));
  await world.pass(5000);
  await cluster.settle();
  expect(await lister.list()).toEqual(['key']);
});
