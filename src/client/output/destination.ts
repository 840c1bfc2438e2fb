// Finds out what a path that is to be written stands for.
import { fstatSync, type Stats } from 'node:fs';
import { readlink, stat } from 'node:fs/promises';
import { dirname, isAbsolute } from 'node:path';
import { codeOf } from '../../runtime/errors.js';

/** Paths are bytes here, since a link may lead to a name that is not UTF-8. */
export type Destination =
  /** A descriptor that this process was started with, as /dev/stdout and /dev/fd/3 name them. */
  | { kind: 'descriptor'; descriptor: number }
  /** A device, a pipe, or what another process has open. It cannot be replaced. */
  | { kind: 'stream' }
  | { kind: 'file'; path: Buffer; folder: Buffer; existing: Stats | undefined };

export const STANDARD_OUTPUT = 1;
const MOST_LINKS = 40;
/** /dev/stdout and /dev/stderr are links to such names. */
const DESCRIPTOR = /^\/(?:dev|proc\/self|proc\/(\d+))\/fd\/(\d+)$/;

const bytesOf = (latin1: string): Buffer => Buffer.from(latin1, 'latin1');

export async function destinationOf(path: string): Promise<Destination> {
  const existing = await stat(path).catch((error: unknown) => {
    if (codeOf(error) !== 'ENOENT' || path === '') throw error;
  });
  if (existing?.isDirectory() || path.endsWith('/')) throw Object.assign(new Error(), { code: 'EISDIR' });

  // Links are followed one by one, because `realpath` looks through /dev/stdout and fails at a dangling link.
  let at = Buffer.from(path).toString('latin1');
  for (let links = 0; links < MOST_LINKS; links++) {
    const [, otherProcess, descriptor] = DESCRIPTOR.exec(at) ?? [];
    if (descriptor) {
      if (!existing) throw Object.assign(new Error(), { code: 'EBADF' });
      if (isStandardOutput(existing)) return { kind: 'descriptor', descriptor: STANDARD_OUTPUT };
      return otherProcess ? { kind: 'stream' } : { kind: 'descriptor', descriptor: Number(descriptor) };
    }
    const next = await readlink(bytesOf(at), 'latin1').catch(() => undefined);
    if (next === undefined) break;
    at = isAbsolute(next) ? next : `${dirname(at)}/${next}`;
  }
  if (existing && !existing.isFile()) return { kind: 'stream' };
  return { kind: 'file', path: bytesOf(at), folder: bytesOf(dirname(at)), existing: existing ?? undefined };
}

function isStandardOutput({ dev, ino }: Stats): boolean {
  const output = fstatSync(STANDARD_OUTPUT);
  return output.dev === dev && output.ino === ino;
}
