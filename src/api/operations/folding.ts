// Requests that queue up behind a key go together, or a hot key would be held to one request per round trip. All of them
// are under way at the moment when the one real get or put takes effect, so placing them there in order is linearizable.
import { isConditional } from '../../replication/atomic/built-in-operations.js';
import type { Value } from '../../replication/key-values.js';
import { AccessError, StoreError, toStoreError } from '../../runtime/errors.js';
import { valueOf } from './bodies.js';
import { isPut, isRead, type KeyRequest } from './key-request.js';

/** More of one connection's operations in a batch would keep the key from other clients for too long. */
const MOST_OPERATIONS = 256;

const isPlainPut = ({ kind, body, options }: KeyRequest): boolean =>
  kind === 'put' &&
  Buffer.isBuffer(body) &&
  (!options ||
    (options.ttlMs === undefined && options.type === undefined && !options.metadata && !isConditional(options)));

const sharesBatch = ({ kind, body, options }: KeyRequest): boolean => kind === 'apply' && !body && !options?.alone;

const onlyReads = ({ options }: KeyRequest): boolean => options?.onlyReads === true;

/**
 * Counts the requests at the front that go together: reads, which are one get; a plain put with the reads and plain puts
 * after it, which are one put; or atomic operations, which the key's own queue takes in order and batches.
 */
export function runLength(queue: readonly KeyRequest[]): number {
  if (queue.length === 1) return 1;
  const first = queue[0]!;
  const joins = isPlainPut(first) ? foldsInto : [isRead, sharesBatch, onlyReads].find((isOfKind) => isOfKind(first));
  if (!joins) return 1;
  const most = Math.min(queue.length, joins === sharesBatch ? MOST_OPERATIONS : Infinity);
  let count = 1;
  while (count < most && queue[count]!.options?.consistency === first.options?.consistency && joins(queue[count]!))
    count++;
  return count;
}

const foldsInto = (request: KeyRequest): boolean => isPlainPut(request) || isRead(request);

/**
 * Stores the last put of a run. Each earlier one was overwritten at once, seen only by the reads that followed it. It gets
 * a version of its own, longer than any that is stored, because a condition on it must never hold. Resolves to the
 * requests that are still to be made.
 */
export async function putFolded(run: KeyRequest[], put: (last: KeyRequest) => Promise<string>): Promise<KeyRequest[]> {
  const last = run.findLast(isPut)!;
  let stored: string;
  try {
    stored = await put(last);
  } catch (error) {
    // A caller who may not write the key may still read it.
    const mayRead = error instanceof AccessError;
    for (const request of run) {
      if (isPut(request)) request.reject(error);
      else if (!mayRead) request.reject(unreadable(error));
    }
    return mayRead ? run.filter(isRead) : [];
  }
  let [latest, version] = [last, stored];
  for (const [at, request] of run.entries()) {
    if (isPut(request)) [latest, version] = [request, request === last ? stored : stored + at.toString(16)];
    request.resolve(isPut(request) ? version : stringOf(latest.body as Buffer, version));
  }
  return [];
}

const stringOf = (bytes: Buffer, version: string): Value =>
  valueOf(bytes, { type: 'string', version, expiresAt: undefined });

function unreadable(cause: unknown): StoreError {
  const { code, message } = toStoreError(cause, 'UNAVAILABLE');
  return new StoreError(code === 'NOT_MEMBER' ? code : 'UNAVAILABLE', `The put before this read failed: ${message}`, {
    cause,
  });
}
