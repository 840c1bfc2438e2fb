// How a node finds its cluster, as stories in the simulator.
import { expect, test } from 'vitest';
import { parseDatagram } from '../../src/protocol/datagrams.js';
import { memberNames, namesOf, stage } from '../sim/faults/stage.js';

/** Notes the virtual times at which the joiner's question reaches for `member`, and drops the first `lost` of them. */
function watchQuestions({ world, network }, joiner, member, lost) {
  const times = [];
  network.filter = (bytes, from, to) => {
    const { type, entries } = parseDatagram('simulated', bytes);
    if (type !== 'JOIN' || entries.length > 0 || from !== joiner.ip) return true;
    if (to === member.ip) times.push(world.now);
    return times.length > lost;
  };
  return times;
}

test('a joiner whose first two questions are lost gets in with the third', async () => {
  const story = await stage(3, { spares: 1 });
  const [member, , , joiner] = story.hosts;
  const asked = watchQuestions(story, joiner, member, 2);
  expect(await joiner.join()).toMatchObject({ changed: true, notice: null });
  await story.cluster.settle();
  expect([asked.length, memberNames(joiner)]).toEqual([3, namesOf(story.hosts)]);
});

test('a joiner whose questions are all lost asks the members that it has heard broadcasting', async () => {
  const story = await stage(2, { spares: 1 });
  const [member, , joiner] = story.hosts;
  watchQuestions(story, joiner, member, Infinity);
  expect(await joiner.join()).toMatchObject({ changed: true, notice: null });
  await story.cluster.settle();
  expect(memberNames(member)).toEqual(namesOf(story.hosts));
});

test('with no answer to three questions a second apart it founds a cluster, says so, and is found later', async () => {
  const story = await stage(2, { spares: 1 });
  const [member, , joiner] = story.hosts;
  const asked = watchQuestions(story, joiner, member, Infinity);
  const dropQuestions = story.network.filter;
  story.network.filter = (bytes, from, to) => dropQuestions(bytes, from, to) && to !== joiner.ip;
  const { notice } = await joiner.join();
  expect(notice).toMatch(/^Nobody answered, so .* founded a cluster of one\..*--seed/);
  expect(asked.map((time) => Math.round(time - asked[0]))).toEqual([0, 1000, 2000]);
  await story.cluster.settle();
  expect(memberNames(member)).toEqual(namesOf(story.hosts));
});

test('a node that is forced to found gives no warning', async () => {
  const { cluster, hosts } = await stage(1, { group: undefined });
  await hosts[0].stop();
  const founder = await cluster.startAt('10.0.0.99', { seeds: namesOf(hosts) });
  expect(await founder.join({ force: true })).toEqual({ changed: true, notice: null });
});

test('with a bootstrap, the lowest node founds once all are up and outside, and never beside a silent seed', async () => {
  const { world, cluster } = await stage(1, { group: undefined });
  const ips = ['10.0.0.91', '10.0.0.92', '10.0.0.93'];
  const lowest = await cluster.startAt(ips[0]);
  const settings = { bootstrap: 3, join: true, seeds: ips.map((ip) => lowest.name.replace(ips[0], ip)) };
  await lowest.stop();
  const two = [await cluster.startAt(ips[0], settings), await cluster.startAt(ips[1], settings)];
  await world.pass(20_000);
  expect(two.map(memberNames)).toEqual([[], []]);
  const all = [...two, await cluster.startAt(ips[2], settings)];
  await world.pass(20_000);
  expect(all.map(memberNames)).toEqual(all.map(() => namesOf(all)));
});

test('a member answers a question once, however often it arrives', async () => {
  const { world, network, hosts } = await stage(1, { spares: 1 });
  const [member, outsider] = hosts;
  const ask = async (attempt, copies) => {
    const before = network.trafficOf(outsider.ip).received;
    const streamed = before.messages - before.datagrams;
    await outsider.ask(async () => {
      const group = await outsider.machine.environment.network.joinGroup(member.settings.group, () => {});
      const question = Buffer.from(`JOIN simulated ${outsider.name} 0 attempt=${attempt}\n`);
      for (let copy = 0; copy < copies; copy++) group.send(question);
    });
    await world.pass(500);
    const after = network.trafficOf(outsider.ip).received;
    return after.messages - after.datagrams - streamed;
  };
  expect(await ask(1, 1)).toBeGreaterThan(0);
  expect(await ask(1, 3)).toBe(0);
  expect(await ask(2, 1)).toBeGreaterThan(0);
});
