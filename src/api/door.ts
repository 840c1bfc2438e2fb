import type { Address } from '../protocol/access-point.js';
import { StoreError } from '../runtime/errors.js';
import { LIMITS } from '../runtime/limits.js';
import type { Connection, Listener, Network } from '../transport/network.js';

/** A protocol for clients that has a port to itself. */
export interface Door {
  /** Attaches to the connection, and calls `onClose` when it has closed. */
  serve(connection: Connection, onClose: () => void): void;
  /** The last words to a client that is not let in. */
  refusal(error: StoreError): string;
}

/** The network checks certificates. This bounds the number of connections. */
export function openDoor(door: Door, address: Address, network: Pick<Network, 'listen'>): Promise<Listener> {
  let connections = 0;
  const accept = (connection: Connection): void => {
    if (connections < LIMITS.connections) {
      connections++;
      return door.serve(connection, () => connections--);
    }
    const reason = `This port has ${LIMITS.connections} connections, which is its limit. Close some, or share them.`;
    connection.attach({ data: () => {}, drain: () => {}, close: () => {} });
    connection.write(Buffer.from(door.refusal(new StoreError('UNAVAILABLE', reason))));
    connection.end();
  };
  return network.listen(address, accept, (reason) => door.refusal(new StoreError('NOT_ALLOWED', reason)));
}
