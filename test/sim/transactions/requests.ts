// Transactions on text values, as tests ask a host for them.
import { bytesOf } from '../../../src/replication/atomic/operation.js';

export const text = (value, more = {}) => ({
  type: 'string',
  content: Buffer.from(value),
  expiresAt: undefined,
  ...more,
});

/** Runs `evaluate` at the host. The keys in `written` come first among its inputs, and those in `read` after them. */
export function transact(host, written, read, evaluate, { consistency = undefined, ...traits } = {}) {
  const keys = [...written, ...read].map((key, at) => ({
    key: Buffer.from(key),
    mayWrite: at < written.length,
    readsBytes: true,
  }));
  return host.ask(({ operations }) => operations.keys.transact({ keys, evaluate, ...traits }, { consistency }));
}

export const textOf = ({ value }) => value && String(bytesOf(value));

export const getMany = (host, keys) => transact(host, [], keys, (inputs) => ({ result: inputs.map(textOf) }));

/** `null` deletes a key. */
export function putMany(host, contents, options?) {
  const writes = Object.values(contents).map((value) => (value === null ? null : text(value)));
  return transact(host, Object.keys(contents), [], () => ({ result: undefined, writes }), options);
}

export function transfer(host, from, to, amount) {
  return transact(host, [from, to], [], (inputs) => ({
    result: undefined,
    writes: [-amount, amount].map((change, at) => text(String(Number(textOf(inputs[at]) ?? 0) + change))),
  }));
}
