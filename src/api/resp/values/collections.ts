// What the commands on hashes and those on sets share.
import { Collection, type CollectionType, type Entry } from '../../../protocol/collection.js';
import { isInt64 } from '../../../protocol/integer.js';
import { bytesOf, type TypedValue } from '../../../replication/atomic/operation.js';
import { StoreError } from '../../../runtime/errors.js';
import { LIMITS } from '../../../runtime/limits.js';
import type { Random } from '../../../runtime/random.js';
import { integerOf, invalid, textOf } from './operands.js';
import { scanOptionsIn } from './scan-options.js';
import { ofType, type ValueCommand } from './value-command.js';

const LAST_CURSOR = Buffer.from('0');

/** An absent key is an empty collection. */
export function collectionIn(type: CollectionType, value: TypedValue | undefined): Collection {
  return new Collection(type, ofType(type, value) && bytesOf(value!));
}

/** The write that puts `collection` in the place of `old`. A key goes with its last entry. */
export function replacing(old: TypedValue | undefined, collection: Collection): TypedValue | null {
  return collection.size > 0 ? { type: collection.type, content: collection.bytes, expiresAt: old?.expiresAt } : null;
}

export function sizeCommand(type: CollectionType): ValueCommand {
  return { arity: 2, evaluate: (_, { value }) => ({ reply: collectionIn(type, value).size }) };
}

export function hasCommand(type: CollectionType): ValueCommand {
  return {
    arity: 3,
    evaluate: ([, name], { value }) => ({ reply: collectionIn(type, value).get([name!])[0] ? 1 : 0 }),
  };
}

export function removeCommand(type: CollectionType): ValueCommand {
  return {
    arity: -3,
    writes: true,
    evaluate([, ...names], { value }) {
      const old = collectionIn(type, value);
      const rest = old.with(names.map((name) => [name, undefined]));
      return rest.size < old.size ? { reply: old.size - rest.size, write: replacing(value, rest) } : { reply: 0 };
    },
  };
}

/** The first page is the last, whatever the cursor and the count, as it is in Redis for a small collection. */
export function scanCommand(type: CollectionType): ValueCommand {
  return {
    arity: -3,
    evaluate([, cursor, ...options], { value }) {
      const [isNumber, digits = '0'] = /^(?:[+-]?(\d+))?$/.exec(textOf(cursor)) ?? [];
      if (isNumber === undefined || BigInt(digits) >= 2n ** 64n) throw invalid('invalid cursor');
      if (!value) return { reply: [LAST_CURSOR, []] };
      const collection = collectionIn(type, value);
      const { glob } = scanOptionsIn(options, false);
      const found = collection.slices(type === 'hash' ? 'both' : 'names', glob && ((name) => glob.matches(name)));
      return { reply: [LAST_CURSOR, found] };
    },
  };
}

export function sampleSizeOf(word: Buffer): bigint {
  const count = integerOf(word);
  if (isInt64(-count)) return count;
  throw invalid(`value is out of range, value must between ${count + 1n} and ${-count - 1n}`);
}

/** Up to `count` different entries at random. A negative count gives exactly that many, which may repeat. */
export function sampleOf(collection: Collection, count: bigint, random: Random): Entry[] {
  const { size } = collection;
  if (size === 0 || count >= size) return collection.entries();
  if (-count > LIMITS.respCommandWords)
    throw new StoreError('TOO_LARGE', `A sample may have ${LIMITS.respCommandWords} entries at most. Ask for fewer.`);
  const below = (end: number): number => Math.floor(random.float() * end);
  if (count < 0n) return collection.at(Array.from({ length: Number(-count) }, () => below(size)));
  // The first steps of a Fisher-Yates shuffle, which notes only the positions that it has moved.
  const moved = new Map<number, number>();
  const positions = Array.from({ length: Number(count) }, (_, drawn) => {
    const [at, last] = [below(size - drawn), size - drawn - 1];
    const position = moved.get(at) ?? at;
    moved.set(at, moved.get(last) ?? last);
    return position;
  });
  return collection.at(positions);
}
