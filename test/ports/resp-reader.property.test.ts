import fc from 'fast-check';
import { expect, test } from 'vitest';
import { RespReader } from '../../src/protocol/resp-reader.js';
import { StoreError } from '../../src/runtime/errors.js';
import { fuzz } from '../fuzz.js';

const MiB = 1024 * 1024;
const encode = (words) => `*${words.length}\r\n${words.map((word) => `$${word.length}\r\n${word}\r\n`).join('')}`;

/** Commands as arrays of words, refusals as their code, and `broken` last if the reader gave up. */
function read(...pieces) {
  const reader = new RespReader();
  const results = [];
  try {
    for (const piece of pieces) {
      reader.push(Buffer.from(piece, 'latin1'));
      for (let next; (next = reader.next());) {
        results.push(next instanceof StoreError ? next.code : next.map((word) => word.toString('latin1')));
      }
    }
  } catch (error) {
    if (!(error instanceof StoreError)) throw error;
    results.push('broken');
  }
  return results;
}

function cut(text, places) {
  const sorted = [0, ...places.map((place) => place % (text.length + 1)).sort((a, b) => a - b)];
  return sorted.map((from, at) => text.slice(from, sorted[at + 1]));
}

const bytes = fc.uint8Array({ maxLength: 40 }).map((array) => Buffer.from(array).toString('latin1'));
const commands = fc.array(fc.array(fc.oneof(bytes, fc.constantFrom('SET', '\r\n', '*1\r\n')), { minLength: 1 }));
const places = fc.array(fc.nat());

test.each([
  [
    encode(['SET', 'k', 'a\r\nb']) + encode(['GET', '']),
    [
      ['SET', 'k', 'a\r\nb'],
      ['GET', ''],
    ],
  ],
  ['PING\n\r\n  \r\n*0\r\n*-1\r\n get \t k \r\n', [['PING'], ['get', 'k']]],
  [String.raw`SET "a b\n\x41\"" 'it\'s \n' "" don't` + '\r\n', [['SET', 'a b\nA"', "it's \\n", '', "don't"]]],
  ['SET k "open\r\nSET k "a"b\r\nPING\r\n', ['MALFORMED', 'MALFORMED', ['PING']]],
  ['PING\r\n*1\r\n$2\r\nabc\r\nPING\r\n', [['PING'], 'broken']],
  ['*1\r\n:1\r\n', ['broken']],
  ['*1\r\n$-1\r\n', ['broken']],
  ['*x\r\n', ['broken']],
  ['*1\r\n$99999999999999999999\r\n', ['broken']],
  ['POST / HTTP/1.1\r\nSET k v\r\n', ['broken']],
  ['GET /k HTTP/1.1\r\nSET k v\r\n', ['broken']],
  ['Host: example\r\nSET k v\r\n', ['broken']],
  ['\x16\x03\x01\r\nSET k v\r\n', ['broken']],
])('reads %j the same wherever it is split', (input, expected) => {
  for (let at = 0; at <= input.length; at++) expect(read(input.slice(0, at), input.slice(at))).toEqual(expected);
  expect(read(...input)).toEqual(expected);
});

test('any commands come back as they were sent', () => {
  const property = fc.property(commands, places, (sent, at) => {
    expect(read(...cut(sent.map(encode).join(''), at))).toEqual(sent);
  });
  fc.assert(property, fuzz());
});

test('any words can be typed inline, in quotes', () => {
  const quoted = (word) =>
    `"${word.replace(/[^ -~]|["\\]/g, (char) => `\\x${Buffer.from(char, 'latin1').toString('hex')}`)}"`;
  const property = fc.property(fc.array(bytes), (words) => {
    expect(read(`ECHO ${words.map(quoted).join(' ')}\r\n`)).toEqual([['ECHO', ...words]]);
  });
  fc.assert(property, fuzz());
});

test('any input is read or refused, and the same way however it is split', () => {
  const token = fc.constantFrom(
    '*',
    '$',
    '1',
    '2',
    '-1',
    '\r\n',
    '\n',
    '\r',
    '"',
    "'",
    '\\',
    ' ',
    '*2\r\n',
    '$1\r\n',
    '$99999999\r\n',
  );
  const property = fc.property(
    fc.array(fc.oneof(token, token, token, bytes), { maxLength: 30 }),
    places,
    (tokens, at) => {
      expect(read(...cut(tokens.join(''), at))).toEqual(read(tokens.join('')));
    },
  );
  fc.assert(property, fuzz(1000));
});

test('a declared length allocates nothing', () => {
  const before = process.memoryUsage().arrayBuffers;
  const readers = Array.from({ length: 100 }, () => new RespReader());
  for (const reader of readers) {
    reader.push(Buffer.from(`*60000\r\n$${15 * MiB}\r\nx`));
    expect(reader.next()).toBeUndefined();
  }
  expect(process.memoryUsage().arrayBuffers - before).toBeLessThan(MiB);
  expect(readers[0].needs.least).toBe(15 * MiB);
});

test('a command over a bound is refused before its bytes come, and those are passed over', () => {
  const head = `*5\r\n$3\r\nSET\r\n$1\r\nk\r\n$${17 * MiB}\r\n`;
  expect(read(head)).toEqual(['TOO_LARGE']);
  const body = Array(17).fill('DEL k\r\n\n'.repeat(MiB / 8));
  expect(read(head, ...body, '\r\n$2\r\nEX\r\n$1\r\n1\r\nPING\r\n')).toEqual(['TOO_LARGE', ['PING']]);
  expect(read(encode(Array(65_537).fill('k')), 'PING\r\n')).toEqual(['TOO_LARGE', ['PING']]);
  expect(read(encode(Array(65_536).fill('k')))[0]).toHaveLength(65_536);
  expect(read('x'.repeat(9000))).toEqual(['broken']);
});
