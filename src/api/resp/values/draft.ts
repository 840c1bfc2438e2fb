import { crc32 } from 'node:zlib';
import { errorText } from '../../../protocol/resp-reply.js';
import { weightOf, type RespValue } from '../../../protocol/resp-value.js';
import { bytesOf, tooLargeToCompute, type Content, type TypedValue } from '../../../replication/atomic/operation.js';
import { StoreError } from '../../../runtime/errors.js';
import { LIMITS } from '../../../runtime/limits.js';
import { seededRandom, type Random } from '../../../runtime/random.js';
import { merged, partsOf } from './table.js';
import { Excerpt, type CommandOutput, type ValueCommand } from './value-command.js';

export interface DraftStart {
  readonly value: TypedValue | undefined;
  readonly now: number;
  /** The same seed gives the same random choices. */
  readonly seed: string;
}

/** One key while commands run on it in turn. Nothing is stored: the caller takes `write` at the end, or drops it. */
export class Draft {
  #value: TypedValue | undefined;
  #isWritten = false;
  readonly #random: Random;

  constructor(private readonly start: DraftStart) {
    this.#value = start.value;
    this.#random = seededRandom(crc32(start.seed));
  }

  get value(): TypedValue | undefined {
    return this.#value;
  }

  /** What the commands so far amount to, as the `write` of an atomic operation. */
  get write(): TypedValue | null | undefined {
    return this.#isWritten ? (this.#value ?? null) : undefined;
  }

  /**
   * The caller has checked the number of operands, and that they name no other key. A command that fails as it would in
   * Redis gives an error as its reply, and changes nothing. One that passes a bound of this store throws TOO_LARGE, and the
   * caller drops the draft: the commands around it count on it, as a DEL does on the GET before it. `body` stands for the
   * operand at the command's `bodyAt`.
   */
  run(command: ValueCommand, operands: Buffer[], body?: Content): RespValue {
    try {
      return merged(
        command,
        partsOf(command, operands).map((part) => this.#evaluate(command, part, body)),
      );
    } catch (error) {
      if (!(error instanceof StoreError) || error.code === 'TOO_LARGE') throw error;
      return { error: errorText(error) };
    }
  }

  /** Takes a write that was computed from `value`. */
  take(write: CommandOutput['write']): void {
    if (write === undefined) return;
    if (write && Buffer.isBuffer(write.content) && write.content.length > LIMITS.computedValueBytes)
      throw tooLargeToCompute(write.content.length);
    this.#value = write && (write.expiresAt ?? Infinity) > this.start.now ? write : undefined;
    this.#isWritten = true;
  }

  #evaluate(command: ValueCommand, operands: Buffer[], body: Content | undefined): RespValue {
    const input = { value: this.#value, now: this.start.now, random: this.#random };
    const { reply: given, write } = command.evaluate(operands, input);
    const reply = given instanceof Excerpt ? given.of(bytesOf(this.#value!)) : given;
    checkReplyBytes(weightOf(reply));
    this.take(write && body ? { ...write, content: body } : write);
    return reply;
  }
}

export function checkReplyBytes(bytes: number): void {
  if (bytes <= LIMITS.respComputedReplyBytes) return;
  const limit = `The reply may have ${LIMITS.respComputedReplyBytes} bytes at most`;
  throw new StoreError('TOO_LARGE', `${limit}, so nothing changed. Ask for less at a time.`);
}
