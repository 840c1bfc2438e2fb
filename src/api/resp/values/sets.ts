import type { Collection, Entry } from '../../../protocol/collection.js';
import type { TypedValue } from '../../../replication/atomic/operation.js';
import { collectionIn, hasCommand, removeCommand, replacing, sampleOf, sampleSizeOf } from './collections.js';
import { scanCommand, sizeCommand } from './collections.js';
import { integerOf, invalid, syntaxError } from './operands.js';
import type { ValueCommand } from './value-command.js';

const NO_VALUE = Buffer.alloc(0);

const setIn = (value: TypedValue | undefined): Collection => collectionIn('set', value);
const membersOf = (entries: Entry[]): Buffer[] => entries.map(([member]) => member);

const SADD: ValueCommand = {
  arity: -3,
  writes: true,
  evaluate([, ...members], { value }) {
    const old = setIn(value);
    const set = old.with(members.map((member) => [member, NO_VALUE]));
    return set.size > old.size ? { reply: set.size - old.size, write: replacing(value, set) } : { reply: 0 };
  },
};

const SPOP: ValueCommand = {
  arity: -2,
  writes: true,
  evaluate([, countWord, extra], { value, random }) {
    if (extra) throw syntaxError();
    const complaint = 'value is out of range, must be positive';
    const count = countWord ? integerOf(countWord, complaint) : 1n;
    if (count < 0n) throw invalid(complaint);
    const set = setIn(value);
    const members = membersOf(sampleOf(set, count, random));
    const reply = countWord ? { set: members } : (members[0] ?? null);
    if (members.length === 0) return { reply };
    return { reply, write: replacing(value, set.with(members.map((member) => [member, undefined]))) };
  },
};

const SRANDMEMBER: ValueCommand = {
  arity: -2,
  evaluate([, countWord, extra], { value, random }) {
    if (extra) throw syntaxError();
    const count = countWord ? sampleSizeOf(countWord) : 1n;
    const members = membersOf(sampleOf(setIn(value), count, random));
    return { reply: countWord ? members : (members[0] ?? null) };
  },
};

export const SET_COMMANDS = {
  SADD,
  SREM: removeCommand('set'),
  SPOP,
  SCARD: sizeCommand('set'),
  SISMEMBER: hasCommand('set'),
  SMISMEMBER: {
    arity: -3,
    evaluate: ([, ...members], { value }) => ({
      reply: setIn(value)
        .get(members)
        .map((found) => (found ? 1 : 0)),
    }),
  },
  SMEMBERS: {
    arity: 2,
    evaluate: (_, { value }) => ({ reply: { set: setIn(value).slices('names') } }),
  },
  SRANDMEMBER,
  SSCAN: scanCommand('set'),
} satisfies Record<string, ValueCommand>;
