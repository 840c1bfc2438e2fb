// The calls of a quorum round. They are most of all traffic, so they travel as tuples, checked by hand.
// A coordinator turns each reply into an object before it reads it.
import type { AccessPoint } from '../../protocol/access-point.js';
import { isNodeName } from '../../protocol/node-name.js';
import { isCount, isFileId, TOMBSTONE, type Kind, type Stamp, type Version } from '../../protocol/record.js';
import { LIMITS } from '../../runtime/limits.js';
import { SECTION_BYTES, sectionOfKey, SECTIONS } from '../../storage/index/stored-key.js';
import type { Method, Shape } from '../../transport/method.js';
import { hasPromises } from '../local/promises.js';
import { FENCED, type Vote } from './vote-count.js';

/** Why a version is asked for. A replica with a full disk says so before a put has changed anything. */
export const FOR_READ = 0;
export const FOR_PUT = 1;
export const FOR_DELETE = 2;
/** These two only ask for the room that a prepare would, with `needsRoom` true or `headroom`. */
export const FOR_ATTEMPT = 3;
export const FOR_INTENT = 4;
export type Purpose = typeof FOR_READ | typeof FOR_PUT | typeof FOR_DELETE | typeof FOR_ATTEMPT | typeof FOR_INTENT;

/** `valueFrom`: send the record too if its time is at least this. */
export type Query = [fence: number, key: Buffer, purpose: Purpose, valueFrom: number];
export const NO_VALUE = Number.MAX_SAFE_INTEGER;

/** A reply ends in the replica's promise for the key, if that is above the record in question. */
type PromiseFields = [promiseTime?: number, promiseWriter?: number];

export const ABSENT = -1;
/** In place of an absent key's writer: its section is in quarantine. */
export const MAY_BE_LOST = 1;
/** For an absent key, `time` is the replica's horizon: any tombstone that it has purged was below that. */
export type QueryReply = [
  storeId: string,
  kind: Kind | typeof ABSENT,
  time: number,
  writer: number,
  expiry: number,
  record: Buffer | null,
  ...PromiseFields,
];

/** Why a record is sent. That decides when it is too late. */
export const NEW_WRITE = 0;
export const WRITE_BACK = 1;
export const ATTEMPT = 2;
export type Intent = typeof NEW_WRITE | typeof WRITE_BACK | typeof ATTEMPT;

/**
 * `horizon` is the sender's from before it read the record; `source` has the value's file, if it has one. `forRead` says
 * that a read cannot be answered unless the record is written back, and `carriedOver` that the quorum operation began
 * under another fence.
 */
export type Write = [
  fence: number,
  key: Buffer,
  record: Buffer,
  horizon: number,
  source: AccessPoint | null,
  forRead: boolean,
  carriedOver: boolean,
  intent: Intent,
];

/** `newer` is the time of a version that the replica keeps in place of the one that it was sent. */
export type WriteReply = readonly [storeId: string, newer?: number, ...PromiseFields];

/** `headroom` is for the intent of a transaction that only deletes, which a full disk may still take. */
export type RoomNeed = boolean | 'headroom';

/**
 * Stores the ballot as a promise, and then reads the key. With `needsRoom`, a full disk refuses before it promises. A
 * replica that has awaited a rival's attempt for less than `yieldMs` promises nothing.
 */
export type Prepare = [
  fence: number,
  key: Buffer,
  ballotTime: number,
  ballotWriter: number,
  needsRoom: RoomNeed,
  yieldMs?: number,
];
/** The replica takes no attempt below `floor`. `hasRival` says that it knows of another node at work on the key. */
export type PrepareReply = [floor: number, reply: QueryReply, hasRival?: boolean, madeNoPromise?: boolean];

/** No attempt will follow the prepare, so rivals need not wait for one. The promise stands. */
export type Withdrawal = [key: Buffer, ballotTime: number, ballotWriter: number];

/** Has a replica fetch a value's file from `holder`, ahead of the attempt that names it. */
export type Stage = [fence: number, key: Buffer, fileId: string, size: number, holder: AccessPoint];

export interface QueryVote extends Vote {
  /** That of the replica's record, if it has one. */
  readonly stamp: Stamp | undefined;
  /** The replica has no intact record, and damage may be the reason. */
  readonly mayBeLost: boolean;
  /** A new version must be above it. */
  readonly time: number;
  readonly record: Buffer | null;
  readonly promise: Version | undefined;
}

export interface PrepareVote extends QueryVote {
  readonly floor: number;
  readonly hasRival: boolean;
  readonly madeNoPromise: boolean;
}

export interface WriteVote extends Vote {
  /** The time of a version that the replica keeps in place of the one that it was sent, or 0. */
  readonly newer: number;
  readonly promise: Version | undefined;
}

const versionOf = (time?: number, writer = 0): Version | undefined =>
  time === undefined ? undefined : { time, writer };

export function toQueryVote(reply: QueryReply | typeof FENCED | undefined): QueryVote | typeof FENCED | undefined {
  if (!reply) return reply;
  const [storeId, kind, time, writer, expiry, record, promiseTime, promiseWriter] = reply;
  const stamp = kind === ABSENT ? undefined : { kind, time, writer, expiry };
  const mayBeLost = !stamp && writer === MAY_BE_LOST;
  return { storeId, stamp, mayBeLost, time, record, promise: versionOf(promiseTime, promiseWriter) };
}

export function toWriteVote(reply: WriteReply | typeof FENCED | undefined): WriteVote | typeof FENCED | undefined {
  if (!reply) return reply;
  const [storeId, newer = 0, promiseTime, promiseWriter] = reply;
  return { storeId, newer, promise: versionOf(promiseTime, promiseWriter) };
}

export function toPrepareVote(
  reply: PrepareReply | typeof FENCED | undefined,
): PrepareVote | typeof FENCED | undefined {
  if (!reply) return reply;
  const [floor, queryReply, hasRival, madeNoPromise] = reply;
  const { storeId, stamp, mayBeLost, time, record, promise } = toQueryVote(queryReply)!;
  return {
    storeId,
    stamp,
    mayBeLost,
    time,
    record,
    promise,
    floor,
    hasRival: hasRival === true,
    madeNoPromise: madeNoPromise === true,
  };
}

export function isStoredKey(key: unknown): key is Buffer {
  return (
    Buffer.isBuffer(key) &&
    key.length > SECTION_BYTES &&
    key.length <= SECTION_BYTES + LIMITS.keyBytes &&
    sectionOfKey(key) < SECTIONS
  );
}

function tuple<T>(fits: (items: unknown[]) => boolean, mayBeFenced = false): Shape<T> {
  return {
    parse(input) {
      if (Array.isArray(input) ? fits(input) : mayBeFenced && input === FENCED) return input as T;
      throw new Error('malformed');
    },
  };
}

const endsInPromise = (items: unknown[], at: number): boolean =>
  items.length <= at || (isCount(items[at]) && isCount(items[at + 1]));

const isQueryReply = (r: unknown[]): boolean =>
  typeof r[0] === 'string' &&
  (r[1] === ABSENT || (isCount(r[1]) && r[1] <= TOMBSTONE)) &&
  isCount(r[2]) &&
  isCount(r[3]) &&
  isCount(r[4]) &&
  (r[5] === null || Buffer.isBuffer(r[5])) &&
  endsInPromise(r, 6);

export const QUERY: Method<Query, QueryReply | typeof FENCED> = {
  name: 'q',
  lane: 'quick',
  request: tuple((q) => isCount(q[0]) && isStoredKey(q[1]) && isCount(q[2]) && isCount(q[3])),
  response: tuple(isQueryReply, true),
};

export const WRITE: Method<Write, WriteReply | typeof FENCED> = {
  name: 'w',
  lane: 'quick',
  request: tuple(
    (w) =>
      isCount(w[0]) &&
      isStoredKey(w[1]) &&
      Buffer.isBuffer(w[2]) &&
      isCount(w[3]) &&
      (w[4] === null || isNodeName(w[4])),
  ),
  response: tuple((r) => typeof r[0] === 'string' && (r.length === 1 || isCount(r[1])) && endsInPromise(r, 2), true),
};

/** A large record takes the other connection, so that no vote queues behind it. */
export const LARGE_WRITE: typeof WRITE = { ...WRITE, lane: 'bulk' };

export const PREPARE: Method<Prepare, PrepareReply | typeof FENCED> = {
  name: 'prepare',
  lane: 'quick',
  request: tuple((p) => isCount(p[0]) && isStoredKey(p[1]) && hasPromises(p[1]) && isCount(p[2]) && isCount(p[3])),
  response: tuple((r) => isCount(r[0]) && Array.isArray(r[1]) && isQueryReply(r[1]), true),
};

export const WITHDRAW: Method<Withdrawal, null> = {
  name: 'withdraw',
  lane: 'quick',
  request: tuple((w) => isStoredKey(w[0]) && isCount(w[1]) && isCount(w[2])),
  response: { parse: () => null },
};

export const STAGE: Method<Stage, WriteReply | typeof FENCED> = {
  name: 'stage',
  lane: 'quick',
  request: tuple((s) => isCount(s[0]) && isStoredKey(s[1]) && isFileId(s[2]) && isCount(s[3]) && isNodeName(s[4])),
  response: WRITE.response,
};
