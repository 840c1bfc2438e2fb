import type { Body, WriteOptions } from '../../replication/key-values.js';
import type { ReplyRoom } from '../connection/reply-room.js';

/**
 * How much of a value a read needs in memory: `head` none, `stream` only a small one, since a large one is fetched as its
 * reply goes out, and `whole` any that an operation could compute on.
 */
export type Need = 'head' | 'stream' | 'whole';

/**
 * Whether a result of this size has room. If not, the operation must change nothing, and is made again later. Without a
 * size it guesses, so that dear work is not done for nothing.
 */
export type Fits = (bytes?: number) => boolean;

export interface Pacing {
  /** It may take long, so the connection's other operations on the key do not share its batch and its deadline. */
  readonly alone?: boolean;
  /** For one that runs alone: it may still run beside others that only read. */
  readonly onlyReads?: boolean;
  /** For one that runs alone: what must be done before it begins, and so before it holds up the key's other clients. */
  readonly prepare?: (() => Promise<unknown>) | undefined;
}

/** One request of a connection on one key. */
export interface KeyRequest {
  readonly kind: Need | 'put' | 'delete' | 'apply';
  readonly key: Buffer;
  readonly body: Body | undefined;
  readonly options: (WriteOptions & Pacing) | undefined;
  /** Starts the atomic operation of an `apply`. */
  readonly start: ((fits: Fits) => Promise<unknown>) | undefined;
  readonly room: ReplyRoom;
  resolve(result: unknown): void;
  reject(error: unknown): void;
}

export const isPut = ({ kind }: KeyRequest): boolean => kind === 'put';
export const isRead = ({ kind }: KeyRequest): boolean => kind === 'head' || kind === 'stream' || kind === 'whole';
