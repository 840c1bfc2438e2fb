import { pick, sample } from '../../src/runtime/random.js';

/** The draws that plans, workloads and faults make from a `Random`. */
export function diceOf(random) {
  return {
    chance: (probability) => random.float() < probability,
    /** A whole number, both ends included. */
    between: (least, most) => least + Math.floor(random.float() * (most - least + 1)),
    /** As likely to be near the one end's order of magnitude as near the other's. */
    spread: (least, most) => least * (most / least) ** random.float(),
    pick: (items) => pick(random, items),
    sample: (items, count?) => sample(random, items, count),
  };
}
