// The cluster that each story of stories.ts begins with, and the means to arrange its calls.
import { SECTION_BYTES } from '../../../src/storage/index/stored-key.js';
import { withCallsTapped } from '../atomic/call-tap.js';
import { Cluster } from '../cluster.js';
import { TRANSACTION_PREFIX, TransactionHistory } from './history.js';

export const DECISION = 'the decision';

/** `x`, `y` and `z` are the replicas of both keys, and `a` and `b` are other members. `k` holds "k0", and `l` is absent. */
export async function inScene(world, play, settings = {}) {
  const cluster = await Cluster.form(world, 5, { tokens: 16, tombstoneGraceMs: 200, ...settings });
  const keys = Array.from({ length: 200 }, (_, i) => `${TRANSACTION_PREFIX}${100 + i}`);
  const [k] = keys;
  const replicas = cluster.replicasOf(k);
  const l = keys.slice(1).find((key) => cluster.replicasOf(key).every((host) => replicas.includes(host)));
  const [x, y, z] = replicas;
  const [a, b] = cluster.hosts.filter((host) => !replicas.includes(host));
  const history = new TransactionHistory(cluster);
  const run = (host, kind, request) => history.run(host, { kind, ...request });
  const get = (host, key) => run(host, 'get', { read: [key] });
  await run(x, 'write', { writes: { [k]: 'k0' } });
  await world.pass(10);
  const holds = [];

  /** Keeps back a host's calls of one kind on some keys, or with `replies` their answers. */
  function hold(from, kind, keys, { replies = false } = {}) {
    const kept = [];
    const one = {
      takes(call) {
        const name = call.request[1].toString('latin1', SECTION_BYTES);
        if (
          call.from !== from.name ||
          call.kind !== kind ||
          !keys.includes(name.startsWith(TRANSACTION_PREFIX) ? name : DECISION)
        )
          return false;
        if (replies) call.send((handOver) => kept.push({ ...call, send: handOver }));
        else kept.push(call);
        return true;
      },
      /** The calls on other keys get as far as they can meanwhile. */
      made: () =>
        world.until(() => kept.length > 0, { what: `${from.name} makes its ${kind} calls` }).then(() => world.pass(30)),
      release: (to = cluster.hosts) => end((call) => to.some(({ name }) => name === call.to) && call.send()),
      fail: () => end((call) => call.fail()),
    };
    const end = (action) => (holds.splice(holds.indexOf(one), 1), kept.forEach(action));
    holds.push(one);
    return one;
  }

  /** A transaction that writes both keys and has validated them. It commits at `resume`. */
  async function validated(host, tag, request = {}) {
    let open, hasRead;
    const gate = new Promise((resolve) => (open = resolve));
    const writes = { [k]: `k${tag}`, [l]: `l${tag}` };
    const outcome = run(host, 'transact', { writes, beforeCommit: () => ((hasRead = true), gate), ...request });
    await world.until(() => hasRead);
    return { resume: () => (open(), outcome) };
  }

  /** A transaction that has been answered, and whose releases of these keys are kept back. */
  async function committed(host, tag, unreleased = [k, l], request = {}) {
    const transaction = await validated(host, tag, request);
    const releases = hold(host, 'attempt', unreleased);
    await transaction.resume();
    await releases.made();
    return releases;
  }

  /** A put whose first round is over. It draws its version at `resume`, and so replaces any intent unawares. */
  async function queried(host, key, value) {
    const query = hold(host, 'query', [key], { replies: true });
    const outcome = run(host, 'write', { writes: { [key]: value } });
    await query.made();
    return { resume: () => (query.release(), outcome) };
  }

  const scene = { world, cluster, history, k, l, a, b, x, y, z, run, get, hold, validated, committed, queried };
  return withCallsTapped(
    (call) => holds.some((one) => one.takes(call)) || call.send(),
    () => play(scene),
  );
}
