import { crc32 } from 'node:zlib';
import { errorText } from '../../../protocol/resp-reply.js';
import { weightOf, type RespValue } from '../../../protocol/resp-value.js';
import { tooLargeToCompute, type Content, type TypedValue } from '../../../replication/atomic/operation.js';
import { codeOf, StoreError } from '../../../runtime/errors.js';
import { LIMITS } from '../../../runtime/limits.js';
import { seededRandom, type Random } from '../../../runtime/random.js';
import type { CommandOutput, ValueCommand } from './value-command.js';

export interface DraftStart {
  readonly value: TypedValue | undefined;
  readonly now: number;
  /** The same seed gives the same random choices. */
  readonly seed: string;
}

/** One key while commands run on it in turn. Nothing is stored: the caller takes `write` at the end, or drops it. */
export class KeyDraft {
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
   * The caller has checked the number of operands, and that they name no other key. A command that fails gives an error
   * as its reply, and changes nothing.
   */
  runAlone(command: ValueCommand, operands: Buffer[]): RespValue {
    try {
      return this.#evaluate(command, operands, undefined);
    } catch (error) {
      return replyTo(error);
    }
  }

  /**
   * Like `runAlone`, for a command of a transaction or a script. It throws TOO_LARGE, and the caller drops the draft.
   * Redis has no such bounds, so the commands around it count on it: a DEL may follow a GET that gave nothing.
   * `body` stands for the operand at the command's `bodyAt`.
   */
  runAsPart(command: ValueCommand, operands: Buffer[], body?: Content): RespValue {
    try {
      return this.#evaluate(command, operands, body);
    } catch (error) {
      if (codeOf(error) === 'TOO_LARGE') throw error;
      return replyTo(error);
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
    const { reply, write } = command.evaluate(operands, {
      value: this.#value,
      now: this.start.now,
      random: this.#random,
    });
    checkReplyBytes(weightOf(reply));
    this.take(write && body ? { ...write, content: body } : write);
    return reply;
  }
}

function replyTo(error: unknown): RespValue {
  if (!(error instanceof StoreError)) throw error;
  return { error: errorText(error) };
}

export function checkReplyBytes(bytes: number): void {
  if (bytes <= LIMITS.respComputedReplyBytes) return;
  const limit = `The reply may have ${LIMITS.respComputedReplyBytes} bytes at most`;
  throw new StoreError('TOO_LARGE', `${limit}, so nothing changed. Ask for less at a time.`);
}
