// The ports are the protocols that clients speak: native/ on the store port, http/, s3/ and resp/ (Redis). Each
// parses requests and calls the same `Operations` (operations/), which also keeps one connection's requests on a key in
// order. connection/ has what they share below that. A connection takes a place in `ConnectionLimits`, a `Session` reads
// its requests, `Admission` bounds how many run in the node, and a `Pipeline` sends the replies in order.
// `Intake` refuses requests when the node stops or has stood still, and a `Dismissal` then closes each connection.
import type { Address } from '../protocol/access-point.js';
import { StoreError } from '../runtime/errors.js';
import type { Connection, Listener, Network } from '../transport/network.js';
import type { Api } from './connection/client-connection.js';
import type { ConnectionLimits } from './connection/connection-limits.js';

/** Listens for a port's clients, and bounds their number. The network checks their certificates. */
export function openApi(
  api: Api,
  address: Address,
  network: Pick<Network, 'listen'>,
  limits: ConnectionLimits,
): Promise<Listener> {
  const accept = (connection: Connection): void => {
    const close = (): void => limits.forget(connection);
    const full = limits.seat(connection, api, false);
    if (!full) return api.serve(connection, close);
    limits.spare(connection);
    connection.attach({ data: () => {}, drain: () => {}, close });
    connection.write(Buffer.from(api.refusal(full)));
    connection.end();
  };
  return network.listen(
    address,
    accept,
    (reason) => api.refusal(new StoreError('NOT_ALLOWED', reason)),
    api.admitsStrangers,
  );
}
