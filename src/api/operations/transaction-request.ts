// Turns a request with checks, gets, puts and deletes into a transaction.
import { z } from 'zod';
import { fromJsonValue, toJsonEntry } from '../../protocol/json-value.js';
import { checkKey } from '../../protocol/key.js';
import { withContentType } from '../../protocol/metadata.js';
import { decodeWord } from '../../protocol/request.js';
import type { TransactionAnswer } from '../../protocol/transaction-json.js';
import { isVersion } from '../../protocol/version.js';
import {
  checkKeys,
  checkWrittenBytes,
  type KeyInput,
  type KeyWrite,
  type Transaction,
} from '../../replication/transactions/transaction.js';
import { StoreError } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import { quoteBytes } from '../../runtime/text.js';
import { parseJson, requireString } from './bodies.js';

const text = z.string().refine((given) => given.isWellFormed(), 'It has a lone surrogate, which UTF-8 cannot encode');
/** An ETag is a version in double quotes. */
const version = z
  .string()
  .transform((given) => given.replace(/^"(.*)"$/, '$1'))
  .refine(isVersion, 'It is not a version');
const listOf = <Item extends z.ZodType>(item: Item): z.ZodDefault<z.ZodArray<Item>> => z.array(item).default([]);

const requestShape = z.strictObject({
  checks: listOf(
    z
      .strictObject({
        key: text,
        version: version.optional(),
        absent: z.literal(true).optional(),
      })
      .refine(({ version, absent }) => !version !== !absent, 'Give either "version" or "absent"'),
  ),
  gets: listOf(z.strictObject({ key: text })),
  puts: listOf(
    z
      .strictObject({
        key: text,
        value: text.optional(),
        base64: z.base64().optional(),
        ttlMs: z.int().min(1).max(LIMITS.ttlMs).optional(),
        contentType: z.string().optional(),
      })
      .refine(
        ({ value, base64 }) => (value === undefined) !== (base64 === undefined),
        'Give either "value" or "base64"',
      ),
  ),
  deletes: listOf(z.strictObject({ key: text })),
});

type Request = z.infer<typeof requestShape>;

/** One key of the transaction, however many parts of the request name it. */
interface Slot {
  readonly key: Buffer;
  readonly at: number;
  mayWrite: boolean;
  readsBytes: boolean;
}

export class FailedCheck extends StoreError {
  constructor(
    /** Its place in the request's checks, from 0. */
    readonly check: number,
    key: Buffer,
    { value, version }: KeyInput,
  ) {
    const found = value ? `has version ${version}` : 'does not exist';
    super('CONFLICT', `Nothing changed: checks[${check}] failed, as the key ${quoteBytes(key)} ${found}.`);
  }
}

/** The result is the answer, as JSON. What is wrong with the request itself is thrown before any key is touched. */
export function transactionOf(body: Buffer): Transaction<Buffer> {
  const request = parse(body);
  const slots = new Map<string, Slot>();
  const checks = request.checks.map((check) => ({ ...check, slot: slotOf(slots, check.key) }));
  const gets = request.gets.map(({ key }) => ({ key, slot: Object.assign(slotOf(slots, key), { readsBytes: true }) }));
  const puts = request.puts.map((put) => ({
    key: put.key,
    slot: written(slotOf(slots, put.key)),
    ttlMs: put.ttlMs,
    value: { type: 'string', content: fromJsonValue(put)!, metadata: withContentType(put.contentType) } as const,
  }));
  const deletes = request.deletes.map(({ key }) => ({ key, slot: written(slotOf(slots, key)) }));
  const keys = [...slots.values()];
  checkKeys(keys);
  checkWrittenBytes(puts.reduce((sum, { value }) => sum + value.content.length, 0));
  const failedCheck = (inputs: readonly KeyInput[]): number =>
    checks.findIndex(({ slot, version }) => (inputs[slot.at]!.value && inputs[slot.at]!.version) !== version);

  return {
    keys,
    isFutile: checks.length > 0 ? (inputs): boolean => failedCheck(inputs) >= 0 : undefined,
    neverGrows: puts.length === 0,
    evaluate(inputs, now) {
      const index = failedCheck(inputs);
      const failed = checks[index]?.slot;
      if (failed) throw new FailedCheck(index, failed.key, inputs[failed.at]!);
      const writes: KeyWrite[] = keys.map(() => undefined);
      for (const { slot, value, ttlMs } of puts) writes[slot.at] = { ...value, expiresAt: ttlMs && now + ttlMs };
      for (const { slot } of deletes) writes[slot.at] = null;
      const answer: TransactionAnswer = {
        gets: entriesOf(gets, inputs),
        puts: puts.map(({ key, slot }) => ({ key, version: inputs[slot.at]!.nextVersion })),
        deletes: deletes.map(({ key, slot }) => ({ key, existed: inputs[slot.at]!.value !== undefined })),
      };
      return { result: Buffer.from(JSON.stringify(answer)), writes };
    },
  };
}

function parse(body: Buffer): Request {
  const json = parseJson(body, 'A transaction');
  // Counting first keeps a list of millions from being gone through.
  for (const name of ['checks', 'gets', 'puts', 'deletes']) {
    const list = (json as Record<string, unknown> | null)?.[name];
    if (!Array.isArray(list) || list.length <= LIMITS.transactionKeys) continue;
    const message = `A transaction has at most ${LIMITS.transactionKeys} keys, and this one has ${list.length} ${name}.`;
    throw new StoreError('TOO_LARGE', `${message} Nothing changed. Split it up.`);
  }
  const { data, error } = requestShape.safeParse(json);
  if (data) return data;
  const { path, message } = error.issues[0]!;
  const place = path.length > 0 ? z.core.toDotPath(path) : 'its top';
  const usage = 'It takes the lists checks, gets, puts and deletes, whose items each have a "key".';
  throw new StoreError('MALFORMED', `The transaction is wrong at ${place}: ${message.slice(0, 200)}. ${usage}`);
}

function slotOf(slots: Map<string, Slot>, encoded: string): Slot {
  const key = checkKey(decodeWord(Buffer.from(encoded).toString('latin1')));
  const name = key.toString('latin1');
  let slot = slots.get(name);
  if (!slot) slots.set(name, (slot = { key, at: slots.size, mayWrite: false, readsBytes: false }));
  return slot;
}

function written(slot: Slot): Slot {
  if (!slot.mayWrite) return Object.assign(slot, { mayWrite: true });
  throw new StoreError(
    'MALFORMED',
    `The transaction writes the key ${quoteBytes(slot.key)} twice. Keep one of the two.`,
  );
}

/** A value for which the answer has no room comes without its bytes, unless those would be lost. */
function entriesOf(gets: { key: string; slot: Slot }[], inputs: readonly KeyInput[]): TransactionAnswer['gets'] {
  let room = LIMITS.transactionBytes;
  return gets.map(({ key, slot }) => {
    const { value, stored } = inputs[slot.at]!;
    if (!value || !stored) return null;
    requireString(value, slot.key);
    const bytes = Buffer.isBuffer(value.content) && stored.size <= room ? value.content : undefined;
    if (bytes) room -= bytes.length;
    else if (slot.mayWrite) {
      const message = `The answer has no room for the value of ${quoteBytes(slot.key)}, which the transaction also writes.`;
      throw new StoreError('TOO_LARGE', `${message} Nothing changed. Get it first, and check its version.`);
    }
    const { type, size, version, expiresAt, metadata } = stored;
    return toJsonEntry(key, { type, size, version, expiresAt, metadata, bytes });
  });
}
