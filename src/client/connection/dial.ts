import { connect, isIP, type LookupFunction } from 'node:net';
import { parseAddress, type AccessPoint, type Address } from '../../protocol/access-point.js';
import type { Clock } from '../../runtime/clock.js';
import { connectWithLargeReads } from '../../runtime/large-reads.js';

/** The part of Node's socket that the library uses. The simulator supplies no more than this. */
export interface Socket {
  readonly writableNeedDrain: boolean;
  /** The IP address at the other end, once the socket has connected. */
  readonly remoteAddress?: string | undefined;
  on(event: 'data', listener: (bytes: Buffer) => void): this;
  on(event: 'error', listener: (error: Error) => void): this;
  on(event: 'connect' | 'drain' | 'end' | 'close', listener: () => void): this;
  write(bytes: string | Uint8Array): void;
  cork(): void;
  uncork(): void;
  pause(): void;
  resume(): void;
  destroy(): void;
}

/** A node, as one of the connections to it sees it. */
export interface Endpoint {
  readonly node: AccessPoint;
  readonly timeoutMs: number;
  /** The quickest TCP handshake so far. */
  readonly roundTripMs: number | undefined;
  readonly clock: Clock;
  dial(bulky?: boolean, ip?: string): Socket;
  /** Records that the node has sent something. */
  heard(): void;
  /** Calls `alive` if the node at `ip` answers a ping. The result ends the wait for that. */
  pingAt(ip: string | undefined, alive: () => void): () => void;
}

/**
 * Opens a connection to `host:port`, which does not keep the process alive. Writes wait for the handshake. A `bulky` one
 * may read in larger pieces. Others do not, because a value that the caller keeps holds on to its whole piece.
 * With an `ip`, a host name is not looked up.
 */
export type Dial = (node: string, bulky?: boolean, ip?: string) => Socket;

/** TLS is loaded only if there are certificates, as it would double the start-up time of a short command. */
export async function dialer(certs: string | undefined, logsIn: boolean): Promise<Dial> {
  if (certs === undefined) {
    return (node, bulky, ip) => (bulky ? connectWithLargeReads : connect)(destinationOf(node, ip)).setNoDelay().unref();
  }
  const [{ readCredentials, readUserCredentials }, { connectToNode }] = await Promise.all([
    import('../../runtime/credentials.js'),
    import('../../runtime/tls-connect.js'),
  ]);
  const credentials = await (logsIn ? readUserCredentials : readCredentials)(certs);
  return (node, _, ip) => connectToNode(credentials, destinationOf(node, ip)).setNoDelay().unref();
}

/** The host name stays, so that a certificate is checked as on any other connection to that name. */
function destinationOf(node: string, ip: string | undefined): Address & { lookup?: LookupFunction } {
  if (ip === undefined) return parseAddress(node);
  const family = isIP(ip);
  const lookup: LookupFunction = (_, { all }, found) =>
    queueMicrotask(() => (all ? found(null, [{ address: ip, family }]) : found(null, ip, family)));
  return { ...parseAddress(node), lookup };
}
