import { expect, test } from 'vitest';
import { earliestExpiryAmong } from './expiry.js';

test('only a read that was under way when the clock was set back may end a later value at once', () => {
  const machine = { skews: [0, -1e6].map((skewMs, at) => ({ atMs: 100 * at, skewMs })) };
  const put = { kind: 'put', key: 'k', beganMs: 200, endedMs: 210, outcome: 'ok', ttlMs: 502 };
  const get = { kind: 'get', key: 'k', beganMs: 90, endedMs: 220 };
  const others = [{}, { beganMs: 110 }, { endedMs: 190 }, { endedMs: Infinity }, { key: 'other' }, { kind: 'put' }];
  const earliest = others.map((change) => earliestExpiryAmong([machine], [{ ...get, ...change }])(put));
  expect(earliest).toEqual([200, 700, 700, 700, 700, 700]);
});
