import fc from 'fast-check';
import { expect, test } from 'vitest';
import { LineReader, TOO_LONG } from '../../src/protocol/line-reader.js';
import { encodeRefusal, parseReplyLine, REPLY_LINE_BYTES } from '../../src/protocol/reply.js';
import { decodeWord, encodeRequest, encodeWord, inlineLength, wordsOf } from '../../src/protocol/request.js';
import { ERROR_CODES } from '../../src/runtime/errors.js';
import { fuzz } from '../fuzz.js';

const bytes = (constraints) => fc.uint8Array(constraints).map((array) => Buffer.from(array));
const requests = fc.array(fc.record({ key: bytes({ minLength: 1 }), body: bytes({ maxLength: 1500, size: 'max' }) }), {
  maxLength: 4,
});
const encode = (list) =>
  Buffer.concat(
    list.flatMap(({ key, body }) => [Buffer.from(encodeRequest('PUT', [key, body.length], { inline: true })), body]),
  );

function decode(pieces) {
  const input = new LineReader();
  const found = [];
  let words;
  for (const piece of pieces) {
    input.push(piece);
    for (;;) {
      const line = words ? '' : input.line(8192);
      if (line === undefined) break;
      words ??= wordsOf(line);
      const body = input.exactly(inlineLength(words));
      if (!body) break;
      found.push({ key: decodeWord(words[1]), body });
      words = undefined;
    }
  }
  expect(input.length).toBe(0);
  return found;
}

test('requests read the same when split at every byte', () => {
  const list = [
    { key: Buffer.from('inline=1'), body: Buffer.from('GET x\r\n') },
    { key: Buffer.from('é %\r\n'), body: Buffer.alloc(0) },
    { key: Buffer.from('7'), body: Buffer.alloc(1100, '\n') },
  ];
  const wire = encode(list);
  for (let at = 0; at <= wire.length; at++) {
    expect(Buffer.compare(encode(decode([wire.subarray(0, at), wire.subarray(at)])), wire)).toBe(0);
  }
  expect(decode([...wire].map((byte) => Buffer.of(byte)))).toEqual(list);
});

test('any requests survive any splitting', () => {
  const property = fc.property(requests, fc.array(fc.nat(7000)), (list, cuts) => {
    const wire = encode(list);
    const edges = [0, ...cuts.sort((a, b) => a - b), Infinity];
    const hex = (found) => found.map(({ key, body }) => [key.toString('hex'), body.toString('hex')]);
    expect(hex(decode(edges.slice(1).map((end, i) => wire.subarray(edges[i], end))))).toEqual(hex(list));
  });
  fc.assert(property, fuzz());
});

test('a line is too long exactly beyond the limit, however it arrives', () => {
  const property = fc.property(
    fc.integer({ min: 1995, max: 2005 }),
    fc.constantFrom('\n', '\r\n'),
    fc.nat(2010),
    (length, end, cut) => {
      const wire = Buffer.from('x'.repeat(length) + end);
      const input = new LineReader();
      input.push(wire.subarray(0, cut));
      const early = input.line(2000);
      input.push(wire.subarray(cut));
      expect(early ?? input.line(2000)).toBe(length > 2000 ? TOO_LONG : 'x'.repeat(length));
    },
  );
  fc.assert(property, fuzz());
});

test("words agree with JavaScript's percent-encoding", () => {
  const property = fc.property(fc.string({ unit: 'grapheme' }), (text) => {
    expect(decodeURIComponent(encodeWord(text))).toBe(text);
    expect(decodeWord(encodeURIComponent(text)).toString()).toBe(text);
  });
  fc.assert(property, fuzz());
});

test.each(['%', 'a%4', '%zz', '%4g'])('%s is refused', (word) => {
  expect(() => decodeWord(word)).toThrow(expect.objectContaining({ code: 'MALFORMED' }));
});

test('a refusal is one line that keeps its code, whatever its reason', () => {
  const reasons = fc.oneof(fc.string({ unit: 'binary' }), fc.constant('€'.repeat(9000)), fc.constant('a\r\n200\r\n'));
  const property = fc.property(fc.constantFrom(...Object.keys(ERROR_CODES)), reasons, (code, message) => {
    const input = new LineReader();
    input.push(Buffer.from(encodeRefusal({ code, message })));
    const reply = parseReplyLine(input.line(REPLY_LINE_BYTES));
    expect([reply.kind, reply.code, input.length]).toEqual(['refusal', code, 0]);
    if (message.length < 4000 && !/\p{Cc}/u.test(message)) expect(reply.reason).toBe(message);
  });
  fc.assert(property, fuzz());
});

test.each([
  ['200 12 more words', { kind: 'done', length: 12 }],
  ['300 [::1]:9001 more', { kind: 'redirect', node: '[::1]:9001' }],
  ['403 show a certificate', { kind: 'refusal', code: 'NOT_ALLOWED', reason: 'show a certificate' }],
  ['503 NEW_CODE why', { kind: 'refusal', code: 'UNAVAILABLE' }],
])('the reply %s is understood', (line, reply) => expect(parseReplyLine(line)).toMatchObject(reply));

test.each(['', '+PONG', 'HTTP/1.1 400 Bad Request', '200 -1', '200 99999999999999999999', '300 example.org:80'])(
  '%j is no reply',
  (line) => expect(parseReplyLine(line)).toBeUndefined(),
);
