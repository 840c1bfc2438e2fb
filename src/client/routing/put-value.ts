import type { ReplyLine } from '../../protocol/reply.js';
import { encodeOptions, encodeWord, type RequestOptions } from '../../protocol/request.js';
import { refusalOf } from '../connection/connection-pool.js';
import type { Stream } from '../connection/requests.js';
import { SHARED_VALUE_BYTES } from './pipelined-request.js';
import type { Router } from './router.js';
import { transfer } from './streamed-request.js';

export interface Written {
  /** Compare it only for equality. */
  version: string;
}

/** Sends a PUT whose arguments have been checked, on the kind of connection that suits its body. */
export function putValue(
  router: Router,
  key: string | Uint8Array,
  partition: number,
  body: Uint8Array | Stream,
  options: RequestOptions | undefined,
  signal?: AbortSignal,
): Promise<Written> {
  const atomic = options?.if !== undefined;
  if (body instanceof Uint8Array && body.length <= SHARED_VALUE_BYTES) {
    const line = `PUT ${encodeWord(key)} ${body.length} inline=1${options ? encodeOptions(options) : ''}`;
    return router.run({ line, body, partition, keyed: true, changes: true, atomic, signal, interpret: stored });
  }
  // A stream can go to another node only until it has been read from.
  let begun = false;
  async function* noticed({ size, pieces }: Stream): AsyncGenerator<Uint8Array> {
    begun = size !== 0;
    yield* pieces;
  }
  const sent = body instanceof Uint8Array ? body : { size: body.size, pieces: noticed(body) };
  const call = { verb: 'PUT', operands: [key], options, body: sent, changes: true, signal };
  const request = { call, partition, keyed: true, atomic, repeatable: () => !begun };
  return transfer(router, request, ({ reply }) => stored(reply));
}

function stored(reply: ReplyLine): Written {
  if (reply.kind === 'refusal') throw refusalOf(reply);
  return { version: (reply.kind === 'done' && reply.version) || '' };
}
