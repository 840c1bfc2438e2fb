import { connect, type Socket } from 'node:net';
import { parseAddress } from '../protocol/access-point.js';

/** Opens a connection to `host:port`. Writes wait for the handshake. */
export type Dial = (node: string) => Socket;

/** TLS is loaded only if there are certificates, as it would double the start-up time of a short command. */
export async function dialer(certs: string | undefined): Promise<Dial> {
  if (certs === undefined) return (node) => connect(parseAddress(node)).setNoDelay();
  const [tls, { readCredentials, tlsConnectOptions }] = await Promise.all([
    import('node:tls'),
    import('../runtime/credentials.js'),
  ]);
  const credentials = await readCredentials(certs);
  return (node) => {
    const address = parseAddress(node);
    return tls.connect({ ...address, ...tlsConnectOptions(credentials, address.host) }).setNoDelay();
  };
}
