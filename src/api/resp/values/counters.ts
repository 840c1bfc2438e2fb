// The INCR family, and the sums that a hash's counters share with it.
import { isInt64 } from '../../../protocol/integer.js';
import { int64, type RespValue } from '../../../protocol/resp-value.js';
import { increment } from '../../../replication/atomic/built-in-operations.js';
import { sizeOf, type TypedValue } from '../../../replication/atomic/operation.js';
import { codeOf } from '../../../runtime/errors.js';
import { LONGEST_FLOAT, parseLongDouble, sumAsText, ZERO, type LongDouble } from './long-double.js';
import { integerOf, invalid, NOT_AN_INTEGER } from './operands.js';
import { stringIn, stringOf } from './strings.js';
import { ofType, type ValueCommand } from './value-command.js';

const NOT_A_FLOAT = 'value is not a valid float';

export function floatOf(word: Buffer, complaint = NOT_A_FLOAT): LongDouble {
  const number = parseLongDouble(word);
  if (!number) throw invalid(complaint);
  return number;
}

/** The store's own increment, with the complaints of Redis. */
export function incremented(
  value: TypedValue | undefined,
  step: bigint,
  complaint = NOT_AN_INTEGER,
): { reply: RespValue; write: TypedValue } {
  try {
    const { result, write } = increment(ofType('string', value), step);
    return { reply: int64(result), write };
  } catch (error) {
    if (value?.type !== 'string') throw error;
    throw invalid(codeOf(error) === 'TOO_LARGE' ? 'increment or decrement would overflow' : complaint);
  }
}

export function floatSum(a: LongDouble, b: LongDouble): Buffer {
  const sum = sumAsText(a, b);
  if (sum === undefined) throw invalid('increment would produce NaN or Infinity');
  return Buffer.from(sum);
}

function counting(arity: number, stepOf: (word: Buffer | undefined) => bigint): ValueCommand {
  return { arity, writes: true, evaluate: ([, word], { value }) => incremented(value, stepOf(word)) };
}

export const COUNTER_COMMANDS = {
  INCR: counting(2, () => 1n),
  DECR: counting(2, () => -1n),
  INCRBY: counting(3, integerOf),
  DECRBY: counting(3, (word) => {
    const step = -integerOf(word);
    if (!isInt64(step)) throw invalid('decrement would overflow');
    return step;
  }),
  INCRBYFLOAT: {
    arity: 3,
    writes: true,
    evaluate([, step], { value }) {
      // A string that is too long to be a number is not read.
      if (ofType('string', value) && sizeOf(value!.content) > LONGEST_FLOAT) throw invalid(NOT_A_FLOAT);
      const digits = stringIn(value);
      const sum = floatSum(digits ? floatOf(digits) : ZERO, floatOf(step!));
      return { reply: sum, write: stringOf(sum, value?.expiresAt) };
    },
  },
} satisfies Record<string, ValueCommand>;
