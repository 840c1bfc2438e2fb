import { isError, type RespValue } from '../../../protocol/resp-value.js';
import { ANY_TYPE_COMMANDS } from './any-type.js';
import { COUNTER_COMMANDS } from './counters.js';
import { EXPIRY_COMMANDS } from './expiry.js';
import { HASH_COMMANDS } from './hashes.js';
import { MOVE_COMMANDS } from './moves.js';
import { keysAt, pairsOf } from './operands.js';
import { SET_ALGEBRA_COMMANDS } from './set-algebra.js';
import { SET_COMMANDS } from './sets.js';
import { STRING_PART_COMMANDS } from './string-parts.js';
import { STRING_COMMANDS } from './strings.js';
import type { DataCommand, JointCommand, ValueCommand } from './value-command.js';

/** By their names in upper case. */
export const VALUE_COMMANDS: ReadonlyMap<string, DataCommand> = new Map<string, DataCommand>(
  Object.entries({
    ...ANY_TYPE_COMMANDS,
    ...EXPIRY_COMMANDS,
    ...STRING_COMMANDS,
    ...STRING_PART_COMMANDS,
    ...COUNTER_COMMANDS,
    ...HASH_COMMANDS,
    ...SET_COMMANDS,
    ...SET_ALGEBRA_COMMANDS,
    ...MOVE_COMMANDS,
  }),
);

export const placesOf = (command: DataCommand): JointCommand['keys'] =>
  'join' in command ? command.keys : (command.several?.keys ?? 'first');

export const keysOf = (command: DataCommand, operands: Buffer[]): Buffer[] => keysAt(placesOf(command), operands);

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
