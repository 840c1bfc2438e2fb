// The events of a watch on the store port. Each is a line that begins with `*`, between the replies to requests:
//   * <id> PUT <key> <version> <size>    and the value        * <id> SIZE <key> <version> <size>
//   * <id> DELETE <key>     * <id> SYNCED     * <id> STALE <digest>     * <id> END <status> <CODE> <reason>     * ALIVE
import { hash } from 'node:crypto';
import { StoreError } from '../runtime/errors.js';
import { LIMITS } from '../runtime/limits.js';
import { LineReader, TOO_LONG } from './line-reader.js';
import { encodeRefusal, parseReplyLine, REPLY_LINE_BYTES, type ReplyLine } from './reply.js';
import { decodeWord, encodeWord, wholeNumber, wordsOf } from './request.js';

/** One key, or all keys that begin with these bytes. */
export interface WatchedRange {
  readonly key: Buffer;
  readonly isPrefix: boolean;
}

export type KeyEvent =
  /** A large value, a hash or a set comes without `value`. */
  | { type: 'put'; key: Buffer; version: string; size: number; value: Buffer | undefined }
  | { type: 'delete'; key: Buffer }
  | { type: 'synced' }
  /** To a watcher that resumes: the state with this digest is over. Unless a put follows, its key is gone. */
  | { type: 'stale'; digest: string };

export type WatchMessage =
  | { kind: 'reply'; reply: ReplyLine }
  | { kind: 'event'; id: number; event: KeyEvent }
  | { kind: 'end'; id: number; error: StoreError };

export const ALIVE = '* ALIVE\r\n';
/** A connection that has a watch is never silent for longer. */
export const ALIVE_MS = 1000;
export const DIGEST_BYTES = 8;
const EVENT_OVERHEAD_BYTES = 64;

/** Stands for one state of one key when a watcher says what it has. `name` has one character for each byte of the key. */
export function digestOf(name: string, version: string): string {
  return hash('sha256', Buffer.from(version + name, 'latin1'), 'hex').slice(0, 2 * DIGEST_BYTES);
}

/** What an event takes out of a watch's window. */
export function weightOf(event: KeyEvent): number {
  if (event.type === 'put') return EVENT_OVERHEAD_BYTES + event.key.length + (event.value?.length ?? 0);
  return EVENT_OVERHEAD_BYTES + (event.type === 'delete' ? event.key.length : 0);
}

export function encodeEvent(id: number, event: KeyEvent): (string | Buffer)[] {
  if (event.type === 'synced') return [`* ${id} SYNCED\r\n`];
  if (event.type === 'stale') return [`* ${id} STALE ${event.digest}\r\n`];
  if (event.type === 'delete') return [`* ${id} DELETE ${encodeWord(event.key)}\r\n`];
  const rest = `${encodeWord(event.key)} ${event.version} ${event.size}\r\n`;
  return event.value ? [`* ${id} PUT ${rest}`, event.value] : [`* ${id} SIZE ${rest}`];
}

export const encodeEnd = (id: number, error: StoreError): string => `* ${id} END ${encodeRefusal(error)}`;

/** Reads what a node sends on a connection that has watches, and no request whose reply has a body. */
export class WatchReader {
  readonly #input = new LineReader();
  /** The put whose value has yet to arrive. */
  #put: { kind: 'event'; id: number; event: KeyEvent & { type: 'put' } } | undefined;

  /** Throws MALFORMED at anything that is not of this protocol. */
  *read(bytes: Buffer): Generator<WatchMessage> {
    this.#input.push(bytes);
    for (;;) {
      if (this.#put) {
        const put = this.#put;
        const value = this.#input.exactly(put.event.size);
        if (!value) return;
        // A value that the caller keeps must not hold on to all that arrived with it.
        put.event.value = Buffer.from(value);
        this.#put = undefined;
        yield put;
      }
      const line = this.#input.line(REPLY_LINE_BYTES);
      if (line === undefined) return;
      if (line === TOO_LONG) throw unreadable();
      const message = this.#parse(line);
      if (message) yield message;
    }
  }

  #parse(line: string): WatchMessage | undefined {
    const [mark, number = '', type, word = '', version = '', length] = wordsOf(line);
    if (mark !== '*') return { kind: 'reply', reply: replyIn(line) };
    if (number === 'ALIVE') return undefined;
    const [kind, id, size] = ['event', wholeNumber(number), wholeNumber(length)] as const;
    if (type === 'SYNCED') return { kind, id, event: { type: 'synced' } };
    if (type === 'STALE') return { kind, id, event: { type: 'stale', digest: word } };
    if (type === 'DELETE') return { kind, id, event: { type: 'delete', key: decodeWord(word) } };
    if (type === 'END') {
      const reply = replyIn(line.slice(`* ${number} END `.length));
      if (reply.kind === 'refusal') return { kind: 'end', id, error: new StoreError(reply.code, reply.reason) };
    }
    if (!(type === 'SIZE' ? size >= 0 : type === 'PUT' && size <= LIMITS.watchedValueBytes)) throw unreadable();
    const event = { type: 'put' as const, key: decodeWord(word), version, size, value: undefined };
    if (type === 'SIZE') return { kind, id, event };
    this.#put = { kind, id, event };
    return undefined;
  }
}

function replyIn(line: string): ReplyLine {
  const reply = parseReplyLine(line);
  if (!reply) throw unreadable();
  return reply;
}

const unreadable = (): StoreError => new StoreError('MALFORMED', 'That is neither a reply nor an event.');
