// Serves the pure commands of values/. One that writes is an atomic operation. One that reads is a get, which is cheaper.
import { encode, type RespValue } from '../../protocol/resp-value.js';
import type { Content } from '../../replication/atomic/operation.js';
import type { Value } from '../../replication/key-values.js';
import type { Clock } from '../../runtime/clock.js';
import { LIMITS } from '../../runtime/limits.js';
import { whole } from '../operations/bodies.js';
import type { ValueHead } from '../operations/ordered-keys.js';
import type { Reply, WholeReply } from '../connection/pipeline.js';
import { largeValueAt, RUN_EACH, TRANSACTION, withBody } from './atomic-operations.js';
import type { KeyCommand } from './command.js';
import { inItsTurn } from './streamed-replies.js';
import { KeyDraft } from './values/key-draft.js';
import { VALUE_COMMANDS, valueCommandOf } from './values/table.js';
import type { ValueCommand } from './values/value-command.js';

/** Each works on one key. plain-commands.ts replaces those that take several. */
export function valueCommands(clock: Clock): Record<string, KeyCommand> {
  const served = [...VALUE_COMMANDS].map(([name, command]): [string, KeyCommand] => {
    const signature = { arity: command.arity, keys: command.several?.keys ?? 'first' } as const;
    return command.writes
      ? [name, { ...signature, operation: 'apply', writes: true, run: writing(Buffer.from(name)) }]
      : [name, { ...signature, operation: 'get', run: reading(command, clock) }];
  });
  return Object.fromEntries(served);
}

function writing(name: Buffer): KeyCommand['run'] {
  return async (operands, { keys, version }) => {
    const [key, words] = [operands[0]!, [name, ...operands]];
    if (!valueCommandOf(words)!.bulky && largeValueAt(words) === undefined)
      return encode(await keys.applyEach(key, RUN_EACH, words), version);
    const { args, body } = withBody([words]);
    return encode((await keys.apply(key, TRANSACTION, args, { body }))![0]!, version);
  };
}

function reading(command: ValueCommand, clock: Clock): KeyCommand['run'] {
  const evaluate = (operands: Buffer[], head: ValueHead | undefined, bytes: Buffer | undefined): RespValue => {
    const value = head && { type: head.type, expiresAt: head.expiresAt, content: bytes ?? unfetched(head) };
    return new KeyDraft({ value, now: Math.floor(clock.wall()), seed: String(Math.random()) }).runAlone(
      command,
      operands,
    );
  };
  return async (operands, { keys, version }): Promise<Reply> => {
    const reply = (head?: ValueHead, bytes?: Buffer): WholeReply => encode(evaluate(operands, head, bytes), version);
    if (command.headOnly) return reply(await keys.head(operands[0]!));
    const value = await keys.get(operands[0]!);
    return value && isYetToFetch(value)
      ? inItsTurn(async () => reply(value, await whole(value.stream())))
      : reply(value, value?.bytes);
  };
}

const isYetToFetch = ({ bytes, size }: Value): boolean => !bytes && size <= LIMITS.computedValueBytes;

/** To a command, a value that has not been fetched is like one in a file: it has a size and no bytes. */
const unfetched = ({ size }: ValueHead): Content => ({ size, id: '', holder: '' });
