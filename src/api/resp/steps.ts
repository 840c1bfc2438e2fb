// The one operation of this port: commands and scripts run in turn on a draft of their keys' values. A command that computes
// a write is one step, and a MULTI is several. On one key that is an atomic operation, and on more a transaction.
import { randomUUID } from 'node:crypto';
import { encode, weightOf, type RespValue } from '../../protocol/resp-value.js';
import type { RespVersion } from '../../protocol/resp-reply.js';
import type { Content, Operation } from '../../replication/atomic/operation.js';
import type { KeyInput, Transaction, TransactionKey } from '../../replication/transactions/transaction.js';
import { StoreError } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import type { WholeReply } from '../connection/pipeline.js';
import type { Fits } from '../operations/key-request.js';
import type { Client, Step } from './command.js';
import { inItsTurn, LARGE_BYTES } from './large-work.js';
import { luaIsReady, runScript } from './scripts/run.js';
import { checkReplyBytes, Draft, type DraftStart } from './values/draft.js';
import { distinct, nameOf } from './values/operands.js';
import type { Watched } from './watch.js';

const NO_BYTES = Buffer.alloc(0);

interface Work {
  readonly steps: readonly Step[];
  readonly watched: readonly Watched[];
  readonly fits: Fits;
}

/** A reply for each step. Otherwise nothing has changed: `null` if a watched key had, or the error of a script. */
export type Outcome = RespValue[] | { readonly error: string } | null;

export interface StepOptions {
  readonly watched?: readonly Watched[];
  readonly weigh?: (outcome: Outcome) => number;
  /** The steps go together only for speed, so a full disk should refuse them before they take any room. */
  readonly canGoSingly?: boolean;
}

export const writes = (step: Step): boolean => ('script' in step ? !step.script.readOnly : !!step.command.writes);

export function readsBytes(step: Step): boolean {
  if ('script' in step) return true;
  const { command, operands } = step;
  return command.needs !== 'head' && ('join' in command || !(command.isDelete ?? command.isPut?.(operands)));
}

/** Runs steps atomically. Call it before any await, as `OrderedKeys` asks. */
export function applySteps(
  client: Client,
  steps: readonly Step[],
  { watched = [], weigh = weightOf, canGoSingly = false }: StepOptions = {},
): Promise<Outcome> {
  const keys = keysOf(steps, watched);
  const prepare = steps.some((step) => 'script' in step) ? luaIsReady : undefined;
  if (keys.length !== 1)
    return client.keys.transact(keys, (fits) => onKeys(keys, { steps, watched, fits }, canGoSingly), {
      prepare,
      weigh,
    });

  const { key } = keys[0]!;
  // The last value that is too large to compute on is taken out, and goes to a file as the call's body.
  const bodyIn = steps.findLastIndex((step) => isTooLargeToCompute(bodyOf(step)));
  const large = steps[bodyIn];
  const body = large && bodyOf(large);
  if (large && 'command' in large)
    steps = steps.with(bodyIn, { ...large, operands: large.operands.map((word) => (word === body ? NO_BYTES : word)) });
  const alone = steps.length !== 1 || !!prepare || !writes(steps[0]!);
  const argsOf = (fits: Fits): OneKeyWork => ({ key, steps, bodyIn, watched, fits });
  return client.keys.apply(key, ON_ONE_KEY, argsOf, { body, alone, prepare, weigh });
}

/** Runs a command or a script that is not part of a MULTI. */
export async function applyOneStep(client: Client, step: Step): Promise<WholeReply> {
  const { version } = client;
  const outcome = await applySteps(client, [step]);
  return encodeInTurn(Array.isArray(outcome) ? outcome[0]! : outcome, version);
}

export function encodeInTurn(reply: RespValue, version: RespVersion): WholeReply | Promise<WholeReply> {
  return weightOf(reply) > LARGE_BYTES ? inItsTurn(() => encode(reply, version)) : encode(reply, version);
}

interface OneKeyWork extends Work {
  readonly key: Buffer;
  /** The step whose value is the call's body. */
  readonly bodyIn: number;
}

const ON_ONE_KEY: Operation<OneKeyWork, Outcome> = {
  readsBytes: true,
  onlyReads: ({ steps }) => !steps.some(writes),
  async evaluate(work, input) {
    if (work.watched[0]?.hasChanged(input)) return { result: null };
    const start: DraftStart = { values: [[work.key, input.value]], now: input.now, seed: input.nextVersion };
    const draft = new Draft(start);
    const output = await runSteps(work, draft, start, (at) => (at === work.bodyIn ? input.body : undefined));
    return Array.isArray(output.result) ? { ...output, write: draft.writeOf(work.key) } : output;
  },
};

/** `keys` begin with the watched ones. */
function onKeys(keys: readonly TransactionKey[], work: Work, canGoSingly: boolean): Omit<Transaction<Outcome>, 'keys'> {
  const { steps, watched } = work;
  const bodies = steps.flatMap((step) => ('command' in step ? step.operands.filter(isTooLargeToCompute) : []));
  const seed = randomUUID();
  const isFutile = (inputs: readonly KeyInput[]): boolean =>
    watched.some(({ hasChanged }, at) => hasChanged(inputs[at]!));
  return {
    isFutile: watched.length > 0 ? isFutile : undefined,
    neverGrows:
      !canGoSingly && steps.every((step) => !writes(step) || ('command' in step && 'isDelete' in step.command)),
    async evaluate(inputs, now) {
      if (isFutile(inputs)) return { result: null };
      const start: DraftStart = { values: keys.map(({ key }, at) => [key, inputs[at]!.value]), now, seed };
      const draft = new Draft(start, bodies);
      const { result } = await runSteps(work, draft, start);
      return Array.isArray(result) ? { result, writes: keys.map(({ key }) => draft.writeOf(key)) } : { result };
    },
  };
}

async function runSteps(
  { steps, fits }: Work,
  draft: Draft,
  { now, seed }: DraftStart,
  bodyAt?: (step: number) => Content | undefined,
): Promise<{ result: Outcome; final?: boolean | undefined }> {
  const result: RespValue[] = [];
  let [replyBytes, passedBytes] = [0, 0];
  for (const [at, step] of steps.entries()) {
    const values = (step.keys.length > 1 ? distinct(step.keys) : step.keys).map(
      (key) => [key, draft.valueAt(key)] as const,
    );
    const size = values.reduce(
      (sum, [, value]) => sum + (Buffer.isBuffer(value?.content) ? value.content.length : 0),
      0,
    );
    checkPassedBytes((passedBytes += size));
    if ('script' in step) {
      const {
        reply,
        writes = [],
        wasRefused,
        wasStopped,
      } = await runScript(step.script, { values, now, seed: seed + at }, fits);
      if (wasRefused) return { result: reply as { error: string }, final: wasStopped };
      for (const write of writes) draft.take(write);
      result.push(reply);
    } else {
      const run = (): RespValue => draft.run(step.command, step.operands, bodyAt?.(at));
      result.push(size > LARGE_BYTES ? await inItsTurn(run, true) : run());
    }
    checkReplyBytes((replyBytes += weightOf(result[at]!)));
  }
  return { result };
}

/** Each key once, with the most that any step needs of it. */
function keysOf(steps: readonly Step[], watched: readonly Watched[]): TransactionKey[] {
  const keys = new Map<string, TransactionKey>(watched.map(({ key }) => [nameOf(key), { key }]));
  for (const step of steps) {
    const target = 'command' in step && 'target' in step.command ? step.operands[step.command.target!] : undefined;
    for (const key of step.keys) {
      const known = keys.get(nameOf(key));
      const mayWrite = !!known?.mayWrite || (writes(step) && (!target || key === target));
      keys.set(nameOf(key), { key, mayWrite, readsBytes: !!known?.readsBytes || readsBytes(step) });
    }
  }
  return [...keys.values()];
}

const isTooLargeToCompute = (word: Buffer | undefined): boolean => !!word && word.length > LIMITS.computedValueBytes;

const bodyOf = (step: Step): Buffer | undefined =>
  'command' in step && 'bodyAt' in step.command ? step.operands[step.command.bodyAt!] : undefined;

function checkPassedBytes(bytes: number): void {
  if (bytes <= LIMITS.respPassedBytes) return;
  const reason = 'The transaction has too many commands for values of this size, so nothing changed.';
  throw new StoreError('TOO_LARGE', `${reason} Give each command more fields or members, or send several.`);
}
