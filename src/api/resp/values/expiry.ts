import { isInt64 } from '../../../protocol/integer.js';
import type { StoreError } from '../../../runtime/errors.js';
import { integerOf, invalid, keywordOf, textOf } from './operands.js';
import type { ValueCommand } from './value-command.js';

/** The last moment that a Date can hold, in the year 275760. A later expiry is stored as this one. */
const LATEST_MS = 8_640_000_000_000_000n;

/** The four ways to give a time, by their names in SET. */
export const TIME_FORMS = {
  EX: { unitMs: 1000n, fromNow: true },
  PX: { unitMs: 1n, fromNow: true },
  EXAT: { unitMs: 1000n, fromNow: false },
  PXAT: { unitMs: 1n, fromNow: false },
};
export type TimeForm = keyof typeof TIME_FORMS;

export const invalidExpiry = (command: string): StoreError => invalid(`invalid expire time in '${command}' command`);

/** Milliseconds since 1970. `command` is for the error. */
export function momentOf(time: bigint, form: TimeForm, now: number, command: string): number {
  const { unitMs, fromNow } = TIME_FORMS[form];
  const moment = time * unitMs + BigInt(fromNow ? now : 0);
  if (!isInt64(time * unitMs) || !isInt64(moment)) throw invalidExpiry(command);
  return Number(moment < LATEST_MS ? moment : LATEST_MS);
}

function conditionsIn(words: Buffer[]): Set<string> {
  const unknown = words.find((word) => !['NX', 'XX', 'GT', 'LT'].includes(keywordOf(word)));
  if (unknown) throw invalid(`Unsupported option ${textOf(unknown)}`);
  const conditions = new Set(words.map(keywordOf));
  if (conditions.has('NX') && conditions.size > 1)
    throw invalid('NX and XX, GT or LT options at the same time are not compatible');
  if (conditions.has('GT') && conditions.has('LT'))
    throw invalid('GT and LT options at the same time are not compatible');
  return conditions;
}

function expiring(name: string, form: TimeForm): ValueCommand {
  return {
    arity: -3,
    writes: true,
    evaluate([, time, ...options], { value, now }) {
      const conditions = conditionsIn(options);
      const expiresAt = momentOf(integerOf(time), form, now, name);
      if (!value) return { reply: 0 };
      const present = value.expiresAt ?? Infinity;
      const holds: Record<string, boolean> = {
        NX: present === Infinity,
        XX: present !== Infinity,
        GT: expiresAt > present,
        LT: expiresAt < present,
      };
      if (![...conditions].every((condition) => holds[condition])) return { reply: 0 };
      return { reply: 1, write: { ...value, expiresAt } };
    },
  };
}

function telling(form: TimeForm): ValueCommand {
  const { unitMs, fromNow } = TIME_FORMS[form];
  return {
    arity: 2,
    needs: 'head',
    evaluate(_, { value, now }) {
      if (value?.expiresAt === undefined) return { reply: value ? -1 : -2 };
      return { reply: Math.round(Math.max(value.expiresAt - (fromNow ? now : 0), 0) / Number(unitMs)) };
    },
  };
}

export const EXPIRY_COMMANDS = {
  EXPIRE: expiring('expire', 'EX'),
  PEXPIRE: expiring('pexpire', 'PX'),
  EXPIREAT: expiring('expireat', 'EXAT'),
  PEXPIREAT: expiring('pexpireat', 'PXAT'),
  TTL: telling('EX'),
  PTTL: telling('PX'),
  EXPIRETIME: telling('EXAT'),
  PEXPIRETIME: telling('PXAT'),
  PERSIST: {
    arity: 2,
    writes: true,
    evaluate: (_, { value }) =>
      value?.expiresAt === undefined ? { reply: 0 } : { reply: 1, write: { ...value, expiresAt: undefined } },
  },
} satisfies Record<string, ValueCommand>;
