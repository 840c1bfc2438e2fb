// A folder's stream that has lost runs.
import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { FolderSource } from '../../src/client/backups/folders/folder-source.js';
import { writeFolder } from '../../src/client/backups/folders/output-folder.js';
import { Selection } from '../../src/client/backups/folders/selection.js';
import { readTar } from '../../src/client/backups/folders/tar-reader.js';
import { RUN_BYTES } from '../../src/protocol/backup-chunks.js';
import { StoreError } from '../../src/runtime/errors.js';
import { needsProgram } from '../support/needs.js';
import { sharedSandbox } from '../support/sandbox.js';
import { pathsIn, plant, survey } from './trees.js';

const box = await sharedSandbox();
const ID = 'a'.repeat(64);
let targets = 0;

async function streamOf(root, id) {
  const pieces = [];
  const source = new FolderSource(root, fs.statSync(root, { bigint: true }), {});
  for await (const piece of source.pieces(undefined, id)) pieces.push(piece);
  return Buffer.concat(pieces);
}

async function restore(stream, lost, { only = [], missed = 0 } = {}) {
  async function* runs() {
    for (let index = 0; index * RUN_BYTES < stream.length; index++) {
      const run = stream.subarray(index * RUN_BYTES, (index + 1) * RUN_BYTES);
      yield lost.includes(index) ? { length: run.length, cause: new StoreError('DAMAGED', 'no copy') } : run;
    }
  }
  const [target, told] = [box.file(`target-${targets++}`), []];
  const selection = new Selection(only, '', (message) => told.push(message));
  const entries = () => readTar(runs, { id: ID, missed });
  await writeFolder(target, selection.pickWhole(entries(), entries), { losses: selection.losses, force: true });
  return { target, told, paths: pathsIn(target) };
}

describe('of five runs', async () => {
  const inner = plant(box.file('inner'), { first: randomBytes(2_200_000), intruder: 'of another backup' });
  const root = plant(box.file('folder'), {
    'a/1': randomBytes(700_000),
    'a/2': randomBytes(700_000),
    'b/inner.tar': await streamOf(inner, 'b'.repeat(64)),
    'c/3': randomBytes(700_000),
    'c/4': 'last',
  });
  fs.linkSync(`${root}/a/2`, `${root}/c/5`);
  const [marked, unmarked] = [await streamOf(root, ID), await streamOf(root, undefined)];
  const files = (target) =>
    Object.fromEntries(Object.entries(survey(target)).filter(([, one]) => !one.endsWith('false')));

  test.each([
    [[], 'a/1 a/2 b/inner.tar c/3 c/4 c/5', []],
    [[0], 'b/inner.tar c/3 c/4', ['whatever came before "b"', '"c/5"']],
    [[1], 'a/1 c/3 c/4', ['"a/2"', 'whatever came after "a/2" and before "c"', '"c/5"']],
    [[2], 'a/1 a/2 c/3 c/4 c/5', ['"b/inner.tar"']],
    [[0, 2], 'c/3 c/4', ['whatever came before "b"', '"b/inner.tar"', '"c/5"']],
    [[4], 'a/1 a/2 b/inner.tar', ['"c/3"', 'whatever came after "c/3"']],
  ])('losing %j leaves %s', async (lost, left, named) => {
    const { target, told } = await restore(marked, lost);
    expect(files(target)).toEqual(Object.fromEntries(left.split(' ').map((path) => [path, survey(root)[path]])));
    expect(told).toEqual(named.map((what) => `Lost: ${what}.`));
  });

  test('losing all writes nothing', async () => {
    await expect(restore(marked, [0, 1, 2, 3, 4])).rejects.toThrow('no copy');
  });

  test.each([
    ['c/3', ['c', 'c/3'], []],
    ['a/1', ['a', 'a/1'], []],
    ['a', ['a', 'a/1'], ['"a/2"', 'whatever came after "a/2" and before "c"']],
    ['c', ['c', 'c/3', 'c/4'], ['"c/5"']],
  ])('--only %s is told of its own losses alone', async (only, paths, named) => {
    const told = named.map((what) => `Lost: ${what}.`);
    expect(await restore(marked, [1], { only: [only] })).toMatchObject({ paths, told });
  });

  test('a stream without marks goes on after a file, but not after a lost header', async () => {
    expect((await restore(unmarked, [2])).told).toEqual(['Lost: "b/inner.tar".']);
    const told = ['Lost: "a/2".', 'Lost: whatever came after "a/2".'];
    expect(await restore(unmarked, [1])).toMatchObject({ paths: ['a', 'a/1'], told });
  });

  test('GNU tar passes over the marks', (context) => {
    needsProgram(context, 'tar');
    const listed = (input) => String(execFileSync('tar', ['-t'], { input }));
    expect(marked.length).toBeGreaterThan(unmarked.length);
    expect(listed(marked)).toBe(listed(unmarked));
  });
});

test('in an incomplete backup, a file is left out if the entry that may call it torn is lost', async () => {
  // The headers of the folder and the file take six blocks, so the file ends with the first run.
  const root = plant(box.file('edge'), { a: randomBytes(RUN_BYTES - 6 * 512), b: randomBytes(RUN_BYTES), c: 'last' });
  const stream = await streamOf(root, ID);
  expect((await restore(stream, [1])).paths).toEqual(['a', 'c']);
  expect((await restore(stream, [1], { missed: 1 })).paths).toEqual(['c']);
});
