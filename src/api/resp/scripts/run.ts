import type { RespValue } from '../../../protocol/resp-value.js';
import type { Content, TypedValue } from '../../../replication/atomic/operation.js';
import type { Fits } from '../../operations/key-request.js';
import type { DraftStart } from '../values/draft.js';
import { ScriptWorkers } from './script-workers.js';
import type { ScriptCall, ScriptOutcome } from './script.js';

/** Threads belong to the process, so all that runs in it shares these. */
const workers = new ScriptWorkers();

export const luaIsReady = (): Promise<void> => workers.ready();

/** Hands a worker the key's value, and takes back a reply and a write. */
export async function runScript(call: ScriptCall, start: DraftStart, fits?: Fits): Promise<ScriptOutcome> {
  const outcome = await workers.run({ ...call, start }, start.now, fits);
  return outcome.write ? { ...outcome, write: keepingContent(outcome.write, start.value?.content) } : outcome;
}

/** Resolves to `null`, or to the error of a source that does not compile. */
export async function compile(source: Buffer, now: number): Promise<RespValue> {
  return (await workers.run({ source, keys: [], args: [], readOnly: true }, now)).reply;
}

/** A worker sends back a copy. Given the very bytes that it read, a batch leaves a large value in its file. */
function keepingContent(write: TypedValue, old: Content | undefined): TypedValue {
  const isSame = Buffer.isBuffer(old) && Buffer.isBuffer(write.content) && old.equals(write.content);
  return isSame ? { ...write, content: old } : write;
}
