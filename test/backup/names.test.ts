import os from 'node:os';
import path from 'node:path';
import { expect, test } from 'vitest';
import { byNameOrPath } from '../../src/client/backups/names.js';
import { StoreError } from '../../src/runtime/errors.js';

const host = `${os.hostname()}:`;
const own = host + path.resolve('report.txt');
/** Answers as a node does to a user with this prefix. */
const within = (prefix) => async (name) => {
  if (!name.startsWith(prefix)) throw new StoreError('NOT_ALLOWED', `not ${name}`);
  if (name !== own) throw new StoreError('NOT_FOUND', name);
  return name;
};

test('a user with a prefix finds its backup by a path, and is refused only what it may have in no form', async () => {
  expect(await byNameOrPath('report.txt', within(host))).toBe(own);
  expect(await byNameOrPath('missing.txt', within(host))).toBeUndefined();
  expect(await byNameOrPath('app/missing', within('app/'))).toBeUndefined();
  await expect(byNameOrPath('report.txt', within('app/'))).rejects.toThrow('not report.txt');
});
