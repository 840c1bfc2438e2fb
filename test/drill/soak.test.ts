import { describe, expect, test } from 'vitest';
import { History } from '../../src/drill/history.js';
import { findViolations } from '../../src/drill/linearizability.js';
import { carryOver, UNKNOWN_WRITES_KEPT_MS } from '../../src/drill/soak/carry-over.js';
import { growthOf } from '../../src/drill/soak/growth.js';
import { QuietKeys } from '../../src/drill/soak/quiet-keys.js';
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
