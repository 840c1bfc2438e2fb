import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { atLeast, atMost, memoryAtMost, noted } from '../../scripts/bench/findings.mjs';
import { writeFigures } from '../../scripts/bench/report.mjs';

test('a finding is judged by its median, before rounding', () => {
  expect(atLeast('speed', [9, 2.9999, 1], 3, '×')).toMatchObject({ measured: '3× (1–9)', met: false });
  expect(atMost('time', [1, 2, 4, 9], 3, ' s')).toMatchObject({ measured: '3 s (1–9)', met: true });
});

test('memory is judged by all that was resident, and not at all where it cannot be read', () => {
  expect(memoryAtMost('peak', { resident: 500e6, anonymous: 100e6 }, 400).met).toBe(false);
  expect(memoryAtMost('peak', { resident: NaN, anonymous: NaN }, 400)).toEqual({
    what: 'peak',
    target: '≤ 400 MB',
    measured: 'not measured',
  });
});

test('writing one row replaces its figures, and keeps the other rows, each with its version', async () => {
  const root = fs.mkdtempSync(path.join(os.tmpdir(), 'ringstore-figures-'));
  onTestFinished(() => fs.rmSync(root, { recursive: true }));
  for (const folder of ['docs/reference', 'scripts/bench']) fs.mkdirSync(path.join(root, folder), { recursive: true });
  const read = (file) => fs.readFileSync(path.join(root, file), 'utf8');
  const rows = ['put', 'get'].map((name) => ({ name, title: name }));
  const result = (ratio) => ({
    findings: [atLeast('speed', ratio, 3, '×'), noted('pause', `${ratio} ms`)],
    bars: { ringstore: ratio * 100 },
  });

  await writeFigures(root, rows, new Map(Object.entries({ put: result(1.11), get: result(2.22) })), 'first');
  await writeFigures(root, rows, new Map([['put', result(3.33)]]), 'second');

  const page = read('scripts/bench/results.md');
  expect(page).toMatch(/at second, .*: `put`\.\n\n.*at first, .*: `get`\./);
  expect(page).toMatch(/`put`.* 3\.33× .* met .*\n.*`get`.* 2\.22× .*missed/);
  expect(read('scripts/bench/figures.json')).toMatch(/3\.33 ms[^]*2\.22 ms/);
  expect(page).not.toContain('1.11×');
  expect(read('docs/reference/benchmark.svg').match(/(?<=>)\d+(?=<)/g)).toEqual(['333', '222']);
});
