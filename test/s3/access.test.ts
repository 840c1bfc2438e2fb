// Signatures and roles, with the JavaScript SDK over TLS, at a real node.
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import https from 'node:https';
import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { GetObjectCommand, PutObjectCommand } from '@aws-sdk/client-s3';
import { getSignedUrl } from '@aws-sdk/s3-request-presigner';
import { expect, test } from 'vitest';
import { CALLS } from '../../src/api/s3/calls.js';
import { forEach, sha256 } from '../support/data.js';
import { sharedSandbox } from '../support/sandbox.js';
import { addS3User, authorityOf, bytesOf, endpointOf, MiB, ODD_KEYS, outcome, sdk } from './sdk.js';

const box = await sharedSandbox();
const certs = box.file('certs');
await box.store('certs', certs, '127.0.0.1');
const [node] = await box.cluster(1, { s3: true, certs });
const credentials = await addS3User(box, node, 'root', 'admin');
const root = sdk(box, node, { credentials });
const Bucket = 'shared';
await root.createBucket({ Bucket });

function browse(url, { body, ...options } = {}) {
  return new Promise((resolve, reject) => {
    const request = https.request(url, { ...options, ca: fs.readFileSync(authorityOf(node)) }, async (response) => {
      const content = await text(response);
      resolve(`${response.statusCode} ${/<Code>(\w+)/.exec(content)?.[1] ?? content}`.trim());
    });
    request.on('error', reject).end(body);
  });
}

/** The least role for each call, and whether it needs the whole bucket, a part of it, or the key. */
const TABLE = {
  read: {
    nothing: 'ListBuckets',
    part: `HeadBucket GetBucketLocation GetBucketVersioning GetBucketAcl GetBucketPolicy GetBucketCors
           ListObjects ListObjectsV2 ListObjectVersions ListMultipartUploads`,
    key: 'GetObject HeadObject GetObjectAttributes GetObjectTagging GetObjectAcl ListParts',
  },
  write: {
    part: 'CreateBucket DeleteObjects',
    key: `PutObject CopyObject PutObjectTagging DeleteObjectTagging DeleteObject
          CreateMultipartUpload UploadPart UploadPartCopy CompleteMultipartUpload AbortMultipartUpload`,
    bucket: 'PutBucketCors DeleteBucketCors DeleteBucket',
  },
};
const ROWS = Object.entries(TABLE).flatMap(([needs, scopes]) =>
  Object.entries(scopes).flatMap(([scope, names]) => names.split(/\s+/).map((name) => ({ name, needs, scope }))),
);

test('the table of roles has every call', () => {
  expect(ROWS.map(({ name }) => name).sort()).toEqual(CALLS.map(({ name }) => name).sort());
});

test.each([
  ['read', []],
  ['read', ['s3/shared/own/']],
  ['write', []],
  ['write', ['s3/shared/own/']],
])('the role %s with the prefixes %j may make the calls of the table, and no other', async (role, prefixes) => {
  const isConfined = prefixes.length > 0;
  const user = sdk(box, node, { credentials: await addS3User(box, node, `${role}${prefixes.length}`, role, prefixes) });
  await outcome(root.createBucket({ Bucket: 'classified' }));
  const wrong = [];
  for (const [Bucket, Key] of [
    ['shared', 'own/k'],
    ['shared', 'classified'],
    ['classified', 'own/k'],
  ]) {
    await root.putObject({ Bucket, Key: 'classified-too', Body: '' });
    await root.putObject({ Bucket: 'shared', Key: 'own/source', Body: 'x' });
    const { ETag } = await root.putObject({ Bucket, Key, Body: 'x' });
    const input = {
      ...{ Bucket, Key, Body: 'x', CopySource: 'shared/own/source', ObjectAttributes: ['ETag'], Tagging: undefined },
      UploadId: (await root.createMultipartUpload({ Bucket, Key })).UploadId,
      MultipartUpload: { Parts: [{ PartNumber: 1, ETag }] },
      CORSConfiguration: { CORSRules: [{ AllowedOrigins: ['*'], AllowedMethods: ['GET'] }] },
      Delete: { Objects: [{ Key: 'own/absent' }] },
    };
    for (const { name, needs, scope } of ROWS) {
      const own = { PutObjectTagging: { Tagging: { TagSet: [] } }, UploadPart: { PartNumber: 1 } }[
        name.replace(/Copy$/, '')
      ];
      const answer = await user[name[0].toLowerCase() + name.slice(1)]({ ...input, ...own }).catch((error) => error);
      answer.Body?.resume();
      const isWithin = { nothing: true, part: Bucket === 'shared', key: Bucket === 'shared' && Key === 'own/k' }[scope];
      const isAllowed = (role === 'write' || needs === 'read') && (!isConfined || isWithin);
      const status = answer.$metadata.httpStatusCode;
      const leaks = isConfined && isAllowed && /^List/.test(name) && JSON.stringify(answer).includes('classified');
      if (leaks || !(isAllowed ? [200, 204, 404, 409] : [403]).includes(status)) {
        wrong.push(`${name} ${Bucket}/${Key}: ${status} ${answer.message}`);
      }
    }
  }
  expect(wrong).toEqual([]);
  if (role === 'read' || !isConfined) return;
  const theft = { Bucket, Key: 'own/loot', CopySource: 'shared/classified-too' };
  const { UploadId } = await user.createMultipartUpload(theft);
  expect(await outcome(user.copyObject(theft))).toBe('403 AccessDenied');
  expect(await outcome(user.uploadPartCopy({ ...theft, UploadId, PartNumber: 1 }))).toBe('403 AccessDenied');
  const { Errors } = await user.deleteObjects({ Bucket, Delete: { Objects: [{ Key: 'classified-too' }] } });
  expect(Errors).toMatchObject([{ Code: 'AccessDenied' }]);
  expect(await outcome(root.headObject({ Bucket, Key: 'classified-too' }))).toBe('ok');
});

test('signatures hold for odd keys, and for a large stream as the first request of a connection', async () => {
  await forEach(ODD_KEYS, async (Key) => {
    await root.putObject({ Bucket, Key, Body: Key, Metadata: { spaced: 'a   b' } });
    expect((await root.listObjectsV2({ Bucket, Prefix: Key })).Contents[0].Key).toBe(Key);
    expect(await browse(await getSignedUrl(root, new GetObjectCommand({ Bucket, Key })))).toBe(`200 ${Key}`.trim());
  });
  const body = randomBytes(1.5 * MiB);
  const stream = { Body: Readable.from([body]), ContentLength: body.length };
  await sdk(box, node, { credentials, expectContinueHeader: false }).putObject({ Bucket, Key: 'large', ...stream });
  expect(sha256(await bytesOf(root.getObject({ Bucket, Key: 'large' })))).toBe(sha256(body));
});

test('a wrong key, a wrong clock, no signature and a removed user are refused', async () => {
  const gone = await addS3User(box, node, 'gone', 'read');
  const client = sdk(box, node, { credentials: gone });
  expect(await outcome(client.listBuckets({}))).toBe('ok');
  await box.must(node, 'user', 'remove', 'gone');
  const tries = [
    { credentials: gone },
    { credentials: { ...credentials, secretAccessKey: 'wrong' } },
    { credentials, systemClockOffset: -16 * 60_000 },
  ].map((options) => outcome(sdk(box, node, options).listBuckets({})));
  expect(await Promise.all([...tries, browse(`${endpointOf(node)}/${Bucket}`)])).toEqual(
    ['InvalidAccessKeyId', 'SignatureDoesNotMatch', 'RequestTimeTooSkewed', 'AccessDenied'].map(
      (code) => `403 ${code}`,
    ),
  );
});

test('a presigned URL allows its one request, from any page, until it expires', async () => {
  const presign = (options?) => getSignedUrl(root, new PutObjectCommand({ Bucket, Key: 'gift' }), options);
  const [url, put] = [await presign(), { method: 'PUT', body: 'hello' }];
  const answers = await Promise.all([
    browse(url, { ...put, headers: { origin: 'https://example.org' } }),
    browse(url.replace('gift', 'other'), put),
    browse(`${url}&x-amz-meta-added=1`, put),
    browse(url, { method: 'DELETE' }),
    browse(url, { ...put, headers: { 'x-amz-copy-source': 'shared/large' } }),
    browse(await presign({ expiresIn: 60, signingDate: new Date(Date.now() - 61_000) }), put),
  ]);
  expect(answers).toEqual(['200', ...Array(3).fill('403 SignatureDoesNotMatch'), ...Array(2).fill('403 AccessDenied')]);
  expect(String(await bytesOf(root.getObject({ Bucket, Key: 'gift' })))).toBe('hello');
});
