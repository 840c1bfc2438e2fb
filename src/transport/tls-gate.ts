import type { Socket } from 'node:net';
import { createServer, type Server, type TLSSocket } from 'node:tls';
import { formatAccessPoint } from '../protocol/access-point.js';
import { describeCertificateFault, TLS_HANDSHAKE } from '../protocol/connection-failure.js';
import { isNodeCertificate, keyHashOf, peerCertificateOf, type Credentials } from '../runtime/credentials.js';
import type { TlsFacts, TlsPolicy } from './network.js';
import { closeGently } from './socket-connection.js';

/** A connection must finish its handshake within this time, however slowly its bytes arrive. */
export const HANDSHAKE_MS = 10_000;
/** Beyond this many the oldest handshake is closed, so that silent connections cannot lock anyone out. */
const HANDSHAKES_AT_ONCE = 1024;
const REMEDY = "Connect with a certificate of the cluster's authority, as --certs does.";

export interface GateEvents {
  admitted(socket: TLSSocket, mayActAsNode: boolean, tls: TlsFacts): void;
  /** Without a policy, every certificate of the authority gets in and nobody else does. */
  policy(): TlsPolicy | undefined;
  /** Returns the message to send before closing, in the protocol of the port. */
  refused(remote: string, reason: string): string;
}

export function remoteOf(socket: Socket): string {
  return formatAccessPoint({ host: socket.remoteAddress ?? 'unknown', port: socket.remotePort ?? 0 });
}

/** Lets through the connections of one port that show a good certificate or may log in, and tells the others why not. */
export class TlsGate {
  /** This server never listens. It is handed the sockets that begin like TLS. */
  readonly #server: Server;
  /** The key is the remote address, and the oldest comes first. A refused connection stays here until it has closed. */
  readonly #waiting = new Map<string, { socket: Socket; deadline: NodeJS.Timeout }>();
  #inUse: Credentials;

  constructor(
    private readonly credentials: () => Credentials,
    private readonly events: GateEvents,
    private readonly admitsStrangers = false,
  ) {
    this.#inUse = credentials();
    // Node would drop a bad certificate without saying why, so `#judge` refuses it instead.
    this.#server = createServer({ ...this.#inUse.options, requestCert: true, rejectUnauthorized: false });
    this.#server.on('secureConnection', (socket) => this.#judge(socket));
    this.#server.on('tlsClientError', (_error, socket) => socket.destroy());
  }

  take(socket: Socket): void {
    const remote = remoteOf(socket);
    this.#release(remote)?.destroy();
    if (this.#waiting.size >= HANDSHAKES_AT_ONCE) this.dropOldest();
    this.#waiting.set(remote, { socket, deadline: setTimeout(() => socket.destroy(), HANDSHAKE_MS) });
    socket.on('error', () => socket.destroy());
    socket.once('close', () => this.#waiting.get(remote)?.socket === socket && this.#release(remote));
    socket.once('readable', () => this.#begin(socket));
  }

  get waiting(): number {
    return this.#waiting.size;
  }

  /** Closes the connection that has been longest without a finished handshake, and returns it. */
  dropOldest(): Socket | undefined {
    const [oldest] = this.#waiting.keys();
    return oldest === undefined ? undefined : this.#release(oldest)?.destroy();
  }

  #begin(socket: Socket): void {
    const first = socket.read() as Buffer | null;
    if (!first) return void socket.destroy();
    if (first[0] !== TLS_HANDSHAKE) {
      return this.#refuse(socket, `This port takes only TLS. ${REMEDY}`);
    }
    if (this.#inUse !== this.credentials()) this.#server.setSecureContext((this.#inUse = this.credentials()).options);
    socket.unshift(first);
    this.#server.emit('connection', socket);
  }

  #judge(socket: TLSSocket): void {
    socket.on('error', () => socket.destroy());
    const certificate = peerCertificateOf(socket);
    const policy = this.events.policy();
    if (!certificate && !this.admitsStrangers && !policy?.admitsStrangers())
      return this.#refuse(socket, `No certificate was shown. ${REMEDY}`);
    if (certificate && !socket.authorized) {
      const fault = describeCertificateFault(String(socket.authorizationError));
      return this.#refuse(socket, `The certificate shown to this node ${fault}.`);
    }
    const peerKeyHash = certificate && keyHashOf(certificate);
    if (peerKeyHash && policy?.isRevoked(peerKeyHash)) {
      return this.#refuse(socket, 'The certificate shown to this node was revoked. Ask an administrator for another.');
    }
    if (!this.#release(remoteOf(socket))) return void socket.destroy();
    const tls = { peerKeyHash, ownKeyHash: keyHashOf(this.#inUse.certificate) };
    this.events.admitted(socket, certificate !== undefined && isNodeCertificate(certificate), tls);
  }

  #refuse(socket: Socket, reason: string): void {
    socket.write(this.events.refused(remoteOf(socket), reason));
    // A socket does not flow, and so does not discard, until its `readable` listener is gone for a tick.
    process.nextTick(closeGently, socket);
  }

  #release(remote: string): Socket | undefined {
    const waiting = this.#waiting.get(remote);
    this.#waiting.delete(remote);
    clearTimeout(waiting?.deadline);
    return waiting?.socket;
  }
}
