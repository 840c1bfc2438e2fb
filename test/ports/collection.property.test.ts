import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Collection } from '../../src/protocol/collection.js';
import { LIMITS } from '../../src/runtime/limits.js';
import { fuzz } from '../fuzz.js';
import { anyBytes, edited, edits as anyEdits, unlessRefused } from '../mutations.js';

const bytes = (text) => Buffer.from(text, 'latin1');
const coded = (code) => expect.objectContaining({ code });
const types = fc.constantFrom('hash', 'set');
// The first two have the same hash.
const names = fc.oneof(fc.constantFrom('Aa', 'BB', '', 'a', '\xff\0'), fc.string({ maxLength: 300, size: 'max' }));
const changes = fc.array(fc.tuple(names, fc.option(fc.string(), { nil: undefined })), { maxLength: 6 });

function changed(collection, list) {
  return collection.with(list.map(([name, value]) => [bytes(name), value === undefined ? value : bytes(value)]));
}

test('format 1 has these bytes', () => {
  const hash = changed(new Collection('hash'), Object.entries({ b: 'xy', a: '' }));
  expect(hash.bytes.toString('hex')).toBe('01 000002 000001 62 000002 7879 000001 61 000000'.replaceAll(' ', ''));
  expect(changed(new Collection('set'), [['b', '']]).bytes.toString('hex')).toBe('0100000100000162');
});

test('a collection is a Map that keeps its order, and a change leaves the old one as it was', () => {
  const property = fc.property(types, fc.array(changes), fc.array(names), (type, rounds, asked) => {
    const model = new Map();
    let collection = new Collection(type);
    for (const list of rounds) {
      const [old, copy] = [collection, Buffer.from(collection.bytes)];
      collection = new Collection(type, changed(old, list).bytes);
      for (const [name, value] of new Map(list)) {
        if (value === undefined) model.delete(name);
        else model.set(name, type === 'hash' ? value : '');
      }
      expect(old.bytes.equals(copy)).toBe(true);
    }
    expect(collection.size).toBe(model.size);
    expect(collection.entries().map((entry) => entry.map((part) => part.toString('latin1')))).toEqual([...model]);
    expect(collection.get(asked.map(bytes)).map((value) => value?.toString())).toEqual(
      asked.map((name) => model.get(name)),
    );
    if (model.size > 0) Collection.check(type, collection.bytes);
  });
  fc.assert(property, fuzz());
});

test('bytes that pass the check are exactly what their entries encode to', () => {
  const edits = fc.record({ at: fc.nat(), removed: fc.nat(2), added: fc.array(fc.nat(3), { maxLength: 3 }) });
  const property = fc.property(types, changes, edits, (type, list, { at, removed, added }) => {
    const whole = [...changed(new Collection(type), list).bytes];
    const edited = Buffer.from(whole.toSpliced(at % (whole.length + 1), removed, ...added));
    try {
      Collection.check(type, edited);
    } catch (error) {
      return void expect(error).toEqual(coded('DAMAGED'));
    }
    expect(new Collection(type).with(new Collection(type, edited).entries()).bytes).toEqual(edited);
  });
  fc.assert(property, fuzz(1000));
});

test('reading or changing bytes that nobody has checked works or reports damage, whatever count they claim', () => {
  const inputs = (type) =>
    fc.oneof(
      fc.tuple(changes, anyEdits).map(([list, some]) => edited(changed(new Collection(type), list).bytes, some)),
      anyBytes(20).map((junk) => Buffer.of(1, ...junk)),
      anyBytes(),
    );
  const typed = types.chain((type) => fc.tuple(fc.constant(type), inputs(type)));
  const property = fc.property(typed, ([type, input]) => {
    const attempt = (use) => unlessRefused(() => use(new Collection(type, input)), 'DAMAGED');
    const entries = attempt((collection) => collection.entries());
    const added = attempt((collection) => changed(collection, [['\xfenew', '']]).entries());
    const found = attempt((collection) => collection.get([bytes('\xfenew')]));
    expect([added, found]).toEqual(
      entries ? [[...entries, [bytes('\xfenew'), bytes('')]], [undefined]] : [undefined, undefined],
    );
  });
  fc.assert(property, fuzz());
});

test.each([
  ['02 000001 000001 61', /format 2/],
  ['01 000000', /empty/],
  ['01 000002 000001 61 000001 61', /twice/],
  ['01 000002 000001 61', /cut short/],
  ['01 000001 000001 61 00', /bytes follow/],
])('the set %s is refused', (hex, reason) => {
  expect(() => Collection.check('set', Buffer.from(hex.replaceAll(' ', ''), 'hex'))).toThrow(reason);
});

test('a collection may have exactly 1 MiB', () => {
  const withValueOf = (size) => new Collection('hash').with([[bytes('f'), Buffer.alloc(size)]]);
  expect(withValueOf(LIMITS.computedValueBytes - 11).bytes).toHaveLength(LIMITS.computedValueBytes);
  for (const size of [LIMITS.computedValueBytes - 10, 2 ** 24])
    expect(() => withValueOf(size)).toThrow(coded('TOO_LARGE'));
});
