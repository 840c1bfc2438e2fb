// The one loop that drives every system.
//
// A system is { name, pids, dataset, ways: { put, get } }. Each of its ways to put or get is a named function
// (key, [value,] lane), such as through the leader or through any member.
// A workload is { inFlight, readShare, zipfian }.
import { setTimeout as sleep } from 'node:timers/promises';
import { atMost, median, memoryText, spread } from './findings.mjs';
import { cpuMs, highest, untilQuiet, watchMemory } from './usage.mjs';

/** The skew that YCSB uses. */
const ZIPF_EXPONENT = 0.99;
const WARM_UP_IN_FLIGHT = 64;
const FULL = { rounds: 5, roundMs: 900, trialMs: 200, quietMs: 1000, warmUp: 30_000 };
const QUICK = { rounds: 1, roundMs: 100, trialMs: 10, quietMs: 0, warmUp: 0 };

export const paceOf = (quick) => (quick ? QUICK : FULL);

export const only = (verb, inFlight) => ({ inFlight, readShare: verb === 'get' ? 1 : 0 });

const uniform = (size) => () => Math.floor(Math.random() * size);

function zipfian(size) {
  const cumulative = new Float64Array(size);
  for (let rank = 0, sum = 0; rank < size; rank++) cumulative[rank] = sum += (rank + 1) ** -ZIPF_EXPONENT;
  return () => {
    const drawn = Math.random() * cumulative[size - 1];
    let [low, high] = [0, size - 1];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (cumulative[middle] < drawn) low = middle + 1;
      else high = middle;
    }
    // A prime stride keeps the popular keys from being neighbours.
    return (low * 7919) % size;
  };
}

/**
 * Keeps `inFlight` operations under way until `end` settles. Resolves to the number and rate of those that succeeded,
 * the latencies in milliseconds of all puts and of all gets, and the messages of those that went unanswered.
 */
export async function drive({ dataset, put, get }, workload, end) {
  const pick = (workload.zipfian ? zipfian : uniform)(dataset.size);
  const latencies = { put: [], get: [] };
  const failures = [];
  let running = true;
  async function lane(_, number) {
    while (running) {
      const reads = Math.random() < workload.readShare;
      const index = pick();
      const began = performance.now();
      try {
        await (reads ? dataset.read(index, get, number) : dataset.write(index, put, number));
      } catch (error) {
        if (!isUnanswered(error)) throw error;
        failures.push(error.message);
      }
      (reads ? latencies.get : latencies.put).push(performance.now() - began);
    }
  }
  const began = performance.now();
  const stop = () => (running = false);
  await Promise.all([...Array.from({ length: workload.inFlight }, lane), end.then(stop)]).finally(stop);
  const operations = latencies.put.length + latencies.get.length - failures.length;
  return { operations, perSecond: (operations * 1000) / (performance.now() - began), latencies, failures };
}

/** ringstore's client gives up on a node that is silent for a moment. That is a missed target, and not wrong data. */
export const isUnanswered = (error) => ['UNAVAILABLE', 'OUTCOME_UNKNOWN'].includes(error.code);

/** A finding only if some operation of these rounds failed. */
export function judgeFailures(rounds) {
  const failures = rounds.flatMap((round) => round.failures);
  return failures.length > 0 ? [atMost(`failed operations, such as "${failures[0]}"`, failures.length, 0, '')] : [];
}

export function percentiles(latencies) {
  const sorted = Float64Array.from(latencies).sort();
  const at = (share) => sorted[Math.ceil(sorted.length * share) - 1] ?? NaN;
  return { p50: at(0.5), p99: at(0.99), p999: at(0.999) };
}

/** Counts operations and not time, so that the client of a slow system is compiled as well as that of a fast one. */
async function warmUp({ dataset, ways }, verb, pace) {
  const client = { dataset, [verb]: Object.values(ways[verb])[0] };
  for (let done = 0; done < pace.warmUp;) {
    done += (await drive(client, only(verb, WARM_UP_IN_FLIGHT), sleep(pace.trialMs))).operations;
  }
}

/** Tries each of a system's ways with one verb, and gives the name of the fastest. */
async function fastestWay(system, verb, inFlight, { trialMs }) {
  const workload = only(verb, inFlight);
  const best = new Map();
  for (let pass = 0; pass < 2; pass++) {
    for (const [name, way] of Object.entries(system.ways[verb])) {
      const { perSecond } = await drive({ dataset: system.dataset, [verb]: way }, workload, sleep(trialMs));
      best.set(name, Math.max(perSecond, best.get(name) ?? 0));
    }
  }
  return [...best].sort((a, b) => b[1] - a[1])[0][0];
}

async function prepare(system, { inFlight, readShare }, pace) {
  const verbs = [...(readShare < 1 ? ['put'] : []), ...(readShare > 0 ? ['get'] : [])];
  const client = { dataset: system.dataset };
  const chosen = [];
  system.fastest ??= {};
  for (const verb of verbs) {
    if (!system.fastest[verb]) await warmUp(system, verb, pace);
    const name = ((system.fastest[verb] ??= {})[inFlight] ??= await fastestWay(system, verb, inFlight, pace));
    client[verb] = system.ways[verb][name];
    chosen.push(name);
  }
  await untilQuiet(system.pids, pace.quietMs);
  return { system, client, way: [...new Set(chosen)].join('; '), rounds: [] };
}

async function measureRound({ system, client }, workload, pace) {
  const [serverBefore, clientBefore, peaks] = [cpuMs(system.pids), process.cpuUsage(), watchMemory(system.pids)];
  const { operations, perSecond, latencies, failures } = await drive(client, workload, sleep(pace.roundMs));
  const clientUsed = process.cpuUsage(clientBefore);
  await untilQuiet(system.pids, pace.quietMs);
  return {
    perSecond,
    ...percentiles(latencies.put.concat(latencies.get)),
    serverUs: ((cpuMs(system.pids) - serverBefore) * 1000) / operations,
    clientUs: (clientUsed.user + clientUsed.system) / operations,
    memory: peaks(),
    failures,
  };
}

/** Runs a workload on each system in turn, round after round. Resolves to a { system, way, rounds } for each. */
export async function alternate(systems, workload, pace) {
  const runs = [];
  for (const system of systems) runs.push(await prepare(system, workload, pace));
  for (let round = 0; round < pace.rounds; round++) {
    // Each round begins with another system, so that none always goes first.
    for (const turn of runs.keys()) {
      const run = runs[(round + turn) % runs.length];
      run.rounds.push(await measureRound(run, workload, pace));
    }
  }
  return runs;
}

/** One ratio for each round, so that both sides of it met the same machine. */
export function ratios(run, other, field) {
  return run.rounds.map((round, i) => round[field] / other.rounds[i][field]);
}

export const rateOf = (run) => median(run.rounds.map(({ perSecond }) => perSecond));

export const RUN_COLUMNS = [
  'system',
  'operations/s',
  'p50 ms',
  'p99 ms',
  'p99.9 ms',
  'server CPU µs/op',
  'client CPU µs/op',
  'peak memory',
  'by way of',
];

export function describeRun({ system, way, rounds }, name = system.name) {
  const spreads = ['perSecond', 'p50', 'p99', 'p999', 'serverUs', 'clientUs'].map((field) =>
    spread(rounds.map((round) => round[field])),
  );
  return [name, ...spreads, memoryText(highest(rounds.map(({ memory }) => memory))), way];
}
