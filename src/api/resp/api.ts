import { refusal } from '../../protocol/resp-reply.js';
import type { Clock } from '../../runtime/clock.js';
import type { Admission } from '../connection/admission.js';
import { ClientConnection, type Api } from '../connection/client-connection.js';
import type { Callers } from '../operations/callers.js';
import { CommandTable } from './command-table.js';
import { RespSession } from './session.js';
import type { TransactionRules } from './transaction.js';

export interface RespApiParts {
  readonly callers: Callers;
  readonly admission: Admission;
  readonly clock: Clock;
  /** Whether the node runs with --insecure. */
  readonly insecure: boolean;
  readonly splitsTransactions: boolean;
  readonly tombstoneGraceMs: number;
}

/**
 * The Redis protocol. Each client gets a `RespSession`, which reads commands and looks them up in the `CommandTable`.
 * Whichever node a client asks does the work.
 */
export function respApi(parts: RespApiParts): Api {
  const { callers, admission, clock, insecure, splitsTransactions, tombstoneGraceMs } = parts;
  const commands = new CommandTable({ clock, insecure });
  const transactions: TransactionRules = { clock, tombstoneGraceMs, queuedBytes: 0 };
  let clients = 0;
  return {
    serve(connection, onClose) {
      const client = new ClientConnection(connection, admission, clock);
      const caller = callers.admit(client);
      client.attach(
        new RespSession(
          { connection: client, admission, clock, onClose, login: caller },
          { id: ++clients, commands, caller, transactions, splits: splitsTransactions },
        ),
      );
    },
    refusal,
  };
}
