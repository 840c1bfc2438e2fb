// Calls a transaction's function on the keys as they were read, and checks what it wants to write.
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import type { Levels } from '../../membership/levels.js';
import { encodeMetadata } from '../../protocol/metadata.js';
import type { ByteBudget } from '../../runtime/byte-budget.js';
import { StoreError, toStoreError } from '../../runtime/errors.js';
import { invariant } from '../../runtime/invariant.js';
import { LIMITS } from '../../runtime/limits.js';
import { storable } from '../atomic/batch.js';
import { sizeOf, type Content, type Operation, type TypedValue } from '../atomic/operation.js';
import { FoundValue } from '../found-value.js';
import type { Value } from '../key-values.js';
import type { LargeValues } from '../local/large-values.js';
import type { Found } from '../quorum/newest-vote.js';
import { forEachKey } from './for-each-key.js';
import type { DecidedWrite } from './intent.js';
import { checkWrittenBytes, type KeyInput, type Transaction } from './transaction.js';

/** A key as it was read. `found` is the record that names its file, if it has one. */
export type Reading = Omit<KeyInput, 'stored'> & { readonly found: Found | undefined };

export interface EvaluationParts {
  readonly largeValues: LargeValues;
  readonly levels: Levels;
  /** For the large values that the node's transactions compute on. */
  readonly loads: ByteBudget;
}

interface Evaluated<Result> {
  readonly result: Result;
  readonly writes: DecidedWrite[];
}

export async function evaluate<Result>(
  parts: EvaluationParts,
  transaction: Transaction<Result>,
  readings: readonly Reading[],
  wall: number,
): Promise<Evaluated<Result>> {
  const inputs: KeyInput[] = readings.map((reading) => {
    const { value, version, nextVersion } = reading;
    return { value, version, nextVersion, stored: value && storedValue(value, reading, parts.largeValues) };
  });
  const due = [...inputs.keys()].filter((at) => {
    const { stored } = inputs[at]!;
    return transaction.keys[at]!.readsBytes && stored && !stored.bytes && stored.size <= LIMITS.computedValueBytes;
  });
  if (due.length === 0) return evaluateLoaded(parts, transaction, inputs, wall);

  const bytes = due.reduce((sum, at) => sum + inputs[at]!.stored!.size, 0);
  if (bytes > LIMITS.transactionReadBytes) {
    const message = `A transaction computes on at most ${LIMITS.transactionReadBytes} bytes, and these values have ${bytes}.`;
    throw new StoreError('TOO_LARGE', `${message} Nothing changed. Split it up.`);
  }
  const loadAndEvaluate = async (): Promise<Evaluated<Result>> => {
    await forEachKey(due, async (at) => {
      const input = inputs[at]!;
      inputs[at] = { ...input, value: { ...input.value!, content: await load(input.stored!) } };
    });
    return evaluateLoaded(parts, transaction, inputs, wall);
  };
  return parts.loads.during(bytes, loadAndEvaluate);
}

async function evaluateLoaded<Result>(
  { levels }: EvaluationParts,
  transaction: Transaction<Result>,
  inputs: readonly KeyInput[],
  wall: number,
): Promise<Evaluated<Result>> {
  // A value that was live when its key was taken is live to the function too.
  const now = inputs.reduce((time, { value }) => Math.min(time, (value?.expiresAt ?? Infinity) - 1), Math.floor(wall));
  const output = await transaction.evaluate(inputs, now);

  const wanted = inputs.map((_, at) => {
    const write = output.writes?.[at];
    invariant(write === undefined || transaction.keys[at]!.mayWrite === true, 'a transaction declares what it writes');
    return write && (storable(write, now, Infinity) ?? null);
  });
  const isKept = ({ content }: TypedValue, at: number): boolean => content === inputs[at]!.value?.content;
  let bytes = 0;
  for (const [at, write] of wanted.entries()) {
    if (write?.metadata) levels.require('metadata');
    if (write) bytes += isKept(write, at) ? 0 : sizeOf(write.content);
    if (write?.metadata) bytes += encodeMetadata(write.metadata)?.length ?? 0;
  }
  checkWrittenBytes(bytes);

  // A file belongs to one key, so another key gets a copy of its bytes.
  const bytesIn = (content: Content): Promise<Buffer> =>
    load(inputs.find(({ value }) => value?.content === content)!.stored!);
  const writes: DecidedWrite[] = [];
  for (const [at, write] of wanted.entries()) {
    if (!write) writes.push(write);
    else if (isKept(write, at)) writes.push({ ...write, content: undefined });
    else
      writes.push({ ...write, content: Buffer.isBuffer(write.content) ? write.content : await bytesIn(write.content) });
  }
  return { result: output.result, writes };
}

/** A transaction on one key is an atomic operation. */
export function asOperation<Result>(parts: EvaluationParts, transaction: Transaction<Result>): Operation<null, Result> {
  return {
    neverGrows: transaction.neverGrows === true || !transaction.keys[0]!.mayWrite,
    largestWrite: LIMITS.transactionBytes,
    onlyReads: () => !transaction.keys[0]!.mayWrite,
    async evaluate(_, { value, version, nextVersion, found, now }) {
      const reading = { value, version, found, nextVersion: transaction.keys[0]!.mayWrite ? nextVersion : version };
      const { result, writes } = await evaluate(parts, transaction, [reading], now);
      return { result, write: writes[0] && { ...writes[0], content: writes[0].content ?? value!.content } };
    },
  };
}

const load = (value: Value): Promise<Buffer> =>
  buffer(value.stream()).catch((error: unknown) => Promise.reject(toStoreError(error, 'UNAVAILABLE')));

function storedValue({ content, ...traits }: TypedValue, { version, found }: Reading, largeValues: LargeValues): Value {
  const bytes = Buffer.isBuffer(content) ? content : undefined;
  const file = bytes ? undefined : new FoundValue(found!, largeValues);
  const stream = (start?: number, end?: number): AsyncIterable<Buffer> =>
    file?.stream(start, end) ?? Readable.from([bytes!.subarray(start, end)].filter(({ length }) => length > 0));
  return { size: sizeOf(content), version, bytes, stream, ...traits };
}
