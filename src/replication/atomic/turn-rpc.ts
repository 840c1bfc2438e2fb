// Both calls of a turn stay open until it is over, so a node that dies gives up its turns and its places in line.
import { z } from 'zod';
import type { Method } from '../../transport/method.js';
import { isStoredKey } from '../quorum/replica-rpc.js';

const keyShape = z.custom<Buffer>(isStoredKey);

/** Puts the caller in line for the key. The answer says whether it shared the line with another node. */
export const ASK_TURN: Method<Buffer, boolean> = {
  name: 'ask-turn',
  lane: 'quick',
  request: keyShape,
  response: z.boolean(),
};

/** Calls back the node whose turn it is. It answers when it is done with the key. */
export const GIVE_TURN: Method<Buffer, null> = {
  name: 'give-turn',
  lane: 'quick',
  request: keyShape,
  response: z.null(),
};

/**
 * A node of version 1.1.0 forwards its atomic operations with this call. If it is answered with null, that node runs the
 * operation itself. Any error, such as that for an unknown call, would reach its client as an unknown outcome.
 */
export const FORWARDED: Method<unknown, null> = {
  name: 'apply',
  lane: 'quick',
  request: z.unknown(),
  response: z.null(),
};
