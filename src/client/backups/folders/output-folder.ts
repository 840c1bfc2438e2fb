// Delivers a folder's backup to a path, whole or not at all. It is built under a temporary name and then renamed.
import { execFile } from 'node:child_process';
import fs from 'node:fs';
import { basename, dirname } from 'node:path';
import { promisify } from 'node:util';
import { codeOf, StoreError } from '../../../runtime/errors.js';
import { checkPath, faultOf, localFileError } from '../../output/local-files.js';
import { isUnfinished, removingAfter, syncFolder, unfinishedName } from '../../output/unfinished.js';
import { attributesForTarget } from './attributes.js';
import { bytePathOf, bytesOf, LOST_AND_FOUND, shown, type BytePath, type Entry } from './entry.js';
import type { Losses } from './losses.js';
import { TimeSlice } from './time-slice.js';
import { TreeWriter } from './tree-writer.js';

/** `path` must be new, or an empty folder. Resolves to a warning if the bytes are there and some attributes are not. */
export async function writeFolder(
  path: string,
  entries: AsyncIterable<Entry>,
  { onSignals = false, losses, force }: { onSignals?: boolean; losses?: Losses; force?: boolean | undefined } = {},
): Promise<string | undefined> {
  checkPath(path);
  try {
    const target = targetOf(path);
    const unfinished = makeUnfinished(target);
    const tree = new TreeWriter(unfinished, losses);
    const setTop = (): void => {
      const top = tree.top && target.existing ? attributesForTarget(target.existing, tree.top) : tree.top;
      if (top) tree.attributes.setOnFolder(bytesOf(target.path), top);
    };
    await removingAfter(bytesOf(unfinished), onSignals, async () => {
      await fill(tree, entries, path);
      if (!force) losses?.check('Nothing was restored. Use --force to get the rest.');
      await syncFileSystem(target.existing ? path : dirname(path));
      if (!target.existing) return fs.renameSync(bytesOf(unfinished), bytesOf(target.path));
      checkEmpty(path);
      // The target is closed to strangers before the files arrive.
      setTop();
      moveInto(target.path, unfinished);
    });
    tree.movedTo(target.path);
    setTop();
    await syncFolder(bytesOf(target.existing ? target.path : dirname(target.path)));
    const unset = new Intl.ListFormat('en').format(tree.attributes.unset);
    if (!unset) return undefined;
    const advice = tree.attributes.unset.has('owners') && process.geteuid?.() ? ' Only root can give files away.' : '';
    return `${JSON.stringify(path)} has its files, but some ${unset} cannot be set there.${advice}`;
  } catch (error) {
    throw codeOf(error) === 'ENOTEMPTY' ? taken(path) : localFileError(error, path, 'written');
  }
}

interface Target {
  /** This path is absolute, and has no links in it. */
  path: BytePath;
  existing?: fs.Stats;
}

function targetOf(path: string): Target {
  const real = (typed: string): BytePath => fs.realpathSync.native(typed, 'latin1');
  if (path !== '' && !fs.lstatSync(path, { throwIfNoEntry: false })) {
    return { path: `${real(dirname(path))}/${bytePathOf(basename(path))}` };
  }
  const existing = fs.statSync(path);
  if (!existing.isDirectory()) throw taken(path);
  checkEmpty(path);
  return { path: real(path), existing };
}

function checkEmpty(path: string): void {
  if (fs.readdirSync(path).some((name) => name !== LOST_AND_FOUND && !isUnfinished(name))) throw taken(path);
}

/**
 * The tree is built beside its target, where the target's owner cannot meddle with it. In a mount point, and in a folder
 * whose parent is not writable, it has to be built inside.
 */
function makeUnfinished({ path, existing }: Target): BytePath {
  const name = unfinishedName();
  const [inside, beside] = [`${path}/${name}`, `${dirname(path)}/${name}`];
  fs.mkdirSync(bytesOf(existing ? inside : beside), 0o700);
  if (!existing) return beside;
  try {
    fs.renameSync(bytesOf(inside), bytesOf(beside));
    return beside;
  } catch {
    return inside;
  }
}

async function fill(tree: TreeWriter, entries: AsyncIterable<Entry>, shownPath: string): Promise<void> {
  const slice = new TimeSlice();
  for await (const entry of entries) {
    await tree.add(entry).catch((cause: unknown) => {
      if (cause instanceof StoreError) throw cause;
      const message = `${shown(entry.path, shownPath)} cannot be written, so nothing was restored: ${faultOf(cause)}.`;
      throw new StoreError('LOCAL_FILE', message, { cause });
    });
    if (slice.isOver) await slice.next();
  }
  tree.end();
}

/**
 * A folder that is there is filled and not replaced, for it may be a mount point, have ACLs, or be someone's current
 * folder. This never yields, so no signal handler can cut it short.
 */
function moveInto(target: BytePath, unfinished: BytePath): void {
  const moved: BytePath[] = [];
  try {
    for (const name of fs.readdirSync(bytesOf(unfinished), 'latin1')) {
      const [from, to] = [bytesOf(`${unfinished}/${name}`), bytesOf(`${target}/${name}`)];
      if (name === LOST_AND_FOUND && fs.existsSync(to) && fs.readdirSync(from).length === 0) continue;
      fs.renameSync(from, to);
      moved.push(name);
    }
  } catch (error) {
    for (const name of moved) fs.rmSync(bytesOf(`${target}/${name}`), { recursive: true });
    throw error;
  }
}

/**
 * The files must be on the disk before the folder has its name. Syncing 100,000 of them one by one takes minutes, and
 * Node has no call that syncs a file system, so this runs the program that does, where there is one.
 */
async function syncFileSystem(path: string): Promise<void> {
  if (process.platform !== 'linux') return;
  await promisify(execFile)('sync', ['-f', '--', path]).catch((error: unknown) => {
    if (codeOf(error) === 'ENOENT') return;
    throw new Error('the files could not be flushed to the disk. Check that it is sound and has room', {
      cause: error,
    });
  });
}

function taken(path: string): StoreError {
  const advice = 'Move it away, or restore to another place with -o.';
  return new StoreError(
    'LOCAL_FILE',
    `${JSON.stringify(path)} is there already, and is not an empty folder. ${advice}`,
  );
}
