import assert from 'node:assert';
import { LARGEST_SMALL_VALUE } from '../../../src/protocol/record.js';
import { roughCalls, withCallsTapped } from '../atomic/call-tap.js';
import { TRANSACTION_PREFIX, TransactionHistory, untilAllAreFinished } from '../transactions/history.js';

const MIXES = [
  'transact transact transact get',
  'transact transact write write get',
  'transact transact transact write swap announce get',
  'transact transact transact transact write swap announce get list export',
];
/** Each write that is open or of unknown outcome can double the checker's work. With this many, new keys take over. */
const MOST_IN_DOUBT = 7;
const DENSE_CLIENTS = 5;
const DENSE_STEPS = 40;

/** Transactions that contend for two or three keys with each other, and with all else that can be done to a key. */
export function transactionWorkload({ cluster, plan, dice }) {
  const { world } = cluster;
  const history = new TransactionHistory(cluster);
  const mix = dice.pick(MIXES).split(' ');
  const groups = [];
  let inDoubt;
  let written = 0;

  function nextGroup() {
    const name = (_, at) => `${TRANSACTION_PREFIX}${groups.length}-${at}-${dice.between(100, 999)}`;
    groups.push(Array.from({ length: dice.between(2, 3) }, name));
    inDoubt = new Set();
  }

  function nextRequest(group) {
    const kind = dice.pick(mix);
    if (['get', 'list', 'export'].includes(kind)) return { kind, read: [dice.pick(group)] };
    const some = () => group.filter(() => dice.chance(0.65));
    const valueFor = (key) => [key, kind !== 'announce' && dice.chance(0.2) ? null : `v${++written}`];
    return {
      ...(kind === 'announce' ? { kind: 'write', neverLate: true } : { kind }),
      ...(kind === 'transact' && { read: some(), consistency: dice.chance(0.03) ? 'all' : undefined }),
      writes: Object.fromEntries((kind === 'transact' ? some() : [dice.pick(group)]).map(valueFor)),
      ...(plan.largeValues && dice.chance(0.3) && { size: LARGEST_SMALL_VALUE + dice.between(1, 9000) }),
      // A listing that takes a value for expired leaves it as it is, for a slower clock to read.
      ...(plan.ttls && !mix.includes('list') && dice.chance(0.2) && { ttlMs: Math.ceil(dice.spread(5, 1500)) }),
    };
  }

  async function step(host) {
    if (inDoubt.size >= MOST_IN_DOUBT) nextGroup();
    const [request, doubts] = [{ group: groups.at(-1), ...nextRequest(groups.at(-1)) }, inDoubt];
    if (request.writes) doubts.add(request);
    const { outcome } = await history.run(host, request);
    if (outcome !== 'unknown') doubts.delete(request);
  }

  /** Clients that hardly pause, while single calls are delayed and lost. */
  function contend(storm, operator) {
    async function client() {
      for (let steps = 0; steps < DENSE_STEPS && !storm.over; steps++) {
        const host = dice.pick(operator.reachable());
        if (host) await step(host);
        await world.pass(dice.spread(1, 60));
      }
    }
    const clients = () => Promise.all(Array.from({ length: DENSE_CLIENTS }, client));
    return plan.atomic === 'dense' ? clients() : withCallsTapped(roughCalls(world, dice), clients);
  }

  nextGroup();
  return {
    share: 8,
    step,
    duringStorm: plan.transactions === 'dense' ? contend : undefined,
    // Nobody reads meanwhile, so this is the worker's doing.
    afterStorm: () => untilAllAreFinished(cluster),
    history,
    async check(host) {
      for (const group of groups) {
        const { outcome, error } = await history.run(host, { group, kind: 'transact', read: group });
        assert(outcome === 'ok', `A transaction failed in a cluster at rest: ${error}`);
      }
      history.judge();
      await untilAllAreFinished(cluster);
    },
  };
}
