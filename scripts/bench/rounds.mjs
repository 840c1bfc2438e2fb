// Measures systems in rounds, taking turns, and charges each for the work that it puts off.
import { setTimeout as sleep } from 'node:timers/promises';
import { BUSY, drive, only } from './driver.mjs';
import { median, memoryText, spread } from './findings.mjs';
import { cpuMs, highest, untilQuiet, watchMemory } from './usage.mjs';

/** @import { Client, Load, Measures, Pace, Pids, Round, Run, System, Verb, Workload } from './types.js' */

/** @typedef {() => Promise<() => Promise<unknown>>} SetUp Runs before a turn, and its result after it. Neither counts. */
/** @typedef {Omit<Run, 'rounds'> & { load: (end: Promise<unknown>) => Promise<Load>, once?: boolean, setUp?: SetUp }} Entrant */

/** @type {Pace} */
const FULL = { rounds: 3, roundMs: 10_000, burstMs: 900, trialMs: 200, quietMs: 10_000, warmUp: 10_000 };
/** @type {Pace} */
const QUICK = { rounds: 1, roundMs: 100, burstMs: 100, trialMs: 10, quietMs: 0, warmUp: 0 };

/** @param {number} ms */
export const setRoundMs = (ms) => void (FULL.roundMs = ms);

/** @param {boolean} quick */
export const paceOf = (quick) => (quick ? QUICK : FULL);

/** @param {number[]} latencies */
export function percentiles(latencies) {
  const sorted = Float64Array.from(latencies).sort();
  /** @param {number} share */
  const at = (share) => sorted[Math.ceil(sorted.length * share) - 1] ?? NaN;
  return { p50: at(0.5), p99: at(0.99), p999: at(0.999) };
}

/**
 * A client that uses the named ways, and otherwise the system's first.
 * @param {System} system
 * @param {Partial<Record<Verb, string>>} names
 * @returns {Client}
 */
export function clientOf({ dataset, ways }, names = {}) {
  const [put, get] = [names.put ?? Object.keys(ways.put)[0], names.get ?? Object.keys(ways.get)[0]];
  return { dataset, put: ways.put[put], get: ways.get[get] };
}

/**
 * Warms a system up with one verb, tries each of its ways, and gives the name of the fastest.
 * @param {System} system
 * @param {Verb} verb
 * @param {number} inFlight
 * @param {Pace} pace
 */
export async function fastestWay(system, verb, inFlight, { trialMs, warmUp }) {
  // Counting operations and not time has the client of a slow system compiled as well as that of a fast one.
  for (let done = 0; done < warmUp;) done += (await drive(clientOf(system), BUSY[verb], sleep(trialMs))).operations;
  const names = Object.keys(system.ways[verb]);
  let best = { name: names[0], perSecond: 0 };
  for (const name of [...names, ...names]) {
    const { perSecond } = await drive(clientOf(system, { [verb]: name }), only(verb, inFlight), sleep(trialMs));
    if (perSecond > best.perSecond) best = { name, perSecond };
  }
  return best.name;
}

/**
 * Runs `load`, and waits up to `quietMs` for the servers to fall idle. That time counts against the throughput.
 * @param {Pids} pids
 * @param {() => Promise<Load>} load
 * @param {number} quietMs
 * @returns {Promise<Round>}
 */
export async function measure(pids, load, quietMs) {
  const [serverBefore, clientBefore, peaks] = [cpuMs(pids), process.cpuUsage(), watchMemory(pids)];
  const { operations, ms, latencies, failures } = await load();
  const clientUsed = process.cpuUsage(clientBefore);
  const deferredMs = await untilQuiet(pids, quietMs);
  return {
    perSecond: (operations * 1000) / (ms + deferredMs),
    deferredMs,
    serverUs: ((cpuMs(pids) - serverBefore) * 1000) / operations,
    clientUs: (clientUsed.user + clientUsed.system) / operations,
    memory: peaks(),
    ...percentiles(latencies.put.concat(latencies.get)),
    failures,
  };
}

/**
 * Gives each entrant a turn in every round, or in the first alone if it is marked `once`.
 * @param {Entrant[]} entrants
 * @param {Pace} pace
 */
export async function takeTurns(entrants, pace) {
  /** @type {Run[]} */
  const runs = entrants.map(({ system, way }) => ({ system, way, rounds: [] }));
  for (let round = 0; round < pace.rounds; round++) {
    for (const turn of entrants.keys()) {
      // Each round begins with another system, so that none always goes first.
      const place = (round + turn) % entrants.length;
      const { system, load, once, setUp } = entrants[place];
      if (once && round > 0) continue;
      const tearDown = await setUp?.();
      runs[place].rounds.push(await measure(system.pids, () => load(sleep(pace.roundMs)), pace.quietMs));
      await tearDown?.();
    }
  }
  return runs;
}

/**
 * Runs a workload on each system in its fastest way. The systems in `once` get one round only.
 * @param {System[]} systems
 * @param {Workload} workload
 * @param {Pace} pace
 * @param {System[]} once
 */
export async function alternate(systems, workload, pace, once = []) {
  const { inFlight, readShare } = workload;
  /** @type {Entrant[]} */
  const entrants = [];
  for (const system of systems) {
    /** @type {Partial<Record<Verb, string>>} */
    const names = {};
    if (readShare < 1) names.put = await fastestWay(system, 'put', inFlight, pace);
    if (readShare > 0) names.get = await fastestWay(system, 'get', inFlight, pace);
    await untilQuiet(system.pids, pace.quietMs);
    const [client, way] = [clientOf(system, names), [...new Set(Object.values(names))].join('; ')];
    entrants.push({ system, way, load: (end) => drive(client, workload, end), once: once.includes(system) });
  }
  return takeTurns(entrants, pace);
}

/**
 * One ratio for each round that both ran in, so that both sides of it met the same machine.
 * @param {Run} run
 * @param {Run} other
 * @param {keyof Measures} field
 */
export function ratios(run, other, field) {
  return run.rounds.slice(0, other.rounds.length).map((round, i) => round[field] / other.rounds[i][field]);
}

/** @param {Run} run */
export const rateOf = (run) => median(run.rounds.map(({ perSecond }) => perSecond));

/** @param {Run[]} runs */
export const barsOf = (runs) => Object.fromEntries(runs.map((run) => [run.system.name, Math.round(rateOf(run))]));

/** @type {[keyof Measures, string][]} */
const MEASURES = [
  ['perSecond', 'operations/s'],
  ['p50', 'p50 ms'],
  ['p99', 'p99 ms'],
  ['p999', 'p99.9 ms'],
  ['deferredMs', 'deferred ms'],
  ['serverUs', 'server CPU µs/op'],
  ['clientUs', 'client CPU µs/op'],
];

export const RUN_COLUMNS = ['system', ...MEASURES.map(([, heading]) => heading), 'peak memory', 'by way of'];

/** @param {Run} run */
export function describeRun({ system, way, rounds }, name = system.name) {
  const spreads = MEASURES.map(([field]) => spread(rounds.map((round) => round[field])));
  return [name, ...spreads, memoryText(highest(rounds.map(({ memory }) => memory))), way];
}
