import { describe, expect, test } from 'vitest';
import { expectContents, fill, stage } from './stage.js';

/** In virtual time, so the load of the machine that runs the test is of no account. */
const LONGEST_PAUSE_MS = 1000;
const LARGE = 'large '.repeat(200_000);

const SILENCES = {
  frozen: (network, peer) => peer.machine.freeze(),
  'without power': (network, peer) => peer.crash(),
  'heard, but deaf': (network, peer, others) => others.forEach((other) => network.cut(other, peer)),
  'hearing, but mute': (network, peer, others) => others.forEach((other) => network.cut(peer, other)),
  'able to call, but not to be called': (network, peer, others) =>
    others.forEach((other) => network.firewall(other, peer)),
};

describe.each(Object.entries(SILENCES))('a peer that is %s', (_, silence) => {
  async function silenced(spares) {
    const story = await stage(4, { spares });
    const [peer, ...others] = story.hosts;
    const contents = await fill(peer, 20);
    silence(story.network, peer, others);
    async function recover() {
      story.network.heal();
      peer.machine.thaw();
      await peer.start();
    }
    return { ...story, peer, others, contents, recover };
  }

  test('holds up no request', async () => {
    const { world, cluster, hosts, peer, others, contents, recover } = await silenced(0);
    const inTime = (request) => world.run(request, { withinMs: LONGEST_PAUSE_MS, what: 'the request is answered' });
    const large = Object.keys(contents).find((key) => cluster.replicasOf(key, hosts)[0] === peer);
    for (const [i, key] of [large, ...Object.keys(contents)].entries()) {
      expect(await inTime(others[i % 3].get(key))).toBe(contents[key]);
      contents[key] = i === 0 ? LARGE : `changed ${i}`;
      await inTime(others[(i + 1) % 3].put(key, contents[key]));
      await world.pass(400);
    }
    await recover();
    await expectContents(cluster, contents);
  });

  test('holds up no join and no leave', async () => {
    const { world, cluster, others, contents, recover } = await silenced(1);
    const [leaver, , , joiner] = others;
    await joiner.join();
    await world.until(() => joiner.phase === 'member', { withinMs: 15_000, everyMs: 100 });
    await leaver.leave();
    await world.until(() => leaver.phase === 'outside', { withinMs: 15_000, everyMs: 100 });
    await recover();
    await expectContents(cluster, contents);
  });
});
