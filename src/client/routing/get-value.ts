import { constants } from 'node:buffer';
import { fieldOf, type ReplyLine } from '../../protocol/reply.js';
import { encodeWord } from '../../protocol/request.js';
import { codeOf, StoreError } from '../../runtime/errors.js';
import { collect } from '../connection/connection-pool.js';
import type { Call } from '../connection/requests.js';
import type { ReadOptions } from '../options.js';
import { SHARED_VALUE_BYTES } from './pipelined-request.js';
import type { Router } from './router.js';
import { transfer, whileWatched } from './streamed-request.js';

export interface Entry {
  value: Buffer;
  version: string;
  /** Milliseconds since 1970, if the key expires. */
  expiresAt: number | undefined;
  contentType: string | undefined;
}

/** What a read asks for, and the result that it makes of a value. */
export interface Reading<T> {
  /** Whether the reply must have the version and the expiry. */
  readonly expiry: boolean;
  readonly take: (reply: ReplyLine, value: Buffer) => T;
}

export const VALUE: Reading<Buffer> = { expiry: false, take: (_, value) => value };

export const ENTRY: Reading<Entry> = {
  expiry: true,
  take(reply, value) {
    const { version = '', expiresAt } = reply as ReplyLine & { kind: 'done' };
    return { value, version, expiresAt, contentType: fieldOf(reply, 'content-type') };
  },
};

/** Sends a GET whose arguments have been checked. A value that proves large is read on a connection of its own. */
export function getValue<T>(
  router: Router,
  key: string | Uint8Array,
  partition: number,
  { consistency, signal }: ReadOptions,
  { expiry, take }: Reading<T>,
): Promise<T | undefined> {
  const options = `${consistency ? ` consistency=${consistency}` : ''}${expiry ? ' expiry=1' : ''}`;
  const line = `GET ${encodeWord(key)} max=${SHARED_VALUE_BYTES}${options}`;
  const interpret = (reply: ReplyLine, body: Buffer): T | undefined | Promise<T | undefined> => {
    if (reply.kind !== 'refusal') return take(reply, body);
    if (reply.code === 'NOT_FOUND') return undefined;
    const call = { verb: 'GET', operands: [key], options: { consistency, expiry }, signal };
    return whileWatched(router, getLarge(router, call, partition, take));
  };
  return router.run({
    line,
    body: undefined,
    partition,
    keyed: true,
    changes: false,
    atomic: false,
    signal,
    interpret,
  });
}

function getLarge<T>(router: Router, call: Call, partition: number, take: Reading<T>['take']): Promise<T | undefined> {
  return transfer(router, { call, partition, keyed: true }, async (response) => {
    if (response.size <= constants.MAX_LENGTH) return take(response.reply, await collect(response));
    response.cancel();
    throw new StoreError('TOO_LARGE', `The value has ${response.size} bytes, too many for a Buffer. Use getStream.`);
  }).catch(absent);
}

/** Turns NOT_FOUND into `undefined`. */
export function absent(error: unknown): undefined {
  if (codeOf(error) !== 'NOT_FOUND') throw error;
  return undefined;
}
