// Serves the pure commands of values/, each in the cheapest way that its traits allow: a read as a get, a write that looks
// at nothing as a put or a delete, and any other, such as HSET, as the operation of steps.ts.
import { arrayHead, type RespVersion } from '../../protocol/resp-reply.js';
import { encode, weightOf, type RespValue } from '../../protocol/resp-value.js';
import { sizeOf, type TypedValue } from '../../replication/atomic/operation.js';
import type { Value } from '../../replication/key-values.js';
import type { Clock } from '../../runtime/clock.js';
import { StoreError } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import { systemRandom } from '../../runtime/random.js';
import type { Reply } from '../connection/pipeline.js';
import type { Client, KeyCommand, Step } from './command.js';
import { batches, writeEach } from './each-key.js';
import { inItsTurn, LARGE_BYTES } from './large-work.js';
import type { FallbackGuard } from './scripts/fallback-guard.js';
import { applyOneStep, applySteps } from './steps.js';
import { isStream, joined, streamOf, type Stream } from './streamed-replies.js';
import { checkReplyBytes } from './values/draft.js';
import { distinct } from './values/operands.js';
import { stringOf } from './values/strings.js';
import { keysOf, merged, partsOf, placesOf, VALUE_COMMANDS } from './values/table.js';
import { Excerpt, type CommandOutput, type JointCommand, type ValueCommand } from './values/value-command.js';

/** The commands that have a name of their own in the metrics. */
const OPERATIONS: Record<string, string> = { MGET: 'mget', MSET: 'mset', EXISTS: 'exists', TOUCH: 'exists' };
/** A delete tells only that there was a value. */
const SOME_VALUE = stringOf(Buffer.alloc(0));

export function valueCommands(clock: Clock, guard: FallbackGuard): Record<string, KeyCommand> {
  const served = [...VALUE_COMMANDS].map(([name, command]): [string, KeyCommand] => [
    name,
    {
      arity: command.arity,
      writes: command.writes,
      keys: placesOf(command),
      ...('join' in command ? jointly(command) : byKey(name, command, new CommandServer(command, clock, guard))),
      needsRun: ([key]) => guard.guards(key!),
    },
  ]);
  return Object.fromEntries(served);
}

type Serving = Pick<KeyCommand, 'operation' | 'run' | 'plan' | 'isSeparable'>;

function jointly(command: JointCommand): Serving {
  const stepOf = (operands: Buffer[]): Step => ({ keys: keysOf(command, operands), command, operands });
  return {
    operation: 'apply',
    run: (operands, client) => applyOneStep(client, stepOf(operands)),
    plan: (operands) => ({ steps: [stepOf(operands)], merge: ([reply]) => reply! }),
  };
}

function byKey(name: string, command: ValueCommand, server: CommandServer): Serving {
  const { writes, isDelete } = command;
  return {
    operation: OPERATIONS[name] ?? (!writes ? 'get' : isDelete ? 'delete' : 'isPut' in command ? 'put' : 'apply'),
    isSeparable: true,
    run: (operands, client) => (writes ? server.write(operands, client) : server.read(operands, client)),
    plan: (operands) => ({ steps: stepsOf(command, operands), merge: (replies) => merged(command, replies) }),
  };
}

const stepsOf = (command: ValueCommand, operands: Buffer[]): Step[] =>
  partsOf(command, operands).map((part) => ({ keys: [part[0]!], command, operands: part }));

/** Whether a command on several keys goes as one transaction. If not, it goes key by key. */
function isAtomic(parts: Buffer[][], { splits, operations }: Client): boolean {
  if (parts.length === 1 || splits || !operations.keys.allowsTransactions()) return false;
  const bytes = parts.reduce((sum, [, value]) => sum + (value?.length ?? 0), 0);
  return bytes <= LIMITS.transactionBytes && distinct(parts.map(([key]) => key!)).length <= LIMITS.transactionKeys;
}

class CommandServer {
  constructor(
    private readonly command: ValueCommand,
    private readonly clock: Clock,
    private readonly guard: FallbackGuard,
  ) {}

  async write(operands: Buffer[], client: Client): Promise<Reply> {
    const [{ command }, { version }] = [this, client];
    if (command.several) return encode(merged(command, await this.#writeSeveral(operands, client)), version);
    const plain = this.#writePlainly(operands, client);
    return plain ? encode(await plain, version) : applyOneStep(client, { keys: [operands[0]!], command, operands });
  }

  async read(operands: Buffer[], client: Client): Promise<Reply> {
    const [{ command }, { version }] = [this, client];
    if (!command.needs) return this.#compute(operands, client);
    if (!command.several) return encoded(await this.#look(operands, client), version);
    const replies: (RespValue | Stream)[] = [];
    let held = 0;
    for await (const batch of this.#lookAtSeveral(partsOf(command, operands), client)) {
      for (const reply of batch) {
        replies.push(reply);
        if (Buffer.isBuffer(reply)) held += reply.length;
      }
      if (held > LIMITS.respCommandBytes)
        throw new StoreError(
          'TOO_LARGE',
          `MGET may gather ${LIMITS.respCommandBytes} bytes at most. Ask for fewer keys.`,
        );
    }
    if (command.several.merge) return encode(merged(command, replies as RespValue[]), version);
    return joined([arrayHead(replies.length), ...replies.map((reply) => encoded(reply, version))]);
  }

  async #writeSeveral(operands: Buffer[], client: Client): Promise<RespValue[]> {
    const parts = partsOf(this.command, operands);
    if (isAtomic(parts, client)) return (await applySteps(client, stepsOf(this.command, operands))) as RespValue[];
    return writeEach(parts, (part) => this.#writePlainly(part, client)!);
  }

  async *#lookAtSeveral(parts: Buffer[][], client: Client): AsyncGenerator<(RespValue | Stream)[]> {
    if (isAtomic(parts, client)) {
      const { version } = client;
      const values = await client.keys.getMany(
        parts.map(([key]) => key!),
        this.command.needs!,
      );
      yield parts.map((part, at) => this.#replyTo(part, values[at], version));
    } else for (const batch of batches(parts)) yield await Promise.all(batch.map((part) => this.#look(part, client)));
  }

  /** Returns `undefined` unless a put or a delete can do it. */
  #writePlainly(operands: Buffer[], { keys }: Client): Promise<RespValue> | undefined {
    const key = operands[0]!;
    if (this.command.isDelete) {
      const replyTo = (existed: boolean): RespValue =>
        this.#evaluate(operands, existed ? SOME_VALUE : undefined).reply as RespValue;
      return keys.delete(key, { countsOnce: true }).then(replyTo);
    }
    if (!this.command.isPut?.(operands)) return undefined;
    // At time 0 an expiry is its own time to live.
    const { reply, write } = this.#evaluate(operands, undefined, 0);
    const ttlMs = write!.expiresAt;
    if (ttlMs && ttlMs > LIMITS.ttlMs) return undefined;
    if (!this.command.several) this.guard.checkPut(key);
    return keys.put(key, write!.content as Buffer, ttlMs ? { ttlMs } : undefined).then(() => reply as RespValue);
  }

  /** A read that needs no more of the value than an excerpt, which is streamed if the value is large. */
  async #look(operands: Buffer[], { keys, version }: Client): Promise<RespValue | Stream> {
    if (this.command.needs === 'stream') this.guard.noteGet(operands[0]!);
    return this.#replyTo(operands, await keys.get(operands[0]!, undefined, this.command.needs), version);
  }

  #replyTo(operands: Buffer[], value: Value | undefined, version: RespVersion): RespValue | Stream {
    const { reply } = this.#evaluate(operands, typed(value));
    if (!(reply instanceof Excerpt)) return reply;
    return value!.bytes ? reply.of(value!.bytes) : streamOf(reply, value!, version);
  }

  /** A read of a hash or a set. Its reply may be far larger than the value, as a sample with repeats is. */
  async #compute(operands: Buffer[], client: Client): Promise<Reply> {
    const [room, { keys, version }] = [client.room(), client];
    const value = typed(await keys.get(operands[0]!, undefined, 'whole'));
    const evaluate = (): RespValue => this.#evaluate(operands, value).reply as RespValue;
    const isSmall = !value || sizeOf(value.content) <= LARGE_BYTES;
    return room.fit(() => {
      const quick = isSmall ? evaluate() : undefined;
      if (quick !== undefined && weightOf(quick) <= LARGE_BYTES) return encode(quick, version);
      return inItsTurn(() => {
        const reply = evaluate();
        checkReplyBytes(weightOf(reply));
        return encode(reply, version);
      });
    });
  }

  #evaluate(operands: Buffer[], value: TypedValue | undefined, now = Math.floor(this.clock.wall())): CommandOutput {
    return this.command.evaluate(operands, { value, now, random: systemRandom });
  }
}

const encoded = (reply: RespValue | Stream, version: RespVersion): Reply =>
  isStream(reply) ? reply : encode(reply, version);

/** To a command, a value that has not been fetched is like one in a file: it has a size and no bytes. */
const typed = (value: Value | undefined): TypedValue | undefined =>
  value && {
    type: value.type,
    expiresAt: value.expiresAt,
    content: value.bytes ?? { size: value.size, id: '', holder: '' },
  };
