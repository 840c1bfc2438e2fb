import fs from 'node:fs';
import { expect, test } from 'vitest';
import { BREAKAGES, broken } from './breakages.js';

test.each(Object.keys(BREAKAGES))('the breakage "%s" still fits the source', (name) => {
  const source = fs.readFileSync(new URL(`../../${BREAKAGES[name].file}`, import.meta.url), 'utf8');
  expect(broken(name, source)).not.toBe(source);
});
