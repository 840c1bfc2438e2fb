import type { Collection } from '../../../protocol/collection.js';
import { isInt64 } from '../../../protocol/integer.js';
import type { RespValue } from '../../../protocol/resp-value.js';
import { bytesOf, type TypedValue } from '../../../replication/atomic/operation.js';
import { collectionIn, hasCommand, removeCommand, replacing, sampleOf, sampleSizeOf } from './collections.js';
import { scanCommand, sizeCommand } from './collections.js';
import { floatOf, floatSum, incremented } from './counters.js';
import { ZERO } from './long-double.js';
import { integerOf, invalid, keywordOf, pairsOf, syntaxError } from './operands.js';
import { stringOf } from './strings.js';
import { OK, type ValueCommand } from './value-command.js';

const hashIn = (value: TypedValue | undefined): Collection => collectionIn('hash', value);
const fieldIn = (value: TypedValue | undefined, field: Buffer): Buffer | undefined => hashIn(value).get([field])[0];

function withField(value: TypedValue | undefined, field: Buffer, content: Buffer): TypedValue | null {
  return replacing(value, hashIn(value).with([[field, content]]));
}

function reading(arity: number, reply: (hash: Collection, fields: Buffer[]) => RespValue): ValueCommand {
  return { arity, evaluate: ([, ...fields], { value }) => ({ reply: reply(hashIn(value), fields) }) };
}

function setting(name: string, reply: (added: number) => RespValue): ValueCommand {
  return {
    arity: -4,
    writes: true,
    evaluate([, ...words], { value }) {
      const entries = pairsOf(words, name);
      const old = hashIn(value);
      const hash = old.with(entries);
      return { reply: reply(hash.size - old.size), write: replacing(value, hash) };
    },
  };
}

const HRANDFIELD: ValueCommand = {
  arity: -2,
  evaluate([, countWord, option, extra], { value, random }) {
    if (!countWord) return { reply: sampleOf(hashIn(value), 1n, random)[0]?.[0] ?? null };
    const count = sampleSizeOf(countWord);
    if (extra || (option && keywordOf(option) !== 'WITHVALUES')) throw syntaxError();
    if (option && !(isInt64(2n * count) && isInt64(-2n * count))) throw invalid('value is out of range');
    const entries = sampleOf(hashIn(value), count, random);
    return { reply: option ? { pairs: entries.flat() } : entries.map(([field]) => field) };
  },
};

export const HASH_COMMANDS = {
  HGET: reading(3, (hash, fields) => hash.get(fields)[0] ?? null),
  HMGET: reading(-3, (hash, fields) => hash.get(fields).map((content) => content ?? null)),
  HSTRLEN: reading(3, (hash, fields) => hash.get(fields)[0]?.length ?? 0),
  HGETALL: reading(2, (hash) => ({ map: hash.slices('both') })),
  HKEYS: reading(2, (hash) => hash.slices('names')),
  HVALS: reading(2, (hash) => hash.slices('values')),
  HLEN: sizeCommand('hash'),
  HEXISTS: hasCommand('hash'),
  HSCAN: scanCommand('hash'),
  HRANDFIELD,
  HSET: setting('HSET', (added) => added),
  HMSET: setting('HMSET', () => OK),
  HDEL: removeCommand('hash'),
  HSETNX: {
    arity: 4,
    writes: true,
    evaluate: ([, field, content], { value }) =>
      fieldIn(value, field!) ? { reply: 0 } : { reply: 1, write: withField(value, field!, content!) },
  },
  HINCRBY: {
    arity: 4,
    writes: true,
    evaluate([, field, word], { value }) {
      const step = integerOf(word);
      const digits = fieldIn(value, field!);
      const { reply, write } = incremented(digits && stringOf(digits), step, 'hash value is not an integer');
      return { reply, write: withField(value, field!, bytesOf(write)) };
    },
  },
  HINCRBYFLOAT: {
    arity: 4,
    writes: true,
    evaluate([, field, word], { value }) {
      const step = floatOf(word!);
      if (step === 'infinite') throw invalid('value is NaN or Infinity');
      const digits = fieldIn(value, field!);
      const sum = floatSum(digits ? floatOf(digits, 'hash value is not a float') : ZERO, step);
      return { reply: sum, write: withField(value, field!, sum) };
    },
  },
} satisfies Record<string, ValueCommand>;
