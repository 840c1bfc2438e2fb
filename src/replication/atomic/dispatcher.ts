import { z } from 'zod';
import type { Levels } from '../../membership/levels.js';
import type { Liveness } from '../../membership/state/liveness.js';
import type { LocalNode } from '../../membership/state/local-node-state.js';
import type { AccessPoint } from '../../protocol/access-point.js';
import { isNodeName } from '../../protocol/node-name.js';
import { isFileId } from '../../protocol/record.js';
import { codeOf, isErrorCode, messageOf, StoreError, type ErrorCode } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import { partitionOfKey } from '../../storage/index/stored-key.js';
import type { Calls, Method } from '../../transport/method.js';
import { bufferShape } from '../local/large-values.js';
import { preferredReplicas } from '../local/preferred-replicas.js';
import { hasPromises } from '../local/promises.js';
import { copyTimeMs, ROUND_MS, type Questions } from '../quorum/questions.js';
import type { QuorumCalls } from '../quorum/quorum-call.js';
import type { QuorumError } from '../quorum/quorum-error.js';
import { isStoredKey } from '../quorum/replica-rpc.js';
import { DEADLINE_MS } from './attempts.js';
import { fileOf, unknownOutcome, type Answer, type OperationCall } from './batch.js';
import { GET, isPlain } from './built-in-operations.js';
import type { HotKeys } from './hot-keys.js';
import { LONGEST_WAIT_MS, type KeyQueues } from './key-queues.js';
import type { LargeContent, OperationRegistry } from './operation.js';

const FORWARD_MS = LONGEST_WAIT_MS + DEADLINE_MS + 2 * ROUND_MS;
/** A get can be run again anywhere, so it does not wait long for a node that may be frozen. */
const FORWARDED_GET_MS = 500;
/** A call with larger arguments is run where it arrived, since it might not fit a frame. */
const FORWARDED_BYTES = LIMITS.frameBytes / 4;

const fileShape = z.object({
  id: z.custom<string>(isFileId),
  size: z.int().min(0),
  holder: z.custom<AccessPoint>(isNodeName),
});
const requestShape = z.object({
  key: z.custom<Buffer>((key) => isStoredKey(key) && hasPromises(key)),
  name: z.string(),
  args: z.unknown(),
  body: z.union([bufferShape, fileShape]).optional(),
  all: z.boolean(),
  sentAs: z.object({ time: z.int().min(0), writer: z.int().min(0) }).optional(),
  onlyIfHot: z.boolean(),
});
const replyShape = z.union([
  z.object({ code: z.custom<ErrorCode>(isErrorCode), message: z.string() }),
  z.object({ result: z.unknown() }),
]);
type Request = z.infer<typeof requestShape>;
type Reply = z.infer<typeof replyShape>;

/** The answer of a node that has not queued the call. */
const DECLINED = null;

/** The operation's own errors come in the reply, so that a failed call always means that the outcome is unknown. */
const APPLY: Method<Request, Reply | typeof DECLINED> = {
  name: 'apply',
  lane: 'quick',
  request: requestShape,
  response: replyShape.nullable(),
};

export interface DispatcherParts {
  readonly localNode: LocalNode<'coordinates'>;
  readonly liveness: Pick<Liveness, 'isUp'>;
  readonly calls: Calls;
  readonly quorumCalls: QuorumCalls;
  readonly questions: Questions;
  readonly queues: KeyQueues;
  readonly hotKeys: HotKeys;
  readonly operations: OperationRegistry;
  readonly levels: Levels;
}

/**
 * Rule 12: sends each call to the queue of its key's first replica that is up, so that one batch takes them all and no
 * two coordinators duel. That is for speed. A call is as safe in this node's own queue, which takes it otherwise.
 */
export class Dispatcher {
  constructor(private readonly parts: DispatcherParts) {
    parts.calls.serve(APPLY, (request) => this.#serve(request));
  }

  async run<Args, Result>(call: OperationCall<Args, Result>): Promise<Result> {
    const { hotKeys, queues } = this.parts;
    const file = fileOf(call);
    if (file) await this.#stage(call, file);
    if (!isPlain(call.operation)) hotKeys.add(call.key);
    const node = this.#otherCoordinator(call);
    const forwarded = node ? await this.#forward(node, call, false) : undefined;
    return resultOf(forwarded ?? (await queues.run(call)));
  }

  /** Runs the call only if its key is hot where it would be queued. Otherwise it resolves to `undefined`. */
  async runIfHot<Args, Result>(call: OperationCall<Args, Result>): Promise<{ result: Result } | undefined> {
    if (this.parts.hotKeys.has(call.key)) return { result: await this.run(call) };
    const node = this.#otherCoordinator(call);
    if (!node) return undefined;
    const file = fileOf(call);
    if (file) await this.#stage(call, file);
    const answer = await this.#forward(node, call, true);
    return answer && { result: resultOf(answer) };
  }

  /**
   * Brings the call's file to a quorum before it is queued. If the attempt had to copy it, the key's other requests would
   * wait for that or overtake it, and under a stream of gets no attempt would be chosen.
   */
  async #stage({ key, all, sentAs }: OperationCall, file: LargeContent): Promise<void> {
    const { quorumCalls, questions } = this.parts;
    await quorumCalls.run(questions.stage(key, file, file.holder, all)).catch((error: QuorumError) => {
      throw sentAs ? unknownOutcome(error.message) : error.asAtomicRefusal();
    });
  }

  #otherCoordinator({ key, args }: OperationCall): AccessPoint | undefined {
    const { localNode, liveness } = this.parts;
    const first = preferredReplicas(localNode.view, partitionOfKey(key)).find((node) => liveness.isUp(node));
    return first === localNode.self || weightOf(args) > FORWARDED_BYTES ? undefined : first;
  }

  /** Resolves to `undefined` if the call has had no effect there and never will, so that it can be run here. */
  async #forward(node: AccessPoint, call: OperationCall, onlyIfHot: boolean): Promise<Answer | undefined> {
    const { key, operation, args, body, all, sentAs } = call;
    const request = { key, name: operation.name, args, body, all, sentAs, onlyIfHot };
    const file = fileOf(call);
    // A replica that has staged the file may fail, and another must then copy it.
    const timeoutMs = operation === GET ? FORWARDED_GET_MS : FORWARD_MS + (file ? copyTimeMs(file) : 0);
    let reply: Reply | typeof DECLINED;
    try {
      reply = await this.parts.calls.call(node, APPLY, request, timeoutMs);
    } catch (error) {
      return operation === GET || neverConnected(error) ? undefined : { error: unknownOutcome(messageOf(error)) };
    }
    if (reply === DECLINED) return undefined;
    if (!('code' in reply)) return { result: reply.result };
    // That node may be cut off from replicas that this one can reach.
    return reply.code === 'UNAVAILABLE' ? undefined : { error: new StoreError(reply.code, reply.message) };
  }

  async #serve({ key, name, args, body, all, sentAs, onlyIfHot }: Request): Promise<Reply | typeof DECLINED> {
    const { localNode, operations, hotKeys, queues } = this.parts;
    const operation = operations.get(name);
    if (!operation || !localNode.coordinates || (onlyIfHot && !hotKeys.has(key))) return DECLINED;
    try {
      args = operation.args.parse(args);
    } catch {
      return DECLINED;
    }
    if (!isPlain(operation)) hotKeys.add(key);
    const answer = await queues.run({ key, operation, args, body, all, sentAs });
    return 'error' in answer ? { code: answer.error.code, message: answer.error.message } : answer;
  }
}

function resultOf<Result>(answer: Answer): Result {
  if ('error' in answer) throw answer.error;
  return answer.result as Result;
}

function neverConnected(error: unknown): boolean {
  return error instanceof Error && (codeOf(error) === 'ECONNREFUSED' || neverConnected(error.cause));
}

/** About how many bytes the arguments take in a message. */
function weightOf(args: unknown): number {
  if (typeof args === 'string' || Buffer.isBuffer(args)) return args.length + 8;
  if (typeof args !== 'object' || args === null) return 8;
  return Object.values(args).reduce((sum: number, part) => sum + weightOf(part), 8);
}
