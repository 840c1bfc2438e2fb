// Hostile input for parsers: arbitrary bytes, valid input with a few edits, and input that arrives in pieces.
import fc from 'fast-check';
import { expect } from 'vitest';
import { StoreError } from '../src/runtime/errors.js';

export const anyBytes = (maxLength = 100, minLength = 0) =>
  fc.uint8Array({ minLength, maxLength, size: 'max' }).map((all) => Buffer.from(all));

/** Lengths and doubles go wrong at the ends of a byte's range, and text at its separators. */
const byte = fc.oneof(fc.constantFrom(0, 1, 2, 3, 0x7f, 0x80, 0xff, ...Buffer.from('\r\n %:/"-9')), fc.nat(255));
const place = fc.noBias(fc.nat());
const some = fc.array(byte, { minLength: 1, maxLength: 3 });
const edit = fc.oneof(
  { weight: 4, arbitrary: fc.tuple(place, some).map(([at, added]) => ({ at, removed: added.length, added })) },
  { weight: 1, arbitrary: fc.record({ at: place, removed: fc.nat(3), added: fc.array(byte, { maxLength: 3 }) }) },
  { weight: 1, arbitrary: fc.record({ at: place, removed: fc.constant(Infinity), added: fc.constant([]) }) },
);

/** Most overwrite a few bytes. The others insert, remove or cut off. */
export const edits = fc.array(edit, { minLength: 1, maxLength: 2 });

export function edited(bytes, list) {
  return list.reduce((input, { at, removed, added }) => {
    const start = at % (input.length + 1);
    return Buffer.concat([input.subarray(0, start), Buffer.from(added), input.subarray(start + removed)]);
  }, bytes);
}

export const cuts = fc.array(place, { maxLength: 6 });

export function piecesOf(bytes, places) {
  const ends = [...places.map((at) => at % (bytes.length + 1)).sort((a, b) => a - b), bytes.length];
  return ends.map((end, i) => bytes.subarray(ends[i - 1] ?? 0, end)).filter((piece) => piece.length > 0);
}

/** For a `catch`: the error must be the parser's own, and not one that a library or the runtime threw. */
export function expectRefusal(error, ...codes) {
  if (!(error instanceof StoreError)) throw error;
  expect(codes).toContain(error.code);
}

/** What `parse` gives, or `undefined` if it refuses with one of the codes. */
export function unlessRefused(parse, ...codes) {
  try {
    return parse();
  } catch (error) {
    return void expectRefusal(error, ...codes);
  }
}
