import { describe, expect, test } from 'vitest';
import { etagOf } from '../../src/drill/apis/s3-api.js';
import { History } from '../../src/drill/history.js';
import { findViolations } from '../../src/drill/linearizability.js';
import { carryOver, UNKNOWN_WRITES_KEPT_MS } from '../../src/drill/soak/carry-over.js';
import { growthOf } from '../../src/drill/soak/growth.js';
import { QuietKeys } from '../../src/drill/soak/quiet-keys.js';
import { Uploads } from '../../src/drill/soak/uploads.js';
import { Picture } from '../../src/drill/soak/watchers.js';
import { StoreError } from '../../src/runtime/errors.js';

const MB = 1e6;

describe('levelling off', () => {
  function judge(gauge, amountAt, minutes = 30) {
    const samples = Array.from({ length: minutes * 20 }, (_, i) => ({ atMs: i * 3000, [gauge]: amountAt(i / 20) }));
    return growthOf('node', gauge, samples, minutes * 60_000);
  }
  const teeth = (minute, period) => (minute % period) / period;

  test.each([
    ['memory', 'warms up and is collected', (m) => (80 + 10 * Math.min(m, 8) + 30 * teeth(m, 1.3)) * MB, 2.5 * MB],
    ['descriptors', 'has bursts', (m) => 50 + (teeth(m, 2) < 0.2 ? 200 : 0), 1],
    ['disk', 'is cleaned', (m) => (35 + 33 * teeth(m, 1.7)) * MB, 5 * MB],
    ['tombstones', 'is purged', (m) => 100 * teeth(m, 0.7), 60],
    ['intents', 'has bursts', (m) => (teeth(m, 2) < 0.2 ? 30 : 1), 2],
    ['parts', 'is cleaned up', (m) => 8 * teeth(m, 0.7), 2],
    ['internal', 'is purged', (m) => 130 * teeth(m, 0.7), 30],
  ])('%s that %s is level, and is growing once a leak is added', (gauge, _, healthy, leakPerMinute) => {
    expect(judge(gauge, healthy).verdict).toBe('level');
    expect(judge(gauge, (m) => healthy(m) + m * leakPerMinute).verdict).toBe('growing');
  });

  test('a leak that begins half way is found', () => {
    expect(judge('descriptors', (m) => 50 + Math.max(m - 15, 0))).toMatchObject({
      medians: [50, 50, 60],
      allowance: 5,
      verdict: 'growing',
    });
  });

  test('a short run, or one without samples, is never called level', () => {
    expect(judge('memory', () => MB, 14).verdict).toBe('too short to judge');
    expect(judge('memory', () => undefined).verdict).toBe('not measured');
    expect(judge('memory', (m) => (m < 21 ? MB : undefined)).verdict).toBe('not measured');
  });
});

describe('a history that is cut between rounds', () => {
  /** Runs steps such as `put a`, `delete unknown`, `get -`, `wait` or `cut` one after the other. */
  async function run(script) {
    let now = 0;
    const history = new History({ now: () => now++ });
    const { operations } = history;
    for (const step of script.split(', ')) {
      const [kind, word] = step.split(' ');
      if (kind === 'wait') now += UNKNOWN_WRITES_KEPT_MS;
      else if (kind === 'cut') operations.splice(0, Infinity, ...carryOver(operations, now));
      else {
        await history.record({ kind, key: 'k', value: kind === 'put' ? word : undefined }, async () => {
          if (step.endsWith('unknown')) throw new StoreError('OUTCOME_UNKNOWN', 'no answer');
          return word === '-' ? undefined : word;
        });
      }
    }
    return { kinds: findViolations(operations).map(({ kind }) => kind), length: operations.length };
  }

  test.each([
    ['put a, get a, cut, get a, wait, cut, get a', []],
    ['put a, delete, get -, cut, get -', []],
    ['put a, put b unknown, get a, cut, get a, cut, get b', []],
    ['put a, delete unknown, get a, cut, get -', []],
    ['put a unknown, get a, wait, cut, get a', []],
    ['put a, get a, cut, get -', ['lost']],
    ['put a unknown, get a, cut, get -', ['lost']],
    ['put a, delete, put b, get b, cut, get -', ['lost']],
    ['delete unknown, put a, get a, wait, cut, get -', ['lost']],
    ['put a, get a, cut, put b, get a, get b', ['stale']],
    ['put a, put b, get b, cut, get a', ['phantom']],
    ['put a, delete, get -, cut, get a', ['phantom']],
    ['put a unknown, get a, put b, get b, cut, get a', ['phantom']],
  ])('%s: %j', async (script, kinds) => {
    expect((await run(script)).kinds).toEqual(kinds);
  });

  test('does not grow', async () => {
    const round = (n) => `put a${n} unknown, delete unknown, put b${n}, get b${n}, get b${n}, wait, cut`;
    expect(await run(Array.from({ length: 50 }, (_, n) => round(n)).join(', '))).toEqual({ kinds: [], length: 2 });
  });
});

test('a listing must be right about the quiet keys that nobody has written meanwhile', () => {
  const quiet = new QuietKeys();
  const [present, absent, changing] = quiet.inUse;
  quiet.found(present, true);
  quiet.mayChange(changing);
  expect([quiet.faultIn([present]), quiet.faultIn([present, changing])]).toEqual([undefined, undefined]);
  expect(quiet.faultIn([])).toContain(`lacks "${present}"`);
  expect(quiet.faultIn([present, absent])).toContain(`shows "${absent}"`);
  expect(quiet.faultIn([present, present])).toContain('twice');

  expect(quiet.retire()).toContain(present);
  expect([quiet.inUse.length, quiet.faultIn([])]).toEqual([200, undefined]);
  expect(quiet.faultIn([present])).toContain(`shows "${present}"`);
});

describe("a watcher's picture", () => {
  const put = (key, version, text) => ({ type: 'put', key, version, value: Buffer.from(text) });
  const [hash, synced] = [{ type: 'put', key: 'k/hash', version: '01', size: 20 }, { type: 'synced' }];
  const stored = new Map([
    ['k/a', { version: '02', value: Buffer.from('two') }],
    ['k/hash', { hashBytes: 20 }],
    ['other', { version: '01', value: Buffer.from('one') }],
  ]);
  const right = [put('k/a', '02', 'two'), hash, synced];

  test.each([
    [undefined, [put('k/a', '01', 'one'), put('k/b', '01', ''), ...right, { type: 'delete', key: 'k/b' }]],
    ['is not synced', right.slice(0, 2)],
    ['was synced twice', [...right, synced]],
    ['lacks k/a', right.slice(1)],
    ['has k/b, which is gone', [...right, put('k/b', '01', '')]],
    ['has other, which is gone', [...right, put('other', '01', 'one')]],
    ['has k/a at 01, and the store at 02', [put('k/a', '01', 'two'), hash, synced]],
    ['has other bytes for k/a', [put('k/a', '02', 'owt'), hash, synced]],
    ['has k/hash with 21 bytes, and the store with 20', [...right, { ...hash, version: '02', size: 21 }]],
    ['was given k/a at 02 after 03', [put('k/a', '03', 'three'), ...right]],
    ['was told of a delete of k/b, which it did not have', [...right, { type: 'delete', key: 'k/b' }]],
  ])('%s', (fault, events) => {
    const picture = new Picture('k/');
    for (const event of events) picture.take(event);
    expect(picture.problem ?? picture.differenceFrom(stored)).toBe(fault);
  });
});

describe('the record of uploads', () => {
  /** Runs one upload against a bucket in memory, of which `faults` replaces some calls. */
  async function upload(fate, faults = () => ({})) {
    const open = new Map();
    const end = async ({ id }) => void open.delete(id);
    const s3 = {
      createUpload: async (key) => (open.set('u', []), { key, id: 'u' }),
      putPart: async ({ id }, _, bytes) => void open.get(id).push(etagOf(bytes)),
      breakOffPart: async () => {},
      complete: end,
      abort: end,
      listUploads: async () => [...open.keys()].map((id) => ({ key: 'k', id })),
      listParts: async ({ id }) => open.get(id),
      ...faults(open),
    };
    const roll = { completed: 0.2, aborted: 0.6, abandoned: 0.9 }[fate];
    const uploads = new Uploads();
    const client = { random: { float: () => roll }, use: (request) => request(s3) };
    await uploads.run(client, new History({ now: () => 0 }), 'k', 1);
    return { open, uploads, check: () => uploads.check(client) };
  }
  const unknown = () => Promise.reject(new StoreError('OUTCOME_UNKNOWN', 'no answer'));

  test('keeps an abandoned upload for one further round', async () => {
    const { open, uploads, check } = await upload('abandoned');
    await check();
    expect([open.size, uploads.fates.abandoned]).toEqual([1, 1]);
    await check();
    expect(open.size).toBe(0);
  });

  test.each([
    ['start', (open) => ({ createUpload: () => (open.set('u', []), unknown()) })],
    ['completion', () => ({ complete: unknown })],
  ])('aborts an upload whose %s got no answer', async (_, faults) => {
    const { open, check } = await upload('completed', faults);
    expect(open.size).toBe(1);
    await check();
    expect(open.size).toBe(0);
  });

  test.each([
    ['has ended, and is listed', 'completed', () => ({ complete: async () => {} })],
    ['has ended, and is listed', 'aborted', () => ({ abort: async () => {} })],
    ['is gone, and nobody has ended it', 'abandoned', () => ({ listUploads: async () => [] })],
    ['has the parts []', 'abandoned', () => ({ putPart: async () => {} })],
    [',half], and was given', 'abandoned', (open) => ({ breakOffPart: async () => open.get('u').push('half') })],
  ])('notices "%s" of one that was %s', async (problem, fate, faults) => {
    await expect((await upload(fate, faults)).check()).rejects.toThrow(problem);
  });
});
