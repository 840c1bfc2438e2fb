import type { ReplyLine } from '../../protocol/reply.js';
import { encodeOptions } from '../../protocol/request.js';
import type { TransactionAnswer, TransactionRequest } from '../../protocol/transaction-json.js';
import { collect, refusalOf } from '../connection/connection-pool.js';
import type { ReadOptions } from '../options.js';
import { SHARED_VALUE_BYTES } from './pipelined-request.js';
import type { Router } from './router.js';
import { transfer } from './streamed-request.js';

/** Sends a TRANSACT that only reads, and resolves to its answer. */
export function sendReads(
  router: Router,
  request: TransactionRequest,
  partition: number,
  options: ReadOptions,
): Promise<TransactionAnswer> {
  return send(router, request, { partition, changes: false }, options).then(
    (body) => JSON.parse(body.toString()) as TransactionAnswer,
  );
}

/** Sends one that writes. Those that name the same partition go to one node, where they wait in turn and do not collide. */
export async function sendWrites(
  router: Router,
  request: TransactionRequest,
  partition: number,
  options: ReadOptions,
): Promise<void> {
  await send(router, request, { partition, changes: true }, options);
}

function send(
  router: Router,
  request: TransactionRequest,
  { partition, changes }: { partition: number; changes: boolean },
  { consistency, signal }: ReadOptions,
): Promise<Buffer> {
  const body = Buffer.from(JSON.stringify(request));
  const route = { partition, keyed: false, atomic: changes };
  if (body.length <= SHARED_VALUE_BYTES) {
    const line = `TRANSACT ${body.length} inline=1${encodeOptions({ consistency })}`;
    return router.run({ ...route, line, body, changes, signal, interpret: answerIn });
  }
  const call = { verb: 'TRANSACT', options: { consistency }, body, changes, signal };
  return transfer(router, { ...route, call }, collect);
}

function answerIn(reply: ReplyLine, body: Buffer): Buffer {
  if (reply.kind === 'refusal') throw refusalOf(reply);
  return body;
}
