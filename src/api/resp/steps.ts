// The one atomic operation of this port: commands and scripts run in turn on a draft of a key's value. A command that
// computes a write is one step, and a transaction is several.
import { encode, weightOf, type RespValue } from '../../protocol/resp-value.js';
import type { RespVersion } from '../../protocol/resp-reply.js';
import type { Operation } from '../../replication/atomic/operation.js';
import { StoreError } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import type { WholeReply } from '../connection/pipeline.js';
import type { Fits } from '../operations/key-request.js';
import type { Client, Step } from './command.js';
import { inItsTurn, LARGE_BYTES } from './large-work.js';
import { luaIsReady, runScript } from './scripts/run.js';
import { checkReplyBytes, Draft } from './values/draft.js';
import type { HasChanged } from './watch.js';

const NO_BYTES = Buffer.alloc(0);

interface Work {
  readonly steps: readonly Step[];
  /** The step whose value is the call's body. */
  readonly bodyIn: number;
  readonly hasChanged: HasChanged | undefined;
  readonly fits: Fits;
}

/** A reply for each step. Otherwise nothing has changed: `null` if the watched key had, or the error of a script. */
export type Outcome = RespValue[] | { readonly error: string } | null;

const STEPS: Operation<Work, Outcome> = {
  readsBytes: true,
  onlyReads: ({ steps }) => !steps.some(writes),
  async evaluate({ steps, bodyIn, hasChanged, fits }, input) {
    if (hasChanged?.(input)) return { result: null };
    const { now, nextVersion: seed } = input;
    const draft = new Draft({ value: input.value, now, seed });
    const result: RespValue[] = [];
    let [replyBytes, passedBytes] = [0, 0];
    for (const [at, step] of steps.entries()) {
      const { value } = draft;
      const size = value && Buffer.isBuffer(value.content) ? value.content.length : 0;
      checkPassedBytes((passedBytes += size));
      if ('script' in step) {
        const { reply, write, wasRefused, wasStopped } = await runScript(step.script, { value, now, seed }, fits);
        if (wasRefused) return { result: reply as { error: string }, final: wasStopped };
        draft.take(write);
        result.push(reply);
      } else {
        const run = (): RespValue => draft.run(step.command, step.operands, at === bodyIn ? input.body : undefined);
        result.push(size > LARGE_BYTES ? await inItsTurn(run, true) : run());
      }
      checkReplyBytes((replyBytes += weightOf(result[at]!)));
    }
    return { result, write: draft.write };
  },
};

export const writes = (step: Step): boolean => ('script' in step ? !step.script.readOnly : !!step.command.writes);

export interface StepOptions {
  readonly hasChanged?: HasChanged | undefined;
  readonly weigh?: (outcome: Outcome) => number;
}

/** Runs steps on one key, atomically. Call it before any await, as `OrderedKeys` asks. */
export function applySteps(
  { keys }: Client,
  key: Buffer,
  steps: readonly Step[],
  { hasChanged, weigh = weightOf }: StepOptions = {},
): Promise<Outcome> {
  // The last value that is too large to compute on is taken out, and goes to a file as the call's body.
  const bodyIn = steps.findLastIndex((step) => (bodyOf(step)?.length ?? 0) > LIMITS.computedValueBytes);
  const large = steps[bodyIn];
  if (large && 'command' in large)
    steps = steps.with(bodyIn, { ...large, operands: large.operands.with(large.command.bodyAt!, NO_BYTES) });
  const alone = steps.length !== 1 || 'script' in steps[0]! || !writes(steps[0]!);
  return keys.apply(key, STEPS, (fits) => ({ steps, bodyIn, hasChanged, fits }), {
    body: large && bodyOf(large),
    alone,
    prepare: steps.some((step) => 'script' in step) ? luaIsReady : undefined,
    weigh,
  });
}

/** Runs a command or a script that is not part of a transaction. */
export async function applyAlone(client: Client, step: Step): Promise<WholeReply> {
  const { version } = client;
  const outcome = await applySteps(client, step.key, [step]);
  return encodeInTurn(Array.isArray(outcome) ? outcome[0]! : outcome, version);
}

export function encodeInTurn(reply: RespValue, version: RespVersion): WholeReply | Promise<WholeReply> {
  return weightOf(reply) > LARGE_BYTES ? inItsTurn(() => encode(reply, version)) : encode(reply, version);
}

const bodyOf = (step: Step): Buffer | undefined =>
  'command' in step && step.command.bodyAt !== undefined ? step.operands[step.command.bodyAt] : undefined;

function checkPassedBytes(bytes: number): void {
  if (bytes <= LIMITS.respPassedBytes) return;
  const reason = 'The transaction has too many commands for a value of this size, so nothing changed.';
  throw new StoreError('TOO_LARGE', `${reason} Give each command more fields or members, or send several.`);
}
