// The lock's logic on a virtual clock, against one key whose requests can be lost, delayed and left unanswered.
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { Locks } from '../../src/client/locks.js';
import { formatVersion } from '../../src/protocol/record.js';
import { sleep, systemClock } from '../../src/runtime/clock.js';
import { StoreError } from '../../src/runtime/errors.js';
import { seededRandom } from '../../src/runtime/random.js';

const ttlMs = 1000;
const clock = { ...systemClock, now: () => performance.now() };
const pass = (ms) => vi.advanceTimersByTimeAsync(ms);
const unknown = () => new StoreError('OUTCOME_UNKNOWN', 'No answer.');

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

const FAULTS = {
  none: async (apply) => apply(),
  refused: async () => Promise.reject(new StoreError('UNAVAILABLE', 'No quorum.')),
  dropped: async () => Promise.reject(unknown()),
  unanswered: async (apply) => (apply(), Promise.reject(unknown())),
  silent: () => new Promise(() => {}),
  slowAnswer: (ms) => async (apply) => {
    const result = apply();
    await sleep(clock, ms);
    return result;
  },
  landsLate: (ms) => async (apply) => {
    sleep(clock, ms)
      .then(apply)
      .catch(() => {});
    throw unknown();
  },
};

function oneKey() {
  let entry;
  let time = 0;
  let seed = 0;
  const live = () => (entry?.expiresAt <= clock.now() ? undefined : entry);
  function write(value, { ifAbsent, ifVersion, ttlMs } = {}) {
    if ((ifAbsent && live()) || (ifVersion && live()?.version !== ifVersion)) throw new StoreError('CONFLICT', 'No.');
    const version = formatVersion({ time: ++time, writer: 1 });
    entry = value && { value: Buffer.from(value), version, expiresAt: ttlMs && clock.now() + ttlMs };
    return { version };
  }
  /** Each of its writes meets the next of `faults`, and after those what `usual` gives. */
  function client(...faults) {
    const keys = {
      getEntry: async () => (locks.reads ?? FAULTS.none)(live),
      put: (_, value, options) => (faults.shift() ?? locks.usual())(() => write(value, options)),
      delete: (key, options) => keys.put(key, undefined, options),
    };
    // As in a cluster that is being upgraded, where waiters poll.
    const watch = () => {
      throw new StoreError('NOT_ALLOWED', 'Upgrade first.');
    };
    const locks = new Locks({ keys, watch, clock, random: seededRandom(++seed), timeoutMs: 5000 });
    return Object.assign(locks, { faults, usual: () => FAULTS.none });
  }
  return { live, write, client };
}

async function after(ms, promise) {
  const outcome = promise.catch((error) => error);
  await pass(ms);
  return Promise.race([outcome, 'pending']);
}

test('a lock renews itself, and the next holder gets a higher token once it is released', async () => {
  const { client, live } = oneKey();
  const first = await client().acquire('k', { ttlMs });
  const waiting = client().acquire('k', { ttlMs });
  expect([await after(20 * ttlMs, waiting), first.signal.aborted]).toEqual(['pending', false]);
  expect([await first.release(), await first.release()]).toEqual([true, true]);
  const second = await after(ttlMs / 8, waiting);
  expect(second.token).toBeGreaterThan(first.token);
  await second.release();
  expect([live(), first.signal.aborted, vi.getTimerCount()]).toEqual([undefined, false, 0]);
});

test.each(['refused', 'dropped', 'unanswered', 'silent'])(
  'when renewals are %s, the signal fires before the key expires',
  async (fault) => {
    const { client, live } = oneKey();
    // The lease counts from the request, however late the answer.
    const locks = client(FAULTS.slowAnswer(400));
    locks.usual = () => FAULTS[fault];
    const lock = await after(749, locks.acquire('k', { ttlMs }));
    expect(lock.signal.aborted).toBe(false);
    await pass(1);
    expect([lock.signal.reason.code, live() !== undefined]).toEqual(['UNAVAILABLE', true]);
  },
);

test.each([
  ['dropped', FAULTS.dropped],
  ['unanswered', FAULTS.unanswered],
  ['landing late', FAULTS.landsLate(3)],
])('an acquire, a renewal and a release that are each %s are settled by reading back', async (_, fault) => {
  const { client, live } = oneKey();
  const locks = client(fault);
  const lock = await after(50, locks.acquire('k', { ttlMs, waitMs: 0 }));
  locks.faults.push(fault);
  await pass(3 * ttlMs);
  expect([lock.signal.aborted, locks.faults]).toEqual([false, []]);
  locks.faults.push(fault);
  expect([await after(50, lock.release()), live()]).toEqual([true, undefined]);
});

test('a grant that is answered after its lease has run out is not handed over', async () => {
  const { client } = oneKey();
  const slow = client(FAULTS.slowAnswer(2 * ttlMs)).acquire('k', { ttlMs });
  const other = await after(1.5 * ttlMs, client().acquire('k', { ttlMs }));
  expect([await after(3 * ttlMs, slow), other.signal.aborted]).toEqual(['pending', false]);
});

test('a holder whose key was taken from it is told, and its release spares the new holder', async () => {
  const { client, live, write } = oneKey();
  const first = await client().acquire('k', { ttlMs });
  write(undefined);
  await client().acquire('k', { ttlMs });
  await pass(300);
  const before = live();
  expect([first.signal.reason.code, await after(20, first.release()), live()]).toEqual(['CONFLICT', true, before]);
});

test('an acquire that lands after another has had the lock does not revive the older token', async () => {
  const { client, write } = oneKey();
  const first = await after(20, client(FAULTS.landsLate(100)).acquire('k', { ttlMs }));
  write(undefined);
  await (await client().acquire('k', { ttlMs })).release();
  await pass(300);
  expect(first.signal.aborted).toBe(true);
});

test('a wait can be bounded, aborted or ended by closing, and leaves nothing behind', async () => {
  const { client, live } = oneKey();
  const aborting = new AbortController();
  const underWay = client(FAULTS.slowAnswer(100)).acquire('k', { ttlMs, signal: aborting.signal });
  await pass(10);
  aborting.abort('enough');
  expect([await after(0, underWay), live() !== undefined]).toEqual(['enough', true]);
  await pass(100);
  expect(live()).toBeUndefined();

  const locks = client();
  const held = await locks.acquire('k', { ttlMs });
  expect(await after(0, locks.acquire('k', { waitMs: 0 }))).toMatchObject({ code: 'CONFLICT' });
  const bounded = locks.acquire('k', { waitMs: 3000 });
  expect([await after(2990, bounded), (await after(20, bounded)).code]).toEqual(['pending', 'CONFLICT']);
  const waiting = locks.acquire('k').catch((error) => error.message);
  await locks.close();
  expect(await waiting).toMatch(/closed/);
  expect([held.signal.aborted, live(), vi.getTimerCount()]).toEqual([true, undefined, 0]);
});

test('a wait outlasts a short outage, and neither it nor a release outlasts a long one', async () => {
  const { client } = oneKey();
  const [holder, waiter] = [client(), client()];
  const held = await holder.acquire('k', { ttlMs });
  const waiting = waiter.acquire('k', { ttlMs });
  waiter.reads = FAULTS.refused;
  expect([await after(4000, waiting), (await after(2000, waiting)).code]).toEqual(['pending', 'UNAVAILABLE']);
  expect(await after(0, waiter.acquire('k'))).toMatchObject({ code: 'UNAVAILABLE' });
  holder.usual = () => FAULTS.refused;
  expect(await after(ttlMs, held.release())).toBe(false);
});

test('bad options, and a key that holds lasting data, are refused', async () => {
  const { client, write, live } = oneKey();
  const bad = [
    null,
    { ttl: 5 },
    { ttlMs: 99 },
    { ttlMs: 2 ** 31 },
    { waitMs: NaN },
    { signal: {} },
    { consistency: 'one' },
  ];
  for (const options of bad) await expect(client().acquire('k', options)).rejects.toMatchObject({ code: 'MALFORMED' });
  write('data');
  await expect(client().acquire('k')).rejects.toMatchObject({ code: 'WRONG_TYPE' });
  expect(String(live().value)).toBe('data');
});

test.each([1, 2, 3])('under random faults no two trust the lock at once, and tokens rise (seed %i)', async (seed) => {
  const { client } = oneKey();
  const random = seededRandom(seed);
  const upTo = (ms) => Math.floor(random.float() * ms);
  const { none, refused, dropped, unanswered, slowAnswer, landsLate } = FAULTS;
  const [trusted, tokens] = [new Set(), []];
  let overlaps = 0;
  async function contend(locks) {
    locks.usual = () => [refused, dropped, unanswered, slowAnswer(upTo(1500)), landsLate(upTo(3000))][upTo(12)] ?? none;
    for (; ; await sleep(clock, upTo(500))) {
      const lock = await locks.acquire('k', { ttlMs }).catch(() => undefined);
      if (!lock) continue;
      overlaps += [...trusted].filter(({ signal }) => !signal.aborted).length;
      trusted.add(lock);
      tokens.push(lock.token);
      await sleep(clock, upTo(3000));
      trusted.delete(lock);
      await lock.release();
    }
  }
  for (let i = 0; i < 4; i++) void contend(client());
  await pass(200_000);
  expect(tokens.length).toBeGreaterThan(50);
  expect([overlaps, tokens]).toEqual([0, [...new Set(tokens)].sort((a, b) => a - b)]);
});

test('a holder whose machine has slept through the lease loses it at once, with no time left', async () => {
  const lock = await oneKey().client().acquire('k', { ttlMs: 60_000 });
  expect(lock.remainingMs()).toBe(60_000);
  vi.setSystemTime(Date.now() + 61_000);
  expect(lock.remainingMs()).toBe(0);
  await pass(250);
  expect(lock.signal.reason).toMatchObject({ code: 'UNAVAILABLE' });
});

test('a short sleep is made up for by an early renewal, and a clock that is set back extends nothing', async () => {
  const locks = oneKey().client();
  const lock = await locks.acquire('k', { ttlMs: 60_000 });
  vi.setSystemTime(Date.now() + 30_000);
  await pass(250);
  expect([lock.signal.aborted, lock.remainingMs()]).toEqual([false, 60_000]);
  locks.usual = () => FAULTS.silent;
  vi.setSystemTime(Date.now() - 3_600_000);
  await pass(45_000);
  expect(lock.signal.aborted).toBe(true);
});
