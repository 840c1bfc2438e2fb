import assert from 'node:assert';
import { describeOperation } from '../../../src/drill/history.js';
import { inflate, tagOf } from './tags.js';

const KEYS = ['burst-a', 'burst-b'];
/** Beyond this the library takes a connection for the value alone, and a port streams it. */
const SHARED_VALUE_BYTES = 128 * 1024;

/**
 * Many requests at once from one library client, which share connections and which a port folds. Values of any size go
 * whole or as streams.
 */
export function burstWorkload({ plan, dice, record }) {
  const keys = [...KEYS];
  let written = 0;

  function draw(key) {
    const kind = dice.pick(['get', 'get', 'get', 'put', 'put', 'put', 'delete']);
    if (kind !== 'put') return { kind, key };
    const tag = `b${++written}`;
    const large = plan.largeValues && dice.chance(0.15);
    return { kind, key, tag, value: large ? inflate(tag, SHARED_VALUE_BYTES + dice.between(-2, 200_000)) : tag };
  }

  const recordAs = (client, { kind, key, tag }, perform) =>
    record(client, { kind, key, value: tag }, () => (kind === 'get' ? perform().then(tagOf) : perform()));

  function ask(client, request) {
    const { kind, key, value } = request;
    const options = { streamed: dice.chance(0.1) };
    if (kind === 'put') return recordAs(client, request, () => client.put(key, value, options));
    return recordAs(client, request, () => (kind === 'get' ? client.get(key, options) : client.delete(key)));
  }

  async function pipeline(client, host, count) {
    const isPrivate = dice.chance(0.5);
    if (isPrivate) keys.push(`burst-${keys.length}`);
    const key = isPrivate ? keys.at(-1) : dice.pick(KEYS);
    const requests = Array.from({ length: count }, () => draw(key));
    const results = client.pipeline(host, requests);
    const operations = await Promise.all(requests.map((request, i) => recordAs(client, request, () => results[i])));
    // Reads in the pipeline may be answered from its own puts, so only a later one shows what was stored.
    if (isPrivate) checkOrder([...operations, await ask(client, { kind: 'get', key })]);
  }

  return {
    share: 2,
    step(host, client) {
      const count = dice.between(2, 6);
      if (dice.chance(0.3)) return pipeline(client, host, count);
      return Promise.all(Array.from({ length: count }, () => ask(client, draw(dice.pick(KEYS)))));
    },
    keys: () => keys,
    read: (asked, key) => recordAs(asked, { kind: 'get', key }, () => asked.get(key)),
  };
}

/** The history lets requests that overlap take effect in any order. On one connection they must keep theirs. */
function checkOrder(operations) {
  let expected;
  for (const { kind, value, outcome } of operations) {
    if (outcome === 'unknown') return;
    if (outcome === 'failed') continue;
    if (kind !== 'get') expected = value;
    else if (value !== expected) {
      const lines = operations.map(describeOperation);
      assert.fail(['Requests on one connection took effect out of order:', ...lines].join('\n  '));
    }
  }
}
