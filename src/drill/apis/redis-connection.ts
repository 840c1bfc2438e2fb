import { connect, type Socket } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { LineReader, TOO_LONG } from '../../protocol/line-reader.js';
import { encode, isError, type RespValue } from '../../protocol/resp-value.js';
import { isErrorCode, StoreError } from '../../runtime/errors.js';
import { REQUEST_TIMEOUT_MS, unanswered, type Port } from './api.js';

const LONGEST_LINE_BYTES = 64 * 1024;

type Word = string | Buffer;

/** Speaks RESP2, one command at a time. Once it has broken, every command fails. */
export class RedisConnection {
  readonly #socket: Socket;
  readonly #pieces: AsyncIterator<Buffer>;
  readonly #input = new LineReader();

  constructor(port: Port) {
    this.#socket = (port.secureContext ? connectTls(port) : connect(port)).setNoDelay();
    // The next read reports the error.
    this.#socket.on('error', () => {});
    this.#pieces = this.#socket[Symbol.asyncIterator]() as AsyncIterator<Buffer>;
  }

  /** Sends a command that changes no key. */
  ask(...words: Word[]): Promise<RespValue> {
    return this.#call(words, false);
  }

  change(...words: Word[]): Promise<RespValue> {
    return this.#call(words, true);
  }

  close(): void {
    this.#socket.destroy();
  }

  async #call(words: Word[], changes: boolean): Promise<RespValue> {
    if (this.#socket.destroyed) throw new StoreError('UNAVAILABLE', 'the connection is closed');
    const timer = setTimeout(() => this.#socket.destroy(new Error('timed out')), REQUEST_TIMEOUT_MS);
    const command = words.map((word) => Buffer.from(word));
    this.#socket.write(Buffer.concat(encode(command, 2).map((part) => Buffer.from(part))));
    const reply = await this.#reply()
      .catch((error: unknown) => {
        this.close();
        throw error instanceof StoreError ? error : unanswered(error, changes);
      })
      .finally(() => clearTimeout(timer));
    if (!isError(reply)) return reply;
    // A script that is under way when its node freezes runs out of time, and changes nothing.
    if (reply.error.includes('it ran for more than')) throw new StoreError('UNAVAILABLE', reply.error);
    const [code] = reply.error.split(' ');
    throw new StoreError(isErrorCode(code) ? code : 'MALFORMED', reply.error);
  }

  async #reply(): Promise<RespValue> {
    const line = await this.#take(() => this.#input.line(LONGEST_LINE_BYTES));
    if (line === TOO_LONG || !/^(?:[+-]|[:$*]-?\d+$)/.test(line)) {
      throw new StoreError('MALFORMED', 'the reply is not in the Redis protocol');
    }
    const [mark, rest] = [line[0], line.slice(1)];
    if (mark === '+') return { status: rest };
    if (mark === '-') return { error: rest };
    const number = Number(rest);
    if (mark === ':') return number;
    if (number < 0) return null;
    if (mark === '$') return (await this.#take(() => this.#input.exactly(number + 2))).subarray(0, number);
    const items: RespValue[] = [];
    while (items.length < number) items.push(await this.#reply());
    return items;
  }

  async #take<T>(attempt: () => T | undefined): Promise<T> {
    for (;;) {
      const taken = attempt();
      if (taken !== undefined) return taken;
      const piece = await this.#pieces.next();
      if (piece.done) throw new Error('the node closed the connection');
      this.#input.push(piece.value);
    }
  }
}
