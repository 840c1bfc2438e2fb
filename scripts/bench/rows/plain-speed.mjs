// What atomic operations cost plain puts and gets.
import { setTimeout as sleep } from 'node:timers/promises';
import { BUSY, drive, judgeFailures } from '../driver.mjs';
import { atLeast } from '../findings.mjs';
import { repeat } from '../repeat.mjs';
import { paceOf, ratios, takeTurns } from '../rounds.mjs';
import { sharedRingstore } from '../systems/ringstore.mjs';

/** @import { Bench, Finding, Pace, Result } from '../types.js' */
/** @import { Entrant } from '../rounds.mjs' */
/** @import { Ringstore } from '../systems/ringstore.mjs' */

const SAME_SPEED = 0.95;
const RETURN_MS = 1000;

/**
 * Plain puts and gets on other keys while one counter is kept in atomic use, against the same with none.
 * @param {Ringstore} system
 * @param {Pace} pace
 */
async function plainBeside(system, pace) {
  // Ten increments a second keep the mechanism at work, and do not take the processor from the plain load.
  const trickle = () => system.store.increment('beside', 1).then(() => sleep(100));
  const findings = [];
  for (const [verb, workload] of Object.entries(BUSY)) {
    /** @type {Entrant['load']} */
    const alone = (end) => drive(system.client, workload, end);
    /** @type {Entrant['load']} */
    const beside = async (end) => (await Promise.all([alone(end), repeat(trickle, end, 1)]))[0];
    findings.push(await keepsSpeed(`plain ${verb}s on other keys beside increments`, system, beside, alone, pace));
  }
  return findings.flat();
}

/**
 * Plain puts and gets of a key from a second after its last atomic operation, against a key that never had one.
 * @param {Ringstore} system
 * @param {Pace} pace
 */
async function plainAfter(system, pace) {
  const { store } = system;
  const value = Buffer.from('1');
  /** @type {Record<string, (key: string) => Promise<unknown>>} */
  const verbs = {
    put: (key) => store.put(key, value),
    async get(key) {
      if (!(await store.get(key))?.equals(value)) throw new Error(`wrong data: ${key} differs`);
    },
  };
  const findings = [];
  for (const [verb, use] of Object.entries(verbs)) {
    const samples = [];
    const loads = [];
    for (let round = 0; round < pace.rounds; round++) {
      const [touched, plain] = ['touched', 'plain'].map((kind) => `${kind}-${verb}-${round}`);
      /** @param {string} key */
      const burst = (key) => repeat(() => use(key), sleep(pace.burstMs), 1);
      await store.put(plain, value);
      await store.increment(touched, 1);
      // The rest is the same for both keys, so that neither meets warmer nodes.
      const restMs = Math.min(RETURN_MS, pace.roundMs);
      const after = await sleep(restMs).then(() => burst(touched));
      const never = await sleep(restMs).then(() => burst(plain));
      samples.push(after.operations / after.ms / (never.operations / never.ms));
      loads.push(after, never);
    }
    const what = `plain ${verb}s of a key a second after its last increment, against a key with none`;
    findings.push(atLeast(what, samples, SAME_SPEED, '×'), ...judgeFailures(loads));
  }
  return findings;
}

/**
 * @param {string} what
 * @param {Ringstore} system
 * @param {Entrant['load']} load
 * @param {Entrant['load']} usual
 * @param {Pace} pace
 * @returns {Promise<Finding[]>}
 */
async function keepsSpeed(what, system, load, usual, pace) {
  const entrants = [load, usual].map((load) => ({ system, way: 'the library', load }));
  const [run, other] = await takeTurns(entrants, pace);
  return [atLeast(what, ratios(run, other, 'perSecond'), SAME_SPEED, '×'), ...judgeFailures(run.rounds)];
}

/**
 * @param {Bench} bench
 * @returns {Promise<Result>}
 */
async function plainSpeed(bench) {
  const [system, pace] = [await sharedRingstore(bench), paceOf(bench.quick)];
  return { findings: [...(await plainBeside(system, pace)), ...(await plainAfter(system, pace))] };
}

export const plainSpeedRow = {
  name: 'plain-speed',
  title: 'Plain puts and gets beside and after atomic operations',
  run: plainSpeed,
};
