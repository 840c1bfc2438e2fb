// Reads and writes a value of any type in its stored form. Ordinary gets and puts know only strings.
import type { ExportedKey } from '../../protocol/export-format.js';
import { VALUE_TYPES, type ValueType } from '../../protocol/record.js';
import type { ReplyLine } from '../../protocol/reply.js';
import type { Consistency } from '../../protocol/reports.js';
import { encodeOptions, encodeWord, quote, type RequestOptions } from '../../protocol/request.js';
import { partitionOf } from '../../ring/partition.js';
import { codeOf, StoreError } from '../../runtime/errors.js';
import type { Stream } from '../connection/requests.js';
import { absent } from '../routing/get-value.js';
import { SHARED_VALUE_BYTES } from '../routing/pipelined-request.js';
import { putValue } from '../routing/put-value.js';
import type { Router } from '../routing/router.js';
import { downloadValue } from '../routing/streamed-request.js';

interface ValueHead extends ExportedKey {
  readonly expiryKnown: boolean;
}
export type SmallValue = ValueHead & { readonly bytes: Buffer };
export type StreamedValue = ValueHead & { readonly pieces: AsyncIterable<Buffer> };

/** Stands for a value that is too large for the shared connections. */
export const LARGE = Symbol('large value');

export class TypedValues {
  /** Set once it is clear that only nodes of the first release answer. */
  #firstRelease = false;

  constructor(
    private readonly router: Router,
    private readonly consistency: Consistency | undefined,
    private readonly checkOpen: () => void,
  ) {}

  readSmall(key: Buffer, max = SHARED_VALUE_BYTES): Promise<SmallValue | typeof LARGE | undefined> {
    return this.#read((options, expiryKnown) =>
      this.router.run({
        line: `GET ${encodeWord(key)} max=${max}${encodeOptions(options)}`,
        partition: partitionOf(key),
        keyed: true,
        changes: false,
        interpret(reply, bytes) {
          if (reply.kind === 'refusal') return reply.code === 'NOT_FOUND' ? undefined : LARGE;
          return Object.assign(headOf(key, reply, expiryKnown), { bytes });
        },
      }),
    );
  }

  /** The caller must read the pieces, to their end or until it leaves the loop. */
  open(key: Buffer): Promise<StreamedValue | undefined> {
    return this.#read(async (options, expiryKnown) => {
      const call = { verb: 'GET', operands: [key], options };
      const { reply, pieces } = await downloadValue(this.router, call, partitionOf(key));
      return { ...headOf(key, reply, expiryKnown), pieces };
    }).catch(absent);
  }

  async exists(key: Buffer): Promise<boolean> {
    return (await this.readSmall(key, 0)) !== undefined;
  }

  /** The node refuses a hash or a set that is not well formed. */
  async write(
    key: Buffer,
    body: Buffer | Stream,
    { type, ttlMs, ifAbsent }: { type: ValueType; ttlMs: number | undefined; ifAbsent: boolean },
  ): Promise<void> {
    this.checkOpen();
    const options = {
      consistency: this.consistency,
      ttl: ttlMs,
      if: ifAbsent ? 'absent' : undefined,
      type: type === 'string' ? undefined : type,
    };
    await putValue(this.router, key, partitionOf(key), body, options);
  }

  /**
   * The first release has only strings, and tells no expiry. While the cluster has a newer node, the router finds that one.
   * A read that is refused for another reason is refused the second time too.
   */
  async #read<T>(get: (options: RequestOptions, expiryKnown: boolean) => Promise<T>): Promise<T> {
    this.checkOpen();
    const { consistency } = this;
    try {
      if (!this.#firstRelease) return await get({ consistency, typed: true }, true);
    } catch (error) {
      if (codeOf(error) !== 'NOT_ALLOWED') throw error;
    }
    const value = await get({ consistency }, false);
    this.#firstRelease = true;
    return value;
  }
}

function headOf(key: Buffer, reply: ReplyLine, expiryKnown: boolean): ValueHead {
  const { length, type: name = 'string', expiresAt } = reply as ReplyLine & { kind: 'done' };
  const type = VALUE_TYPES.find((known) => known === name);
  if (!type) throw new StoreError('WRONG_TYPE', `This release knows no type ${quote(name)}. Export with a newer one.`);
  return { key, type, expiresAt, size: length, expiryKnown };
}
