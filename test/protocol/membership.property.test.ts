import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { encodeDatagram, parseDatagram } from '../../src/protocol/datagrams.js';
import { decodeLogFile, formatLog, parseLog } from '../../src/protocol/membership-log.js';
import { fuzz } from '../fuzz.js';

const port = fc.integer({ min: 1, max: 65535 });
const node = fc.oneof(
  fc.tuple(fc.ipV4(), port).map((parts) => parts.join(':')),
  port.map((number) => `[2001:db8:1111:2222:3333:4444:5555:6666]:${number}`),
);
const entry = fc.record(
  {
    node,
    counter: fc.nat(),
    storeId: fc.uint8Array({ minLength: 8, maxLength: 8 }).map((bytes) => Buffer.from(bytes).toString('hex')),
    tokens: fc.integer({ min: 1, max: 4096 }),
    revision: fc.integer({ min: 1 }),
    zone: fc.stringMatching(/^[a-z0-9][a-z0-9._/-]{0,62}$/, { size: 'max' }),
  },
  { noNullPrototype: true, requiredKeys: ['node', 'counter', 'storeId', 'tokens'] },
);
const entries = fc.array(entry, { maxLength: 32, size: 'max' });
const LINE = '10.0.0.1:9000 2 00112233aabbccdd 128 v1';

describe('the membership log', () => {
  const edits = {
    untouched: (text) => Buffer.from(text),
    crlf: (text) => Buffer.from(text.replaceAll('\n', '\r\n')),
    'no last line end': (text) => Buffer.from(text.trimEnd()),
    'byte-order mark': (text) => Buffer.from(`\ufeff${text}`),
    'blank lines and spaces': (text) => Buffer.from(`\n  ${text.replaceAll(' ', ' \t ').replaceAll('\n', ' \n\n')}`),
    'upper case': (text) => Buffer.from(text.toUpperCase()),
  };

  test.each(Object.keys(edits))('reads the same when saved with: %s', (name) => {
    fc.assert(
      fc.property(entries, (log) => void expect(parseLog(decodeLogFile(edits[name](formatLog(log))))).toEqual(log)),
      fuzz(30),
    );
  });

  test.each([
    ['10.0.0.1 2 00112233aabbccdd 128 v1', 'line 3: it does not begin with ip:port'],
    ['10.0.0.1:9000 -2 00112233aabbccdd 128 v1', 'line 3: its counter is not a whole number'],
    ['10.0.0.1:9000 2 0011', 'line 3: its store id is not 16 hex digits'],
    ['10.0.0.1:9000 2 00112233aabbccdd 0 v1', 'line 3: its tokens are not a number from 1 to 4096'],
    ['10.0.0.1:9000 2 00112233aabbccdd 12', 'line 3: it does not end in v1'],
    ['10.0.0.1:9000 2 00112233aabbccdd 128 v2 rack', 'line 3: its revision is not a whole number'],
    ['10.0.0.1:9000 2 00112233aabbccdd 128 v2 0 rack 1', 'line 3: it does not end in the name of a zone'],
    ['10.0.0.1:9000 2 00112233aabbccdd 128 v2 0 10.0.0.2:9000', 'line 3: it does not end in the name of a zone'],
    ['10.0.0.1:9000 2 x y v3 more', 'line 3: it has format v3, and this ringstore reads v1 and v2'],
  ])('names the line and the fault of %s', (line, message) => {
    expect(() => parseLog(`${LINE}\n\n${line}\n`)).toThrow(message);
  });

  test('has format 2 only for an entry that has or had a zone', () => {
    const [plain] = parseLog(LINE);
    const log = [{}, { revision: 0 }, { zone: 'a' }, { revision: 2 }].map((fields) => ({ ...plain, ...fields }));
    expect(formatLog(log).replaceAll(LINE.slice(0, -2), '')).toBe('v1\nv1\nv2 0 a\nv2 2\n');
  });

  test('with any byte changed, reads as some log or names a line', () => {
    fc.assert(
      fc.property(entries, fc.nat(), fc.nat(255), (log, at, byte) => {
        const bytes = Buffer.from(formatLog(log));
        bytes[at % bytes.length] = byte;
        let read;
        try {
          read = parseLog(decodeLogFile(bytes));
        } catch (error) {
          return void expect(error.message).toMatch(/^line \d+: /);
        }
        expect(parseLog(formatLog(read))).toEqual(read);
      }),
      fuzz(),
    );
  });
});

describe('membership datagrams', () => {
  const digest = fc.nat(2 ** 31).map((n) => n * 131_071);
  const common = { sender: node, view: digest, fence: digest };
  const own = fc.array(entry, { maxLength: 1 });
  const datagram = fc.oneof(
    fc.record({ ...common, entries: own, type: fc.constant('JOIN'), counter: fc.nat(), attempt: fc.nat() }),
    fc.record({ ...common, entries: own, type: fc.constant('LEAVE'), counter: fc.nat() }),
    fc.record({ ...common, entries, type: fc.constant('MEMBERSHIP'), next: node, more: fc.constant(false) }),
  );

  test('come back whole, in pieces that leave room for a trailer', () => {
    const cluster = 'c'.repeat(128);
    fc.assert(
      fc.property(datagram, (sent) => {
        const pieces = encodeDatagram(cluster, sent);
        const heard = pieces.map((bytes) => parseDatagram(cluster, bytes));
        expect(Math.max(...pieces.map(({ length }) => length))).toBeLessThanOrEqual(1300);
        expect({ ...heard.at(-1), entries: heard.flatMap((one) => one.entries) }).toEqual({ ...sent });
        expect(heard.slice(0, -1).every(({ more }) => more)).toBe(true);
        expect(parseDatagram('another', pieces[0])).toBeUndefined();
      }),
      fuzz(),
    );
  });

  test('that are damaged are dropped, or understood as something that can be sent again', () => {
    fc.assert(
      fc.property(datagram, fc.nat(), fc.uint8Array({ maxLength: 8 }), fc.nat(8), (sent, place, junk, cut) => {
        const [bytes] = encodeDatagram('c', sent);
        const at = place % bytes.length;
        const heard = parseDatagram('c', Buffer.concat([bytes.subarray(0, at), junk, bytes.subarray(at + cut)]));
        if (!heard) return;
        const again = encodeDatagram('c', heard).map((piece) => parseDatagram('c', piece));
        expect(again.flatMap((one) => one.entries)).toEqual(heard.entries);
      }),
      fuzz(),
    );
  });

  test('need only the words of their first line, and no newer version', () => {
    expect(parseDatagram('c', Buffer.from('JOIN c 10.0.0.1:1 4\r\n'))).toMatchObject({ type: 'JOIN', counter: 4 });
    expect(parseDatagram('c', Buffer.from('JOIN c 10.0.0.1:1 4 v=2\n'))).toBeUndefined();
    expect(parseDatagram('c', Buffer.from('JOIN c example.org:1 4\n'))).toBeUndefined();
  });
});
