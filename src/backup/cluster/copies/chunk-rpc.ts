// The calls between nodes about chunks.
import { z } from 'zod';
import type { Method } from '../../../transport/method.js';
import { isWellFormed } from '../../chunks/chunk-store.js';
import { HASH_BYTES } from '../catalog/record-codec.js';

export const CENSUS_FILES = 1000;

const bytes = z.custom<Buffer>((value) => Buffer.isBuffer(value));
const hash = bytes.refine((value) => value.length === HASH_BYTES);
const fileId = z.string().length(64);
const run = z.object({ fileId, first: z.number(), count: z.number(), size: z.number() }).refine(isWellFormed);

function method<Request, Response>(
  name: string,
  lane: 'quick' | 'bulk',
  request: z.ZodType<Request>,
  response: z.ZodType<Response>,
): Method<Request, Response> {
  return { name, lane, request, response };
}

/**
 * Asks a node to store a copy. `held` means that the copy is on disk and recorded, and `busy` that the node is leaving
 * or is dropping this run.
 */
export const STORE = method('chunks.store', 'bulk', z.object({ run, hash, bytes }), z.enum(['held', 'full', 'busy']));

/** Asks a node for its copy, even if that is damaged. */
export const FETCH = method('chunks.fetch', 'bulk', run, z.object({ bytes, damaged: z.array(z.int()) }).nullable());

/** Asks whether a node holds the run and means to keep it. With `read`, the node verifies the bytes first. */
export const VOUCH = method('chunks.vouch', 'quick', z.object({ run, read: z.boolean() }), z.boolean());

/** Asks which runs of these files a node holds. The answer names each run by its first chunk. */
export const CENSUS = method('chunks.census', 'quick', z.array(fileId).max(CENSUS_FILES), z.array(z.array(z.int())));

/** Asks which backups would lose a last copy if this node's store were given up. */
export const LAST_COPIES = method(
  'chunks.last-copies',
  'quick',
  z.string(),
  z.array(z.object({ id: fileId, name: z.string() })),
);

// The calls below are hints. No copy is dropped on a hint alone, so one that is lost, late or wrong only costs time.

/** This backup may be gone. */
export const CHECK_FILE = method('chunks.check-file', 'quick', fileId, z.null());

/** This run may have too few copies, or too many. */
export const CHECK_RUN = method('chunks.check-run', 'quick', run, z.null());

/** Every run of this upload got exactly its degree at the first try, so its holders need not check each. */
export const PLACED = method('chunks.placed', 'quick', fileId, z.null());

/** The caller has more room than it had. */
export const ROOM = method('chunks.room', 'quick', z.null(), z.null());
