// The commands that get or set a string as a whole.
import { bytesOf, sizeOf, type TypedValue } from '../../../replication/atomic/operation.js';
import { invalidExpiry, momentOf, TIME_FORMS, type TimeForm } from './expiry.js';
import { integerOf, keywordOf, pairsOf, syntaxError } from './operands.js';
import { Excerpt, ofType, OK, type DataCommand, type JointCommand, type ValueCommand } from './value-command.js';

export function stringIn(value: TypedValue | undefined): Buffer | undefined {
  return ofType('string', value) && bytesOf(value!);
}

export const stringOf = (content: Buffer, expiresAt?: number): TypedValue => ({ type: 'string', content, expiresAt });

interface Options {
  readonly flags: ReadonlySet<string>;
  readonly time?: { readonly form: TimeForm; readonly word: Buffer };
}

const SET_FLAGS = ['NX', 'XX', 'GET', 'KEEPTTL'];
const EXCLUSIVE = [
  ['NX', 'XX'],
  ['KEEPTTL', 'PERSIST', ...Object.keys(TIME_FORMS)],
];

/** The options of SET or GETEX. As in Redis, one may be repeated, and its last time counts. */
function optionsIn(words: Buffer[], allowed: string[]): Options {
  const flags = new Set<string>();
  let time: Options['time'];
  for (let at = 0; at < words.length; at++) {
    const flag = keywordOf(words[at]);
    if (Object.hasOwn(TIME_FORMS, flag) && at + 1 < words.length) time = { form: flag as TimeForm, word: words[++at]! };
    else if (!allowed.includes(flag)) throw syntaxError();
    flags.add(flag);
  }
  if (EXCLUSIVE.some((group) => group.filter((flag) => flags.has(flag)).length > 1)) throw syntaxError();
  return { flags, time };
}

function expiryOf({ form, word }: NonNullable<Options['time']>, now: number, command: string): number {
  const time = integerOf(word);
  if (time <= 0n) throw invalidExpiry(command);
  return momentOf(time, form, now, command);
}

const PUTTING = { writes: true, bodyAt: 1, isPut: () => true } as const;

const wholeString = (value: TypedValue | undefined): Excerpt | null =>
  value ? new Excerpt(0, sizeOf(value.content)) : null;

const SET: ValueCommand = {
  ...PUTTING,
  arity: -3,
  isPut: ({ length, 2: option }) => length === 2 || (length === 4 && ['EX', 'PX'].includes(keywordOf(option))),
  evaluate([, content, ...options], { value, now }) {
    const { flags, time } = optionsIn(options, SET_FLAGS);
    const expiresAt = time ? expiryOf(time, now, 'set') : flags.has('KEEPTTL') ? value?.expiresAt : undefined;
    const old = (flags.has('GET') && stringIn(value)) || null;
    if (flags.has(value ? 'NX' : 'XX')) return { reply: old };
    return { reply: flags.has('GET') ? old : OK, write: stringOf(content!, expiresAt) };
  },
};

function settingWithExpiry(name: string, form: TimeForm): ValueCommand {
  return {
    ...PUTTING,
    arity: 4,
    bodyAt: 2,
    evaluate: ([, word, content], { now }) => ({
      reply: OK,
      write: stringOf(content!, expiryOf({ form, word: word! }, now, name)),
    }),
  };
}

const GETEX: ValueCommand = {
  arity: -2,
  writes: true,
  evaluate([, ...options], { value, now }) {
    const { flags, time } = optionsIn(options, ['PERSIST']);
    if (!value) return { reply: null };
    const reply = stringIn(value)!;
    if (time) return { reply, write: { ...value, expiresAt: expiryOf(time, now, 'getex') } };
    const persists = flags.has('PERSIST') && value.expiresAt !== undefined;
    return persists ? { reply, write: { ...value, expiresAt: undefined } } : { reply };
  },
};

const MSETNX: JointCommand = {
  arity: -3,
  writes: true,
  needs: 'head',
  keys: 'pairs',
  join(operands, valueOf) {
    const pairs = pairsOf(operands, 'MSETNX');
    if (pairs.some(([key]) => valueOf(key))) return { reply: 0 };
    return { reply: 1, writes: pairs.map(([key, content]) => [key, stringOf(content)]) };
  },
};

export const STRING_COMMANDS = {
  GET: { arity: 2, needs: 'stream', evaluate: (_, { value }) => ({ reply: wholeString(ofType('string', value)) }) },
  STRLEN: {
    arity: 2,
    needs: 'head',
    evaluate: (_, { value }) => ({ reply: ofType('string', value) ? sizeOf(value!.content) : 0 }),
  },
  MGET: {
    arity: -2,
    needs: 'stream',
    several: { keys: 'all' },
    evaluate: (_, { value }) => ({ reply: value?.type === 'string' ? wholeString(value) : null }),
  },
  SET,
  SETEX: settingWithExpiry('setex', 'EX'),
  PSETEX: settingWithExpiry('psetex', 'PX'),
  SETNX: {
    arity: 3,
    writes: true,
    bodyAt: 1,
    evaluate: ([, content], { value }) => (value ? { reply: 0 } : { reply: 1, write: stringOf(content!) }),
  },
  MSET: {
    ...PUTTING,
    arity: -3,
    several: { keys: 'pairs', merge: () => OK },
    evaluate: ([, content]) => ({ reply: OK, write: stringOf(content!) }),
  },
  MSETNX,
  GETSET: {
    arity: 3,
    writes: true,
    bodyAt: 1,
    evaluate: ([, content], { value }) => ({ reply: stringIn(value) ?? null, write: stringOf(content!) }),
  },
  GETDEL: {
    arity: 2,
    writes: true,
    evaluate: (_, { value }) => (value ? { reply: stringIn(value)!, write: null } : { reply: null }),
  },
  GETEX,
} satisfies Record<string, DataCommand>;
