// These are the calls of a sync. The initiator offers digests, and the puller then asks for whatever it lacks.
import { z } from 'zod';
import { watermarksShape } from '../../membership/state/heartbeats.js';
import { isCount } from '../../protocol/record.js';
import { SECTIONS } from '../../storage/index/stored-key.js';
import type { Method } from '../../transport/method.js';
import { bufferShape } from '../local/large-values.js';
import { stampShape } from '../quorum/scan-rpc.js';
import { isStoredKey } from '../quorum/replica-rpc.js';

export const SECTIONS_AT_ONCE = 256;

/** A join sends thousands of these numbers, and a schema for each would cost more than comparing their digests. */
const sections = z.custom<number[]>(
  (list) =>
    Array.isArray(list) && list.length <= SECTIONS_AT_ONCE && list.every((one) => isCount(one) && one < SECTIONS),
);
const keys = z.array(z.custom<Buffer>(isStoredKey));
/** `healing` means that the caller is repairing damage, and takes records even from a section in quarantine. */
const asking = z.object({ fence: z.number(), healing: z.boolean() });

const offer = z.object({
  fence: z.number(),
  storeId: z.string(),
  marks: watermarksShape,
  sections,
  digests: bufferShape,
});
export type Offer = z.infer<typeof offer>;
/**
 * Resolves once the callee holds all that the caller does, but for the sections named. The answer is null if the fences
 * differ.
 */
export const OFFER: Method<Offer, { failed: number[]; reason: string } | null> = {
  name: 'offer',
  lane: 'quick',
  request: offer,
  response: z.object({ failed: sections, reason: z.string() }).nullable(),
};

const digestsRequest = asking.extend({ sections });
export const DIGESTS: Method<
  z.infer<typeof digestsRequest>,
  { digests: Buffer; counts: number[]; suspect: number[] }
> = {
  name: 'digests',
  lane: 'quick',
  request: digestsRequest,
  response: z.object({ digests: bufferShape, counts: z.array(z.number()), suspect: sections }),
};

const listRequest = asking.extend({ from: bufferShape, before: bufferShape, buckets: bufferShape });
const listing = z.object({
  rows: z.array(stampShape.extend({ key: z.custom<Buffer>(isStoredKey), record: bufferShape.nullable() })),
  reached: bufferShape,
});
export type ListRequest = z.infer<typeof listRequest>;
export type Listing = z.infer<typeof listing>;
/**
 * Lists the callee's keys in those buckets of a range that differ. If no buckets are sent, it returns whole records.
 */
export const LIST: Method<ListRequest, Listing> = {
  name: 'list',
  lane: 'bulk',
  request: listRequest,
  response: listing,
};

const keysRequest = asking.extend({ keys });
export type KeysRequest = z.infer<typeof keysRequest>;
/** Returns the records of as many of the keys as fit a page, with null for a record that is gone. */
export const FETCH: Method<KeysRequest, (Buffer | null)[]> = {
  name: 'fetch',
  lane: 'bulk',
  request: keysRequest,
  response: z.array(bufferShape.nullable()),
};

/** Tells for each key whether the callee has anything at all under it, intact or not. */
export const HOLDS: Method<KeysRequest, boolean[]> = {
  name: 'holds',
  lane: 'bulk',
  request: keysRequest,
  response: z.array(z.boolean()),
};
