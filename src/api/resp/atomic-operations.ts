// The atomic operations that carry Redis commands to their key.
import type { RespValue } from '../../protocol/resp-value.js';
import type { Operation, OperationInput, OperationOutput } from '../../replication/atomic/operation.js';
import { LIMITS } from '../../runtime/limits.js';
import { EVAL } from './scripts/operation.js';
import type { ScriptCall } from './scripts/script.js';
import { KeyDraft } from './values/key-draft.js';
import { valueCommandOf } from './values/table.js';
import { Workload } from './workload.js';

const NO_BYTES = Buffer.alloc(0);

/** What WATCH saw of a key. */
export interface WatchMark {
  version: string;
  existed: boolean;
}

export interface TransactionArgs {
  commands: (Buffer[] | ScriptCall)[];
  watched?: WatchMark | undefined;
  /** The command whose value travels as the call's body. */
  bodyIn?: number | undefined;
}

/** Commands with short replies that a client has pipelined. They share an operation only to share its rounds. */
export const RUN_EACH: Operation<Buffer[][], RespValue[]> = {
  readsBytes: true,
  evaluate: (commands, input) => runInTurn({ commands }, input, 'alone'),
};

/** The result is `null` if the key has been written or has expired since it was watched. */
export const TRANSACTION: Operation<TransactionArgs, RespValue[] | null> = {
  readsBytes: true,
  onlyReads: ({ commands }) => commands.every((words) => Array.isArray(words) && !valueCommandOf(words)!.writes),
  evaluate(args, input) {
    const { watched } = args;
    if (watched && (input.version > watched.version || (watched.existed && !input.value))) return { result: null };
    return runInTurn(args, input, 'together');
  },
};

async function runInTurn(
  { commands, bodyIn }: TransactionArgs,
  input: OperationInput,
  standing: 'alone' | 'together',
): Promise<OperationOutput<RespValue[]>> {
  const draft = new KeyDraft({ value: input.value, now: input.now, seed: input.nextVersion });
  const workload = new Workload();
  const result: RespValue[] = [];
  for (const [at, command] of commands.entries()) {
    const { value } = draft;
    if (Array.isArray(command)) {
      const [known, operands] = [valueCommandOf(command)!, command.slice(1)];
      const body = at === bodyIn ? input.body : undefined;
      result.push(standing === 'alone' ? draft.runAlone(known, operands) : draft.runAsPart(known, operands, body));
    } else {
      const script = await EVAL.evaluate(command, { ...input, value: draft.value });
      draft.take(script.write);
      result.push(script.result);
    }
    await workload.add(value, result[at]!);
  }
  return { result, write: draft.write };
}

/** A delete has a version too, so the mark also tells of a key that was absent, set and deleted again. */
export const WATCH: Operation<null, WatchMark> = {
  neverGrows: true,
  onlyReads: () => true,
  evaluate: (_, { value, nextVersion }) => ({ result: { version: nextVersion, existed: value !== undefined } }),
};

/** The arguments of a TRANSACTION. The last value that is too large to compute on is taken out, to be the call's body. */
export function withBody(commands: TransactionArgs['commands']): { args: TransactionArgs; body?: Buffer } {
  const bodyIn = commands.findLastIndex((words) => Array.isArray(words) && largeValueAt(words) !== undefined);
  const words = commands[bodyIn];
  if (!Array.isArray(words)) return { args: { commands } };
  const at = largeValueAt(words)!;
  return { args: { commands: commands.with(bodyIn, words.with(at, NO_BYTES)), bodyIn }, body: words[at] };
}

export function largeValueAt(words: Buffer[]): number | undefined {
  const bodyAt = valueCommandOf(words)?.bodyAt;
  return bodyAt !== undefined && words[bodyAt + 1]!.length > LIMITS.computedValueBytes ? bodyAt + 1 : undefined;
}
