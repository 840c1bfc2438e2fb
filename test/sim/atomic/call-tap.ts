// Faults on single calls of a quorum round. A connection keeps its order and fails as a whole, so the network alone
// rarely lets one call overtake another, though reconnects and slow disks make every such order possible.
import { LocalNodeState } from '../../../src/membership/state/local-node-state.js';
import { ATTEMPT, PREPARE, QUERY, WRITE, WRITE_BACK } from '../../../src/replication/quorum/replica-rpc.js';
import { DECISION_KEYSPACE } from '../../../src/ring/keyspace.js';
import { StoreError } from '../../../src/runtime/errors.js';
import { keyspaceIdOfKey, SECTION_BYTES } from '../../../src/storage/index/stored-key.js';
import { Peers } from '../../../src/transport/peers.js';
import { ATOMIC_PREFIX } from './history.js';

const untapped = Peers.prototype.send;

const isTapped = (key) =>
  keyspaceIdOfKey(key) === DECISION_KEYSPACE.id || key.toString('latin1', SECTION_BYTES).startsWith(ATOMIC_PREFIX);

function kindOf(method, request) {
  if (method === QUERY) return 'query';
  if (method === PREPARE) return 'prepare';
  return (
    method.name === WRITE.name && ({ [ATTEMPT]: 'attempt', [WRITE_BACK]: 'write-back' }[request.at(-1)] ?? 'write')
  );
}

/**
 * While `work` runs, each query, prepare and store of an atomic key or a decision goes to `intercept` in place of the network. A
 * process runs one world at a time.
 */
export async function withCallsTapped(intercept, work) {
  const peersOf = new Map();
  Peers.prototype.send = function (to, method, request, timeoutMs, done) {
    // A node that is about to move asks its old address through a `Peers` that serves nothing.
    if (this.directory instanceof LocalNodeState) peersOf.set(this.directory.self, this);
    let sent = request;
    const send = (peers, then) => untapped.call(peers, to, method, sent, timeoutMs, then);
    const kind = kindOf(method, request);
    if (!kind || !isTapped(request[1])) return send(this, done);
    const [from, { clock }] = [this.directory.self, this];
    intercept({
      kind,
      from,
      to,
      request,
      /** A prepare does not yield to a rival's, as if that were overdue. */
      insist: () => kind === 'prepare' && (sent = request.with(-1, 0)),
      /** `onReply` is given the function that hands the reply to the sender, and the reply. */
      send: (onReply = (handOver) => handOver()) =>
        clock.soon(() => send(this, (...reply) => onReply(() => clock.soon(() => done(...reply)), reply[1]))),
      /** The sender hears that its connection broke. */
      fail: () => clock.soon(() => done(new StoreError('UNAVAILABLE', `${to} dropped the connection`))),
      /** The request arrives, even if its sender is gone, and nobody hears the reply. */
      surface: () => peersOf.get(to)?.clock.soon(() => send(peersOf.get(to), () => {})),
    });
  };
  try {
    return await work();
  } finally {
    Peers.prototype.send = untapped;
  }
}

/** An `intercept` that delays and loses calls and their replies by chance. */
export function roughCalls({ clock }, dice) {
  const [delays, losses] = [dice.pick([0.1, 0.3, 0.5]), dice.pick([0, 0.05, 0.2])];
  const longestMs = dice.pick([30, 150]);
  const perhapsLater = (action) => (dice.chance(delays) ? clock.after(dice.spread(2, longestMs), action) : action());
  const insistence = dice.pick([0, 0.5, 1]);
  return (call) => {
    if (dice.chance(insistence)) call.insist();
    if (!dice.chance(losses)) return perhapsLater(() => call.send(perhapsLater));
    perhapsLater(call.fail);
    if (dice.chance(0.7)) clock.after(dice.spread(0.5, 3000), call.surface);
  };
}
