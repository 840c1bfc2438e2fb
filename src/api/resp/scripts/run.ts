import type { RespValue } from '../../../protocol/resp-value.js';
import type { TypedValue } from '../../../replication/atomic/operation.js';
import type { Fits } from '../../operations/key-request.js';
import type { DraftStart } from '../values/draft.js';
import type { KeyedWrite } from '../values/value-command.js';
import { ScriptWorkers } from './script-workers.js';
import type { ScriptCall, ScriptOutcome } from './script.js';

/** Threads belong to the process, so all that runs in it shares these. */
const workers = new ScriptWorkers();

export const luaIsReady = (): Promise<void> => workers.ready();

/** Hands a worker the keys' values, and takes back a reply and writes. */
export async function runScript(call: ScriptCall, start: DraftStart, fits?: Fits): Promise<ScriptOutcome> {
  const outcome = await workers.run({ ...call, start }, start.now, fits);
  if (!outcome.writes) return outcome;
  const writes = outcome.writes.map(([key, write]): KeyedWrite => [key, write && keepingContent(key, write, start)]);
  return { ...outcome, writes };
}

/** Resolves to `null`, or to the error of a source that does not compile. */
export async function compile(source: Buffer, now: number): Promise<RespValue> {
  return (await workers.run({ source, keys: [], args: [], readOnly: true }, now)).reply;
}

/** A worker sends back a copy. Given the very content that was read, a large value stays in its file. */
function keepingContent(key: Buffer, write: TypedValue, { values }: DraftStart): TypedValue {
  const { content } = write;
  const [, old] =
    values.find(([other, value]) => {
      if (Buffer.isBuffer(content))
        return other.equals(key) && Buffer.isBuffer(value?.content) && value.content.equals(content);
      return value && !Buffer.isBuffer(value.content) && value.content.id === content.id;
    }) ?? [];
  return old ? { ...write, content: old.content } : write;
}
