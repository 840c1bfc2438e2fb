import { TRANSACTION_REQUEST_BYTES } from '../../protocol/transaction-json.js';
import type { KeyValues, ReadOptions } from '../../replication/key-values.js';
import type { Transaction } from '../../replication/transactions/transaction.js';
import type { Pipeline } from '../connection/pipeline.js';
import { ReplyRoom } from '../connection/reply-room.js';
import { whole } from '../operations/bodies.js';
import type { OrderedKeys } from '../operations/ordered-keys.js';
import { transactionOf } from '../operations/transaction-request.js';
import { bytesReply, type Command } from './command.js';

export function transactCommand(keys: KeyValues, orderOf: (pipeline: Pipeline) => OrderedKeys): Command {
  return {
    onKey: true,
    options: ['consistency'],
    bodyBytes: TRANSACTION_REQUEST_BYTES,
    holdsBody: true,
    async run(request, pipeline) {
      const [room, options] = [new ReplyRoom(pipeline), { consistency: request.consistency() }];
      // An inline request takes its place in the order of its keys before the next one is read.
      const transaction = transactionOf(Buffer.isBuffer(request.body) ? request.body : await whole(request.body));
      const run = (): Promise<Buffer> => runInRoom(keys, transaction, options, room);
      return bytesReply(await orderOf(pipeline).inTurn(transaction.keys, room, run));
    },
  };
}

/** A transaction whose answer has no room changes nothing, and is made again when there is some. */
async function runInRoom(
  keys: KeyValues,
  transaction: Transaction<Buffer>,
  options: ReadOptions,
  room: ReplyRoom,
): Promise<Buffer> {
  const ifItFits: Transaction<Buffer | undefined> = {
    ...transaction,
    async evaluate(inputs, now) {
      const output = await transaction.evaluate(inputs, now);
      return room.take(output.result.length) ? output : { result: undefined };
    },
  };
  for (; ; await room.wait()) {
    const answer = await keys.transact(ifItFits, options);
    if (answer) return answer;
  }
}
