// An SDK repeats a write whose answer it did not get. If that had won, it must not now be told that it lost, even if
// rivals have replaced the object since. So a conditional write hands on which writes came before it.
import { hash } from 'node:crypto';
import type { Metadata } from '../../protocol/metadata.js';
import { etagOf, type Stored } from './object-metadata.js';

/** In an object's metadata: what tells a repeat of the conditional write or the completion that made it from a rival. */
export const WRITE_ID = 'write-id';
const EARLIER_WRITES = 'earlier-writes';
const REMEMBERED = 16;

const shortened = (writeId: string | undefined): string =>
  writeId === undefined ? '' : hash('sha256', writeId, 'base64url').slice(0, 12);

/** Each is `<short id>:<ETag>`. The object's own write is the first, and none is left out between two. */
function writesOf(object: Stored | undefined): string[] {
  if (!object) return [];
  const { [WRITE_ID]: writeId, [EARLIER_WRITES]: earlier } = object.metadata ?? {};
  return [`${shortened(writeId)}:${etagOf(object)}`, ...(earlier?.split(' ') ?? [])];
}

/** The metadata by which a write remembers the object that it replaces. */
export const succeeding = (present: Stored | undefined): Metadata =>
  present ? { [EARLIER_WRITES]: writesOf(present).slice(0, REMEMBERED).join(' ') } : {};

export const rememberedEtags = (object: Stored): string[] =>
  writesOf(object).map((write) => write.slice(write.indexOf(':') + 1));

/** Whether the object is that write or has come from it. The ETag is left out while the body has yet to be read. */
export function hasSeenWrite(object: Stored | undefined, writeId: string | undefined, etag?: string): boolean {
  if (!object || writeId === undefined) return false;
  const start = `${shortened(writeId)}:`;
  return writesOf(object).some((write) => (etag === undefined ? write.startsWith(start) : write === start + etag));
}
