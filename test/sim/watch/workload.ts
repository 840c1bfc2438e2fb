import { StoreError } from '../../../src/runtime/errors.js';
import { Follower } from './follower.js';

const PREFIX = 'watched/';
/** It is more than a silent connection takes to be given up. No repair is left by then that could bring a lost hint. */
const CATCH_UP_MS = 10_000;

/**
 * Writes to keys that library clients watch. Each event enters the history as a get, which may have taken place from the
 * start of the watch, or of the put that it showed before, until it arrived. At rest each picture must equal the store.
 */
export function watchWorkload({ cluster: { world }, plan, dice, record, watchers }) {
  const keys = Array.from({ length: dice.between(2, 12) }, (_, i) => `${PREFIX}${dice.between(0, 999)}-${i}`);
  const puts = new Map();
  const followers = [];
  const read = (host, key) => record(host, { kind: 'get', key }, () => host.get(key));
  /** A failed get says nothing, and marks a place in the history. */
  const mark = (client) =>
    record(client, { kind: 'get', key: PREFIX }, () => Promise.reject(new StoreError('UNAVAILABLE', 'a mark')));

  async function follow(client, at) {
    const start = await mark(client);
    const own = at === 0 || dice.chance(0.5) ? keys : [dice.pick(keys)];
    const isSlow = dice.chance(0.3);
    const since = new Map();
    async function show(key, value) {
      const { began, beganMs } = [start, since.get(key) ?? start].sort((a, b) => b.began - a.began)[0];
      if (value) since.set(key, puts.get(value));
      Object.assign(await record(client, { kind: 'get', key }, async () => value), { began, beganMs });
    }
    async function onEvent({ type, key, value }) {
      if (type !== 'synced') await show(key, value?.toString());
      else for (const absent of own.filter((one) => !since.has(one))) await show(absent, undefined);
      if (isSlow) await new Promise((resolve) => client.machine.environment.clock.after(dice.spread(1, 100), resolve));
    }
    const prefix = own === keys;
    followers[at] = Object.assign(new Follower(client, prefix ? PREFIX : own[0], { prefix, onEvent }), { own });
  }

  async function replaceFailed() {
    for (const [at, client] of watchers.entries()) {
      followers[at]?.check();
      if (!followers[at] || followers[at].error) await follow(client, at);
    }
  }

  async function put(client, key) {
    const value = `w${puts.size}`;
    puts.set(value, undefined);
    puts.set(value, await mark(client));
    const ttlMs = plan.ttls && dice.chance(0.2) ? dice.between(1, 1500) : undefined;
    return record(client, { kind: 'put', key, value, ttlMs }, () => client.put(key, value, { ttlMs }));
  }

  return {
    share: 6,
    async step(host, client) {
      const key = dice.pick(keys);
      if (dice.chance(0.15)) return read(client, key);
      // A condition that fails stores a record too, which no watcher may be told of.
      if (dice.chance(0.1)) return host.put(key, 'refused', { ifVersion: '0' });
      if (dice.chance(0.65)) return put(client, key);
      return record(client, { kind: 'delete', key }, () => client.delete(key));
    },
    async duringStorm(storm) {
      for (; !storm.over; await world.pass(dice.spread(100, 1000))) await replaceFailed();
    },
    keys: () => keys,
    read,
    async check(host) {
      await world.pass(CATCH_UP_MS);
      await replaceFailed();
      const values = new Map(await Promise.all(keys.map(async (key) => [key, await host.get(key)])));
      for (const follower of followers) {
        const live = follower.own.filter((key) => values.get(key) !== undefined);
        await follower.comesTo(Object.fromEntries(live.map((key) => [key, values.get(key)])), CATCH_UP_MS);
      }
    },
  };
}
