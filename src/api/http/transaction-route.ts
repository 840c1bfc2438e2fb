import type { FastifyInstance } from 'fastify';
import { TRANSACTION_REQUEST_BYTES } from '../../protocol/transaction-json.js';
import { isConditional } from '../../replication/atomic/built-in-operations.js';
import { StoreError } from '../../runtime/errors.js';
import { transactionOf } from '../operations/transaction-request.js';
import { operationsOf } from './caller.js';
import { optionsOf } from './key-request.js';
import { conditionOf } from './preconditions.js';
import type { Transfers } from './transfers.js';

export function addTransactionRoute(app: FastifyInstance, transfers: Transfers): void {
  app.post('/v1/transactions', async (request, reply) => {
    const options = optionsOf(request, ['consistency']);
    if (isConditional(conditionOf(request.headers))) {
      throw new StoreError('NOT_ALLOWED', 'A condition needs a key. Put it among the checks of the transaction.');
    }
    const answer = await transfers.held('transact', request, reply, TRANSACTION_REQUEST_BYTES, (body) =>
      operationsOf(request).keys.transact(transactionOf(body), options),
    );
    return reply.type('application/json; charset=utf-8').send(answer);
  });
}
