import { escaped } from '../../client/backups/folders/entry.js';
import type { FolderEntry } from '../../client/backups/restore.js';

/** Lines gather to this length, since each write waits for the reader. */
const PIECE_LENGTH = 16_000;
const TYPE_LETTERS = { file: '-', folder: 'd', link: 'l' };

/** Yields the text of `backups <name>` as the entries come, so that a listing of any length fits in memory. */
export async function* listingOf(
  entries: AsyncIterable<FolderEntry>,
  { json, verbose }: { json?: boolean; verbose?: boolean },
): AsyncGenerator<Buffer> {
  let text = json ? '[' : '';
  let count = 0;
  for await (const entry of entries) {
    if (json) text += `${count++ > 0 ? ',' : ''}${JSON.stringify(entry)}`;
    else text += `${verbose ? longLineOf(entry) : nameOf(entry)}\n`;
    if (text.length < PIECE_LENGTH) continue;
    yield Buffer.from(text);
    text = '';
  }
  yield Buffer.from(json ? `${text}]\n` : text);
}

function nameOf({ path, type }: FolderEntry): string {
  return escaped(path) + (type === 'folder' ? '/' : '');
}

function longLineOf(entry: FolderEntry): string {
  const { type, mode, size, mtimeMs, target, hardLinkTo } = entry;
  const permissions = [...'rwxrwxrwx'].map((letter, at) => (mode & (0o400 >> at) ? letter : '-')).join('');
  const time = new Date(mtimeMs).toISOString().replace(/\.\d+Z$/, 'Z');
  const link = target === undefined ? '' : ` -> ${escaped(target)}`;
  const twin = hardLinkTo === undefined ? '' : ` link to ${escaped(hardLinkTo)}`;
  return `${TYPE_LETTERS[type]}${permissions} ${String(size).padStart(11)}  ${time}  ${nameOf(entry)}${link}${twin}`;
}
