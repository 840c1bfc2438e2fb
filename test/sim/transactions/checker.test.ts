import { expect, test } from 'vitest';
import { firstViolation } from './checker.js';

const op = (began, ended, reads, writes = {}, more = {}) => ({
  ...{ kind: 'transact', outcome: 'ok', began, ended, beganMs: began, endedMs: ended, reads, writes },
  ...more,
});
const START = op(0, 1, {}, { x: 'x0', y: 'y0' });
const BOTH = { x: 'x1', y: 'y1' };
const unknown = { outcome: 'unknown' };

test.each([
  ['a reader that overlaps a writer sees all of it', [op(2, 5, {}, BOTH), op(3, 4, BOTH)]],
  ['or none of it', [op(2, 5, {}, BOTH), op(3, 4, { x: 'x0', y: 'y0' })]],
  ['an unknown write takes effect late', [op(2, 3, {}, BOTH, unknown), op(4, 5, { x: 'x0' }), op(6, 7, BOTH)]],
  ['a value expires alone', [op(2, 3, {}, BOTH, { ttlMs: 1 }), op(10, 11, { x: null, y: true })]],
])('it passes when %s', (_, operations) => {
  expect(firstViolation([START, ...operations], () => 9)).toBeUndefined();
});

test.each([
  ['a torn read', [op(2, 5, {}, BOTH), op(3, 4, { x: 'x1', y: 'y0' })]],
  ['a stale read', [op(2, 3, {}, BOTH), op(4, 5, { x: 'x0', y: 'y0' })]],
  ['a lost update', [op(2, 5, { x: 'x0' }, { x: 'x1' }), op(3, 4, { x: 'x0' }, { x: 'x2' })]],
  ['write skew', [op(2, 5, { x: 'x0' }, { y: 'y1' }), op(3, 4, { y: 'y0' }, { x: 'x1' })]],
  ['half of an unknown write', [op(2, 3, {}, BOTH, unknown), op(4, 5, { x: 'x1' }), op(6, 7, { y: 'y0' })]],
  ['a refused write that shows', [op(2, 3, {}, BOTH, { outcome: 'failed' }), op(4, 5, BOTH)]],
  ['an early expiry', [op(2, 3, {}, BOTH, { ttlMs: 1 }), op(4, 5, { x: null })]],
  ['a version that changes', ['a', 'b'].map((x0, at) => op(2 + at, 6 + at, {}, {}, { versions: { x0 } }))],
])('it finds %s', (_, operations) => {
  expect(firstViolation([START, ...operations], () => 9)).toBeDefined();
});
