import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import { createServer, isIP, type Socket } from 'node:net';
import type { TLSSocket } from 'node:tls';
import { formatAccessPoint, parseAddress, type AccessPoint, type Address } from '../protocol/access-point.js';
import { firstAddressOf, type NodeName } from '../protocol/node-name.js';
import { keyHashOf, peerCertificateOf, type Credentials } from '../runtime/credentials.js';
import { StoreError } from '../runtime/errors.js';
import { connectWithLargeReads } from '../runtime/large-reads.js';
import { silentLogger, type Logger } from '../runtime/logger.js';
import { connectToNode } from '../runtime/tls-connect.js';
import { explainBindFailure, isLoopback } from './local-address.js';
import { TIMED_OUT } from './method.js';
import { joinMulticastGroup } from './multicast.js';
import type { Connection, Group, Listener, Network, TlsFacts, TlsPolicy } from './network.js';
import { SocketConnection } from './socket-connection.js';
import { HANDSHAKE_MS, remoteOf, TlsGate } from './tls-gate.js';

/** Finds connections whose other end lost power, and keeps firewalls from forgetting idle ones. */
const KEEP_ALIVE_MS = 30_000;
/** A port scan or a misconfigured peer must not fill the log. */
const WARNING_INTERVAL_MS = 5000;

const storePortRefusal = (reason: string): string => `403 ${reason}\r\n`;

/** The machine's real sockets. With credentials every connection, in or out, is TLS. */
export class SystemNetwork implements Network {
  #warnedAt = -Infinity;
  /** These are the open sockets that any port has accepted. */
  readonly #accepted = new Set<Socket>();
  readonly #gates = new Set<TlsGate>();
  /** These open sockets, in or out, have a certificate at their other end, with this key hash. */
  readonly #certified = new Map<Socket, string>();
  #policy: TlsPolicy | undefined;

  /** `credentials` is asked at each new connection, so that renewed ones take effect without a restart. */
  constructor(
    private readonly ip: string,
    private readonly logger: Logger = silentLogger,
    private readonly credentials?: () => Credentials,
    private readonly mostAccepted = Infinity,
  ) {}

  enforce(policy: TlsPolicy): void {
    this.#policy = policy;
    policy.onChange(() => this.#certified.forEach((keyHash, socket) => this.#dropIfRevoked(socket, keyHash)));
  }

  async listen(
    address: Address,
    accept: (connection: Connection) => void,
    refusal = storePortRefusal,
    admitsStrangers = false,
  ): Promise<Listener> {
    const admitted = (socket: Socket, mayActAsNode: boolean, tls?: TlsFacts): void => {
      if (tls?.peerKeyHash) this.#watch(socket, tls.peerKeyHash);
      accept(new SocketConnection(socket, remoteOf(socket), mayActAsNode, tls));
    };
    const refused = (remote: string, reason: string): string => {
      this.#warn({ port: address.port, remote, reason }, 'refused a connection');
      return refusal(reason);
    };
    const gate =
      this.credentials &&
      new TlsGate(this.credentials, { policy: () => this.#policy, admitted, refused }, admitsStrangers);
    const sockets = new Set<Socket>();
    const options = { allowHalfOpen: true, noDelay: true, keepAlive: true, keepAliveInitialDelay: KEEP_ALIVE_MS };
    const server = createServer(options, (socket) => {
      if (!this.#makeRoom()) {
        this.#warn({ port: address.port }, 'is at its limit on open files (ulimit -n), and closed a new connection');
        return void socket.destroy();
      }
      for (const set of [sockets, this.#accepted]) set.add(socket.once('close', () => set.delete(socket)));
      if (gate) gate.take(socket);
      else admitted(socket, true);
    });

    await once(server.listen({ ...address, backlog: 4096 }), 'listening').catch((error: unknown) => {
      throw explainBindFailure(address, error);
    });
    if (gate) this.#gates.add(gate);
    server.on('error', (error) => this.#warn({ port: address.port, reason: error.message }, 'could not accept'));
    return {
      close: () =>
        new Promise((resolve) => {
          if (gate) this.#gates.delete(gate);
          server.close(() => resolve());
          for (const socket of sockets) socket.destroy();
        }),
    };
  }

  connect(target: AccessPoint, name?: NodeName): Connection {
    const { host, port } = parseAddress(target);
    const options = { host, port, allowHalfOpen: true, localAddress: this.#canSendTo(host) ? this.ip : undefined };
    const credentials = this.credentials?.();
    const firstHost = name && parseAddress(firstAddressOf(name)).host;
    const socket = credentials ? connectToNode(credentials, options, firstHost) : connectWithLargeReads(options);
    socket.once('connect', () => socket.setNoDelay(true).setKeepAlive(true, KEEP_ALIVE_MS));

    socket.once('secureConnect', () => this.#watch(socket, keyHashOf(peerCertificateOf(socket as TLSSocket)!)));

    const deadline = setTimeout(() => socket.destroy(TIMED_OUT), HANDSHAKE_MS);
    for (const event of [credentials ? 'secureConnect' : 'connect', 'close']) {
      socket.once(event, () => clearTimeout(deadline));
    }
    return new SocketConnection(socket, target, true);
  }

  async resolve(target: string): Promise<string[]> {
    const { host, port } = parseAddress(target);
    return lookup(host, { all: true, family: isIP(this.ip) }).then(
      (found) => found.map(({ address }) => formatAccessPoint({ host: address, port })),
      () => [target],
    );
  }

  joinGroup(group: Address, receive: (datagram: Buffer, senderIp: string) => void): Promise<Group> {
    return joinMulticastGroup(this.ip, group, receive, this.logger);
  }

  #watch(socket: Socket, keyHash: string): void {
    this.#certified.set(
      socket.once('close', () => this.#certified.delete(socket)),
      keyHash,
    );
    this.#dropIfRevoked(socket, keyHash);
  }

  #dropIfRevoked(socket: Socket, keyHash: string): void {
    if (this.#policy?.isRevoked(keyHash)) socket.destroy(new StoreError('NOT_ALLOWED', 'has a revoked certificate'));
  }

  /** Unfinished handshakes give way to a new connection, so that strangers who say nothing cannot lock anyone out. */
  #makeRoom(): boolean {
    if (this.#accepted.size < this.mostAccepted) return true;
    const [busiest] = [...this.#gates].sort((a, b) => b.waiting - a.waiting);
    const dropped = busiest?.dropOldest();
    if (dropped) this.#accepted.delete(dropped);
    return dropped !== undefined;
  }

  /**
   * Returns whether to connect from this node's own address, which is the one that firewalls expect. A host name may
   * resolve to either IP version, so the system chooses for those.
   */
  #canSendTo(host: string): boolean {
    return isIP(host) === isIP(this.ip) && isLoopback(host) === isLoopback(this.ip);
  }

  #warn(fields: object, message: string): void {
    if (performance.now() - this.#warnedAt < WARNING_INTERVAL_MS) return;
    this.#warnedAt = performance.now();
    this.logger.warn(fields, message);
  }
}
