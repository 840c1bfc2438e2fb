import { DONE } from '../../protocol/reply.js';
import { encodeRequest } from '../../protocol/request.js';
import { StoreError } from '../../runtime/errors.js';
import type { Dial, Socket } from './dial.js';

export interface LoginOptions {
  /** The name of a user. The `password` alone is enough, so this only guards against using the wrong one. */
  user?: string | undefined;
  /** The secret that `user add` printed. */
  password?: string | undefined;
}

const ACCEPTED = Buffer.from(DONE);
const LONGEST_TEXT = 256;

/** Returns the line that logs a connection in, if the options name a user. */
export function loginLine({ user, password }: LoginOptions): string | undefined {
  if (user === undefined && password === undefined) return undefined;
  // A secret that is read from a file comes with its line end.
  const given: unknown[] = user === undefined ? [password] : [user, password];
  const words = given.map((word) => (typeof word === 'string' ? word.trim() : word));
  const isText = (word: unknown): word is string =>
    typeof word === 'string' && word !== '' && word.length <= LONGEST_TEXT;
  if (words.every(isText)) return encodeRequest('AUTH', words);
  throw new StoreError(
    'MALFORMED',
    'To log in, give user and password as texts: a name, and the secret from "user add".',
  );
}

/**
 * Makes every connection begin with the line, at no further round trip. The node's consent is taken out of the input.
 * A refusal stays in, where it reads as the reply to the first request, which the node then does not run.
 */
export function loggingIn(dial: Dial, line: string): Dial {
  return (...target) => {
    const socket = dial(...target);
    socket.write(line);
    return new LoggedInSocket(socket);
  };
}

class LoggedInSocket implements Socket {
  constructor(private readonly socket: Socket) {}

  get writableNeedDrain(): boolean {
    return this.socket.writableNeedDrain;
  }

  get remoteAddress(): string | undefined {
    return this.socket.remoteAddress;
  }

  on(event: 'data' | 'error' | 'connect' | 'drain' | 'end' | 'close', listener: (value: never) => void): this {
    if (event === 'data') this.socket.on(event, afterConsent(listener as (bytes: Buffer) => void));
    else this.socket.on(event as 'close', listener as () => void);
    return this;
  }

  readonly write: Socket['write'] = (bytes) => this.socket.write(bytes);
  readonly cork = (): void => this.socket.cork();
  readonly uncork = (): void => this.socket.uncork();
  readonly pause = (): void => this.socket.pause();
  readonly resume = (): void => this.socket.resume();
  readonly destroy = (): void => this.socket.destroy();
}

function afterConsent(listener: (bytes: Buffer) => void): (bytes: Buffer) => void {
  let opening: Buffer | undefined = Buffer.alloc(0);
  return (bytes) => {
    if (!opening) return listener(bytes);
    opening = Buffer.concat([opening, bytes]);
    if (opening.length < ACCEPTED.length) return;
    const rest = opening.subarray(ACCEPTED.equals(opening.subarray(0, ACCEPTED.length)) ? ACCEPTED.length : 0);
    opening = undefined;
    if (rest.length > 0) listener(rest);
  };
}
