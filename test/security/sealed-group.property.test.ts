import fc from 'fast-check';
import { expect, test } from 'vitest';
import { LIMITS } from '../../src/runtime/limits.js';
import { silentLogger } from '../../src/runtime/logger.js';
import { seededRandom } from '../../src/runtime/random.js';
import { SealedGroup } from '../../src/transport/sealed-group.js';
import { fuzz } from '../fuzz.js';

/** A multicast group that records all it carries, and delivers when told to. It has no wall clock. */
class Wire {
  recording = [];
  waiting = [];
  now = 0;
  #receivers = new Set();
  #random = seededRandom(1);

  async join(secret = 'the secret') {
    const member = { heard: [], warnings: 0 };
    const joinGroup = async (_address, receive) => {
      this.#receivers.add(receive);
      const send = (datagram) => this.recording.push(datagram) && this.waiting.push(datagram);
      return { send, close: async () => void this.#receivers.delete(receive) };
    };
    const logger = { ...silentLogger, warn: () => member.warnings++ };
    const surroundings = { network: { joinGroup }, clock: { now: () => this.now }, random: this.#random, logger };
    const hear = (datagram) => member.heard.push(datagram.toString());
    const group = await SealedGroup.join(surroundings, () => Buffer.from(secret), undefined, hear);
    return Object.assign(member, { say: (text) => group.send(Buffer.from(text)), close: () => group.close() });
  }

  deliver(datagrams = []) {
    this.waiting.push(...datagrams);
    while (this.waiting.length > 0) this.deliverOne();
  }

  deliverOne() {
    const datagram = this.waiting.shift();
    if (datagram) for (const receive of this.#receivers) receive(datagram, '10.0.0.9');
  }
}

test('members hear each other and themselves from the first datagram, which keeps its first line', async () => {
  const wire = new Wire();
  const [a, b] = [await wire.join(), await wire.join()];
  const longest = 'x'.repeat(LIMITS.datagramBytes - 100);
  a.say('JOIN c 10.0.0.1:9001 0');
  a.say(longest);
  wire.deliver();
  b.say('reply');
  wire.deliver();
  expect(a.heard).toEqual(['JOIN c 10.0.0.1:9001 0', longest, 'reply']);
  expect(b.heard).toEqual(a.heard);
  expect(wire.recording[0].toString().split('\n')[0]).toBe('JOIN c 10.0.0.1:9001 0');
  expect(wire.recording).toHaveLength(3 + 2);
});

test('another secret is ignored, with one warning', async () => {
  const wire = new Wire();
  const [member, stranger] = [await wire.join(), await wire.join('another secret')];
  stranger.say('JOIN');
  wire.deliver([Buffer.from('JOIN c 10.0.0.9:9001 0\r\n')]);
  expect(member).toMatchObject({ heard: [], warnings: 1 });
  expect(wire.recording).toHaveLength(1);
});

test.each(['running', 'gone'])('a restarted node believes no recording of a sender that is %s', async (fate) => {
  const wire = new Wire();
  const [sender, before] = [await wire.join(), await wire.join()];
  sender.say('old');
  wire.deliver();
  sender.say('old too');
  wire.deliver();
  expect(before.heard).toEqual(['old', 'old too']);
  await before.close();
  if (fate === 'gone') await sender.close();

  wire.now += 1001;
  const after = await wire.join();
  for (const datagram of [...wire.recording, ...wire.recording]) wire.deliver([datagram]);
  if (fate === 'running') sender.say('new');
  wire.deliver();
  expect(after.heard).toEqual(fate === 'running' ? ['new'] : []);
});

test('a lost greeting is made good at the next datagram', async () => {
  const wire = new Wire();
  const [a, b] = [await wire.join(), await wire.join()];
  a.say('first');
  wire.deliverOne();
  wire.waiting = [];
  wire.now += 1001;
  a.say('second');
  wire.deliver();
  expect(b.heard).toEqual(['second']);
});

test('a datagram that was changed, cut or made up is dropped', async () => {
  const spoil = fc.oneof(
    fc.tuple(fc.nat(), fc.integer({ min: 1, max: 255 })).map(([at, bits]) => (bytes) => {
      return bytes.map((byte, index) => (index === at % bytes.length ? byte ^ bits : byte));
    }),
    fc.nat().map((length) => (bytes) => bytes.subarray(0, length % bytes.length)),
    fc.uint8Array({ minLength: 1, maxLength: 2000, size: 'max' }).map((noise) => () => Buffer.from(noise)),
  );
  const property = fc.asyncProperty(fc.string(), spoil, async (text, spoiled) => {
    const wire = new Wire();
    const [a, b] = [await wire.join(), await wire.join()];
    a.say(text);
    const genuine = wire.waiting.pop();
    wire.deliver([spoiled(genuine)]);
    expect(b.heard).toEqual([]);
    wire.deliver([genuine]);
    expect(b.heard).toEqual([text]);
  });
  await fc.assert(property, fuzz());
});

test('under loss, replay and restarts, nothing is heard twice or from over a second before a start', async () => {
  const step = fc.tuple(fc.constantFrom('say', 'say', 'deliver', 'one', 'lose', 'replay', 'restart', 'wait'), fc.nat());
  const property = fc.asyncProperty(fc.array(step, { maxLength: 80, size: 'max' }), async (steps) => {
    const wire = new Wire();
    const everyone = [];
    const start = async () => everyone[everyone.push(Object.assign(await wire.join(), { startedAt: wire.now })) - 1];
    const running = [await start(), await start(), await start()];
    for (const [index, [action, pick]] of steps.entries()) {
      if (action === 'say') running[pick % 3].say(`${wire.now} #${index}`);
      if (action === 'deliver') wire.deliver();
      if (action === 'one') wire.deliverOne();
      if (action === 'lose') wire.waiting.shift();
      if (action === 'replay') wire.waiting.unshift(wire.recording[pick % wire.recording.length]);
      if (action === 'restart') running[pick % 3] = await running[pick % 3].close().then(start);
      if (action === 'wait') wire.now += pick % 3000;
    }
    wire.deliver([...wire.recording]);
    for (const { heard, startedAt } of everyone) {
      expect([...new Set(heard)]).toEqual(heard);
      expect(heard.filter((text) => parseInt(text) < startedAt - 1000)).toEqual([]);
    }
  });
  await fc.assert(property, fuzz());
});
