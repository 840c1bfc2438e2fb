// Finds the backup that a user means by a name, a path or an ending.
import { realpathSync } from 'node:fs';
import { hostname } from 'node:os';
import { checkName, NAME_BYTES } from '../../protocol/backup-chunks.js';
import { codeOf, StoreError } from '../../runtime/errors.js';
import { absolutePath } from '../../runtime/paths.js';

const CANDIDATES_SHOWN = 10;

/** The name keeps the links in the path, but not before a `..`: "link/../data" is another folder than "data". */
export function nameOf(path: string): string {
  const [, upwards, rest = ''] = /^((?:.*\/)?\.\.)(\/.*)?$/s.exec(path) ?? [];
  const direct = upwards ? realPathOf(upwards) + rest : path;
  return `${hostname()}:${absolutePath(direct, 'Rename it, or give the backup a name of its own with --name.')}`;
}

export function realPathOf(path: string): string {
  try {
    return realpathSync.native(path);
  } catch {
    return path;
  }
}

/** In a folder whose path is not UTF-8, a relative path names no backup. */
function namesFor(typed: string, paths: readonly string[]): string[] {
  try {
    return [...new Set([typed, ...paths.map(nameOf)])];
  } catch {
    return [typed];
  }
}

/**
 * Tries `typed` as a name, and then `paths`. A user with a prefix may be refused one of these and own the next, so a
 * refusal counts only if all were refused.
 */
export async function byNameOrPath<T>(
  typed: string,
  act: (name: string) => Promise<T>,
  paths = [typed],
): Promise<T | undefined> {
  checkName(typed);
  const names = namesFor(typed, paths).filter((name) => Buffer.byteLength(name) <= NAME_BYTES);
  const refusals: unknown[] = [];
  for (const name of names) {
    try {
      return await act(name);
    } catch (error) {
      if (codeOf(error) === 'NOT_ALLOWED') refusals.push(error);
      else if (codeOf(error) !== 'NOT_FOUND') throw error;
    }
  }
  if (refusals.length === names.length) throw refusals[0];
  return undefined;
}

/** An ending begins at a `/` or a `:`, so that "db" does not stand for "testdb". */
function endsIn(name: string, ending: string): boolean {
  return name.endsWith(ending) && /^[/:]|^.[/:]/s.test(`/${name}`.slice(-ending.length - 1));
}

export function onlyNameEndingIn(ending: string, names: readonly string[]): string | undefined {
  // An accent typed on one system and the same accent in a file name from another may be different code points. A shell
  // completes a folder's name with a slash.
  const forms = [ending, ending.replace(/(?<=[^/])\/+$/, '')].map((form) => form.normalize());
  const fits = names.filter((name) => forms.some((form) => endsIn(name.normalize(), form)));
  if (fits.length <= 1) return fits[0];
  const typed = JSON.stringify(ending);
  const shown = fits.slice(0, CANDIDATES_SHOWN).map((name) => JSON.stringify(name));
  const more = fits.length > shown.length ? ` and ${fits.length - shown.length} more` : '';
  throw new StoreError('MALFORMED', `${typed} fits several backups. Name one of ${shown.join(', ')}${more}.`);
}
