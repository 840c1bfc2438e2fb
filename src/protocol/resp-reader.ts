// Requests of the Redis protocol: arrays of bulk strings, or inline commands as a person types them.
import { StoreError } from '../runtime/errors.js';
import { LIMITS } from '../runtime/limits.js';
import { TLS_HANDSHAKE } from './connection-failure.js';
import { LineReader, TOO_LONG } from './line-reader.js';
import { quote, wholeNumber } from './request.js';

const HTTP_LINE = /^(?:post\s|host:|\S+ \/\S* HTTP\/\d)/i;
const INLINE_WORD = /[ \t]*(?:"((?:\\.|[^"\\])*)"|'((?:\\'|[^'])*)'|([^ \t"'][^ \t]*))(?:[ \t]+|$)/sy;
const ESCAPES: Record<string, string> = { n: '\n', r: '\r', t: '\t', b: '\b', a: '\x07' };
/** Keeping a word costs this much memory beyond its bytes. */
export const WORD_OVERHEAD_BYTES = 100;
/** Room for whatever follows the value of a SET. */
const OPTIONS_BYTES = 1024;

/** Cuts input, however it was split, into commands. It holds only bytes that have really arrived. */
export class RespReader {
  readonly #input = new LineReader();
  /** These are the command's words so far, or `undefined` while the rest of a refused command is skipped. */
  #words: Buffer[] | undefined;
  #wordsLeft = 0;
  /** Bytes still to take of the present word, once its length has been read. Its line end follows. */
  #wordBytes: number | undefined;
  #wordEnds = false;
  #declared = 0;
  #allowed = 0;
  #skipping = false;

  push(bytes: Buffer): void {
    this.#input.push(bytes);
  }

  /** Whether all input has been taken, and it ended with a command. */
  get idle(): boolean {
    return this.#wordsLeft === 0 && this.#input.length === 0;
  }

  /** The memory that the unfinished command needs by the lengths read so far, and the most that it may come to need. */
  get needs(): { least: number; most: number } {
    if (!this.#words) return { least: 0, most: 0 };
    return {
      least: this.#declared + this.#words.length * WORD_OVERHEAD_BYTES,
      most: this.#allowed + (this.#words.length + this.#wordsLeft) * WORD_OVERHEAD_BYTES,
    };
  }

  /**
   * Returns the next command's words, the reason why it is refused, or `undefined` until there is more input. It throws
   * if the input is so broken that the next command cannot be found.
   */
  next(): Buffer[] | StoreError | undefined {
    for (;;) {
      if (this.#wordBytes !== undefined && !this.#takeWord(this.#wordBytes)) return undefined;
      if (this.#wordsLeft === 0 && this.#input.peek() === TLS_HANDSHAKE) {
        throw new StoreError('NOT_ALLOWED', 'This node runs without certificates. Connect without TLS.');
      }
      const line = this.#input.line(this.#wordEnds ? 0 : LIMITS.requestLineBytes);
      if (line === undefined) return undefined;
      const result = this.#wordEnds
        ? this.#endWord(line)
        : this.#wordsLeft > 0
          ? this.#beginWord(line)
          : this.#begin(line);
      if (result) return result;
    }
  }

  /** Passes over the next command without holding its words. Returns whether one has ended that is owed a reply. */
  skip(): boolean {
    this.#skipping = true;
    const command = this.next();
    this.#skipping = false;
    return command !== undefined;
  }

  #begin(line: string | typeof TOO_LONG): Buffer[] | StoreError | undefined {
    if (line === TOO_LONG) throw broken(`an inline command may have ${LIMITS.requestLineBytes} bytes at most`);
    if (line[0] !== '*') return inlineWords(line);
    this.#wordsLeft = line === '*-1' ? 0 : lengthIn(line);
    if (this.#wordsLeft === 0) return undefined;
    this.#words = [];
    this.#declared = 0;
    this.#allowed = LIMITS.respCommandBytes;
    if (this.#wordsLeft <= LIMITS.respCommandWords) return undefined;
    return this.#refuse(`A command may have ${LIMITS.respCommandWords} words at most. Send several.`);
  }

  #beginWord(line: string | typeof TOO_LONG): StoreError | undefined {
    if (line === TOO_LONG || line[0] !== '$') throw broken('expected $ and the length of a bulk string');
    this.#wordBytes = lengthIn(line);
    this.#declared += this.#wordBytes;
    if (!this.#words) return undefined;
    if (this.#declared > this.#allowed) {
      const limit = LIMITS.respCommandBytes;
      return this.#refuse(`A command may have ${limit} bytes at most. Store larger values by HTTP or the library.`);
    }
    if (this.#wordsLeft === 1) this.#allowed = this.#declared;
    else if (this.#words.length === 2 && isSet(this.#words[0]!)) this.#allowed = this.#declared + OPTIONS_BYTES;
    return undefined;
  }

  #takeWord(length: number): boolean {
    if (this.#words && !this.#skipping) {
      const word = this.#input.exactly(length);
      if (!word) return false;
      this.#words.push(word);
    } else {
      while (length > 0 && this.#input.length > 0) length -= this.#input.some(length).length;
      this.#wordBytes = length;
      if (length > 0) return false;
    }
    this.#wordBytes = undefined;
    return (this.#wordEnds = true);
  }

  #endWord(line: string | typeof TOO_LONG): Buffer[] | undefined {
    if (line !== '') throw broken('a bulk string is longer than its length says');
    this.#wordEnds = false;
    if (--this.#wordsLeft > 0) return undefined;
    const words = this.#words;
    this.#words = undefined;
    return words;
  }

  #refuse(reason: string): StoreError {
    this.#words = undefined;
    return new StoreError('TOO_LARGE', reason);
  }
}

const isSet = (name: Buffer): boolean => name.length === 3 && name.toString('latin1').toUpperCase() === 'SET';

function lengthIn(line: string): number {
  const length = wholeNumber(line.slice(1));
  if (!Number.isSafeInteger(length)) throw broken(`${quote(line)} is not a length`);
  return length;
}

function inlineWords(line: string): Buffer[] | StoreError | undefined {
  // A web page can make a browser post to any port, and the lines of its body must not be taken for commands.
  if (HTTP_LINE.test(line)) throw broken('this port speaks the Redis protocol. HTTP is on the port of --http-port');
  if (/^[ \t]*$/.test(line)) return undefined;
  const words: Buffer[] = [];
  for (INLINE_WORD.lastIndex = 0; INLINE_WORD.lastIndex < line.length;) {
    const [, double, single, bare] = INLINE_WORD.exec(line) ?? [];
    const word = bare ?? single?.replaceAll("\\'", "'") ?? double?.replace(/\\(x[0-9a-fA-F]{2}|.)/gs, unescaped);
    if (word === undefined)
      return new StoreError('MALFORMED', 'Unbalanced quotes. Close each, and put a space after it.');
    words.push(Buffer.from(word, 'latin1'));
  }
  return words;
}

function unescaped(_: string, escape: string): string {
  return escape.length > 1 ? String.fromCharCode(parseInt(escape.slice(1), 16)) : (ESCAPES[escape] ?? escape);
}

function broken(fault: string): StoreError {
  return new StoreError('MALFORMED', `Protocol error: ${fault}.`);
}
