import { isDeepStrictEqual } from 'node:util';
import type { Obstacle } from '../api/operations/operations.js';
import type { Membership } from '../membership/membership.js';
import { availabilityOf, type Abstentions, type Availability } from '../membership/view/availability.js';
import type { View } from '../membership/view/view.js';
import { compareAccessPoints } from '../protocol/access-point.js';
import type { HealthReport } from '../protocol/health.js';
import type { NodeName } from '../protocol/node-name.js';
import type { Clock } from '../runtime/clock.js';
import type { Logger } from '../runtime/logger.js';
import type { Scheduler, Worker } from '../runtime/scheduler.js';
import { judge, obstacleOf, type Facts, type ServingFacts } from './verdict.js';

export interface HealthMonitorParts {
  membership: Membership;
  scheduler: Pick<Scheduler, 'lastingProblem'>;
  stored: () => Pick<Facts, 'damaged' | 'backups'>;
  clock: Clock;
  logger: Logger;
}

/** Gathers the facts for the verdict, and logs each change of it. */
export class HealthMonitor implements Worker {
  readonly name = 'health';
  readonly intervalMs = 1000;
  readonly #reads = rememberedAvailability();
  readonly #writes = rememberedAvailability();
  readonly #largeWrites = rememberedAvailability();
  /** As of the last verdict, which is at most a second old. */
  #abstentions: Abstentions = new Map();
  #seen = '';
  #logged = '';

  constructor(private readonly parts: HealthMonitorParts) {}

  obstacle(): Obstacle | undefined {
    return obstacleOf(this.#servingFacts());
  }

  verdict(): HealthReport {
    const { membership, stored } = this.parts;
    const { localNode, liveness, vitals } = membership;
    const { self, view, coordinates } = localNode;
    const others = coordinates ? view.participants().filter((node) => node !== self && liveness.isUp(node)) : [];
    const known = [
      { node: self, clockOffsetMs: 0, ...vitals.own() },
      ...others.flatMap((node) => {
        const told = vitals.of(node);
        return told ? { node, ...told } : [];
      }),
    ];
    const damaged = known.filter(({ quarantined }) => quarantined?.length);
    const abstentions = new Map(damaged.map(({ node, quarantined }) => [node, new Set(quarantined)]));
    if (!isDeepStrictEqual(abstentions, this.#abstentions)) this.#abstentions = abstentions;
    const full = known.filter(({ diskFull }) => diskFull).map(({ node }) => node);
    const tight = known.filter(({ lacksRoom }) => lacksRoom).map(({ node }) => node);
    const unwritable = [...liveness.down(), ...full, ...(localNode.diskFailure ? [self] : [])];
    const writes = this.#availability(this.#writes, unwritable);
    // A node on which a value does not fit is no replica to fall back on, though it takes other writes.
    const { spare } = tight.length > 0 ? this.#availability(this.#largeWrites, [...unwritable, ...tight]) : writes;
    return judge({
      ...this.#servingFacts(),
      ...stored(),
      inCluster: coordinates,
      isRebuilding: view.layouts.some(({ layout }) => [...view.lost].some((storeId) => layout.names(storeId))),
      down: liveness
        .down()
        .map((node) => localNode.addressOf(node))
        .sort(compareAccessPoints),
      vitals: known.map((one) => ({
        ...one,
        node: one.node === self ? localNode.address : localNode.addressOf(one.node),
      })),
      writes: { spare, lostShare: writes.lostShare },
    });
  }

  /** Trouble of this node's own, apart from a full disk. */
  problem(): ServingFacts['problem'] {
    const { membership, scheduler } = this.parts;
    const { obstacle } = membership;
    const { diskProblem, isMember, isLeaving, freshness, wasEvicted, address, coordinates, view } =
      membership.localNode;
    const stopping = (message: string): ServingFacts['problem'] => ({ message, stopsServing: true });
    if (diskProblem) return stopping(`${address} stays outside: ${diskProblem}`);
    if (isMember && freshness === 'unchecked')
      return stopping(obstacle ?? 'This node votes once it has reached another member. Start one.');
    if (wasEvicted && !isLeaving)
      return stopping(`This node was evicted. Run "testclient ${address} join" to bring it back.`);
    const { mistake, diskFailure } = membership.localNode;
    if (mistake) return stopping(mistake);
    if (diskFailure) return { message: diskFailure, stopsServing: true, gist: 'cannot write to its disk' };
    // Both sides of a merge that cannot happen report it. A cluster of one is the side that was founded by mistake.
    if (obstacle) return { message: obstacle, stopsServing: view.log.members.length <= 1 };
    const stuck = coordinates && (scheduler.lastingProblem('chunk salvage') ?? scheduler.lastingProblem('log file'));
    return stuck ? { message: stuck, stopsServing: false } : null;
  }

  /** A verdict is logged once it has held for two runs, so that a start or a join raises no alarm. */
  run(): Promise<void> {
    const { status, summary, findings } = this.verdict();
    const gist = `${status} ${summary} ${findings.map(({ condition }) => condition).join()}`;
    if (gist === this.#seen && gist !== this.#logged) {
      this.#logged = gist;
      // Waiting for join is how every node begins.
      const isWarning = status === 'degraded' || findings[0]?.condition === 'outside';
      const level = status === 'healthy' ? 'info' : isWarning ? 'warn' : 'error';
      this.parts.logger[level]({ health: status, findings }, `${status}: ${summary}`);
    }
    this.#seen = gist;
    return Promise.resolve();
  }

  #servingFacts(): ServingFacts {
    const { membership, clock } = this.parts;
    const { localNode, liveness, vitals } = membership;
    const down = liveness.down();
    return {
      self: localNode.address,
      phase: membership.phase(),
      isStopping: membership.failureDetector.isStopping,
      now: clock.wall(),
      problem: this.problem(),
      inMinority: down.length > 0 && down.length * 2 > localNode.view.participants().length,
      reads: this.#availability(this.#reads, down),
      certificateExpiresAt: vitals.own().certificate?.expiresAt ?? null,
    };
  }

  #availability(of: typeof availabilityOf, absent: NodeName[]): Availability {
    const { view, coordinates } = this.parts.membership.localNode;
    return coordinates ? of(view, new Set(absent), this.#abstentions) : { spare: 0, lostShare: 1 };
  }
}

/** Returns an `availabilityOf` that keeps its last answer, which may have taken a walk over every partition. */
function rememberedAvailability(): typeof availabilityOf {
  let last: { view: View; names: string; abstentions: Abstentions; answer: Availability } | undefined;
  return (view, absent, abstentions) => {
    const names = [...absent].join();
    if (last?.view !== view || last.names !== names || last.abstentions !== abstentions)
      last = { view, names, abstentions, answer: availabilityOf(view, absent, abstentions) };
    return last.answer;
  };
}
