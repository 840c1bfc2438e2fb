// The request line of the client protocol: `VERB operand… name=value…`, each percent-encoded.
//
// protocol/ has the parsers and encoders of every format that crosses the network. None of them touches a socket, and
// each file stands for one format. A client's request is written here and answered in reply.ts, and line-reader.ts cuts
// both out of the byte stream. The resp-* files are the Redis protocol, peer-frames.ts and datagrams.ts are what nodes
// exchange, and lan-message.ts is the LAN backup protocol.
import { StoreError, withoutSecrets } from '../runtime/errors.js';

export type Word = string | number | Uint8Array;
/** `true` is sent as 1. `false` and `undefined` are left out. */
export type RequestOptions = Readonly<Record<string, Word | boolean | undefined>>;

/** Stands for the length of a body that comes in chunks: each a line with its length and then its bytes, the last empty. */
export const CHUNKED = 'chunked';

const QUOTED_LENGTH = 60;
const PERCENT = 0x25;
const EQUALS = 0x3d;
const isPlain = (code: number): boolean => code > 0x20 && code < 0x7f && code !== PERCENT && code !== EQUALS;
const ENCODED = Array.from({ length: 256 }, (_, byte) =>
  isPlain(byte) ? String.fromCharCode(byte) : `%${byte.toString(16).toUpperCase().padStart(2, '0')}`,
);

/** Strings count as their UTF-8 bytes. */
export function encodeWord(word: Word): string {
  if (typeof word === 'number') return String(word);
  if (typeof word === 'string') {
    let at = 0;
    while (at < word.length && isPlain(word.charCodeAt(at))) at++;
    if (at === word.length) return word;
    word = Buffer.from(word);
  }
  let encoded = '';
  for (const byte of word) encoded += ENCODED[byte]!;
  return encoded;
}

/** `word` has one character a byte. Bytes that need no encoding may come as they are. */
export function decodeWord(word: string): Buffer {
  const bytes = Buffer.from(word, 'latin1');
  if (!word.includes('%')) return bytes;
  let length = 0;
  for (let at = 0; at < bytes.length; at++) {
    let byte = bytes[at]!;
    if (byte === PERCENT) byte = 16 * hexDigit(bytes[++at]) + hexDigit(bytes[++at]);
    if (Number.isNaN(byte)) {
      throw new StoreError('MALFORMED', `${quote(word)} has a % without two hex digits after it. Write a % as %25.`);
    }
    bytes[length++] = byte;
  }
  return bytes.subarray(0, length);
}

/** The options as they follow the operands, each with a space before it. */
export function encodeOptions(options: RequestOptions): string {
  let text = '';
  for (const name in options) {
    const value = options[name];
    if (value !== undefined && value !== false) text += ` ${name}=${value === true ? 1 : encodeWord(value)}`;
  }
  return text;
}

export function encodeRequest(verb: string, operands: readonly Word[] = [], options: RequestOptions = {}): string {
  return `${[verb, ...operands.map(encodeWord)].join(' ')}${encodeOptions(options)}\r\n`;
}

export function wordsOf(line: string): string[] {
  const words: string[] = [];
  for (let start = 0, end; start < line.length; start = end + 1) {
    end = line.indexOf(' ', start);
    if (end < 0) end = line.length;
    if (end > start) words.push(line.slice(start, end));
  }
  return words;
}

/** Decimal digits as a number, or NaN. Beyond 2^53 it is inexact, but still above every limit. */
export function wholeNumber(word = ''): number {
  let number = word === '' ? NaN : 0;
  for (let at = 0; at < word.length; at++) {
    const digit = word.charCodeAt(at) - 0x30;
    if (digit < 0 || digit > 9) return NaN;
    number = number * 10 + digit;
  }
  return number;
}

/**
 * Returns the length of the body that follows the line at once: `undefined` if there is none, and NaN if it is
 * malformed. This does not depend on the verb, so the body of a refused request is never mistaken for further requests.
 */
export function inlineLength(words: readonly string[]): number | undefined {
  if (!words.includes('inline=1', 2)) return undefined;
  let firstOption = 2;
  while (!words[firstOption]!.includes('=')) firstOption++;
  return wholeNumber(words[firstOption - 1]);
}

/** Returns a word from the wire in a form that is safe to put in a message. */
export function quote(word: string): string {
  const text = withoutSecrets(Buffer.from(word.slice(0, 4 * QUOTED_LENGTH), 'latin1').toString());
  return JSON.stringify(text.length > QUOTED_LENGTH ? `${text.slice(0, QUOTED_LENGTH).toWellFormed()}…` : text);
}

function hexDigit(code = 0): number {
  if (code >= 0x30 && code <= 0x39) return code - 0x30;
  const lower = code | 0x20;
  return lower >= 0x61 && lower <= 0x66 ? lower - 0x57 : NaN;
}
