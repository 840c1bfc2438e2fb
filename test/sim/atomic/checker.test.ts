import fc from 'fast-check';
import { expect, test } from 'vitest';
import { seededRandom } from '../../../src/runtime/random.js';
import { fuzz } from '../../fuzz.js';
import { diceOf } from '../dice.js';
import { firstViolation } from './checker.js';

const onTime = ({ beganMs, ttlMs }) => beganMs + ttlMs;

/** Performs an operation on a true key, which is `undefined` or `{ value, version, expiry }`. */
function perform(operation, held, version) {
  const { kind, value, by, ifAbsent, ifVersion } = operation;
  if (kind === 'get') return [held, { value: held?.value, version: held?.version }];
  if ((ifAbsent && held) || (ifVersion && ifVersion !== held?.version)) return [held, { refusal: 'CONFLICT' }];
  if (kind === 'delete') return [undefined, {}];
  if (kind === 'put') return [{ value, version, expiry: onTime(operation) }, { version }];
  if (held?.value.startsWith('text')) return [held, { refusal: 'WRONG_TYPE' }];
  const sum = String(Number(held?.value ?? 0) + by);
  return [{ value: sum, version, expiry: held?.expiry }, { value: sum }];
}

/** The definition itself: every order that respects real time, with every unused version for a write that told none. */
function someOrderExplains(operations) {
  const versionsFrom = (kind) => operations.flatMap((one) => (one.kind === kind && one.answer?.version) || []);
  const readOnly = [...new Set(versionsFrom('get'))].filter((version) => !versionsFrom('put').includes(version));
  function search(left, held, now, unused) {
    const answered = left.filter(({ answer }) => answer);
    if (answered.length === 0) return true;
    if (held?.expiry && search(left, undefined, Math.max(now, held.expiry), unused)) return true;
    return left.some((next) => {
      if (answered.some(({ ended }) => ended < Math.max(next.began, now))) return false;
      const isHidden = next.kind === 'increment' || (next.kind === 'put' && !next.answer);
      return (isHidden ? ['unseen', ...unused] : [next.answer?.version]).some((version) => {
        const [after, answer] = perform(next, held, version);
        if (next.answer && JSON.stringify(answer) !== JSON.stringify(next.answer)) return false;
        const stillUnused = isHidden ? unused.filter((one) => one !== version) : unused;
        return search(left.toSpliced(left.indexOf(next), 1), after, now, stillUnused);
      });
    });
  }
  return search(operations, undefined, -Infinity, readOnly);
}

/** Three clients on a key that forgets a write with the chance `forgets`. */
function historyOf(dice, length, forgets) {
  const [operations, running] = [[], []];
  let held, seen;
  for (let now = 0; operations.length < length || running.some(Boolean); now++) {
    const client = dice.between(0, 2);
    const operation = running[client];
    if (!operation && operations.length < length) {
      const kind = dice.pick(['get', 'get', 'put', 'put', 'delete', 'increment', 'increment']);
      const condition = ['put', 'delete'].includes(kind) && dice.pick([{}, { ifAbsent: true }, { ifVersion: seen }]);
      const put = kind === 'put' && {
        value: dice.chance(0.1) ? `text${now}` : `${now + 1}000`,
        ttlMs: dice.pick([3, 20, undefined, undefined]),
      };
      running[client] = { kind, key: 'k', by: now + 1, ...condition, ...put, began: now, beganMs: now };
      operations.push(running[client]);
    } else if (operation && !operation.answer) {
      if (held?.expiry <= now || (held?.expiry && dice.chance(forgets))) held = undefined;
      const [after, answer] = perform(operation, held, String(1000 + now));
      if (!dice.chance(forgets)) held = after;
      operation.answer = answer;
    } else if (operation) {
      const isLost = operation.kind !== 'get' && dice.chance(0.2);
      Object.assign(operation, { outcome: isLost ? 'unknown' : 'ok', ended: now, endedMs: now });
      if (isLost) operation.answer = undefined;
      seen = operation.answer?.version ?? seen;
      running[client] = undefined;
    }
  }
  return operations;
}

test('the checker agrees with a search of all orders', () => {
  const verdicts = { true: 0, false: 0 };
  const property = fc.property(fc.integer(), fc.integer({ min: 2, max: 8 }), (seed, length) => {
    const dice = diceOf(seededRandom(seed));
    for (let round = 0; round < 15; round++) {
      expect(firstViolation(historyOf(dice, 4 * length, 0), onTime)).toBeUndefined();
      const operations = historyOf(dice, length, 0.4);
      const violation = firstViolation(operations, onTime);
      // The search of all orders does not ask that versions rise.
      if (violation?.includes('a version fell')) continue;
      const expected = someOrderExplains(operations);
      verdicts[expected]++;
      if (expected === Boolean(violation)) expect.fail(`linearizable is ${expected} for ${JSON.stringify(operations)}`);
    }
  });
  fc.assert(property, fuzz());
  expect(Math.min(verdicts.true, verdicts.false)).toBeGreaterThan((verdicts.true + verdicts.false) / 10);
});

/** Operations that follow each other. One without an answer has an unknown outcome. */
function inTurn(...steps) {
  return steps.map((step, at) => {
    const times = { began: 2 * at, beganMs: 2 * at, ended: 2 * at + 1, endedMs: 2 * at + 1 };
    return { key: 'k', outcome: step.answer ? 'ok' : 'unknown', ...times, ...step };
  });
}
const put = (value, version?) => ({ kind: 'put', value, answer: version && { version } });
const get = (value, version) => ({ kind: 'get', answer: { value, version } });
const scan = (listed) => ({ kind: 'scan', answer: { listed } });
const DELETE = { kind: 'delete', answer: {} };
const ADD_ONE = { kind: 'increment', by: 1, answer: { value: '2' } };

test.each([
  ['a version that a read changes', [put('1', 'a'), get('1', 'b')], 'no order'],
  ['a version that an increment leaves as it is', [put('1', 'a'), ADD_ONE, get('2', 'a')], 'one version'],
  ['a version that comes back after a delete', [put('1', 'a'), DELETE, put('2', 'a')], 'one version'],
  ['a version that falls', [put('1', 'b'), DELETE, put('2', 'a')], 'fell'],
  ['a refused write that shows', [{ ...put('1'), outcome: 'failed' }, get('1', 'a')], 'no order'],
  ['a scan that misses a key', [put('1', 'a'), put('2'), scan(false)], 'no order'],
  ['a scan that shows a deleted key', [put('1', 'a'), DELETE, scan(true)], 'no order'],
  ['a scan that shows a put which a later get does not', [put('1'), scan(true), get(undefined, undefined)], 'no order'],
])('it finds %s', (_, steps, verdict) => {
  expect(firstViolation(inTurn(...steps), onTime)).toContain(verdict);
});

test('it finds a fault behind many reads that are open at once', () => {
  const open = [get('1', 'a'), { kind: 'put', ifAbsent: true, answer: { refusal: 'CONFLICT' } }];
  const readers = Array.from({ length: 100 }, (_, i) => ({ ...open[i % 2], ended: 1000 + i, endedMs: 1000 + i }));
  const stale = { ...get('0', 'b'), began: 2000, ended: 2001 };
  expect(firstViolation(inTurn(put('1', 'a'), ...readers, stale), onTime)).toContain('no order');
});
