// A connection can die while it is idle and never say so: a firewall forgets it, or its host name now leads elsewhere.
import type { Timer } from '../../runtime/clock.js';
import type { Endpoint } from './dial.js';

/** After this long a silence, a node must answer a PING before it is given anything else. */
export const TRUSTED_MS = 1000;
/** A false alarm costs one new connection. */
const PONG_MS = 300;
const ROUND_TRIPS = 2;

/** Calls `redial` when the PING that was just sent on an idle connection is overdue. */
export function whenPongIsLate({ clock, roundTripMs = 0 }: Endpoint, redial: () => void): Timer {
  return clock.after(PONG_MS + ROUND_TRIPS * roundTripMs, redial);
}
