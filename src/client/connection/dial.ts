import { connect, isIP, type LookupFunction } from 'node:net';
import type { TLSSocket } from 'node:tls';
import { parseAddress, type AccessPoint, type Address } from '../../protocol/access-point.js';
import type { Clock } from '../../runtime/clock.js';
import { connectWithLargeReads } from '../../runtime/large-reads.js';
import { LIMITS } from '../../runtime/limits.js';

/** There is room for all that a cluster can revoke, beside a list of the client's own that is as long. */
const MOST_REVOKED_KEYS = 2 * LIMITS.userTableEntries;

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

export interface Dialer {
  dial: Dial;
  /** Refuses servers with these key hashes from now on, and closes the connections to them. */
  distrust?: (keyHashes: readonly string[]) => void;
}

/** TLS is loaded only if there are certificates, as it would double the start-up time of a short command. */
export async function dialer(certs: string | undefined, logsIn: boolean): Promise<Dialer> {
  if (certs === undefined) {
    return {
      dial: (node, bulky, ip) =>
        (bulky ? connectWithLargeReads : connect)(destinationOf(node, ip)).setNoDelay().unref(),
    };
  }
  const [{ keyHashOf, peerCertificateOf, readCredentials, readRevokedKeys, readUserCredentials }, { connectToNode }] =
    await Promise.all([import('../../runtime/credentials.js'), import('../../runtime/tls-connect.js')]);
  const { context } = await (logsIn ? readUserCredentials : readCredentials)(certs);
  const revokedKeys = new Set(await readRevokedKeys(certs));
  const open = new Set<TLSSocket>();
  return {
    dial(node, _, ip) {
      const socket = connectToNode({ context, revokedKeys }, destinationOf(node, ip));
      open.add(socket.once('close', () => open.delete(socket)));
      return socket.setNoDelay().unref();
    },
    distrust(keyHashes) {
      const known = revokedKeys.size;
      for (const keyHash of keyHashes) if (revokedKeys.size < MOST_REVOKED_KEYS) revokedKeys.add(keyHash);
      if (revokedKeys.size === known) return;
      for (const socket of open) {
        const certificate = peerCertificateOf(socket);
        if (certificate && revokedKeys.has(keyHashOf(certificate))) socket.destroy();
      }
    },
  };
}

/** The host name stays, so that a certificate is checked as on any other connection to that name. */
function destinationOf(node: string, ip: string | undefined): Address & { lookup?: LookupFunction } {
  if (ip === undefined) return parseAddress(node);
  const family = isIP(ip);
  const lookup: LookupFunction = (_, { all }, found) =>
    queueMicrotask(() => (all ? found(null, [{ address: ip, family }]) : found(null, ip, family)));
  return { ...parseAddress(node), lookup };
}
