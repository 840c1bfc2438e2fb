import { LARGEST_INLINE_VALUE } from '../../../src/protocol/record.js';

/** A large value is its tag, over and over, so that a read can check every byte. */
const inflate = (tag, size) => Buffer.alloc(size, `${tag};`).toString('latin1');

function tagOf(value) {
  const tag = value?.split(';', 1)[0];
  return tag === value || value === inflate(tag, value.length) ? tag : `${tag}, but garbled`;
}

/** Puts, gets and deletes that contend for a few keys. The history's checker judges them. */
export function registerWorkload({ plan, dice, record }) {
  const keys = Array.from({ length: plan.registers }, (_, i) => `register-${dice.between(0, 999)}-${i}`);
  const writeShare = dice.pick([0.15, 0.3, 0.5]);
  let written = 0;

  const read = (host, key, options?) => record(host, { kind: 'get', key }, () => host.get(key, options).then(tagOf));

  function put(host, key, options) {
    const tag = `v${++written}`;
    const value =
      plan.largeValues && dice.chance(0.15) ? inflate(tag, LARGEST_INLINE_VALUE + dice.between(1, 9000)) : tag;
    const ttlMs = plan.ttls && dice.chance(0.2) ? dice.between(1, 1500) : undefined;
    const request = { kind: 'put', key, value: tag, expires: ttlMs !== undefined };
    return record(host, request, () => host.put(key, value, { ...options, ttlMs }));
  }

  return {
    share: 6,
    step(host) {
      const key = dice.pick(keys);
      const options = dice.chance(0.05) ? { consistency: 'all' } : {};
      if (!dice.chance(writeShare)) return read(host, key, options);
      if (dice.chance(0.75)) return put(host, key, options);
      return record(host, { kind: 'delete', key }, () => host.delete(key, options));
    },
    keys: () => keys,
    read,
  };
}
