import type { AccessPoint, Address } from '../protocol/access-point.js';
import type { NodeName } from '../protocol/node-name.js';

export interface ConnectionEvents {
  data(bytes: Buffer): void;
  /** Everything written has been handed on, after a `write` that returned false. */
  drain(): void;
  /** The other side will send no more, but may still read. Without this handler the connection ends then. */
  end?(): void;
  /** Called once, last. The error's message completes "<node> …", as in "refused the connection". */
  close(error?: Error): void;
}

/** The hashes of the keys in the certificates of a TLS connection. */
export interface TlsFacts {
  /** It is absent if the other side showed no certificate. */
  readonly peerKeyHash: string | undefined;
  readonly ownKeyHash: string;
}

/** Whom a network with certificates lets in, apart from what the authority has signed. */
export interface TlsPolicy {
  /** Whether a client may connect without a certificate, in order to log in. */
  admitsStrangers(): boolean;
  isRevoked(keyHash: string): boolean;
  /** Calls the listener when a certificate may have been revoked. */
  onChange(listener: () => void): void;
}

/** An ordered byte stream: TCP, TLS or the simulator's. No event fires from inside one of its own methods. */
export interface Connection {
  /** The other side's address, for messages. */
  readonly remote: string;
  /** This is false if the other side showed a client's certificate, or none over TLS. */
  readonly mayActAsNode: boolean;
  /** It is set on a connection that was accepted over TLS. */
  readonly tls?: TlsFacts;
  /** Bytes written and not yet handed on. */
  readonly buffered: number;
  /** Must be called at once on a new connection. A second call hands the connection over to another reader. */
  attach(events: ConnectionEvents): void;
  /** Sends the parts as one write. False asks the caller to wait for `drain`. Does nothing once closed. */
  write(...parts: Buffer[]): boolean;
  pause(): void;
  resume(): void;
  /** Closes once what was written has gone out. */
  end(): void;
  destroy(): void;
}

export interface Listener {
  /** Stops accepting, and destroys the connections that it accepted. */
  close(): Promise<void>;
}

/** A multicast group. Senders hear their own datagrams. */
export interface Group {
  /** Best effort: a failure to send is a lost datagram. */
  send(datagram: Buffer): void;
  close(): Promise<void>;
}

/** One machine's view of the network. It is made for one local IP address, which it also multicasts from. */
export interface Network {
  /** Applies to every connection, in or out, open or yet to come. A network without TLS need not have it. */
  enforce?(policy: TlsPolicy): void;
  /**
   * `refusal` puts the reason why a connection is refused into the port's own protocol. With `admitsStrangers`, clients
   * without a certificate get in whatever the policy says.
   */
  listen(
    address: Address,
    accept: (connection: Connection) => void,
    refusal?: (reason: string) => string,
    admitsStrangers?: boolean,
  ): Promise<Listener>;
  /**
   * Returns at once: writes wait for the handshake, and a failure arrives as `close`. The host may be a host name. If
   * the caller knows the `name` of the node there, a certificate for that name will do as well.
   */
  connect(target: AccessPoint, name?: NodeName): Connection;
  /** Every address that a `host:port` stands for. One that cannot be looked up is given back as it is. */
  resolve?(target: string): Promise<string[]>;
  joinGroup(group: Address, receive: (datagram: Buffer, senderIp: string) => void): Promise<Group>;
}

export async function addressesOf(targets: readonly string[], network: Network): Promise<string[]> {
  const found = await Promise.all(targets.map(async (target) => (await network.resolve?.(target)) ?? target));
  return [...new Set(found.flat())];
}
