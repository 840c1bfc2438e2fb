import { setImmediate } from 'node:timers/promises';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ChunkDecoder } from '../../src/api/s3/aws-chunked.js';
import { callOf } from '../../src/api/s3/calls.js';
import { ALGORITHMS } from '../../src/api/s3/checksums.js';
import { parseRules } from '../../src/api/s3/cors.js';
import { S3Error } from '../../src/api/s3/errors.js';
import { pageOf } from '../../src/api/s3/listing.js';
import { S3Request } from '../../src/api/s3/request.js';
import { Signature } from '../../src/api/s3/signature.js';
import { element, RequestElement } from '../../src/api/s3/xml.js';
import { fuzz } from '../fuzz.js';

// The worked examples of AWS's reference for Signature Version 4 use this key and time.
const SECRET = 'wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY';
const NOW = Date.parse('2013-05-24T00:00:00Z');
const CREDENTIAL = 'AKIAIOSFODNN7EXAMPLE/20130524/us-east-1/s3/aws4_request';
const PRESIGNED =
  `/test.txt?X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential=${encodeURIComponent(CREDENTIAL)}` +
  '&X-Amz-Date=20130524T000000Z&X-Amz-Expires=86400&X-Amz-SignedHeaders=host' +
  '&X-Amz-Signature=aeeed9bbccd4d02ee5c0109b86d86835f995330da4c265957d157751f604d404';
const SEED = '106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e';
const AUTHORIZATION = `AWS4-HMAC-SHA256 Credential=${CREDENTIAL},SignedHeaders=host,Signature=${SEED}`;
const SIGNED_CHUNKS = [
  '10000;chunk-signature=b474d8862b1487a5145d686f57f013e54db672cee1c953b3010fb58501ef5aa2',
  'a'.repeat(65536),
  '400;chunk-signature=1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7',
  'a'.repeat(1024),
  '0;chunk-signature=2ca2aba2005185cf7159c6277faf83795951dd77a3a99e6e65d5c9f85863f992',
  'x-amz-checksum-crc32c:sOO8/Q==',
  'x-amz-trailer-signature:d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435',
  '\r\n',
].join('\r\n');

function requestOf(url, more = {}) {
  const headers = { host: 'examplebucket.s3.amazonaws.com', ...more };
  const headersDistinct = Object.fromEntries(Object.entries(headers).map(([name, value]) => [name, [value]]));
  return new S3Request({ method: 'GET', url, headers, headersDistinct });
}
const signatureIn = (authorization) =>
  Signature.of(requestOf('/', { authorization, 'x-amz-date': '20130524T000000Z', 'x-amz-content-sha256': '' }), NOW);

/** The result, or undefined after an S3Error. Any other error fails the test. */
function orRefusal(work) {
  try {
    return work();
  } catch (error) {
    if (!(error instanceof S3Error) || error.status === 500) throw error;
  }
}

const edits = fc.array(fc.tuple(fc.nat(), fc.nat(3), fc.string({ unit: 'binary-ascii', maxLength: 3 })), {
  minLength: 1,
  maxLength: 3,
});
const edited = (text, changes) =>
  changes.reduce((was, [place, cut, added]) => {
    const at = place % (was.length + 1);
    return was.slice(0, at) + added + was.slice(at + cut);
  }, text);
const piecesOf = (bytes, cuts) =>
  [0, ...cuts.map((cut) => cut % (bytes.length + 1)).sort((a, b) => a - b)].map((at, i, all) =>
    bytes.subarray(at, all[i + 1]),
  );

function decode(text, cuts = [], verifier?) {
  const decoder = new ChunkDecoder(verifier);
  const content = Buffer.concat(piecesOf(Buffer.from(text, 'latin1'), cuts).flatMap((piece) => decoder.push(piece)));
  return { content: content.toString('latin1'), trailers: Object.fromEntries(decoder.finish()) };
}

test('a presigned URL that was changed is refused, unless it still means the same', () => {
  const original = requestOf(PRESIGNED);
  expect([SECRET, 'other'].map((secret) => Signature.of(original, NOW).isMadeWith(secret))).toEqual([true, false]);
  fc.assert(
    fc.property(edits, (changes) => {
      const request = orRefusal(() => requestOf(`/${edited(PRESIGNED.slice(1), changes)}`));
      if (request) orRefusal(() => callOf(request));
      if (!request || !orRefusal(() => Signature.of(request, NOW)?.isMadeWith(SECRET))) return;
      expect([request.path, request.query]).toEqual([original.path, original.query]);
    }),
    fuzz(2000),
  );
});

test('no Authorization header is taken without the secret, or fails in any other way than a refusal', () => {
  fc.assert(
    fc.property(edits, (changes) => !orRefusal(() => signatureIn(edited(AUTHORIZATION, changes)).isMadeWith(SECRET))),
    fuzz(2000),
  );
});

test('chunks give their content however they are split, and no shorter body passes for whole', () => {
  const chunks = fc.array(fc.string({ unit: fc.constantFrom(...'0\r\n;a\xff'), minLength: 1, maxLength: 40 }));
  fc.assert(
    fc.property(chunks, fc.array(fc.nat()), fc.nat(), (texts, cuts, end) => {
      const framed = texts.map((text) => `${text.length.toString(16)}\r\n${text}\r\n`).join('');
      const expected = { content: texts.join(''), trailers: { name: 'value' } };
      expect(decode(`${framed}0\r\nName: value\r\n\r\n`, cuts)).toEqual(expected);
      expect(() => decode(framed.slice(0, end % (framed.length + 1)), cuts)).toThrow(S3Error);
    }),
    fuzz(),
  );
});

test('signed chunks that were changed are refused, unless their content is the same', () => {
  const verified = (text, cuts) => decode(text, cuts, signatureIn(AUTHORIZATION).chunkVerifier(SECRET));
  const expected = { content: 'a'.repeat(66560), trailers: { 'x-amz-checksum-crc32c': 'sOO8/Q==' } };
  expect(verified(SIGNED_CHUNKS, [])).toEqual(expected);
  // Most edits go into the last 1,400 bytes, where the framing is.
  const starts = fc.constantFrom(0, 65_560, 66_700);
  fc.assert(
    fc.property(starts, edits, fc.array(fc.nat()), (start, changes, cuts) => {
      const text = SIGNED_CHUNKS.slice(0, start) + edited(SIGNED_CHUNKS.slice(start), changes);
      expect(orRefusal(() => verified(text, cuts)) ?? expected).toEqual(expected);
    }),
    fuzz(),
  );
});

test('checksums that share one instance do not disturb each other', () => {
  const bodies = fc.array(fc.uint8Array({ maxLength: 50 }).map(Buffer.from), { minLength: 2 });
  fc.assert(
    fc.property(fc.constantFrom(...ALGORITHMS), bodies, ({ start }, pieces) => {
      const [piecewise, rival, atOnce] = [start(), start(), start()];
      for (const piece of pieces) for (const hasher of [piecewise, rival, rival]) hasher.update(piece);
      atOnce.update(Buffer.concat(pieces));
      expect(piecewise.digest()).toEqual(atOnce.digest());
    }),
    fuzz(),
  );
});

test('text comes back from XML as it went in', () => {
  const unit = fc.oneof(fc.constantFrom(...' \t\r\n<>&"\'0', ']]>', '&amp;'), fc.string({ unit: 'grapheme' }));
  fc.assert(
    fc.property(fc.string({ unit }), (Key) => {
      expect(RequestElement.parse(Buffer.from(element('Object', { Key })), 'Object').required('Key')).toBe(Key);
    }),
    fuzz(),
  );
});

test('damaged and hostile XML is refused', () => {
  const rule = { AllowedOrigin: 'a*', AllowedMethod: 'GET', MaxAgeSeconds: 5 };
  const document = element('CORSConfiguration', { CORSRule: [rule, rule] });
  fc.assert(
    fc.property(edits, (changes) => void orRefusal(() => parseRules(Buffer.from(edited(document, changes))))),
    fuzz(2000),
  );
  for (const text of ['<a>'.repeat(100_000), '<!DOCTYPE a [<!ENTITY e "text">]><a>&e;</a>', '<a>\xff</a>', '']) {
    expect(() => RequestElement.parse(Buffer.from(text, 'latin1'), 'a')).toThrow(S3Error);
  }
});

/** A store whose pages may be short, and may end between two keys. */
function listable(names, longestPage = Infinity) {
  const all = names.map((name) => Buffer.from(`root/${name}`, 'latin1')).sort(Buffer.compare);
  const store = {
    keysRead: 0,
    async list({ prefix, after, limit }) {
      await setImmediate();
      const rest = all.filter((key) => key.compare(after) > 0 && prefix.equals(key.subarray(0, prefix.length)));
      const keys = rest.slice(0, Math.min(limit, longestPage));
      store.keysRead += keys.length;
      const next =
        rest.length > keys.length ? Buffer.concat([keys.at(-1), Buffer.alloc(longestPage % 2 || 0)]) : undefined;
      return { keys, entries: keys.map((key) => ({ key })), next };
    },
  };
  return store;
}

test('a page has the next keys and common prefixes, each once', async () => {
  const text = (minLength, maxLength) => fc.string({ unit: fc.constantFrom(...'a/b\xff'), minLength, maxLength });
  const query = fc.record({ prefix: text(0, 2), delimiter: text(0, 2), after: text(0, 3) });
  const sizes = fc.integer({ min: 1, max: 6 });
  await fc.assert(
    fc.asyncProperty(
      fc.uniqueArray(text(0, 5), { size: 'medium' }),
      query,
      sizes,
      sizes,
      async (names, q, most, page) => {
        const rolledUp = (name) => {
          const at = q.delimiter ? name.indexOf(q.delimiter, q.prefix.length) : -1;
          return at < 0 ? name : name.slice(0, at + q.delimiter.length);
        };
        const all = new Set(names.filter((name) => name.startsWith(q.prefix)).map(rolledUp));
        const expected = [...all].filter((name) => name > q.after).sort();
        const bytes = Object.fromEntries(
          Object.entries(q).map(([name, value]) => [name, Buffer.from(value, 'latin1')]),
        );
        const { rows, isTruncated } = await pageOf(listable(names, page), {
          root: Buffer.from('root/'),
          ...bytes,
          most,
        });
        expect(rows.map(({ name }) => name.toString('latin1'))).toEqual(expected.slice(0, most));
        expect(isTruncated).toBe(expected.length > most);
      },
    ),
    fuzz(500),
  );
});

test('a page does not read the keys beneath its common prefixes', async () => {
  const store = listable(Array.from({ length: 30_000 }, (_, i) => `${i % 3}/${i}`));
  const { rows } = await pageOf(store, { root: Buffer.from('root/'), delimiter: Buffer.from('/'), most: 1000 });
  expect(rows.map(({ name }) => String(name))).toEqual(['0/', '1/', '2/']);
  expect(store.keysRead).toBeLessThan(200);
});

test('tiny chunks come out as one piece, which does not keep their framing in memory', () => {
  const framed = Buffer.from('1\r\nx\r\n'.repeat(20_000));
  const pieces = new ChunkDecoder().push(framed);
  expect(pieces.length).toBe(1);
  expect([String(pieces[0]), pieces[0].buffer === framed.buffer]).toEqual(['x'.repeat(20_000), false]);
});
