import { LARGEST_SMALL_VALUE } from '../../../src/protocol/record.js';
import { inflate, tagOf } from './tags.js';

/** Puts, gets and deletes that contend for a few keys. The history's checker judges them. */
export function registerWorkload({ plan, dice, record }) {
  const keys = Array.from({ length: plan.registers }, (_, i) => `register-${dice.between(0, 999)}-${i}`);
  const writeShare = dice.pick([0.15, 0.3, 0.5]);
  let written = 0;

  const read = (host, key, options?) => record(host, { kind: 'get', key }, () => host.get(key, options).then(tagOf));

  function put(host, key, options) {
    const tag = `v${++written}`;
    // A tag alone stays in the index, a longer value in its segment, and a large one goes to a file.
    const isLarge = plan.largeValues && dice.chance(0.15);
    const size = isLarge ? LARGEST_SMALL_VALUE + dice.between(1, 9000) : dice.between(50, 600);
    const value = isLarge || dice.chance(0.7) ? inflate(tag, size) : tag;
    const ttlMs = plan.ttls && dice.chance(0.2) ? dice.between(1, 1500) : undefined;
    const request = { kind: 'put', key, value: tag, ttlMs };
    return record(host, request, () => host.put(key, value, { ...options, ttlMs }));
  }

  return {
    share: 6,
    step(_, client) {
      const key = dice.pick(keys);
      const options = dice.chance(0.05) ? { consistency: 'all' } : {};
      if (!dice.chance(writeShare)) return read(client, key, options);
      if (dice.chance(0.75)) return put(client, key, options);
      return record(client, { kind: 'delete', key }, () => client.delete(key, options));
    },
    keys: () => keys,
    read,
  };
}
