import type { Liveness } from '../../membership/state/liveness.js';
import type { Heartbeat, Heartbeats } from '../../membership/state/heartbeats.js';
import type { LocalNode } from '../../membership/state/local-node-state.js';
import type { View } from '../../membership/view/view.js';
import { Emitter } from '../../runtime/emitter.js';
import type { Clock } from '../../runtime/clock.js';
import type { Worker } from '../../runtime/scheduler.js';
import type { PurgeGuard } from '../local/purge-guard.js';
import type { VersionClock } from '../local/version-clock.js';

const SLOWEST_BEAT_MS = 3000;
const FASTEST_BEAT_MS = 500;
/** This many readings of the horizon are kept while they age. With fewer, tombstones outlive the grace by more. */
const READINGS = 32;
/**
 * The watermarks rise in this many steps for each grace. All nodes purge up to the same step, so their digests agree.
 */
const STEPS = 8;

interface Reading {
  at: number;
  horizon: number;
  /** The slowest member's wall clock. */
  wall: number;
}

export interface HorizonParts {
  localNode: LocalNode<'canVote'>;
  liveness: Liveness;
  heartbeats: Heartbeats;
  versions: VersionClock;
  purgeGuard: PurgeGuard;
  clock: Clock;
  graceMs: number;
}

/**
 * Works out below which version everything has reached every replica, in two steps. Each member publishes its floor.
 * Writes below the lowest floor are over, so a repair that begins afterwards finds them all, and when it has brought
 * them to every replica the member publishes that version as clean. The lowest clean version is the horizon.
 */
export class Horizon implements Worker {
  readonly name = 'horizon';
  readonly intervalMs: number;
  /** Announces that the watermarks for purging have changed. */
  readonly aged = new Emitter();
  #clean: { time: number; fence: number };
  #readings: Reading[] = [];
  #announced = '';
  #moved: { at: number; horizon: number } | undefined;

  constructor(private readonly parts: HorizonParts) {
    const { heartbeats, versions, graceMs } = parts;
    this.intervalMs = Math.min(SLOWEST_BEAT_MS, Math.max(FASTEST_BEAT_MS, graceMs / 2));
    this.#clean = { time: heartbeats.own.clean, fence: heartbeats.own.cleanFence };
    versions.observe(Math.max(heartbeats.own.floor, heartbeats.marks.horizon));
  }

  get ageMs(): number | null {
    return this.#moved ? Math.round(this.parts.clock.now() - this.#moved.at) : null;
  }

  /**
   * A repair calls this before it looks at what it holds. It calls the returned function if it then reaches every
   * replica.
   */
  beginRepair(view: View): (() => void) | undefined {
    if (!view.log.members.every(({ node }) => this.parts.liveness.isUp(node))) return undefined;
    const time = Math.min(...this.#heartbeatsOf(view).map(({ floor }) => floor));
    // A new member's floor may not be known yet. The repair of damage relies on a clean version that never falls.
    if (time < this.#clean.time) return undefined;
    this.parts.purgeGuard.noteRepairBegun(view.fence, time);
    return () => (this.#clean = { time, fence: view.fence });
  }

  /** Whether every member has been through a whole repair under these layouts, and so holds no old strays. */
  isClean(view: View): boolean {
    return view.settled && this.#heartbeatsOf(view).every(({ cleanFence }) => cleanFence === view.fence);
  }

  async run(): Promise<void> {
    const { localNode, heartbeats, versions } = this.parts;
    if (!localNode.canVote) return;
    // Following the fastest clock lets the horizon pass the versions that it made.
    versions.observe(
      Math.max(heartbeats.marks.horizon, ...this.#heartbeatsOf(localNode.view).map(({ floor }) => floor)),
    );
    const floor = Math.max(versions.floor(), heartbeats.own.floor);
    const wall = Math.max(0, Math.floor(this.parts.clock.wall()));
    await heartbeats.publish({ floor, clean: this.#clean.time, cleanFence: this.#clean.fence, wall });

    if (this.isClean(localNode.view)) this.#read(this.#heartbeatsOf(localNode.view));
    const now = this.parts.clock.now();
    if (heartbeats.marks.horizon > (this.#moved?.horizon ?? 0))
      this.#moved = { at: now, horizon: heartbeats.marks.horizon };
    this.#ripen(now);
    const marks = `${heartbeats.marks.purged} ${heartbeats.marks.expired}`;
    if (marks !== this.#announced) this.aged.announce();
    this.#announced = marks;
  }

  /** Raises the marks for purging to a horizon that was read a whole grace ago. purge.ts erases what is below them. */
  #ripen(now: number): void {
    const ripe = this.#readings.findLast(({ at }) => now - at >= this.parts.graceMs);
    if (!ripe) return;
    this.#readings = this.#readings.filter(({ at }) => at > ripe.at);
    // The lowest reading during the grace counts, so that a wall clock that was briefly ahead expires nothing.
    const wall = Math.min(ripe.wall, ...this.#readings.map((later) => later.wall));
    const stepMs = Math.ceil(this.parts.graceMs / STEPS);
    const purged = ripe.horizon - (ripe.horizon % (stepMs * 1000));
    this.parts.heartbeats.adopt({ horizon: ripe.horizon, purged, expired: wall - (wall % stepMs) });
  }

  #read(all: Heartbeat[]): void {
    const at = this.parts.clock.now();
    const horizon = Math.min(...all.map(({ clean }) => clean));
    this.parts.heartbeats.adopt({ horizon, purged: 0, expired: 0 });
    if (at - (this.#readings.at(-1)?.at ?? -Infinity) < this.parts.graceMs / READINGS) return;
    this.#readings.push({ at, horizon, wall: Math.min(...all.map(({ wall }) => wall)) });
  }

  #heartbeatsOf(view: View): Heartbeat[] {
    return view.log.members.map(({ storeId }) => this.parts.heartbeats.of(storeId));
  }
}
