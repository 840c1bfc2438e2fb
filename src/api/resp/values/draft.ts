import { crc32 } from 'node:zlib';
import { errorText } from '../../../protocol/resp-reply.js';
import { weightOf, type RespValue } from '../../../protocol/resp-value.js';
import { bytesOf, tooLargeToCompute, type Content, type TypedValue } from '../../../replication/atomic/operation.js';
import { StoreError } from '../../../runtime/errors.js';
import { LIMITS } from '../../../runtime/limits.js';
import { seededRandom, type Random } from '../../../runtime/random.js';
import { nameOf } from './operands.js';
import { merged, partsOf } from './table.js';
import { Excerpt, type DataCommand, type JointCommand, type KeyedWrite, type ValueCommand } from './value-command.js';

export interface DraftStart {
  /** The keys that commands may use, each with what it holds. */
  readonly values: readonly (readonly [key: Buffer, value: TypedValue | undefined])[];
  readonly now: number;
  /** The same seed gives the same random choices. */
  readonly seed: string;
}

/** Keys while commands run on them in turn. Nothing is stored: the caller takes the writes at the end, or drops them. */
export class Draft {
  readonly #values: Map<string, TypedValue | undefined>;
  readonly #written = new Set<string>();
  readonly #random: Random;

  /** `bodies` are operands that may be stored although they are too large to compute on. */
  constructor(
    private readonly start: DraftStart,
    private readonly bodies: readonly Buffer[] = [],
  ) {
    this.#values = new Map(start.values.map(([key, value]) => [nameOf(key), value]));
    this.#random = seededRandom(crc32(start.seed));
  }

  has(key: Buffer): boolean {
    return this.#values.has(nameOf(key));
  }

  readonly valueAt = (key: Buffer): TypedValue | undefined => this.#values.get(nameOf(key));

  /** What the commands so far amount to for a key, as the `write` of an atomic operation. */
  writeOf(key: Buffer): TypedValue | null | undefined {
    return this.#written.has(nameOf(key)) ? (this.valueAt(key) ?? null) : undefined;
  }

  get writes(): KeyedWrite[] {
    return [...this.#written].map((name) => [Buffer.from(name, 'latin1'), this.#values.get(name) ?? null]);
  }

  /**
   * The caller has checked the number of operands, and that they name only the draft's keys. A command that fails as it would in
   * Redis gives an error as its reply, and changes nothing. One that passes a bound of this store throws TOO_LARGE, and the
   * caller drops the draft: the commands around it count on it, as a DEL does on the GET before it. `body` stands for the
   * operand at the command's `bodyAt`.
   */
  run(command: DataCommand, operands: Buffer[], body?: Content): RespValue {
    try {
      if ('join' in command) return this.#join(command, operands);
      return merged(
        command,
        partsOf(command, operands).map((part) => this.#evaluate(command, part, body)),
      );
    } catch (error) {
      if (!(error instanceof StoreError) || error.code === 'TOO_LARGE') throw error;
      return { error: errorText(error) };
    }
  }

  /** Takes a write that was computed from the draft's values. */
  take([key, write]: KeyedWrite): void {
    const content = write?.content;
    if (Buffer.isBuffer(content) && content.length > LIMITS.computedValueBytes && !this.bodies.includes(content))
      throw tooLargeToCompute(content.length);
    this.#values.set(nameOf(key), write && (write.expiresAt ?? Infinity) > this.start.now ? write : undefined);
    this.#written.add(nameOf(key));
  }

  #evaluate(command: ValueCommand, operands: Buffer[], body: Content | undefined): RespValue {
    const [key] = operands;
    const value = key && this.valueAt(key);
    const { reply: given, write } = command.evaluate(operands, { value, now: this.start.now, random: this.#random });
    const reply = given instanceof Excerpt ? given.of(bytesOf(value!)) : given;
    checkReplyBytes(weightOf(reply));
    if (write !== undefined) this.take([key!, write && body ? { ...write, content: body } : write]);
    return reply;
  }

  #join(command: JointCommand, operands: Buffer[]): RespValue {
    const { reply, writes = [] } = command.join(operands, this.valueAt);
    checkReplyBytes(weightOf(reply));
    for (const write of writes) this.take(write);
    return reply;
  }
}

export function checkReplyBytes(bytes: number): void {
  if (bytes <= LIMITS.respComputedReplyBytes) return;
  const limit = `The reply may have ${LIMITS.respComputedReplyBytes} bytes at most`;
  throw new StoreError('TOO_LARGE', `${limit}, so nothing changed. Ask for less at a time.`);
}
