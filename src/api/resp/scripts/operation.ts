// A script as an atomic operation.
import type { RespValue } from '../../../protocol/resp-value.js';
import type { Content, Operation, TypedValue } from '../../../replication/atomic/operation.js';
import { ScriptWorkers } from './script-workers.js';
import type { ScriptCall } from './script.js';

/** Threads belong to the process, so all that runs in it shares these. */
const workers = new ScriptWorkers();

export const EVAL: Operation<ScriptCall, RespValue> = {
  readsBytes: true,
  async evaluate(call, { value, now, nextVersion }) {
    const { reply, write, wasStopped } = await workers.run({ ...call, start: { value, now, seed: nextVersion } }, now);
    return { result: reply, write: write && keepingContent(write, value?.content), final: wasStopped };
  },
};

/** A script that declares no key touches none, so it runs here and now. */
export async function runWithoutKey(call: ScriptCall, now: number, seed: string): Promise<RespValue> {
  return (await workers.run({ ...call, start: { value: undefined, now, seed } }, now)).reply;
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
