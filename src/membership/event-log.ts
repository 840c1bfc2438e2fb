import { isIn } from '../protocol/membership-log.js';
import type { MembershipEvent } from '../protocol/reports.js';
import type { Clock } from '../runtime/clock.js';
import type { Logger } from '../runtime/logger.js';
import type { Liveness } from './liveness.js';
import type { Standing } from './standing.js';
import type { ViewKeeper } from './view-keeper.js';

const KEPT = 32;

/** Tells the operator what happens to the membership: in the node's log, and as a short list for `state`. */
export class EventLog {
  /** Newest first. */
  readonly events: MembershipEvent[] = [];

  constructor(standing: Standing, keeper: ViewKeeper, liveness: Liveness, clock: Clock, logger: Logger) {
    const note = (node: string, event: MembershipEvent['event']): void => {
      this.events.unshift({ at: Math.round(clock.wall()), node, event });
      this.events.splice(KEPT);
      logger.info({ peer: node, event }, 'membership changed');
    };
    liveness.changes.listen(({ node, up }) => note(node, up ? 'up' : 'down'));
    keeper.changes.listen((previous) => {
      const { log, settled } = keeper.view;
      for (const entry of previous.log.news(log.entries.values())) note(entry.node, isIn(entry) ? 'joined' : 'left');
      if (settled && !previous.settled) logger.info({ members: log.members.length }, 'the layout is settled');
    });

    let told: string | undefined;
    const tellTrouble = (): void => {
      const { trouble } = standing;
      if (trouble && trouble !== told) logger.error({ reason: trouble }, 'this node stays outside the cluster');
      told = trouble;
    };
    standing.changes.listen(tellTrouble);
    tellTrouble();
  }
}
