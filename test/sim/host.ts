import { startNode } from '../../src/node/node.js';
import { StoreError } from '../../src/runtime/errors.js';
import { flipRecordBit, framesToReplay, recordsOn } from './stored.js';

const PORT = 9000;
/** Stored keys of the default keyspace begin with a byte below this, and the user's key comes after two bytes. */
const OTHER_KEYSPACES = '\x10';

/** A machine that runs a real node, with a client at its side. */
export class Host {
  machine;
  /** The `RunningNode`, from when it has started until its process ends. */
  node;
  #starting;
  /** Rejects each request that is under way. */
  #pending = new Set();

  constructor(
    readonly world,
    ip,
    readonly settings,
  ) {
    this.machine = world.machine(ip);
  }

  get ip() {
    return this.machine.ip;
  }

  /** Its present address. */
  get name() {
    return `${this.ip}:${PORT}`;
  }

  /** The name that places it on the ring. A node that does not run is taken never to have moved. */
  get entryName() {
    return this.report?.name ?? this.name;
  }

  get folder() {
    return `/data/${this.ip}_${PORT}`;
  }

  get isUp() {
    return this.node !== undefined && !this.machine.frozen;
  }

  /** Looks inside from above: no time passes, and a freeze is no obstacle. */
  get report() {
    return this.node?.operations.cluster.report();
  }

  get movement() {
    return this.node?.operations.cluster.movement();
  }

  get phase() {
    return this.movement?.phase;
  }

  get current() {
    return `${this.folder}/current`;
  }

  get databasePath() {
    return `${this.folder}/current/records`;
  }

  /** The records on its drive by key, whatever the node believes. A damaged one has no `head`. */
  stored() {
    const records = recordsOn(this.machine.drive, this.current, OTHER_KEYSPACES);
    return new Map([...records].map(([name, record]) => [name.slice(2), record]));
  }

  flipRecord(key) {
    flipRecordBit(this.machine.drive, this.current, this.stored().get(key));
  }

  /** The commits that a start would replay, oldest first. */
  get uncoveredFrames() {
    return framesToReplay(this.machine.drive, this.current);
  }

  frameOf(key) {
    return this.uncoveredFrames.find(({ entries }) => entries.some((entry) => String(entry.key.subarray(2)) === key));
  }

  /** Blanks one of those, as a disk does that drops a write and reports success. */
  dropFrame({ path, offset, length }) {
    const file = this.machine.drive.find(path);
    file.settle(Buffer.from(file.bytes).fill(0, offset, offset + length));
  }

  valueFiles() {
    return this.machine.drive.files().filter((path) => path.startsWith(`${this.folder}/current/values/`));
  }

  /** Does nothing if the node runs already. */
  start(overrides = {}) {
    this.#starting ??= this.#inProcess(async () => {
      const settings = { ...this.settings, address: { host: this.ip, port: PORT }, ...overrides };
      try {
        this.node = await startNode(settings, this.machine.environment);
      } catch (error) {
        this.#end('kill', error);
      }
    });
    return this.world.run(this.#starting, { what: `${this.name} starts` });
  }

  crash() {
    this.#end('crash');
  }

  kill() {
    this.#end('kill');
  }

  /** SIGTERM. */
  async stop() {
    this.world.note(this.ip, 'STOP');
    await this.ask((node) => {
      this.node = undefined;
      return node.stop();
    });
    this.kill();
  }

  /** Runs `work` with the node, inside its process. Like a client's connection, it fails if that process ends. */
  ask(work) {
    const { node } = this;
    const down = () => new StoreError('UNAVAILABLE', `${this.name} is not running`);
    const asked = () => (this.node === node ? work(node) : Promise.reject(down()));
    return node ? this.world.run(this.#inProcess(asked), { what: `${this.name} answers` }) : Promise.reject(down());
  }

  put(key, value, options?) {
    return this.ask(({ operations }) => operations.keys.put(Buffer.from(key), Buffer.from(value), options));
  }

  /** Resolves to a string, or undefined. */
  get(key, options?) {
    return this.ask(async ({ operations }) => textOf(await operations.keys.get(Buffer.from(key), options)));
  }

  delete(key, options?) {
    return this.ask(({ operations }) => operations.keys.delete(Buffer.from(key), options));
  }

  /** The keys of a whole scan. */
  list(prefix = '', count = 1000, values = false) {
    return this.ask(async ({ operations }) => {
      const keys = [];
      let cursor;
      do {
        const page = await operations.keys.scan({ prefix: Buffer.from(prefix), cursor, count, values });
        keys.push(...page.entries.map(({ key }) => String(key)));
        cursor = page.cursor;
      } while (cursor);
      return keys;
    });
  }

  /** The keys of a whole sorted listing, read in pages of `limit`. */
  listSorted(prefix, limit) {
    return this.ask(async ({ operations }) => {
      const keys = [];
      let after;
      do {
        const page = await operations.keys.list({ prefix: Buffer.from(prefix), after, limit });
        keys.push(...page.keys.map(String));
        after = page.next;
      } while (after);
      return keys;
    });
  }

  join({ force = false } = {}) {
    this.world.note(this.ip, 'JOIN');
    return this.ask(({ operations }) => operations.cluster.join({ force }));
  }

  leave() {
    this.world.note(this.ip, 'LEAVE');
    return this.ask(({ operations }) => operations.cluster.leave());
  }

  evict(other, { force = false } = {}) {
    this.world.note(this.ip, `EVICT ${other.name}`, force ? { force } : {});
    return this.ask(({ operations }) => operations.cluster.evict(other.name, { force }));
  }

  #inProcess(work) {
    return new Promise((resolve, reject) => {
      this.#pending.add(reject);
      const attempt = async () => work();
      this.machine.environment.clock.soon(() =>
        attempt()
          .then(resolve, reject)
          .finally(() => this.#pending.delete(reject)),
      );
    });
  }

  #end(how, error = new StoreError('OUTCOME_UNKNOWN', `${this.name} went down`)) {
    this.machine[how]();
    this.node = this.#starting = undefined;
    for (const reject of this.#pending) reject(error);
    this.#pending.clear();
  }
}

async function textOf(value) {
  if (!value || value.bytes) return value?.bytes.toString();
  const pieces = [];
  for await (const piece of value.stream()) pieces.push(piece);
  return Buffer.concat(pieces).toString();
}
