import { isError, type RespValue } from '../../../protocol/resp-value.js';
import { ANY_TYPE_COMMANDS } from './any-type.js';
import { COUNTER_COMMANDS } from './counters.js';
import { EXPIRY_COMMANDS } from './expiry.js';
import { HASH_COMMANDS } from './hashes.js';
import { keysAt, pairsOf } from './operands.js';
import { SET_COMMANDS } from './sets.js';
import { STRING_PART_COMMANDS } from './string-parts.js';
import { STRING_COMMANDS } from './strings.js';
import type { ValueCommand } from './value-command.js';

/** By their names in upper case. */
export const VALUE_COMMANDS: ReadonlyMap<string, ValueCommand> = new Map(
  Object.entries({
    ...ANY_TYPE_COMMANDS,
    ...EXPIRY_COMMANDS,
    ...STRING_COMMANDS,
    ...STRING_PART_COMMANDS,
    ...COUNTER_COMMANDS,
    ...HASH_COMMANDS,
    ...SET_COMMANDS,
  }),
);

export const keysOf = (command: ValueCommand, operands: Buffer[]): Buffer[] =>
  keysAt(command.several?.keys ?? 'first', operands);

/** The operands for each key of a command. */
export function partsOf({ several }: ValueCommand, operands: Buffer[]): Buffer[][] {
  if (!several) return [operands];
  return several.keys === 'pairs' ? pairsOf(operands, 'MSET') : operands.map((key) => [key]);
}

/** The command's reply, from those of its parts. */
export function merged({ several }: ValueCommand, replies: RespValue[]): RespValue {
  if (!several) return replies[0]!;
  return replies.find(isError) ?? (several.merge ? several.merge(replies) : replies.flat());
}
