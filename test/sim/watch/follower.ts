import assert from 'node:assert';
import { StoreError } from '../../../src/runtime/errors.js';
import { tagOf } from '../workloads/tags.js';

/** One watch of a library client. It checks the order of its events, and keeps the picture that they give. */
export class Follower {
  picture = new Map();
  /** A short line for each event. */
  seen = [];
  isSynced = false;
  /** The StoreError that ended it. */
  error;
  #versions = new Map();
  #failure;

  constructor(
    readonly client,
    key,
    { prefix = false, onEvent = undefined } = {},
  ) {
    const read = async (store) => {
      for await (const event of store.watch(key, { prefix })) {
        this.#take(event);
        await onEvent?.(event);
      }
    };
    client.start(read).catch((error) => {
      if (error instanceof StoreError) this.error = error;
      else this.#failure = error;
    });
  }

  /** Throws if an event has broken a promise. */
  check() {
    if (this.#failure) throw this.#failure;
  }

  async comesTo(contents, withinMs = 1000) {
    const textOf = (entries) => JSON.stringify([...entries].sort());
    const wanted = textOf(Object.entries(contents));
    const isEqual = () => this.isSynced && textOf(this.picture) === wanted;
    await this.client.world
      .until(() => this.#failure || this.error || isEqual(), { withinMs, everyMs: 10 })
      .catch(() => {});
    this.check();
    assert(!this.error, `The watch of ${this.client.name} failed: ${this.error?.message}`);
    assert(isEqual(), `The watch of ${this.client.name} shows ${textOf(this.picture)}, and the store has ${wanted}.`);
  }

  #take({ type, key, value, version }) {
    const tag = tagOf(value?.toString('latin1'));
    const line = [type, key, tag].filter(Boolean).join(' ');
    this.seen.push(line);
    this.client.world.note(this.client.ip, `WATCH ${line}`);
    if (type === 'synced') {
      assert(!this.isSynced, 'A watch gave a second mark.');
      this.isSynced = true;
    } else if (type === 'delete') assert(this.picture.delete(key), `A watch deleted "${key}", which it did not show.`);
    else {
      assert(version > (this.#versions.get(key) ?? ''), `A watch went back, or repeated itself, with "${line}".`);
      this.#versions.set(key, version);
      this.picture.set(key, tag);
    }
  }
}
