import { explainConnectionFailure } from '../../../src/protocol/connection-failure.js';
import { systemError } from './process.js';

/** What the two kernels hold between them: sent, and not yet read. */
const WINDOW_BYTES = 256 * 1024;
const SEGMENT_BYTES = 64 * 1024;
const HIGH_WATER_BYTES = 16 * 1024;
const FIN = Symbol('FIN');
const RST = Symbol('RST');

/** One end of a simulated `Connection`. Bytes go from `#unsent` over `#wire` into the other end's `#inbox`. */
export class Socket {
  mayActAsNode = true;
  buffered = 0;
  closed = false;
  remote;
  #peer;
  #events;
  #traffic;
  #unsent = [];
  #wire = [];
  #inbox = [];
  #unread = 0;
  #lastArrival = 0;
  /** Packets at the head of the wire that were due while the link was down. */
  #stalled = 0;
  #paused = false;
  #readDue = false;
  #owesDrain = false;
  #ending = false;
  #sentFin = false;
  #gotFin = false;

  constructor(
    readonly network,
    readonly process,
    readonly remoteIp,
    remotePort,
    readonly listener?,
  ) {
    this.remote = `${remoteIp}:${remotePort}`;
    this.#traffic = network.trafficOf(process.ip);
    this.closed = process.dead;
    if (this.closed) return;
    network.sockets.add(this);
    process.resources.add(this);
  }

  get dialled() {
    return !this.listener;
  }

  /** The other end lost power, and nothing has been sent since that would show it. */
  get isHalfOpen() {
    return !this.closed && this.#peer?.closed === true && this.#peer.process.dead;
  }

  attach(events) {
    this.#events = events;
    this.#readSoon();
  }

  write(...parts) {
    if (this.closed || this.#ending) return false;
    const bytes = Buffer.concat(parts);
    this.#traffic.sent.bytes += bytes.length;
    this.#traffic.sent.messages++;
    this.network.trafficOf(this.remoteIp).received.messages++;
    this.buffered += bytes.length;
    for (let at = 0; at < bytes.length;) {
      const most = Math.min(SEGMENT_BYTES, bytes.length - at);
      const size = this.#rechunks() ? Math.ceil(this.network.random.float() * most) : most;
      this.#unsent.push(size === bytes.length ? bytes : bytes.subarray(at, at + size));
      at += size;
    }
    this.#pump();
    this.#owesDrain ||= this.buffered >= HIGH_WATER_BYTES;
    return this.buffered < HIGH_WATER_BYTES;
  }

  pause() {
    this.#paused = !this.#ending;
  }

  resume() {
    this.#paused = false;
    this.#readSoon();
  }

  end() {
    this.#ending = true;
    this.resume();
    this.#pump();
  }

  destroy() {
    if (this.closed) return;
    this.#transmit(this.#inbox.length > 0 ? RST : FIN);
    this.close();
  }

  // The rest is for the switchboard and the process.

  establish(peer) {
    this.#peer = peer;
    if (this.#events?.connect) this.process.after(0, () => this.closed || this.#events.connect());
    this.#pump();
  }

  close(code?) {
    if (this.closed) return;
    this.closed = true;
    this.buffered = 0;
    this.#unsent = [];
    this.process.resources.delete(this);
    if (this.#wire.length === 0) this.network.sockets.delete(this);
    this.process.after(0, () => this.#events?.close(code && explainConnectionFailure(systemError(code, code))));
  }

  reset() {
    this.#wire = [];
    this.#transmit(RST);
    this.close('ECONNRESET');
  }

  abandon(powerCut) {
    if (powerCut) this.close();
    else this.destroy();
  }

  retransmit() {
    for (; this.#stalled > 0; this.#stalled--) this.#schedule(0);
  }

  #rechunks() {
    return this.network.chance(this.network.conditions.rechunk);
  }

  #pump() {
    if (!this.#peer || this.closed) return;
    while (this.#unsent.length > 0 && this.#unread < WINDOW_BYTES) {
      const segment = this.#unsent.shift();
      this.buffered -= segment.length;
      this.#unread += segment.length;
      this.#transmit(segment);
    }
    if (this.#unsent.length > 0) return;
    if (this.#owesDrain) this.process.after(0, () => this.closed || this.#ending || this.#events.drain());
    this.#owesDrain = false;
    if (!this.#ending) return;
    if (!this.#sentFin) this.#transmit(FIN);
    this.#sentFin = true;
    if (this.#gotFin) this.close();
  }

  #transmit(packet) {
    if (!this.#peer) return;
    const last = this.#wire.at(-1);
    if (last?.length < HIGH_WATER_BYTES && packet.length && this.#rechunks()) {
      this.#wire[this.#wire.length - 1] = Buffer.concat([last, packet]);
    } else {
      this.#wire.push(packet);
      this.#schedule(packet.length ?? 0);
    }
  }

  #schedule(bytes) {
    const { timeline, conditions } = this.network;
    const earliest = timeline.now + this.network.delay(this.process.ip, this.remoteIp);
    this.#lastArrival = Math.max(this.#lastArrival, earliest) + bytes / conditions.bytesPerMs;
    timeline.after(this.#lastArrival - timeline.now, this.#arrive);
  }

  #arrive = () => {
    if (!this.network.carries(this.process.ip, this.remoteIp)) return void this.#stalled++;
    const packet = this.#wire.shift();
    if (this.closed && this.#wire.length === 0) this.network.sockets.delete(this);
    if (packet) this.#peer.#receive(packet);
  };

  #receive(packet) {
    if (packet === RST) return this.close('ECONNRESET');
    if (this.closed) {
      if (this.#peer.closed) return;
      this.network.sockets.add(this);
      return this.#transmit(RST);
    }
    this.#inbox.push(packet);
    if (this.process.frozen || this.#readDue) this.#readSoon();
    else this.#read();
  }

  #readSoon() {
    if (this.#readDue || this.#inbox.length === 0) return;
    this.#readDue = true;
    this.process.after(0, () => {
      this.#readDue = false;
      this.#read();
    });
  }

  #read() {
    if (this.closed || this.#paused || !this.#events) return;
    const packet = this.#inbox.shift();
    this.#readSoon();
    if (packet === FIN) {
      if (this.#gotFin) return;
      this.#gotFin = true;
      if (this.#events.end && !this.#ending) this.#events.end();
      else this.end();
      return;
    }
    this.#traffic.received.bytes += packet.length;
    this.#peer.#unread -= packet.length;
    if (this.#peer.buffered > 0) this.#peer.#pump();
    if (!this.#ending) this.#events.data(packet);
  }
}
