import { connect, type ConnectionOptions, type TLSSocket } from 'node:tls';
import { MOVED_PROTOCOL, tlsConnectOptions, type Trust } from './credentials.js';

/**
 * Opens a TLS connection to a node. One that has changed its address may still have the certificate of `firstHost`,
 * where it first joined. A caller that does not know where that was takes any node's certificate, as it would behind a
 * host name, but only from a node that says in the handshake that it has moved.
 */
export function connectToNode(
  credentials: Trust,
  options: ConnectionOptions & { host: string },
  firstHost?: string,
): TLSSocket {
  const socket: TLSSocket = connect({
    ...options,
    ...(firstHost === undefined && { ALPNProtocols: [MOVED_PROTOCOL] }),
    ...tlsConnectOptions(credentials, options.host, (certificate) =>
      firstHost === undefined ? socket.alpnProtocol === MOVED_PROTOCOL : certificate.checkIP(firstHost) !== undefined,
    ),
  });
  return socket;
}
