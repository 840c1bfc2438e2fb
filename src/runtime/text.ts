// Names are UTF-8. Node silently turns other bytes into U+FFFD, which would make different names equal.
import { isUtf8 } from 'node:buffer';
import { StoreError } from './errors.js';

const NODES_NAMED = 8;

/** Refuses a string that has no UTF-8 form. */
export function checkWellFormed(text: string, what: string, advice: string): void {
  if (text.isWellFormed()) return;
  throw new StoreError(
    'MALFORMED',
    `${what} ${JSON.stringify(text)} has a lone surrogate, which UTF-8 cannot encode. ${advice}`,
  );
}

/** Refuses text in which Node may have replaced bytes before the program saw them. */
export function checkDecoded(text: string, what: string, advice: string): void {
  if (!text.includes('\ufffd')) return;
  const fault = 'has U+FFFD, which stands for bytes that are not UTF-8';
  throw new StoreError('MALFORMED', `${what} ${JSON.stringify(text)} ${fault}. ${advice}`);
}

/** Refuses bytes that are not UTF-8. */
export function decodeName(bytes: Buffer, what: string, advice: string): string {
  if (isUtf8(bytes)) return bytes.toString();
  throw new StoreError('MALFORMED', `${what} "${escapeBytes(bytes)}" is not UTF-8. ${advice}`);
}

/** For display: `\xNN` for every byte beyond ASCII, unless the bytes are UTF-8. */
export function escapeBytes(bytes: Buffer): string {
  return decodeOr(bytes, (byte) => `\\x${byte.toString(16)}`);
}

/** For a message: the bytes in double quotes, on one line. */
export function quoteBytes(bytes: Buffer): string {
  return isUtf8(bytes) ? JSON.stringify(bytes.toString()) : `"${escapeBytes(bytes).replaceAll('\n', '\\n')}"`;
}

/**
 * Returns a string that no other bytes give. If they are not UTF-8, each byte beyond ASCII becomes one of U+DC80 to
 * U+DCFF.
 */
export function decodeLosslessly(bytes: Buffer): string {
  return decodeOr(bytes, (byte) => String.fromCharCode(0xdc00 + byte));
}

/** For a message: names the first few nodes, and counts the rest. */
export function listNodes(nodes: readonly string[]): string {
  const distinct = [...new Set(nodes)];
  const more = distinct.length - NODES_NAMED;
  return distinct.slice(0, NODES_NAMED).join(', ') + (more > 0 ? ` and ${more} more` : '');
}

/** For a message: "1 key", "2 keys". */
export function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}

function decodeOr(bytes: Buffer, escape: (byte: number) => string): string {
  if (isUtf8(bytes)) return bytes.toString();
  return bytes.toString('latin1').replace(/[\x80-\xff]/g, (byte) => escape(byte.charCodeAt(0)));
}
