// Owners in a restore. The tests' namespace has one user, so the calls that set owners are watched or refused here.
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { afterAll, afterEach, expect, test, vi } from 'vitest';
import { attributesForTarget } from '../../src/client/backups/folders/attributes.js';
import { writeFolder } from '../../src/client/backups/folders/output-folder.js';
import { writeOutput } from '../../src/client/output/output-file.js';

const dir = fs.mkdtempSync(path.join(os.tmpdir(), 'ringstore-test-'));
afterAll(() => fs.rmSync(dir, { recursive: true }));
afterEach(() => void vi.restoreAllMocks());

const [uid, gid] = [process.geteuid(), process.getegid()];
const service = { uid: 4321, gid: 8765, mtimeNs: 0n, size: 0 };
const entries = [
  { ...service, path: '', type: 'folder', mode: 0o700 },
  { ...service, path: 'link', type: 'link', mode: 0o777, target: 'program' },
  { ...service, path: 'program', type: 'file', mode: 0o6755 },
];
const modeOf = (file) => fs.statSync(file).mode & 0o7777;

test('who may give files away restores their owners, and then their set-id bits', async () => {
  const { fchownSync } = fs;
  // The real call clears the set-id bits.
  const chown = vi.spyOn(fs, 'fchownSync').mockImplementation((file) => fchownSync(file, uid, gid));
  const lchown = vi.spyOn(fs, 'lchownSync').mockImplementation(() => {});
  expect(await writeFolder(`${dir}/root`, entries)).toBeUndefined();
  const owners = [...chown.mock.calls, ...lchown.mock.calls].map((call) => call.slice(1));
  expect([owners, modeOf(`${dir}/root/program`)]).toEqual([Array(3).fill([4321, 8765]), 0o6755]);
});

test('anyone else is warned, and gets no set-id bit in their own name', async () => {
  vi.spyOn(fs, 'fchownSync').mockImplementation(() => {
    throw Object.assign(new Error(), { code: 'EPERM' });
  });
  expect(await writeFolder(`${dir}/user`, entries)).toContain('some owners cannot be set');
  expect(modeOf(`${dir}/user/program`)).toBe(0o755);
});

test('a single file has its set-id bits only if it has its owner', async () => {
  const file = `${dir}/single`;
  await writeOutput(file, [], { attributes: { mode: 0o6755, mtimeMs: 0, uid: 4321, gid } });
  expect(modeOf(file)).toBe(fs.statSync(file).uid === 4321 ? 0o6755 : 0o2755);
});

test("a target keeps its owner and group, unless they are just the restoring user's", () => {
  const ownersOf = (target) => attributesForTarget({ ...target, mode: 0o755 }, entries[0]);
  expect(ownersOf({ uid, gid })).toMatchObject({ uid: 4321, gid: 8765 });
  expect(ownersOf({ uid, gid: 77 })).toMatchObject({ uid: 4321, gid: 77 });
  expect(ownersOf({ uid: 66, gid: 77 })).toMatchObject({ uid: 66, gid: 77 });
});
