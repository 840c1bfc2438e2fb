import type { RespValue } from '../../../protocol/resp-value.js';
import type { ValueCommand } from './value-command.js';

const COUNTED: ValueCommand['several'] = {
  keys: 'all',
  merge: (counts) => counts.reduce((sum: number, count: RespValue) => sum + Number(count), 0),
};

const DEL: ValueCommand = {
  arity: -2,
  writes: true,
  isDelete: true,
  several: COUNTED,
  evaluate: (_, { value }) => (value ? { reply: 1, write: null } : { reply: 0 }),
};

const EXISTS: ValueCommand = {
  arity: -2,
  needs: 'head',
  several: COUNTED,
  evaluate: (_, { value }) => ({ reply: value ? 1 : 0 }),
};

export const ANY_TYPE_COMMANDS = {
  DEL,
  UNLINK: DEL,
  EXISTS,
  TOUCH: EXISTS,
  TYPE: { arity: 2, needs: 'head', evaluate: (_, { value }) => ({ reply: { status: value?.type ?? 'none' } }) },
} satisfies Record<string, ValueCommand>;
