import { PipelinedConnection } from '../../src/client/connection/pipelined-connection.js';
import { failureOf, fault } from '../../src/client/connection/connection-errors.js';
import { Keys } from '../../src/client/keys.js';
import { ConnectionPool, refusalOf } from '../../src/client/connection/connection-pool.js';
import { Router } from '../../src/client/routing/router.js';
import { openStore } from '../../src/client/store.js';
import { ClientSocket } from './world/client-socket.js';

const TIMEOUT_MS = 15_000;
/** No node listens there. */
const CLOSED_PORT = 1;
const STREAM_PIECE_BYTES = 50_000;

/** A machine that runs the real client library. It is asked like a `Host`, and its requests cross the network. */
export class Client {
  machine;
  #environment;
  #keys;
  #timeoutMs;

  /** `isBarred(node)` names the nodes that refuse this client's connections. `resolve` stands for DNS. */
  constructor(
    readonly world,
    readonly ip,
    isBarred = () => false,
    resolve = (node) => node,
  ) {
    this.machine = world.machine(ip);
    const { clock, random, network } = this.machine.environment;
    const dial = (node, _, at?) => {
      const address = at ? `${at}:${node.split(':')[1]}` : resolve(node);
      return new ClientSocket(network.connect(isBarred(address) ? `${ip}:${CLOSED_PORT}` : address));
    };
    this.#environment = { clock, random, dial };
  }

  get name() {
    return `client ${this.ip}`;
  }

  /** How many connections it has open. */
  get connections() {
    return [...this.world.network.sockets].filter(({ process, closed }) => process.ip === this.ip && !closed).length;
  }

  /** Without the ring it goes by its seeds and their redirects, as `testclient` does. */
  async connect(seeds, { timeoutMs = TIMEOUT_MS, ring = true } = {}) {
    const router = new Router(
      seeds.map(({ name }) => name),
      this.#environment,
      (this.#timeoutMs = timeoutMs),
    );
    this.#keys = ring ? await this.#inProcess(() => openStore(router)) : new Keys(router);
    return this;
  }

  close() {
    return this.#inProcess(() => this.#keys.close());
  }

  put(key, value, { streamed = false, ...options } = {}) {
    if (!streamed) return this.#inProcess(() => this.#keys.put(key, value, options));
    const bytes = Buffer.from(value);
    return this.#inProcess(() => this.#keys.putStream(key, piecesOf(bytes), bytes.length, options));
  }

  /** Resolves to a string, or undefined. */
  get(key, { streamed = false, ...options } = {}) {
    return this.#inProcess(async () => {
      if (!streamed) return (await this.#keys.get(key, options))?.toString();
      const stream = await this.#keys.getStream(key, options);
      return stream && Buffer.concat(await allOf(stream)).toString();
    });
  }

  delete(key, options?) {
    return this.#inProcess(() => this.#keys.delete(key, options));
  }

  /** Runs `work` with the library's `Keys`, inside the client's process. */
  ask(work) {
    return this.#inProcess(() => work(this.#keys));
  }

  /** As `ask`, for work that lasts, such as a watch. It does not make time pass. */
  start(work) {
    return new Promise((resolve) => this.#environment.clock.soon(resolve)).then(() => work(this.#keys));
  }

  list(prefix = '') {
    return this.#inProcess(() => allOf(this.#keys.list(prefix)));
  }

  /** Asks for `limit` keys at a time, each time after the last. */
  listSorted(prefix, limit) {
    return this.#inProcess(async () => {
      const keys = [];
      for (;;) {
        const more = await allOf(this.#keys.list(prefix, { after: keys.at(-1), limit }));
        keys.push(...more);
        if (more.length < limit) return keys;
      }
    });
  }

  /**
   * Writes the requests to one new connection without waiting, and returns a promise for each. The library keeps reads
   * and writes apart, so only this makes a port order and fold the two together.
   */
  pipeline(host, requests) {
    const channel = new PipelinedConnection(new ConnectionPool(host.name, this.#environment, this.#timeoutMs));
    const results = requests.map((request) => this.#inProcess(() => exchange(channel, host.name, request)));
    const hangUp = () => channel.fail(fault('was hung up on'));
    const timer = this.#environment.clock.after(this.#timeoutMs, hangUp);
    void Promise.allSettled(results).then(() => {
      timer.cancel();
      hangUp();
    });
    return results;
  }

  #inProcess(work) {
    const started = new Promise((resolve) => this.#environment.clock.soon(resolve));
    return this.world.run(started.then(work), { what: `${this.name} has its answer` });
  }
}

function exchange(channel, node, { kind, key, value }) {
  const body = kind === 'put' ? Buffer.from(value) : undefined;
  const line = `${kind.toUpperCase()} ${key}${body ? ` ${body.length} inline=1` : ''} proxy=1\r\n`;
  return new Promise((resolve, reject) => {
    const answered = (reply, bytes) => {
      if (reply.kind === 'done') resolve(bytes.toString());
      else if (reply.code === 'NOT_FOUND') resolve(undefined);
      else reject(refusalOf(reply));
    };
    const lost = (cause, sent) => reject(failureOf(node, cause, sent && kind !== 'get'));
    channel.send({ line, body, answered, lost });
  });
}

async function* piecesOf(bytes) {
  for (let at = 0; at < bytes.length; at += STREAM_PIECE_BYTES) yield bytes.subarray(at, at + STREAM_PIECE_BYTES);
}

async function allOf(items) {
  const all = [];
  for await (const item of items) all.push(item);
  return all;
}
