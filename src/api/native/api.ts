import { TLS_HANDSHAKE } from '../../protocol/connection-failure.js';
import { LineReader } from '../../protocol/line-reader.js';
import { encodeRefusal } from '../../protocol/reply.js';
import { quote } from '../../protocol/request.js';
import type { Clock } from '../../runtime/clock.js';
import { StoreError, type ErrorCode } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import type { Connection } from '../../transport/network.js';
import type { Admission } from '../connection/admission.js';
import { ClientConnection } from '../connection/client-connection.js';
import type { Caller } from '../operations/caller.js';
import { oncePerUser, type Callers } from '../operations/callers.js';
import type { Operations } from '../operations/operations.js';
import type { Commands } from './command.js';
import { NativeSession, type Vocabulary } from './session.js';

export interface ApiOptions {
  /** A cluster node's commands are built over the operations of each caller, in place of one table for everybody. */
  access?: { callers: Callers; commandsOver(operations: Operations): Commands };
  /** Takes over a connection from another node, and attaches to it at once. `line` comes without its line end. */
  onPeer?(connection: Connection, line: string, rest: Buffer): void;
  /** Whether this node is in a cluster, and not in the one whose `RING` gave the token. */
  isOtherCluster?: Vocabulary['isOtherCluster'];
  /** Why verbs outside the table are not allowed, for a port that serves only part of the protocol. */
  otherVerbs?: string;
}

const PEER = Buffer.from('PEER ');
/** A refused client has this long to read why. A caller without a place has this long to show that it is a node. */
const GRACE_MS = 2000;

/**
 * The store port. It tells nodes from clients by their first line, and gives each client a `NativeSession`, which reads
 * requests and runs them from a table of commands: key-commands.ts, cluster-commands.ts and backup-commands.ts.
 */
export class NativeApi {
  readonly #vocabulary: Vocabulary;
  readonly #vocabularyOver = oncePerUser((operations) =>
    vocabularyOf(this.options.access!.commandsOver(operations), this.options),
  );

  constructor(
    commands: Commands,
    private readonly admission: Admission,
    private readonly clock: Clock,
    private readonly options: ApiOptions = {},
  ) {
    this.#vocabulary = vocabularyOf(commands, options);
  }

  accept(connection: Connection): void {
    const { connections, intake } = this.admission;
    intake.accepted();
    const full = connections.seat(connection, this, true);
    // The caller may turn out to be a node, which needs no client's place.
    if (full) connections.spare(connection, () => connection.write(Buffer.from(encodeRefusal(full))));
    let timer = full && this.clock.after(GRACE_MS, () => this.#refuse(connection, full.code, full.message));
    const caller = this.options.access?.callers.admit(connection);
    let opening: Buffer = Buffer.alloc(0);
    const data = (bytes: Buffer): void => {
      opening = opening.length === 0 ? bytes : Buffer.concat([opening, bytes]);
      if (mayBeUnfinishedPeerLine(opening)) {
        timer ??= this.clock.after(LIMITS.stalledTransferMs, () => connection.destroy());
        return;
      }
      timer?.cancel();
      const isPeer = opening.subarray(0, PEER.length).equals(PEER) && opening.includes('\n');
      if (!isPeer && !full && opening[0] !== TLS_HANDSHAKE) return this.#admitClient(connection, caller, opening);
      caller?.close();
      if (isPeer) this.#admitPeer(connection, opening);
      else if (full) this.#refuse(connection, full.code, full.message);
      else this.#refuse(connection, 'MALFORMED', 'This node runs without certificates. Leave out --certs.');
    };
    const close = (): void => {
      timer?.cancel();
      caller?.close();
      this.#forget(connection);
    };
    connection.attach({ data, drain: () => {}, close });
  }

  #admitClient(connection: Connection, caller: Caller | undefined, opening: Buffer): void {
    const { admission, clock } = this;
    const client = new ClientConnection(connection, admission, clock);
    const session = new NativeSession(
      { connection: client, admission, clock, login: caller, onClose: () => this.#forget(connection) },
      () => (caller ? this.#vocabularyOver(caller.operations) : this.#vocabulary),
    );
    client.attach(session);
    client.received(opening);
  }

  #admitPeer(connection: Connection, opening: Buffer): void {
    if (!this.options.onPeer) return this.#refuse(connection, 'NOT_ALLOWED', 'This is not a node of a cluster.');
    if (!connection.mayActAsNode) {
      return this.#refuse(connection, 'NOT_ALLOWED', "A client's certificate cannot act as a node. Use a node's.");
    }
    const input = new LineReader();
    input.push(opening);
    const line = input.line(LIMITS.requestLineBytes);
    if (typeof line !== 'string') return this.#refuse(connection, 'TOO_LARGE', 'The first line is too long.');
    this.#forget(connection);
    this.options.onPeer(connection, line, input.some(input.length));
  }

  #refuse(connection: Connection, code: ErrorCode, message: string): void {
    const timer = this.clock.after(GRACE_MS, () => connection.destroy());
    const close = (): void => {
      timer.cancel();
      this.#forget(connection);
    };
    connection.attach({ data: () => {}, drain: () => {}, close });
    connection.write(Buffer.from(encodeRefusal({ code, message })));
    connection.end();
  }

  #forget(connection: Connection): void {
    this.admission.connections.forget(connection);
  }
}

function vocabularyOf(commands: Commands, options: ApiOptions): Vocabulary {
  return {
    verbs: new Map(
      Object.entries(commands).map(([verb, command]) => [verb, { operation: verb.toLowerCase(), command }]),
    ),
    isOtherCluster: options.isOtherCluster,
    refuse: (verb) =>
      options.otherVerbs === undefined
        ? new StoreError(
            'MALFORMED',
            `${quote(verb)} is not a verb. Use one of ${Object.keys(commands).join(', ')}, PING.`,
          )
        : new StoreError('NOT_ALLOWED', options.otherVerbs),
  };
}

function mayBeUnfinishedPeerLine(opening: Buffer): boolean {
  const length = Math.min(opening.length, PEER.length);
  if (PEER.compare(opening, 0, length, 0, length) !== 0) return false;
  return opening.length <= LIMITS.requestLineBytes && !opening.includes('\n');
}
