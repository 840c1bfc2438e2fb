import { realpathSync } from 'node:fs';
import { resolve } from 'node:path';
import picomatch from 'picomatch';
import { StoreError } from '../../../runtime/errors.js';
import { textOf, type BytePath } from './entry.js';

export type IsExcluded = (path: BytePath, isFolder: boolean) => boolean;

/** The fast paths take a doubled character, as in "c++", for a regular expression. */
const OPTIONS = {
  fastpaths: false,
  dot: true,
  nonegate: true,
  noextglob: true,
  strictSlashes: true,
  posix: true,
  flags: 's',
};

/**
 * As in rsync, a pattern matches the end of a path, a slash before it ties it to the top of the folder, and a slash
 * after it takes only folders. It may also begin with `./`, or with an absolute path to `folder`.
 */
export function exclusionsOf(patterns: readonly string[], folder: string): IsExcluded {
  if (patterns.length === 0) return () => false;
  const rules = patterns.map((typed) => {
    // These come with patterns that were read from a file, which would then silently exclude nothing.
    if (/[\r\n\ufeff]/.test(typed)) {
      const advice = 'Give each pattern by itself, and write ? for such a character in a name.';
      throw new StoreError(
        'MALFORMED',
        `The pattern ${JSON.stringify(typed)} has a line break or a byte order mark. ${advice}`,
      );
    }
    const pattern = withoutFolder(typed, folder);
    const [, top, names = '', slash] = /^(\.?\/+)?(.*?)(\/*)$/s.exec(pattern.normalize())!;
    if (names === '' || names.split('/').some((name) => name === '.' || name === '..')) {
      const advice = 'Write a name such as "*.tmp", or a path inside the folder such as "/build".';
      throw new StoreError('MALFORMED', `The pattern ${JSON.stringify(typed)} can exclude nothing. ${advice}`);
    }
    // picomatch would give these characters a meaning, and they are common in names.
    const glob = names.replace(/\\.|[()|"+]/gs, (one) => (one.length === 1 ? `\\${one}` : one));
    // A name with brackets or braces in it also stands for itself.
    const fits = picomatch(top ? glob : `**/${glob}`, OPTIONS);
    const spells = (path: string): boolean => path === names || (!top && path.endsWith(`/${names}`));
    return (path: string, isFolder: boolean) => (isFolder || !slash) && (fits(path) || spells(path));
  });
  return (path, isFolder) => {
    const text = textOf(path).normalize();
    return rules.some((excludes) => excludes(text, isFolder));
  };
}

/** The pattern may reach the folder through other links than its path does, as one that begins with $PWD can. */
function withoutFolder(pattern: string, folder: string): string {
  const real = realPathOf(folder);
  for (let at = 0; pattern.startsWith('/') && (at = pattern.indexOf('/', at + 1)) > 0;) {
    if (realPathOf(pattern.slice(0, at)) === real) return pattern.slice(at);
  }
  return pattern;
}

function realPathOf(path: string): string {
  try {
    return realpathSync.native(path, 'latin1');
  } catch {
    return resolve(path);
  }
}
