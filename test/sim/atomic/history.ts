import assert from 'node:assert';
import { History } from '../../../src/drill/history.js';
import { DELETE_IF, INCREMENT, PUT_IF } from '../../../src/replication/atomic/built-in-operations.js';
import { StoreError } from '../../../src/runtime/errors.js';
import { earliestExpiryAmong } from '../expiry.js';
import { Host } from '../host.js';
import { recordsOn } from '../stored.js';
import { inflate, tagOf } from '../workloads/tags.js';
import { describe, firstViolation } from './checker.js';

export const ATOMIC_PREFIX = 'atomic-';
/** Stored keys of promises begin with a byte in this range. */
const PROMISES = { from: '\x20', before: '\x30' };
/** These errors are answers that depend on what the key held. */
const REFUSALS = ['CONFLICT', 'WRONG_TYPE'];
/** These promise that nothing changed, like those that `History` knows. */
const FAILURES = ['NO_ROOM', 'NOT_ALLOWED'];

/** Performs and records the operations on keys that have atomic ones. */
export class AtomicHistory {
  #history;

  constructor(readonly cluster) {
    this.#history = new History(cluster.world.clock);
  }

  get operations() {
    return this.#history.operations;
  }

  /**
   * Asks a host or a library client, and resolves to the operation with its `answer`. The request has a `kind` and a
   * `key`, and may have a `value` to be blown up to `size`, a `ttlMs`, a step `by`, `ifAbsent`, `ifVersion` and a
   * `consistency`. With `beforeAttempt`, a host awaits that function after each prepare.
   */
  async run(client, request) {
    const { world, acknowledged } = this.cluster;
    let answer, code;
    const operation = await this.#history.record({ ...request, client: client.ip }, async () => {
      try {
        answer = await perform(client, request);
      } catch (error) {
        if (!(error instanceof StoreError)) world.abort(error);
        code = error.code;
        if (!REFUSALS.includes(code)) throw error;
        answer = { refusal: code };
      }
    });
    operation.answer = answer;
    if (FAILURES.includes(code)) operation.outcome = 'failed';
    world.note('client', describe(operation));
    if (answer && !code && request.kind !== 'get' && request.kind !== 'scan') acknowledged.announce();
    return operation;
  }

  judge() {
    const earliestExpiry = earliestExpiryAmong(
      this.cluster.hosts.map(({ machine }) => machine),
      this.operations,
    );
    for (const key of new Set(this.operations.map(({ key }) => key))) {
      const ofKey = this.operations.filter((operation) => operation.key === key);
      const violation = firstViolation(ofKey, earliestExpiry);
      assert(!violation, violation);
    }
  }
}

/** The promises on a host's drive. */
export function promisesOn({ machine, current }) {
  const records = recordsOn(machine.drive, current, PROMISES.before);
  return [...records].flatMap(([name, record]) => (name >= PROMISES.from ? [record] : []));
}

export function untilPromisesArePurged({ world, hosts }) {
  const holdsPromise = (host) => host.isUp && promisesOn(host).length > 0;
  return world.until(() => !hosts.some(holdsPromise), { withinMs: 60_000, everyMs: 200, what: 'no promise is left' });
}

async function perform(client, request) {
  const { kind, key, value, size, sorted, values } = request;
  if (kind === 'scan') {
    const keys = await (sorted ? client.listSorted(ATOMIC_PREFIX, 100) : client.list(ATOMIC_PREFIX, 1000, values));
    return { listed: keys.includes(key) };
  }
  const body = value && Buffer.from(size ? inflate(value, size) : value);
  if (!(client instanceof Host)) return client.ask((keys) => throughLibrary(keys, request, body));
  return client.ask(({ operations }) => atNode(operations.keys, request, body));
}

const optionsOf = ({ ttlMs, ifAbsent, ifVersion, consistency }) =>
  Object.fromEntries(Object.entries({ ttlMs, ifAbsent, ifVersion, consistency }).filter(([, option]) => option));

async function throughLibrary(keys, request, body) {
  const { kind, key, by } = request;
  const options = optionsOf(request);
  if (kind === 'put') return keys.put(key, body, options);
  if (kind === 'delete') return keys.delete(key, options).then(() => ({}));
  if (kind === 'increment') return { value: String(await keys.increment(key, by, options)) };
  const entry = await keys.getEntry(key, options);
  return { value: tagOf(entry?.value.toString()), version: entry?.version };
}

async function atNode(keys, request, body) {
  const { kind, by, beforeAttempt, consistency } = request;
  const [key, options] = [Buffer.from(request.key), optionsOf(request)];
  if (beforeAttempt) {
    const operation = { put: PUT_IF, delete: DELETE_IF, increment: INCREMENT }[kind];
    const evaluate = (args, input) => beforeAttempt().then(() => operation.evaluate(args, input));
    const args = kind === 'increment' ? BigInt(by) : options;
    const result = await keys.apply(key, { ...operation, evaluate }, args, { consistency, body });
    return { put: { version: result.version }, delete: {}, increment: { value: String(result) } }[kind];
  }
  if (kind === 'put') return { version: await keys.put(key, body, options) };
  if (kind === 'delete') return keys.delete(key, options).then(() => ({}));
  if (kind === 'increment') return { value: String(await keys.increment(key, BigInt(by), options)) };
  const found = await keys.get(key, options);
  const pieces = [];
  for await (const piece of found?.stream() ?? []) pieces.push(piece);
  return { value: found && tagOf(Buffer.concat(pieces).toString()), version: found?.version };
}
