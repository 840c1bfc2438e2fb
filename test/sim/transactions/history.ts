import assert from 'node:assert';
import { buffer } from 'node:stream/consumers';
import { History } from '../../../src/drill/history.js';
import { hasIntent, TOMBSTONE } from '../../../src/protocol/record.js';
import { DECISION_KEYSPACE } from '../../../src/ring/keyspace.js';
import { StoreError } from '../../../src/runtime/errors.js';
import { ATOMIC_PREFIX } from '../atomic/history.js';
import { earliestExpiryAmong } from '../expiry.js';
import { recordsOn } from '../stored.js';
import { inflate, tagOf } from '../workloads/tags.js';
import { describe, firstViolation } from './checker.js';
import { text, textOf, transact } from './requests.js';

/** The calls on these keys can be tapped. */
export const TRANSACTION_PREFIX = `${ATOMIC_PREFIX}tx-`;
/** These promise that nothing changed, like those that `History` knows. */
const FAILURES = ['NO_ROOM', 'NOT_ALLOWED', 'DAMAGED'];

/** Performs and records transactions, and the other operations on their keys. */
export class TransactionHistory {
  #history;

  constructor(readonly cluster) {
    this.#history = new History(cluster.world.clock);
  }

  get operations() {
    return this.#history.operations;
  }

  /**
   * Asks a host. The request has a `kind` of `PERFORM`, the keys to `read`, and `writes`, whose values are blown up to `size`
   * and may have a `ttlMs`. A transaction awaits `beforeCommit` after each validation. Each `group` is judged by itself.
   */
  async run(host, { read = [], writes = {}, ...request }) {
    const { world, acknowledged } = this.cluster;
    let [seen, code] = [[], undefined];
    const operation = await this.#history.record({ ...request, writes, client: host.ip }, async () => {
      try {
        seen = await PERFORM[request.kind](host, { ...request, read, writes });
      } catch (error) {
        if (!(error instanceof StoreError)) world.abort(error);
        code = error.code;
        throw error;
      }
    });
    if (FAILURES.includes(code)) operation.outcome = 'failed';
    operation.reads = Object.fromEntries(seen.flatMap(({ key, value }) => (key ? [[key, value ?? null]] : [])));
    operation.versions = Object.fromEntries(
      seen.flatMap(({ value, version }) => (value && version ? [[value, version]] : [])),
    );
    world.note('client', describe(operation));
    if (operation.outcome === 'ok' && Object.keys(writes).length > 0) acknowledged.announce();
    return operation;
  }

  judge() {
    const earliestExpiry = earliestExpiryAmong(
      this.cluster.hosts.map(({ machine }) => machine),
      this.operations,
    );
    for (const group of new Set(this.operations.map((one) => one.group))) {
      const violation = firstViolation(
        this.operations.filter((one) => one.group === group),
        earliestExpiry,
      );
      assert(!violation, violation);
    }
  }
}

const atNode = (host, work) => host.ask(({ operations }) => work(operations.keys));
const bodyOf = (value, size) => (size ? inflate(value, size) : value);
const writeOf = (value, { size, ttlMs }, now) =>
  value && text(bodyOf(value, size), { expiresAt: ttlMs && now + ttlMs });
const seenIn = async (key, value) => ({
  key,
  value: value && tagOf(String(await buffer(value.stream()))),
  version: value?.version,
});

/** Each resolves to what it saw: values with their versions, and with their keys if it read them. */
const PERFORM = {
  transact(host, request) {
    const { read, writes, consistency, beforeCommit } = request;
    const written = Object.keys(writes);
    const keys = [...new Set([...written, ...read])];
    async function evaluate(inputs, now) {
      await beforeCommit?.();
      const result = keys.flatMap((key, at) => [
        { key, value: tagOf(textOf(inputs[at])), version: inputs[at].version },
        { value: writes[key], version: inputs[at].nextVersion },
      ]);
      return { result, writes: written.map((key) => writeOf(writes[key], request, now)) };
    }
    return transact(host, written, keys.slice(written.length), evaluate, { consistency });
  },

  swap(host, request) {
    const [[key, value]] = Object.entries(request.writes);
    const evaluate = (_, input) => ({
      result: [{ key, value: tagOf(textOf(input)), version: input.version }],
      write: writeOf(value, request, input.now),
    });
    return atNode(host, (keys) => keys.apply(Buffer.from(key), { readsBytes: true, evaluate }, null));
  },

  async write(host, { writes, size, ttlMs, neverLate }) {
    const [[key, value]] = Object.entries(writes);
    if (value) return [{ value, version: await host.put(key, bodyOf(value, size), { ttlMs, neverLate }) }];
    return host.delete(key).then(() => []);
  },

  get: (host, { read: [key] }) => atNode(host, async (keys) => [await seenIn(key, await keys.get(Buffer.from(key)))]),

  async list(host, { read: [key] }) {
    return [{ key, value: (await host.listSorted(key, 10)).includes(key) || null }];
  },

  export: (host, { read: [key] }) =>
    atNode(host, async (keys) => {
      for (let cursor, page; !page || cursor; cursor = page.cursor) {
        page = await keys.scan({ prefix: Buffer.from(key), cursor, values: true });
        if (page.entries.length > 0) return [await seenIn(key, page.entries[0].value)];
      }
      return [{ key }];
    }),
};

/** The stored keys of the intents and decisions on a host's drive. */
export function unfinishedOn({ machine, current }) {
  const records = recordsOn(machine.drive, current, String.fromCharCode((DECISION_KEYSPACE.id + 1) << 4));
  const isDecision = (name) => name.charCodeAt(0) >> 4 === DECISION_KEYSPACE.id;
  return [...records].flatMap(([name, { head }]) =>
    head && (hasIntent(head) || (isDecision(name) && head.kind !== TOMBSTONE)) ? name : [],
  );
}

export function untilAllAreFinished({ world, hosts }) {
  const isClean = (host) => !host.isUp || unfinishedOn(host).length === 0;
  return world.until(() => hosts.every(isClean), {
    withinMs: 60_000,
    everyMs: 200,
    what: 'no intent or decision is left',
  });
}
