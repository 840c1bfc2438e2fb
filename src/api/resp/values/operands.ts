// The words of a command, read as Redis reads them. Clients match on these error texts, so they are Redis's.
import { parseInteger } from '../../../protocol/integer.js';
import { StoreError } from '../../../runtime/errors.js';
import type { JointCommand, Signature } from './value-command.js';

/** No keyword or integer is longer, and a huge word is not worth turning into a string. */
const LONGEST_KEYWORD = 256;

export const textOf = (word: Buffer | undefined): string => word?.toString('latin1', 0, LONGEST_KEYWORD) ?? '';
export const keywordOf = (word: Buffer | undefined): string => textOf(word).toUpperCase();

export const invalid = (message: string): StoreError => new StoreError('MALFORMED', message);
export const syntaxError = (): StoreError => invalid('syntax error');
export const wrongArity = (name: string): StoreError =>
  invalid(`wrong number of arguments for '${name.toLowerCase()}' command`);

/** `words` counts the name. */
export const fitsArity = ({ arity }: Signature, words: number): boolean =>
  arity < 0 ? words >= -arity : words === arity;

export const NOT_AN_INTEGER = 'value is not an integer or out of range';

export function integerOf(word: Buffer | undefined, complaint = NOT_AN_INTEGER): bigint {
  const integer = parseInteger(textOf(word));
  if (integer === undefined) throw invalid(complaint);
  return integer;
}

export function keysAt(places: JointCommand['keys'], operands: Buffer[]): Buffer[] {
  if (typeof places === 'function') return places(operands);
  if (places === 'pairs') return operands.filter((_, at) => at % 2 === 0);
  return places === 'all' ? operands : operands.slice(0, { none: 0, first: 1, two: 2 }[places]);
}

/** A key as the key of a Map. */
export const nameOf = (key: Buffer): string => key.toString('latin1');

export const distinct = (keys: readonly Buffer[]): Buffer[] => [
  ...new Map(keys.map((key) => [nameOf(key), key])).values(),
];

/** Throws the error of the command `name` if a word is left over. */
export function pairsOf(words: Buffer[], name: string): [Buffer, Buffer][] {
  if (words.length % 2 !== 0) throw wrongArity(name);
  return Array.from({ length: words.length / 2 }, (_, pair) => [words[2 * pair]!, words[2 * pair + 1]!]);
}
