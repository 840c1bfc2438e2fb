// A node that dies or freezes fails no request at another node, and delays none by more than about a second.
import { expect, test } from 'vitest';
import { INCREMENT } from '../../../src/replication/atomic/built-in-operations.js';
import { sleep } from '../../../src/runtime/clock.js';
import { fuzz } from '../../fuzz.js';
import { stage } from '../faults/stage.js';

const KEY = 'counter';
const FAULTS = {
  kill: (host) => host.kill(),
  'power cut': (host) => host.crash(),
  freeze: (host) => host.machine.freeze(),
};
const ROUND_TRIPS_MS = [0, 30, 120, 300];
const { seed: FIRST_SEED, numRuns: SEEDS } = fuzz(12);

/** Any twelve seeds in a row have each fault at each round trip. */
function planOf(seed) {
  return {
    seed,
    fault: Object.keys(FAULTS)[seed % 3],
    roundTripMs: ROUND_TRIPS_MS[seed % 4],
    batchMs: seed % 5 < 2 ? 700 : 0,
    size: seed % 7 < 4 ? 3 : 4,
  };
}

/** Two writers and a reader at each node, until `stop`. It resolves to what each request came to. */
function hammer({ world, hosts }, { batchMs, roundTripMs }) {
  const requests = [];
  let isStopped = false;
  function increment(keys, { machine }) {
    const evaluate = (...input) =>
      sleep(machine.environment.clock, batchMs / 2).then(() => INCREMENT.evaluate(...input));
    return keys.apply(Buffer.from(KEY), { ...INCREMENT, evaluate }, 1n);
  }
  const get = async (keys) => (await keys.get(Buffer.from(KEY)))?.bytes ?? 0;
  async function client(host, work) {
    while (!isStopped && host.node) {
      const request = { host, writes: work === increment, began: world.now };
      requests.push(request);
      await host
        .ask(({ operations }) => work(operations.keys, host))
        .then(
          (sum) => (request.sum = Number(String(sum))),
          (error) => (request.error = error.message),
        );
      request.ended = world.now;
      await world.pass(world.random.float() * (40 + roundTripMs));
    }
  }
  const clients = hosts.flatMap((host) => [increment, increment, get].map((work) => client(host, work)));
  return { stop: () => ((isStopped = true), Promise.all(clients).then(() => requests)) };
}

function expectOneOrder(requests) {
  const answered = requests.filter(({ sum }) => sum !== undefined);
  const sums = answered.filter(({ writes }) => writes).map(({ sum }) => sum);
  expect(new Set(sums).size).toBe(sums.length);
  for (const { began, ended, sum, writes } of answered) {
    const least = Math.max(0, ...answered.filter((other) => other.ended < began).map((other) => other.sum));
    expect(sum).toBeGreaterThanOrEqual(least + Number(writes));
    expect(sum).toBeLessThanOrEqual(requests.filter((other) => other.writes && other.began <= ended).length);
  }
}

test.each(Array.from({ length: SEEDS }, (_, i) => planOf(Math.abs(FIRST_SEED) + i)))(
  'seed $seed: a $fault among $size nodes $roundTripMs ms apart, with batches of $batchMs ms',
  async (plan) => {
    const { seed, size, fault, roundTripMs, batchMs } = plan;
    const staged = await stage(size, { seed });
    const { world, cluster, hosts, network } = staged;
    network.conditions.delayMs += roundTripMs / 2;
    // A turn is handed over, prepares and attempts. A request may just miss its node's turn, and wait for all the others'.
    const cycleMs = (size + 1) * (3 * (roundTripMs + 10) + batchMs);
    const victim = seed % 2 === 1 || world.random.float() < 0.5 ? cluster.replicasOf(KEY)[0] : hosts[seed % size];

    const load = hammer(staged, plan);
    await world.pass(cycleMs * (3 + world.random.float()));
    const faultAt = world.now;
    FAULTS[fault](victim);
    await world.pass(3500 + 2 * cycleMs);
    if (fault === 'freeze') victim.machine.thaw();
    await world.pass(cycleMs);
    const requests = await load.stop();

    const others = requests.filter(({ host }) => host !== victim);
    expect(others.flatMap(({ error }) => error ?? [])).toEqual([]);
    const waits = others.filter(({ ended }) => ended > faultAt).map(({ began, ended }) => ended - began);
    // If the fault hits the node that gives turns, the line forms anew elsewhere, which can cost a second cycle.
    expect(Math.max(...waits)).toBeLessThan(2 * cycleMs + 1000);
    expectOneOrder(requests);
  },
);

/** Resolves to the errors of 400 increments, for which four nodes meet on fresh keys beside plain puts. */
async function errorsOnFreshKeys(seed) {
  const { world, hosts, network } = await stage(4, { seed });
  // Now and then a message is held up, as by a busy machine.
  Object.assign(network.conditions, { jitterMs: 3, spike: 0.02, spikeMs: 200 });
  const errors = [];
  let rounds = 0;
  async function client(host, work) {
    while (rounds < 400) {
      const key = Buffer.from(`fresh-${rounds >> 3}`);
      await host
        .ask(({ operations }) => work(operations.keys, key))
        .catch((error) => errors.push(`${key} ${error.message}`));
    }
  }
  const increment = (keys, key) => keys.increment(key, 1n).finally(() => rounds++);
  const put = (keys, key) => keys.put(key, Buffer.from('0'));
  await world.run(Promise.all(hosts.flatMap((host) => [increment, put].map((work) => client(host, work)))));
  return errors;
}

// It takes a rival's promise on one replica, an attempt that is held up on its way to another, and then a put.
test('a put leaves at most one in 400 contended increments with an unknown outcome', async () => {
  const errors = [];
  for (let seed = 1; seed <= 8; seed++) errors.push(...(await errorsOnFreshKeys(seed)));
  for (const error of errors) expect(error).toContain('a plain write overtook it');
  expect(errors.length).toBeLessThanOrEqual(8);
});
