import { parseAddress } from '../../../src/protocol/access-point.js';
import { systemError } from './process.js';
import { Socket } from './socket.js';

const CONNECT_TIMEOUT_MS = 10_000;
const SYN_RETRY_MS = 1000;
const ipOf = (machine) => machine.ip ?? machine;
const link = (from, to) => `${ipOf(from)}>${ipOf(to)}`;

/** The network between all machines. Faults take machines or their addresses. */
export class Switchboard {
  /** Change these at any time. Those without a unit are chances, per packet. */
  conditions = {
    delayMs: 0.2,
    jitterMs: 0.3,
    bytesPerMs: 125_000,
    /** A packet takes up to `spikeMs` longer, which reorders datagrams and holds up a stream. */
    spike: 0,
    spikeMs: 200,
    /** A write arrives in two pieces, or joined to the one before. */
    rechunk: 0.1,
    /** These two hit datagrams only, and each receiver separately. */
    drop: 0,
    duplicate: 0,
    /** A member of a group loses what arrives while this much is unread. It reads at `readBytesPerMs`. */
    receiveBufferBytes: Infinity,
    readBytesPerMs: Infinity,
  };
  /** If set, sees every datagram on its way to each receiver as (datagram, fromIp, toIp), and drops it by returning false. */
  filter;
  sockets = new Set();
  #on = new Set();
  #cuts = new Set();
  #firewalls = new Map();
  #lags = new Map();
  #listeners = new Map();
  #groups = new Map();
  #traffic = new Map();

  constructor(
    readonly timeline,
    readonly random,
  ) {}

  /** Packets vanish in this one direction. Streams stall, and go on after `heal`. */
  cut(from, to) {
    this.#cuts.add(link(from, to));
  }

  /** Cuts every link between the sides, each a list of machines. */
  split(...sides) {
    for (const side of sides) {
      const others = sides.filter((other) => other !== side).flat();
      for (const from of side) for (const to of others) this.cut(from, to);
    }
  }

  /** `from` cannot open connections to `to`, though `to` can to `from`. Attempts vanish, or are refused. */
  firewall(from, to, { refuse = false } = {}) {
    this.#firewalls.set(link(from, to), { refuse });
    for (const socket of this.#between(from, to)) if (socket.dialled) socket.reset();
  }

  lag(from, to, ms) {
    this.#lags.set(link(from, to), ms);
  }

  /** Breaks the connections between two machines. What was on its way is lost. */
  reset(a, b) {
    for (const socket of [...this.#between(a, b), ...this.#between(b, a)]) socket.reset();
  }

  /** Ends whatever is wrong in this one direction. */
  mend(from, to) {
    for (const faults of [this.#cuts, this.#firewalls, this.#lags]) faults.delete(link(from, to));
    this.#retransmit();
  }

  /** Ends all cuts, splits, firewalls and lags. */
  heal() {
    for (const faults of [this.#cuts, this.#firewalls, this.#lags]) faults.clear();
    this.#retransmit();
  }

  /** A message is one write to a connection, or one datagram. */
  trafficOf(ip) {
    if (!this.#traffic.has(ip)) {
      const none = () => ({ bytes: 0, messages: 0, datagrams: 0 });
      this.#traffic.set(ip, { sent: none(), received: none() });
    }
    return this.#traffic.get(ip);
  }

  powerOn(ip) {
    this.#on.add(ip);
    this.#retransmit();
  }

  powerOff(ip) {
    this.#on.delete(ip);
  }

  carries(from, to) {
    return this.#on.has(to) && (this.#cuts.size === 0 || !this.#cuts.has(link(from, to)));
  }

  chance(probability) {
    return probability > 0 && this.random.float() < probability;
  }

  delay(from, to) {
    const { delayMs, jitterMs, spike, spikeMs } = this.conditions;
    const lag = this.#lags.size === 0 ? 0 : (this.#lags.get(link(from, to)) ?? 0);
    return delayMs + lag + this.random.float() * (this.chance(spike) ? spikeMs : jitterMs);
  }

  /** The `Network` of one process. */
  networkOf(process) {
    return {
      listen: (address, accept) => process.perform(0, () => this.#listen(process, address, accept)),
      connect: (target) => this.#connect(process, parseAddress(target)),
      joinGroup: (group, receive) => process.perform(0, () => this.#joinGroup(process, group, receive)),
    };
  }

  #between(from, to) {
    return [...this.sockets].filter((socket) => socket.process.ip === ipOf(from) && socket.remoteIp === ipOf(to));
  }

  #retransmit() {
    for (const socket of this.sockets) socket.retransmit();
  }

  #listen(process, { port }, accept) {
    const name = `${process.ip}:${port}`;
    if (this.#listeners.has(name)) throw systemError('EADDRINUSE', `${name} is in use`);
    const listener = { process, accept, abandon: () => this.#listeners.delete(name) };
    this.#listeners.set(name, listener);
    process.resources.add(listener);
    const close = async () => {
      if (process.resources.delete(listener)) listener.abandon();
      for (const socket of [...this.sockets]) if (socket.listener === listener) socket.destroy();
    };
    return { close };
  }

  #connect(process, { host, port }) {
    const socket = new Socket(this, process, host, port);
    const giveUpAt = this.timeline.now + CONNECT_TIMEOUT_MS;
    const knock = () => {
      if (socket.closed) return;
      const firewall = this.#firewalls.get(link(process.ip, host));
      const listener = this.#listeners.get(`${host}:${port}`);
      if (!this.carries(process.ip, host) || !this.carries(host, process.ip) || firewall?.refuse === false) {
        if (this.timeline.now < giveUpAt) this.timeline.after(SYN_RETRY_MS, knock);
        else socket.close('ETIMEDOUT');
      } else if (firewall || !listener) {
        socket.close('ECONNREFUSED');
      } else {
        const accepted = new Socket(this, listener.process, process.ip, 50_000, listener);
        listener.process.after(0, () => listener.accept(accepted));
        accepted.establish(socket);
        socket.establish(accepted);
      }
    };
    this.timeline.after(this.delay(process.ip, host) + this.delay(host, process.ip), knock);
    return socket;
  }

  #joinGroup(process, { host, port }, receive) {
    const name = `${host}:${port}`;
    if (!this.#groups.has(name)) this.#groups.set(name, new Set());
    const members = this.#groups.get(name);
    const member = { process, receive, unread: 0, busyUntil: 0, abandon: () => members.delete(member) };
    members.add(member);
    process.resources.add(member);
    const send = (datagram) => {
      if (!members.has(member)) return;
      const { sent } = this.trafficOf(process.ip);
      sent.bytes += datagram.length;
      sent.messages++;
      sent.datagrams++;
      for (const to of members) this.#carry(datagram, process.ip, to, members);
    };
    return { send, close: async () => void member.abandon() };
  }

  #carry(datagram, from, member, members) {
    const to = member.process.ip;
    if (!this.carries(from, to) || this.chance(this.conditions.drop)) return;
    if (this.filter?.(datagram, from, to) === false) return;
    for (let copies = this.chance(this.conditions.duplicate) ? 2 : 1; copies > 0; copies--) {
      const copy = Buffer.from(datagram);
      this.timeline.after(this.delay(from, to), () => this.#arrive(copy, from, member, members));
    }
  }

  #arrive(datagram, from, member, members) {
    const { receiveBufferBytes, readBytesPerMs } = this.conditions;
    if (member.unread + datagram.length > receiveBufferBytes) return;
    member.unread += datagram.length;
    const read = () => {
      member.unread -= datagram.length;
      if (!members.has(member)) return;
      const { received } = this.trafficOf(member.process.ip);
      received.bytes += datagram.length;
      received.messages++;
      received.datagrams++;
      member.receive(datagram, from);
    };
    const { now } = this.timeline;
    member.busyUntil = Math.max(member.busyUntil, now) + datagram.length / readBytesPerMs;
    if (member.busyUntil > now || member.process.frozen) member.process.after(member.busyUntil - now, read);
    else read();
  }
}
