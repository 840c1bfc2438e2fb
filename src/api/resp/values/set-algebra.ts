// The commands on several sets.
import { Collection } from '../../../protocol/collection.js';
import { parseInteger } from '../../../protocol/integer.js';
import type { TypedValue } from '../../../replication/atomic/operation.js';
import { StoreError } from '../../../runtime/errors.js';
import { collectionIn, replacing } from './collections.js';
import { distinct, invalid, keywordOf, nameOf, syntaxError, textOf } from './operands.js';
import type { JointCommand, KeyedWrite } from './value-command.js';

const NO_VALUE = Buffer.alloc(0);
/** Sets are combined in one go, during which the node serves nobody else. */
const MOST_BYTES = 4 * 1024 * 1024;

/** Members are strings here, with one character a byte. */
type Combine = (first: Collection, others: Collection[]) => Set<string>;
type ValueOf = (key: Buffer) => TypedValue | undefined;

const membersOf = (set: Collection): string[] => set.entries().map(([member]) => nameOf(member));
const bytesOf = (members: Set<string>): Buffer[] => Array.from(members, (member) => Buffer.from(member, 'latin1'));

const union: Combine = (first, others) => {
  const members = new Set<string>();
  for (const set of [first, ...others]) for (const member of membersOf(set)) members.add(member);
  return members;
};

const intersection: Combine = (first, others) =>
  others.reduce((kept, set) => new Set(membersOf(set).filter((member) => kept.has(member))), new Set(membersOf(first)));

const difference: Combine = (first, others) => {
  const members = new Set(membersOf(first));
  for (const set of others) for (const member of membersOf(set)) members.delete(member);
  return members;
};

function combined(combine: Combine, [first, ...others]: Buffer[], valueOf: ValueOf): Set<string> {
  const setAt = (key: Buffer): Collection => collectionIn('set', valueOf(key));
  const sets = [first!, ...distinct(others)].map(setAt);
  if (sets.reduce((sum, { bytes }) => sum + bytes.length, 0) > MOST_BYTES)
    throw new StoreError(
      'TOO_LARGE',
      `The sets of one command may have ${MOST_BYTES} bytes in all, so nothing changed. Combine fewer at a time.`,
    );
  return combine(sets[0]!, sets.slice(1));
}

const telling = (combine: Combine): JointCommand => ({
  arity: -2,
  keys: 'all',
  join: (keys, valueOf) => ({ reply: { set: bytesOf(combined(combine, keys, valueOf)) } }),
});

const storing = (combine: Combine): JointCommand => ({
  arity: -3,
  writes: true,
  target: 0,
  keys: 'all',
  join([target, ...keys], valueOf) {
    const set = new Collection('set').with(
      bytesOf(combined(combine, keys, valueOf)).map((member) => [member, NO_VALUE]),
    );
    return { reply: set.size, writes: set.size > 0 || valueOf(target!) ? [[target!, replacing(undefined, set)]] : [] };
  },
});

const numberIn = (word: Buffer | undefined): number => Number(parseInteger(textOf(word)) ?? -1);

const SINTERCARD: JointCommand = {
  arity: -3,
  keys: ([count, ...rest]) => rest.slice(0, Math.max(numberIn(count), 0)),
  join([countWord, ...rest], valueOf) {
    const count = numberIn(countWord);
    if (count < 1) throw invalid('numkeys should be greater than 0');
    if (count > rest.length) throw invalid("Number of keys can't be greater than number of args");
    let limit = 0;
    for (let at = count; at < rest.length; at += 2) {
      if (keywordOf(rest[at]) !== 'LIMIT' || at + 1 === rest.length) throw syntaxError();
      if ((limit = numberIn(rest[at + 1])) < 0) throw invalid("LIMIT can't be negative");
    }
    return { reply: Math.min(combined(intersection, rest.slice(0, count), valueOf).size, limit || Infinity) };
  },
};

const SMOVE: JointCommand = {
  arity: 4,
  writes: true,
  keys: 'two',
  join([source, target, member], valueOf) {
    const [from, to] = [valueOf(source!), valueOf(target!)];
    if (!from) return { reply: 0 };
    const [giver, taker] = [collectionIn('set', from), collectionIn('set', to)];
    if (!giver.get([member!])[0]) return { reply: 0 };
    if (source!.equals(target!)) return { reply: 1 };
    const writes: KeyedWrite[] = [[source!, replacing(from, giver.with([[member!, undefined]]))]];
    if (!taker.get([member!])[0]) writes.push([target!, replacing(to, taker.with([[member!, NO_VALUE]]))]);
    return { reply: 1, writes };
  },
};

export const SET_ALGEBRA_COMMANDS = {
  SUNION: telling(union),
  SINTER: telling(intersection),
  SDIFF: telling(difference),
  SUNIONSTORE: storing(union),
  SINTERSTORE: storing(intersection),
  SDIFFSTORE: storing(difference),
  SINTERCARD,
  SMOVE,
};
