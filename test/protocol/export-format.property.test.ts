import { crc32 } from 'node:zlib';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ExportEncoder, ExportParser } from '../../src/protocol/export-format.js';
import { VALUE_TYPES } from '../../src/protocol/record.js';
import { StoreError } from '../../src/runtime/errors.js';
import { fuzz } from '../fuzz.js';
import { anyBytes, edited, edits } from '../mutations.js';

const FIRST_LINE = Buffer.from('ringstore export 2\n');
const bytes = (minLength, maxLength) => fc.uint8Array({ minLength, maxLength }).map((all) => Buffer.from(all));
const entries = fc.array(
  fc.record({
    key: bytes(1, 12),
    type: fc.constantFrom(...VALUE_TYPES),
    expiresAt: fc.option(fc.integer({ min: 1, max: Number.MAX_SAFE_INTEGER }), { nil: undefined }),
    pieces: fc.array(bytes(0, 20), { maxLength: 3 }),
    metadata: fc.option(fc.dictionary(fc.string(), fc.string(), { minKeys: 1, noNullPrototype: true }), {
      nil: undefined,
    }),
    withdrawn: fc.boolean(),
  }),
  { maxLength: 6 },
);

/** The frames one by one, after the first line. */
function framesOf(list) {
  const encoder = new ExportEncoder();
  const parts = [encoder.take()];
  const add = (write) => (write(), encoder.length > 0 && parts.push(encoder.take()));
  for (const { pieces, withdrawn, ...head } of list) {
    add(() => encoder.key({ ...head, size: Buffer.concat(pieces).length + Number(withdrawn) }, pieces[0]));
    for (const piece of pieces.slice(1)) add(() => encoder.more(piece));
    if (withdrawn) add(() => encoder.withdraw());
  }
  add(() => encoder.end());
  return parts;
}

const complete = (list) =>
  list
    .filter(({ withdrawn }) => !withdrawn)
    .map(({ key, type, expiresAt, metadata, pieces }) => ({
      key,
      type,
      expiresAt,
      metadata,
      value: Buffer.concat(pieces),
    }));

/** The values that were given whole, and the error if there was one. */
function parse(input, step = input.length || 1) {
  const parser = new ExportParser();
  const values = [];
  let head, value;
  try {
    for (let at = 0; at < input.length; at += step) {
      parser.push(input.subarray(at, at + step));
      for (let frame; (frame = parser.next());) {
        if (frame.kind === 'withdrawn') continue;
        if (frame.kind === 'key') [head, value] = [frame, frame.bytes];
        else value = Buffer.concat([value, frame.bytes]);
        if (value.length === head.size)
          values.push({ key: head.key, type: head.type, expiresAt: head.expiresAt, metadata: head.metadata, value });
      }
    }
    parser.finish();
    return { values };
  } catch (error) {
    expect(error).toBeInstanceOf(StoreError);
    return { values, error };
  }
}

function expectRefused(input, list) {
  const { values, error } = parse(input);
  expect(error).toBeDefined();
  expect(values).toEqual(complete(list).slice(0, values.length));
  return error;
}

/** Writes frames as the documentation describes them, whatever they hold. */
function byHand(...frames) {
  let [file, covered] = [FIRST_LINE, FIRST_LINE];
  for (const [kind, payload] of frames) {
    const frame = Buffer.concat([Buffer.from(kind), number(payload.length, 4), payload]);
    covered = Buffer.concat([covered, frame]);
    file = Buffer.concat([file, frame, number(crc32(covered), 4)]);
  }
  return file;
}
const number = (value, size) => Buffer.from(value.toString(16).padStart(2 * size, '0'), 'hex');
const keyFrame = ({ type = 0, expiry = 0, size = 0, key = 'k', keyBytes = key.length, metadata = '', value = '' }) => [
  'K',
  Buffer.concat([
    number(type, 1),
    number(expiry, 8),
    number(size, 8),
    number(keyBytes, 2),
    Buffer.from(key),
    number(metadata.length, 2),
    Buffer.from(metadata + value),
  ]),
];
const END = ['E', Buffer.alloc(0)];

test('what was encoded is parsed, however the input is split', () => {
  const property = fc.property(entries, fc.integer({ min: 1, max: 50 }), (list, step) => {
    expect(parse(Buffer.concat(framesOf(list)), step)).toEqual({ values: complete(list) });
  });
  fc.assert(property, fuzz());
});

test('an export that is cut anywhere, or has any byte changed, is refused and gives no wrong value', () => {
  const property = fc.property(entries, fc.nat(), fc.integer({ min: 1, max: 255 }), (list, place, flip) => {
    const input = Buffer.concat(framesOf(list));
    const at = place % input.length;
    expect(expectRefused(input.subarray(0, at), list).code).toBe('DAMAGED');
    input[at] ^= flip;
    expectRefused(input, list);
  });
  fc.assert(property, fuzz(1000));
});

test('a frame that is lost, repeated or moved is noticed', () => {
  const property = fc.property(entries, fc.nat(), (list, place) => {
    const parts = framesOf(list);
    const at = place % parts.length;
    expectRefused(Buffer.concat(parts.toSpliced(at, 1)), list);
    expectRefused(Buffer.concat(parts.toSpliced(at, 0, parts[at])), list);
    if (at > 0) expectRefused(Buffer.concat(parts.toSpliced(at - 1, 2, parts[at], parts[at - 1])), list);
  });
  fc.assert(property, fuzz());
});

test('any frames with right checksums are parsed or refused, and never crash the parser', () => {
  const small = fc.nat({ max: 4 });
  const frame = fc.oneof(
    fc.tuple(fc.constantFrom(...'KMWEX'), bytes(0, 24)),
    fc.record({ type: small, size: small, keyBytes: small, value: fc.string({ maxLength: 4 }) }).map(keyFrame),
  );
  const property = fc.property(fc.array(frame, { maxLength: 4 }), (frames) => {
    const { values, error } = parse(byHand(...frames, END));
    if (error) expect(error.code).toBe('DAMAGED');
    for (const { key, type } of values) expect([key.length > 0, VALUE_TYPES.includes(type)]).toEqual([true, true]);
  });
  fc.assert(property, fuzz(1000));
});

test('arbitrary bytes give no value, with or without the first line', () => {
  const property = fc.property(fc.nat(FIRST_LINE.length), anyBytes(), (kept, junk) => {
    expectRefused(Buffer.concat([FIRST_LINE.subarray(0, kept), junk]), []);
  });
  fc.assert(property, fuzz());
});

test('an edited frame with a right checksum has one outcome however it is split, and spoils no value before it', () => {
  const property = fc.property(
    entries,
    fc.nat(),
    edits,
    fc.integer({ min: 1, max: 50 }),
    (list, place, changes, step) => {
      const parts = framesOf(list);
      const frames = parts.slice(1).map((frame) => [frame.subarray(0, 1), frame.subarray(5, -4)]);
      const at = place % frames.length;
      frames[at][1] = edited(frames[at][1], changes);
      const outcome = parse(byHand(...frames));
      expect(parse(byHand(...frames), step)).toEqual(outcome);
      if (outcome.error) expect(outcome.error.code).toBe('DAMAGED');
      const before = parse(Buffer.concat(parts.slice(0, at + 1))).values;
      expect(outcome.values.slice(0, before.length)).toEqual(before);
    },
  );
  fc.assert(property, fuzz(100));
});

test('the bytes are as documented', () => {
  const list = [
    {
      key: Buffer.from('ab'),
      type: 'set',
      expiresAt: 258,
      metadata: { a: 'b' },
      pieces: [Buffer.from('x'), Buffer.from('yz')],
      withdrawn: false,
    },
  ];
  const expected = byHand(
    keyFrame({ type: 2, expiry: 258, size: 3, key: 'ab', metadata: '{"a":"b"}', value: 'x' }),
    ['M', Buffer.from('yz')],
    END,
  );
  expect(Buffer.concat(framesOf(list))).toEqual(expected);
});

test('a value that is too long for one frame takes several', () => {
  const list = [{ key: Buffer.from('k'), type: 'string', pieces: [Buffer.alloc(2_500_000, 'abc')], withdrawn: false }];
  const { values, error } = parse(Buffer.concat(framesOf(list)));
  expect([error, values[0].value.equals(list[0].pieces[0])]).toEqual([undefined, true]);
});

test.for([
  ['an unknown type', byHand(keyFrame({ type: 3 }), END), 'DAMAGED', /byte 19 has an unknown type/],
  ['a key that is too long', byHand(keyFrame({ key: 'k'.repeat(1025) }), END), 'DAMAGED', /no valid key/],
  ['a value beyond its size', byHand(keyFrame({ size: 1, value: 'ab' }), END), 'DAMAGED', /no valid size/],
  ['a size beyond the limit', byHand(keyFrame({ size: 64e9 + 1 }), END), 'DAMAGED', /no valid size/],
  ['an expiry beyond 2^53', byHand(keyFrame({ expiry: 2n ** 60n }), END), 'DAMAGED', /no valid expiry/],
  ['metadata that is no text', byHand(keyFrame({ metadata: '{"a":1}' }), END), 'DAMAGED', /no valid metadata/],
  ['an end within a value', byHand(keyFrame({ size: 1 }), END), 'DAMAGED', /cannot come here/],
  ['a second export', Buffer.concat([byHand(END), byHand(END)]), 'DAMAGED', /ends at byte 28, but more/],
  ['a later format', Buffer.from('ringstore export 12\n'), 'NOT_ALLOWED', /format 12.*Upgrade/],
  ['other bytes', Buffer.from('hello'), 'MALFORMED', /not an export/],
  ['gzip', Buffer.from('1f8b0800', 'hex'), 'MALFORMED', /unpack it/],
  ['line ends of Windows', Buffer.from('ringstore export 1\r\n'), 'MALFORMED', /as text/],
  ['UTF-16', Buffer.from('\ufeffringstore export 1\n', 'utf16le'), 'MALFORMED', /as text/],
])('%s is refused by name', ([, input, code, message]) => {
  expect(parse(input).error).toMatchObject({ code, message: expect.stringMatching(message) });
});
