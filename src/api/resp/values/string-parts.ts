// The commands on some of a string's bytes or bits.
import { sizeOf, tooLargeToCompute, type TypedValue } from '../../../replication/atomic/operation.js';
import { LIMITS } from '../../../runtime/limits.js';
import { integerOf, invalid } from './operands.js';
import { stringIn, stringOf } from './strings.js';
import { Excerpt, ofType, type ValueCommand } from './value-command.js';

/** Beyond the longest string of Redis, the errors are those of Redis. */
const REDIS_STRING_BYTES = 512 * 1024 * 1024;
const NO_BYTES = Buffer.alloc(0);

function bitAt(word: Buffer | undefined): { byte: number; mask: number } {
  const complaint = 'bit offset is not an integer or out of range';
  const offset = Number(integerOf(word, complaint));
  if (offset < 0 || offset >= 8 * REDIS_STRING_BYTES) throw invalid(complaint);
  return { byte: Math.floor(offset / 8), mask: 0x80 >> (offset % 8) };
}

/** A copy, filled up with zeros if it is shorter than `size`. */
function grown(bytes: Buffer, size: number): Buffer {
  if (size > REDIS_STRING_BYTES) throw invalid('string exceeds maximum allowed size (proto-max-bulk-len)');
  if (size > LIMITS.computedValueBytes) throw tooLargeToCompute(size);
  return Buffer.concat([bytes], Math.max(size, bytes.length));
}

const sizeOfString = (value: TypedValue | undefined): number => (ofType('string', value) ? sizeOf(value!.content) : 0);

const GETRANGE: ValueCommand = {
  arity: 4,
  needs: 'stream',
  evaluate([, firstWord, lastWord], { value }) {
    const [first, last, size] = [integerOf(firstWord), integerOf(lastWord), sizeOfString(value)];
    if (!value || (last < 0n && first < 0n && first > last)) return { reply: NO_BYTES };
    const offsetOf = (index: bigint): number => Math.max(Number(index) + (index < 0n ? size : 0), 0);
    const end = Math.min(offsetOf(last) + 1, size);
    return { reply: new Excerpt(Math.min(offsetOf(first), end), end) };
  },
};

export const STRING_PART_COMMANDS = {
  GETRANGE,
  SUBSTR: GETRANGE,
  APPEND: {
    arity: 3,
    writes: true,
    evaluate([, suffix], { value }) {
      const content = Buffer.concat([stringIn(value) ?? NO_BYTES, suffix!]);
      return { reply: content.length, write: stringOf(content, value?.expiresAt) };
    },
  },
  SETRANGE: {
    arity: 4,
    writes: true,
    evaluate([, offsetWord, part], { value }) {
      const offset = Number(integerOf(offsetWord));
      if (offset < 0) throw invalid('offset is out of range');
      if (part!.length === 0) return { reply: sizeOfString(value) };
      const content = grown(stringIn(value) ?? NO_BYTES, offset + part!.length);
      content.set(part!, offset);
      return { reply: content.length, write: stringOf(content, value?.expiresAt) };
    },
  },
  GETBIT: {
    arity: 3,
    needs: 'stream',
    evaluate([, offset], { value }) {
      const { byte, mask } = bitAt(offset);
      return {
        reply: byte < sizeOfString(value) ? new Excerpt(byte, byte + 1, ([bits]) => (bits! & mask ? 1 : 0)) : 0,
      };
    },
  },
  SETBIT: {
    arity: 4,
    writes: true,
    evaluate([, offset, bitWord], { value }) {
      const { byte, mask } = bitAt(offset);
      const complaint = 'bit is not an integer or out of range';
      const bit = Number(integerOf(bitWord, complaint));
      if (bit !== 0 && bit !== 1) throw invalid(complaint);
      const old = stringIn(value) ?? NO_BYTES;
      const reply = (old[byte] ?? 0) & mask ? 1 : 0;
      if (byte < old.length && reply === bit) return { reply };
      const content = grown(old, byte + 1);
      if (reply !== bit) content[byte]! ^= mask;
      return { reply, write: stringOf(content, value?.expiresAt) };
    },
  },
} satisfies Record<string, ValueCommand>;
