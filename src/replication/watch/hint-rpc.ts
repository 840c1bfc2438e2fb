// A watcher's node has one session at each replica. Nothing in it is sent twice: after any failure it begins a new one.
import { z } from 'zod';
import type { Stamp } from '../../protocol/record.js';
import { LIMITS } from '../../runtime/limits.js';
import type { Method } from '../../transport/method.js';
import type { KeyName, RangeName } from './ranges.js';

/** A replica has stored a record with this stamp. It may not be on a quorum yet, and it may lose. */
export type Hint = [key: KeyName, time: number, writer: number, kind: Stamp['kind']];

export interface Subscription {
  readonly session: number;
  /** The session begins with this call, and takes the place of the caller's earlier one. */
  readonly isNew: boolean;
  readonly add: RangeName[];
  readonly remove: RangeName[];
}

/** Of ranges or hints. With the longest keys they still fit a frame. */
export const MOST_PER_CALL = 1000;
/** A poll that finds no hints is answered after this long. */
export const POLL_MS = 5000;

const ranges = z.array(z.string().max(LIMITS.keyBytes + 1)).max(MOST_PER_CALL);
const isHint = (hint: unknown): boolean =>
  Array.isArray(hint) && hint.length === 4 && hint.every((part, at) => typeof part === (at ? 'number' : 'string'));

/** The answer is the replica's store id. From then on it keeps a hint for each record that it stores in these ranges. */
export const SUBSCRIBE: Method<Subscription, string> = {
  name: 'subscribe',
  lane: 'quick',
  request: z.object({ session: z.number(), isNew: z.boolean(), add: ranges, remove: ranges }),
  response: z.string(),
};

/** Waits for the hints of a session. It fails if the replica has ended the session, and so may have dropped some. */
export const POLL_HINTS: Method<number, Hint[]> = {
  name: 'poll-hints',
  lane: 'quick',
  request: z.number(),
  response: z.custom<Hint[]>((hints) => Array.isArray(hints) && hints.every(isHint)),
};
