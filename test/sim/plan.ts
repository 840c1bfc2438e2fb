import { ADDRESS_CHANGES } from './storm/addresses.js';
import { FAULTS } from './storm/faults.js';
import { MOVES } from './storm/moves.js';
import { ZONE_FAULTS, ZONE_MOVES, ZONINGS } from './storm/zones.js';

/** Needs that turn every workload on, and let each episode be any fault. Chance alone would hardly ever choose this. */
export const EVERYTHING = {
  largeValues: true,
  ttls: true,
  scans: true,
  loose: true,
  backups: true,
  library: true,
  watch: true,
  atomic: 'dense',
  transactions: 'dense',
  spares: 3,
  episodes: 14,
  faults: Object.keys({ ...FAULTS, ...MOVES, ...ADDRESS_CHANGES }),
};

/**
 * What a seed chooses before anything runs. It takes only some of the faults, since one kind often hides what another
 * would bring out, and gives them a network and drives on which they are either rare events or overlap all the time.
 *
 * `needs` is what a breakage cannot show without. Its `size` is the least, its `faults` make up half of the episodes or
 * more, its `settings` are added, and its other parts replace the chosen ones.
 */
export function planOf(dice, needs = {}) {
  const { size: leastSize = 1, zones, faults: needed = [], settings, ...parts } = needs;
  const plan = choose(dice, leastSize, zones);
  Object.assign(plan.settings, settings);
  const repeats = Math.max(1, Math.ceil(plan.faults.length / Math.max(1, needed.length)));
  // In a quarter of the seeds, two more library clients watch keys that the others write.
  const watch = plan.episodes % 4 === 0;
  return { ...plan, watch, ...parts, faults: [...plan.faults, ...Array(repeats).fill(needed).flat()] };
}

function choose(dice, leastSize, zones = dice.chance(0.3) ? dice.pick(ZONINGS) : undefined) {
  // Zones decide little until there are more nodes than replicas.
  const size = Math.max(leastSize, dice.pick(zones ? [3, 4, 5, 5, 6, 6] : [1, 2, 3, 3, 3, 4, 4, 4, 5]));
  const evicts = dice.chance(0.08);
  const moving = dice.chance(0.7);
  const changesAddresses = dice.chance(0.25);
  const share = dice.pick([0.15, 0.3, 0.6]);
  return {
    size,
    spares: moving ? dice.pick([1, 2, 3, 4]) : 0,
    /** Leaves and evictions stop at this many members. */
    fewest: Math.min(size, dice.pick([1, 3, 3])),
    settings: {
      ...(dice.chance(0.3) && { group: undefined }),
      tokens: dice.pick([1, 4, 16]),
      zones,
      segmentBytes: dice.pick([2000, 8000, 64_000]),
      // About half of the large values go into records, and the others into files.
      inlineValueBytes: 37_000,
      tombstoneGraceMs: dice.pick([1000, 2000]),
      evictAfterMs: evicts ? dice.between(1000, 3000) : undefined,
    },
    network: {
      delayMs: dice.spread(0.1, 5),
      jitterMs: dice.spread(0.2, 30),
      spike: dice.pick([0, 0.01, 0.1]),
      spikeMs: dice.spread(30, 500),
      drop: dice.pick([0, 0.05, 0.4]),
      duplicate: dice.pick([0, 0.1]),
    },
    /** How far apart the wall clocks are from the start. */
    skewMs: dice.pick([0, 0, 200, 7_200_000]),
    slowestSyncMs: dice.pick([2, 20, 100]),
    faults: [
      ...Object.keys(FAULTS).filter(() => dice.chance(share)),
      ...(moving ? Object.keys(MOVES).filter(() => dice.chance(0.75)) : []),
      ...(zones ? Object.keys({ ...ZONE_FAULTS, ...(moving && ZONE_MOVES) }).flatMap((name) => [name, name]) : []),
      ...(changesAddresses ? Object.keys(ADDRESS_CHANGES).flatMap((name) => [name, name]) : []),
    ],
    /** Promise 1 needs three members, and `--evict-after` does not stop at three. */
    harms: size >= 3 && !evicts && dice.chance(0.4),
    stormMs: dice.spread(1000, 10_000),
    episodes: dice.between(3, 14),
    registers: dice.between(1, 6),
    largeValues: dice.chance(0.15),
    ttls: dice.chance(0.3),
    scans: dice.chance(0.25),
    loose: dice.chance(0.25),
    backups: dice.chance(0.2),
    /** The clients use the library, over the network and through the store port. */
    library: dice.chance(0.35),
    /** `mixed` adds atomic operations to the clients' work. `dense` also adds clients that do nothing else. */
    atomic: dice.chance(0.5) && dice.pick(['mixed', 'mixed', 'dense']),
    /** The same for transactions. */
    transactions: dice.chance(0.4) && dice.pick(['mixed', 'dense']),
  };
}
