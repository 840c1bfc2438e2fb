// What a path under /v1/restic/ names. A file's key is its path without `/v1/`.
import { checkKey } from '../../protocol/key.js';
import { decodeWord } from '../../protocol/request.js';
import { StoreError } from '../../runtime/errors.js';

const API = '/v1/';
export const RESTIC = `${API}restic`;

/** Every file of a repository but `config` is in one of these folders, and is named after its SHA-256. */
const FOLDERS = ['data', 'index', 'keys', 'locks', 'snapshots'];
const CONFIG = 'config';
export const FILE_NAME = /^[0-9a-f]{64}$/;

/** `repository` is the prefix of its keys, with the last slash. */
export type ResticTarget =
  | { readonly kind: 'repository'; readonly repository: Buffer }
  | { readonly kind: 'folder'; readonly prefix: Buffer }
  /** Only `config` has no `folder` and no `sha256`. */
  | {
      readonly kind: 'file';
      readonly repository: Buffer;
      readonly key: Buffer;
      readonly folder?: string;
      readonly sha256?: string;
    };

/** restic writes a lock before it does anything, and a new index before it deletes data. */
export function isResticBookkeeping(key: Buffer): boolean {
  return /restic\/.+\/(locks|index)\/[0-9a-f]{64}$/s.test(key.toString('latin1'));
}

/** A repository's name may have slashes. It ends before the first later part that restic uses itself. */
export function resticTargetOf(url: string): ResticTarget {
  // The router also matches other spellings of the prefix.
  if (!url.startsWith(`${RESTIC}/`)) throw malformed(`Write ${RESTIC}/<repository>/ without escapes in ${RESTIC}/.`);
  const path = decodeWord(url.slice(API.length).split('?', 1)[0]!).toString('latin1');
  const parts = path.replace(/\/$/, '').split('/');
  if (parts.length < 2 || parts.some((part) => ['', '.', '..'].includes(part))) {
    throw malformed(`Name a repository, as in ${RESTIC}/laptop/. No part of its name may be empty, "." or "..".`);
  }
  const keyOf = (...more: string[]): Buffer => checkKey(Buffer.from([...parts, ...more].join('/'), 'latin1'));
  const end = parts.findIndex((part, at) => at >= 2 && (part === CONFIG || FOLDERS.includes(part)));
  if (end < 0) return { kind: 'repository', repository: keyOf('') };
  const repository = Buffer.from(`${parts.slice(0, end).join('/')}/`, 'latin1');
  const [folder, name, ...rest] = parts.slice(end);
  if (folder === CONFIG && name === undefined) return { kind: 'file', repository, key: keyOf() };
  if (folder !== CONFIG && name === undefined) return { kind: 'folder', prefix: keyOf('') };
  if (folder !== CONFIG && rest.length === 0 && FILE_NAME.test(name!)) {
    return { kind: 'file', repository, key: keyOf(), folder, sha256: name };
  }
  throw malformed(
    `A repository has a ${CONFIG}, and files in ${FOLDERS.join(', ')} whose names are 64 lower-case hex digits. ` +
      "These six words cannot follow a slash in the repository's name.",
  );
}

const malformed = (message: string): StoreError => new StoreError('MALFORMED', message);
