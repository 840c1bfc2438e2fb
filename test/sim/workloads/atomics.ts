import { LARGEST_SMALL_VALUE } from '../../../src/protocol/record.js';
import { roughCalls, withCallsTapped } from '../atomic/call-tap.js';
import { ATOMIC_PREFIX, AtomicHistory, untilPromisesArePurged } from '../atomic/history.js';
import { Host } from '../host.js';

const MIXES = [
  'get put delete put-if delete-if increment',
  'get get get put increment increment',
  'get get put put delete put-if',
  'get increment increment put-if',
];
/** Each write that is open or of unknown outcome can double the checker's work. With this many, a new key takes over. */
const MOST_IN_DOUBT = 7;
const DENSE_CLIENTS = 6;
const DENSE_STEPS = 60;

/** Conditional writes and increments that contend for one key with plain puts, gets, deletes and scans. */
export function atomicWorkload({ cluster, plan, dice }) {
  const { world } = cluster;
  const history = new AtomicHistory(cluster);
  const mix = dice.pick(MIXES).split(' ');
  const duels = dice.pick([0, 0.5, 1, 1]);
  // A node queues a key's gets and puts after an atomic operation, so the plain path needs nodes that have none.
  const plainOnly = dice.sample(cluster.hosts, dice.between(0, cluster.hosts.length >> 1));
  const keys = [];
  let key, inDoubt;
  let written = 0;
  const versions = [];

  function nextKey() {
    keys.push((key = `${ATOMIC_PREFIX}${dice.between(0, 999)}-${keys.length}`));
    inDoubt = new Set();
  }

  /** A small value is a number that no sum of steps reaches from another. A large one is no number. */
  function newValue() {
    const ttlMs = plan.ttls && dice.chance(0.2) ? Math.ceil(dice.spread(5, 1500)) : undefined;
    if (!plan.largeValues || dice.chance(0.7)) return { value: `${++written}0000000`, ttlMs };
    return { value: `v${++written}`, size: LARGEST_SMALL_VALUE + dice.between(1, 9000), ttlMs };
  }

  function nextRequest(client) {
    if (plan.scans && dice.chance(0.04))
      return { kind: 'scan', [dice.pick(['sorted', 'sorted', 'keys', 'values'])]: true };
    const isAtomic = (name) => name === 'increment' || name.endsWith('-if');
    const name = dice.pick(plainOnly.includes(client) ? mix.filter((one) => !isAtomic(one)) : mix);
    const [kind, hasCondition] = name.split('-');
    const seen = versions.at(dice.chance(0.9) ? -1 : dice.between(0, versions.length - 1));
    const stall = async () => dice.chance(0.2) && (await sleepOn(client, dice.spread(1, 150)));
    return {
      kind,
      ...(kind === 'put' && newValue()),
      ...(kind === 'increment' && { by: ++written }),
      ...(hasCondition && (seen && dice.chance(0.8) ? { ifVersion: seen } : { ifAbsent: true })),
      ...(dice.chance(0.03) && { consistency: 'all' }),
      ...(isAtomic(name) && client instanceof Host && dice.chance(duels) && { beforeAttempt: stall }),
    };
  }

  async function step(_, client) {
    if (inDoubt.size >= MOST_IN_DOUBT) nextKey();
    const [request, doubts] = [{ key, ...nextRequest(client) }, inDoubt];
    if (request.kind !== 'get' && request.kind !== 'scan') doubts.add(request);
    const { outcome, answer } = await history.run(client, request);
    if (outcome !== 'unknown') doubts.delete(request);
    if (answer?.version) versions.push(answer.version);
  }

  /** Clients that hardly pause, while single calls are delayed and lost. */
  function contend(storm, operator) {
    const longestPauseMs = dice.pick([5, 60]);
    async function client() {
      for (let steps = 0; steps < DENSE_STEPS && !storm.over; steps++) {
        const host = dice.pick(operator.reachable());
        if (host) await step(host, host);
        await world.pass(dice.spread(1, longestPauseMs));
      }
    }
    return withCallsTapped(roughCalls(world, dice), () => Promise.all(Array.from({ length: DENSE_CLIENTS }, client)));
  }

  nextKey();
  return {
    share: 8,
    step,
    duringStorm: plan.atomic === 'dense' ? contend : undefined,
    keys: () => keys,
    read: (client, key) => history.run(client, { kind: 'get', key }),
    history,
    check: () => untilPromisesArePurged(cluster),
  };
}

const sleepOn = ({ machine }, ms) => new Promise((resolve) => machine.environment.clock.after(ms, resolve));
