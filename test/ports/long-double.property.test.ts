import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseLongDouble, sumAsText } from '../../src/api/resp/values/long-double.js';
import { fuzz } from '../fuzz.js';

const parse = (text) => parseLongDouble(Buffer.from(text));
const sum = (a, b) => sumAsText(parse(a), parse(b));

test.each([
  ['0.1', '0.2', '0.3'],
  ['10.50', '0.1', '10.6'],
  ['5.0e3', '2.0e2', '5200'],
  ['0x1.8p1', '-.5', '2.5'],
  ['-1e-20', '0', '0'],
  ['18446744073709551616', '1', '18446744073709551616'],
  ['18446744073709551616', '3', '18446744073709551620'],
  ['1e4932', '1e4932', undefined],
  ['inf', '1', undefined],
])('%s and %s make %s', (a, b, expected) => {
  expect(sum(a, b)).toBe(expected);
});

test.each(['', ' 1', '1 ', '.', '1e', '0x', 'nan', '1e5000', '1e-5000', '1e99999999999', '1'.repeat(5120)])(
  'this is no float: %.20s',
  (text) => expect(parse(text)).toBeUndefined(),
);

test('integers of 63 bits add exactly', () => {
  const integers = fc.bigInt(-(2n ** 63n), 2n ** 63n);
  fc.assert(
    fc.property(integers, integers, (a, b) => sum(String(a), String(b)) === String(a + b)),
    fuzz(),
  );
});

test('any text is refused, or read as the number that JavaScript takes it for', () => {
  const texts = fc.string({ unit: fc.constantFrom(...'0123456789.e-+ '), maxLength: 7 });
  const property = fc.property(texts, (text) => {
    const [number, expected] = [parse(text), Number(text)];
    if (text.trim() !== text || text === '' || Number.isNaN(expected)) return void expect(number).toBeUndefined();
    if (!Number.isFinite(expected) || expected === 0) return;
    expect(Math.abs(Number(sum(text, '0')) - expected)).toBeLessThanOrEqual(1e-17 + Math.abs(expected) * 1e-15);
  });
  fc.assert(property, fuzz(2000));
});
