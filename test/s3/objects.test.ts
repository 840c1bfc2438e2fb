// The JavaScript SDK and bare HTTP, against an open cluster of three real nodes of which one is dead.
import { hash, randomBytes } from 'node:crypto';
import { Readable } from 'node:stream';
import { crc32 } from 'node:zlib';
import { PutObjectCommand } from '@aws-sdk/client-s3';
import { getSignedUrl } from '@aws-sdk/s3-request-presigner';
import { expect, test } from 'vitest';
import { exchange } from '../ports/memory-apis.js';
import { forEach, sha256 } from '../support/data.js';
import { sharedSandbox, until } from '../support/sandbox.js';
import { bytesOf, endpointOf, MiB, ODD_KEYS, outcome, sdk } from './sdk.js';

const box = await sharedSandbox();
const nodes = await box.cluster(3, { s3: true, apis: true });
await nodes[2].kill();
const [s3, other] = nodes.map((node) => sdk(box, node));
const store = await box.connect(nodes.slice(0, 2));

const md5 = (bytes) => hash('md5', bytes);
const keysIn = ({ Contents = [] }) => Contents.map(({ Key }) => Key);
const inByteOrder = (keys) => keys.toSorted((a, b) => Buffer.from(a).compare(Buffer.from(b)));
let buckets = 0;
async function newBucket() {
  const Bucket = `bucket-${++buckets}`;
  await s3.createBucket({ Bucket });
  return Bucket;
}
async function bare(method, path, headers = {}, body?) {
  const response = await fetch(`${endpointOf(nodes[0])}/${path}`, { method, headers, body });
  return `${response.status} ${/<Code>(\w+)/.exec(await response.text())?.[1] ?? ''}`.trim();
}
async function upload(object, bodies, options = {}) {
  const { UploadId } = await s3.createMultipartUpload({ ...object, ...options });
  const Parts = await Promise.all(
    bodies.map(async (Body, at) => {
      const part = { ...object, UploadId, PartNumber: at + 1, ChecksumAlgorithm: options.ChecksumAlgorithm };
      const { ETag, ChecksumSHA256 } = await [s3, other][at % 2].uploadPart({ ...part, Body });
      return { ETag, ChecksumSHA256, PartNumber: at + 1 };
    }),
  );
  return { ...object, UploadId, MultipartUpload: { Parts } };
}

test('a bucket exists while it has a marker or an object, at every node at once', async () => {
  const Bucket = await newBucket();
  const object = { Bucket, Key: 'k' };
  expect(await outcome(other.createBucket({ Bucket }))).toBe('409 BucketAlreadyOwnedByYou');
  expect(await outcome(other.createBucket({ Bucket: 'Upper_Case' }))).toBe('400 InvalidBucketName');
  expect((await other.getBucketVersioning({ Bucket })).Status).toBeUndefined();
  expect(await outcome(other.getBucketLocation({ Bucket }))).toBe('ok');
  await other.putObject({ ...object, Body: '' });
  expect(await outcome(s3.deleteBucket({ Bucket }))).toBe('409 BucketNotEmpty');
  await other.createMultipartUpload(object);
  await other.deleteObject(object);
  await s3.deleteBucket({ Bucket });
  for (const call of ['putObject', 'getObject', 'deleteObject', 'listObjectsV2', 'deleteBucket']) {
    expect(await outcome(other[call]({ ...object, Body: '' })), call).toBe('404 NoSuchBucket');
  }

  await store.put(`s3/${Bucket}/native`, 'from another port');
  expect((await s3.listBuckets({ Prefix: Bucket })).Buckets.map(({ Name }) => Name)).toEqual([Bucket]);
  expect((await s3.listMultipartUploads({ Bucket })).Uploads).toBeUndefined();
  const native = { Bucket, Key: 'native' };
  const { ETag, LastModified } = await s3.headObject(native);
  expect(ETag).toMatch(/^"[0-9a-f]{32}-1"$/);
  await s3.putObjectTagging({ ...native, Tagging: { TagSet: [{ Key: 'a', Value: 'b' }] } });
  expect(await other.headObject(native)).toMatchObject({ ETag, LastModified });
  expect(String(await bytesOf(other.getObject({ ...native, IfMatch: ETag })))).toBe('from another port');
});

test('an object comes back with its headers, metadata and tags, and is a key at the other ports', async () => {
  const object = { Bucket: await newBucket(), Key: 'dir/page' };
  const headers = {
    ContentType: 'text/html',
    CacheControl: 'max-age=5',
    ContentDisposition: 'inline',
    ContentEncoding: 'identity',
    ContentLanguage: 'de',
  };
  for (const body of [randomBytes(10), randomBytes(3 * MiB)]) {
    const stream = { Body: Readable.from([body]), ContentLength: body.length };
    const { ETag } = await s3.putObject({
      ...object,
      ...headers,
      ...stream,
      Metadata: { Hue: 'Red' },
      Tagging: 'a=b%20c',
    });
    expect(ETag).toBe(`"${md5(body)}"`);
    const answer = await other.getObject(object);
    expect(answer).toMatchObject({ ...headers, ETag, Metadata: { hue: 'Red' }, TagCount: 1 });
    expect(sha256(await bytesOf(answer))).toBe(sha256(body));
    expect(sha256(await store.get(`s3/${object.Bucket}/dir/page`))).toBe(sha256(body));
    expect(await bytesOf(other.getObject({ ...object, Range: 'bytes=2-5' }))).toEqual(body.subarray(2, 6));
    expect(await bytesOf(other.getObject({ ...object, Range: 'bytes=-3' }))).toEqual(body.subarray(-3));
    expect(await outcome(other.getObject({ ...object, Range: `bytes=${body.length}-` }))).toBe('416 InvalidRange');
  }
  const overrides = { ResponseContentType: 'a/b', ResponseContentLanguage: 'en\r\nx-evil: 1' };
  expect(await s3.headObject({ ...object, ...overrides })).toMatchObject({
    ContentType: 'a/b',
    ContentLanguage: expect.stringMatching(/^=\?UTF-8\?B\?/),
  });
  expect((await other.getObjectTagging(object)).TagSet).toEqual([{ Key: 'a', Value: 'b c' }]);
  await s3.deleteObjectTagging(object);
  expect((await other.getObjectTagging(object)).TagSet).toEqual([]);
  expect(await outcome(s3.putObject({ ...object, Body: '', Tagging: 'a=1&a=2' }))).toBe('400 InvalidTag');
  const Metadata = { big: 'x'.repeat(3000) };
  expect(await outcome(s3.putObject({ ...object, Body: '', Metadata }))).toBe('400 MetadataTooLarge');
  expect(await outcome(s3.putObject({ ...object, Key: 'k'.repeat(1024), Body: '' }))).toBe('400 KeyTooLongError');

  await store.put('cached', '1');
  expect(await exchange(nodes[0].respPort, 'FLUSHALL\r\nGET cached\r\n')).toBe('+OK\r\n$-1\r\n');
  expect(await outcome(s3.headObject(object))).toBe('ok');
});

test('odd keys are put, copied, listed in every way, and deleted', async () => {
  const [Bucket, copies] = [await newBucket(), await newBucket()];
  await forEach(ODD_KEYS, async (Key) => {
    await s3.putObject({ Bucket, Key, Body: Key });
    await other.copyObject({ Bucket: copies, Key, CopySource: `${Bucket}/${encodeURIComponent(Key)}` });
    expect(String(await bytesOf(s3.getObject({ Bucket: copies, Key })))).toBe(Key);
  });
  const sorted = inByteOrder(ODD_KEYS);
  expect(keysIn(await s3.listObjectsV2({ Bucket }))).toEqual(sorted);
  expect(keysIn(await s3.listObjects({ Bucket, EncodingType: 'url' })).map(decodeURIComponent)).toEqual(sorted);
  const { Versions } = await s3.listObjectVersions({ Bucket });
  expect(Versions.map(({ Key, VersionId, IsLatest }) => [Key, VersionId, IsLatest])).toEqual(
    sorted.map((key) => [key, 'null', true]),
  );
  for (const [call, given, next] of [
    ['listObjects', 'Marker', 'NextMarker'],
    ['listObjectsV2', 'ContinuationToken', 'NextContinuationToken'],
  ]) {
    const names = [];
    for (let page = { IsTruncated: true }; page.IsTruncated;) {
      page = await other[call]({ Bucket, Delimiter: '/', MaxKeys: 1, [given]: page[next] });
      names.push(...keysIn(page), ...(page.CommonPrefixes ?? []).map(({ Prefix }) => Prefix));
    }
    expect(names).toEqual(sorted.map((key) => key.replace(/\/.*/s, '/')));
  }
  const Objects = [...ODD_KEYS.map((Key) => ({ Key, ETag: Key === '007' ? '"other"' : undefined })), { Key: '' }];
  const { Errors, Deleted } = await s3.deleteObjects({ Bucket, Delete: { Objects } });
  expect(Errors.map(({ Code }) => Code)).toEqual(['PreconditionFailed', 'InvalidArgument']);
  expect(Deleted).toHaveLength(ODD_KEYS.length - 1);
  expect(keysIn(await other.listObjectsV2({ Bucket }))).toEqual(['007']);
});

test('conditions hold on reads, puts, copies and deletes', async () => {
  const object = { Bucket: await newBucket(), Key: 'k' };
  expect(await outcome(s3.putObject({ ...object, Body: '1', IfMatch: '*' }))).toBe('404 NoSuchKey');
  const { ETag } = await s3.putObject({ ...object, Body: '1', IfNoneMatch: '*' });
  const { LastModified } = await s3.headObject(object);
  const earlier = new Date(+LastModified - 1000);
  for (const [conditions, status] of [
    [{ IfMatch: ETag, IfUnmodifiedSince: earlier }, 'ok'],
    [{ IfMatch: '"no"' }, '412'],
    [{ IfUnmodifiedSince: earlier }, '412'],
    [{ IfUnmodifiedSince: LastModified, IfModifiedSince: earlier }, 'ok'],
    [{ IfNoneMatch: ETag, IfModifiedSince: earlier }, '304'],
    [{ IfModifiedSince: LastModified }, '304'],
  ]) {
    expect((await outcome(other.getObject({ ...object, ...conditions }))).split(' ')[0]).toBe(status);
  }
  const copy = { ...object, Key: 'copy', CopySource: `${object.Bucket}/k` };
  await s3.copyObject({ ...copy, IfNoneMatch: '*', CopySourceIfMatch: ETag });
  for (const refused of [
    () => other.putObject({ ...object, Body: '2', IfNoneMatch: '*' }),
    () => other.putObject({ ...object, Body: randomBytes(2 * MiB), IfMatch: '"no"' }),
    () => other.deleteObject({ ...object, IfMatch: '"no"' }),
    () => other.copyObject({ ...copy, IfNoneMatch: '*' }),
    () => other.copyObject({ ...copy, CopySourceIfNoneMatch: ETag }),
    () => other.copyObject({ ...copy, Key: 'k', MetadataDirective: 'REPLACE', IfMatch: '"no"' }),
  ]) {
    expect(await outcome(refused()), String(refused)).toBe('412 PreconditionFailed');
  }
  const large = await other.putObject({ ...object, Body: randomBytes(2 * MiB), IfMatch: ETag });
  await s3.deleteObject({ ...object, IfMatch: large.ETag });
  expect(await outcome(other.getObject(object))).toBe('404 NoSuchKey');
});

test('of 20 clients that create or replace one object, one wins, and a repeat of its request wins again', async () => {
  const object = { Bucket: await newBucket(), Key: 'lock' };
  for (const round of [1, 2]) {
    const condition = round === 1 ? { IfNoneMatch: '*' } : { IfMatch: (await s3.headObject(object)).ETag };
    const put = (_, i) => outcome([s3, other][i % 2].putObject({ ...object, ...condition, Body: `${round} ${i}` }));
    const outcomes = await Promise.all(Array.from({ length: 20 }, put));
    expect(outcomes.toSorted()).toEqual([...Array(19).fill('412 PreconditionFailed'), 'ok']);
    expect(String(await bytesOf(s3.getObject(object)))).toBe(`${round} ${outcomes.indexOf('ok')}`);
  }
  const create = (id) =>
    bare('PUT', `${object.Bucket}/new`, { 'if-none-match': '*', 'amz-sdk-invocation-id': id }, 'x');
  expect([await create('a'), await create('a'), await create('b')]).toEqual(['200', '200', '412 PreconditionFailed']);
});

test('a repeated write is never told that it lost if it had won, whoever has written since', async () => {
  const object = { Bucket: await newBucket(), Key: 'counter' };
  const replace = (id, from, to, attempt = 1) => {
    const sdk = { 'amz-sdk-invocation-id': id, 'amz-sdk-request': `attempt=${attempt}; max=3` };
    return bare('PUT', `${object.Bucket}/counter`, { 'if-match': md5(`${from}`), ...sdk }, `${to}`);
  };
  await s3.putObject({ ...object, Body: '0' });
  expect([await replace('a', 0, 1), await replace('b', 1, 2)]).toEqual(['200', '200']);
  expect([await replace('a', 0, 1, 2), await replace('c', 0, 1, 2)]).toEqual(['200', '412 PreconditionFailed']);
  expect(String(await bytesOf(s3.getObject(object)))).toBe('2');

  for (let n = 2; n < 18; n++) expect(await replace(`id ${n}`, n, n + 1)).toBe('200');
  expect([await replace('b', 1, 2, 2), await replace('a', 0, 1, 2)]).toEqual(['200', '500 InternalError']);
  await s3.putObject({ ...object, Body: 'plain' });
  expect([await replace('b', 1, 2, 2), await replace('d', 1, 2)]).toEqual([
    '500 InternalError',
    '412 PreconditionFailed',
  ]);
  await s3.deleteObject(object);
  expect([await replace('b', 1, 2, 2), await replace('e', 1, 2)]).toEqual(['500 InternalError', '404 NoSuchKey']);
});

test('a copy keeps or replaces metadata and tags, also onto itself', async () => {
  const Bucket = await newBucket();
  const [object, CopySource] = [{ Bucket, Key: 'k' }, `/${Bucket}/k?versionId=null`];
  const { ETag } = await s3.putObject({ ...object, Body: randomBytes(2 * MiB), Metadata: { a: '1' }, Tagging: 't=1' });
  const asAwsCli = { 'x-amz-copy-source': CopySource, 'x-amz-object-annotation-directive': 'EXCLUDE' };
  expect(await bare('PUT', `${Bucket}/kept`, asAwsCli)).toBe('200');
  await other.copyObject({ Bucket, Key: 'kept', CopySource, Metadata: { ignored: '1' } });
  expect(await s3.headObject({ Bucket, Key: 'kept' })).toMatchObject({ ETag, Metadata: { a: '1' }, TagCount: 1 });
  expect(await outcome(other.copyObject({ ...object, CopySource }))).toBe('400 InvalidRequest');
  await other.copyObject({ ...object, CopySource, MetadataDirective: 'REPLACE', Metadata: { b: '2' } });
  const answer = await s3.getObject(object);
  expect([answer.ETag, answer.Metadata, answer.TagCount]).toEqual([ETag, { b: '2' }, 1]);
  expect(`"${md5(await bytesOf(answer))}"`).toBe(ETag);
});

test.each([
  ['CRC32', 'y/Q5Jg=='],
  ['CRC32C', '4waSgw=='],
  ['CRC64NVME', 'rosUhgp5mIg='],
  ['SHA1', hash('sha1', '123456789', 'base64')],
  ['SHA256', hash('sha256', '123456789', 'base64')],
])('%s is checked, kept and returned', async (name, sum) => {
  const object = { Bucket: await newBucket(), Key: 'k' };
  const [path, header] = [`${object.Bucket}/k`, `x-amz-checksum-${name}`];
  const chunked = { 'x-amz-content-sha256': 'STREAMING-UNSIGNED-PAYLOAD-TRAILER', 'x-amz-trailer': header };
  const framed = (text) => `4\r\n1234\r\n5\r\n${text}\r\n0\r\n${header}:${sum}\r\n\r\n`;
  expect(await bare('PUT', path, { [header]: sum }, '12345678x')).toBe('400 BadDigest');
  expect(await bare('PUT', path, chunked, framed('5678x'))).toBe('400 BadDigest');
  expect(await bare('GET', path)).toBe('404 NoSuchKey');
  expect(await bare('PUT', path, chunked, framed('56789'))).toBe('200');
  expect(await other.getObjectAttributes({ ...object, ObjectAttributes: ['Checksum', 'ObjectSize'] })).toMatchObject({
    Checksum: { [`Checksum${name}`]: sum, ChecksumType: 'FULL_OBJECT' },
    ObjectSize: 9,
  });
});

test('a request that is not what it says, or asks for what is left out, changes nothing', async () => {
  const Bucket = await newBucket();
  await s3.putObject({ Bucket, Key: 'k', Body: 'kept', ACL: 'private', StorageClass: 'STANDARD' });
  const chunked = { 'x-amz-content-sha256': 'STREAMING-UNSIGNED-PAYLOAD-TRAILER' };
  for (const [expected, query, headers, body = 'new'] of [
    ['400 BadDigest', '', { 'content-md5': hash('md5', '', 'base64') }, randomBytes(2 * MiB)],
    ['400 InvalidDigest', '', { 'content-md5': 'short' }],
    ['400 XAmzContentSHA256Mismatch', '', { 'x-amz-content-sha256': sha256('other') }],
    ['400 IncompleteBody', '', chunked, '3\r\nnew\r\n'],
    ['400 IncompleteBody', '', { ...chunked, 'x-amz-decoded-content-length': '4' }, '3\r\nnew\r\n0\r\n\r\n'],
    ['400 MalformedTrailerError', '', { ...chunked, 'x-amz-trailer': 'x-amz-checksum-sha1' }, '0\r\n\r\n'],
    ['400 InvalidRequest', '', { authorization: 'AWS id:signature' }],
    ['400 InvalidRequest', '?x-id=UploadPart'],
    ['400 InvalidArgument', '?versionId=3&tagging'],
    ['400 MalformedXML', '?tagging'],
    ['400 InvalidURI', '%zz'],
    ...['?acl', '?retention', '?legal-hold', '?partNumber=1'].map((query) => ['501 NotImplemented', query]),
    ...Object.entries({
      'x-amz-acl': 'public-read',
      'x-amz-storage-class': 'GLACIER',
      'x-amz-server-side-encryption': 'AES256',
      'x-amz-object-lock-mode': 'COMPLIANCE',
      'x-amz-write-offset-bytes': '4',
      'x-amz-checksum-xxhash3': 'AAAAAAAAAAA=',
      'if-none-match': '"tag"',
      'if-unmodified-since': new Date(0).toUTCString(),
    }).map(([name, value]) => ['501 NotImplemented', '', { [name]: value }]),
  ]) {
    expect(await bare('PUT', `${Bucket}/k${query}`, headers, body), JSON.stringify([query, headers])).toBe(expected);
  }
  for (const query of ['versioning', 'policy', 'lifecycle', 'encryption', 'acl']) {
    for (const method of ['PUT', 'DELETE']) expect(await bare(method, `${Bucket}?${query}`)).toBe('501 NotImplemented');
  }
  await exchange(nodes[0].s3Port, `PUT /${Bucket}/k HTTP/1.1\r\nhost: node\r\ncontent-length: 9\r\n\r\ncut`);
  expect(String(await bytesOf(other.getObject({ Bucket, Key: 'k' })))).toBe('kept');
});

test('parts from different nodes become one object, and the completion can be repeated', async () => {
  const object = { Bucket: await newBucket(), Key: 'large' };
  const bodies = [randomBytes(5 * MiB), randomBytes(5 * MiB + 1), randomBytes(9)];
  const request = await upload(object, bodies, { ChecksumAlgorithm: 'SHA256', Metadata: { a: '1' } });
  const { Parts } = request.MultipartUpload;
  const page = await other.listParts({ ...request, PartNumberMarker: '1', MaxParts: 1 });
  expect(page).toMatchObject({ IsTruncated: true, Parts: [{ ...Parts[1], Size: 5 * MiB + 1 }] });
  expect(keysIn(await s3.listObjectsV2(object))).toEqual([]);
  expect(await box.must(nodes[0], 'list')).not.toMatch(/large|parts/);
  for (const [expected, parts] of [
    ['400 InvalidPartOrder', Parts.toReversed()],
    ['400 InvalidPart', [{ ...Parts[0], ETag: Parts[1].ETag }]],
    ['400 InvalidPart', [{ ...Parts[0], ChecksumSHA256: Parts[1].ChecksumSHA256 }]],
    ['400 InvalidPart', [{ ...Parts[0], PartNumber: 4 }]],
  ]) {
    expect(await outcome(s3.completeMultipartUpload({ ...request, MultipartUpload: { Parts: parts } }))).toBe(expected);
  }
  const ofAll = (name, form) => hash(name, Buffer.concat(bodies.map((body) => hash(name, body, 'buffer'))), form);
  const expected = { ETag: `"${ofAll('md5', 'hex')}-3"`, ChecksumSHA256: `${ofAll('sha256', 'base64')}-3` };
  const complete = (client) => client.completeMultipartUpload({ ...request, IfNoneMatch: '*' });
  for (const answer of [...(await Promise.all([s3, other].map(complete))), await complete(s3)]) {
    expect(answer).toMatchObject(expected);
  }
  const answer = await other.getObject(object);
  expect(answer).toMatchObject({ ...expected, Metadata: { a: '1' } });
  expect(sha256(await bytesOf(answer))).toBe(sha256(Buffer.concat(bodies)));
  expect(await bytesOf(s3.getObject({ ...object, PartNumber: 3 }))).toEqual(bodies[2]);
  const { ObjectParts } = await s3.getObjectAttributes({ ...object, ObjectAttributes: ['ObjectParts'] });
  expect(ObjectParts.Parts.map(({ Size }) => Size)).toEqual(bodies.map(({ length }) => length));
  expect(await outcome(s3.listParts(request))).toBe('404 NoSuchUpload');

  const copy = { ...object, Key: 'copy' };
  const { UploadId } = await s3.createMultipartUpload(copy);
  const source = { CopySource: `${object.Bucket}/large`, CopySourceRange: 'bytes=3-7' };
  const { CopyPartResult } = await other.uploadPartCopy({ ...copy, ...source, UploadId, PartNumber: 7 });
  const sum = Buffer.alloc(4);
  const ending = { ...copy, UploadId, MultipartUpload: { Parts: [{ PartNumber: 7, ETag: CopyPartResult.ETag }] } };
  const finish = () => outcome(s3.completeMultipartUpload({ ...ending, ChecksumCRC32: sum.toString('base64') }));
  expect(await finish()).toBe('400 BadDigest');
  sum.writeUInt32BE(crc32(bodies[0].subarray(3, 8)));
  expect(await finish()).toBe('ok');
  expect(await bytesOf(s3.getObject(copy))).toEqual(bodies[0].subarray(3, 8));
});

test('uploads are listed in order, lose to a condition, and end when aborted', async () => {
  const Bucket = await newBucket();
  const requests = [];
  for (const Key of ['a', 'a', 'a b', 'dir/1', 'dir/2', 'z']) requests.push(await upload({ Bucket, Key }, ['1', '2']));
  const seen = [];
  for (let page = { IsTruncated: true }; page.IsTruncated;) {
    const markers = { KeyMarker: page.NextKeyMarker, UploadIdMarker: page.NextUploadIdMarker };
    page = await other.listMultipartUploads({ Bucket, Delimiter: '/', MaxUploads: 1, ...markers });
    seen.push(page.Uploads?.[0].UploadId ?? page.CommonPrefixes[0].Prefix);
  }
  expect(seen).toEqual(requests.map(({ UploadId }) => UploadId).toSpliced(3, 2, 'dir/'));

  const [first] = requests;
  expect(await outcome(s3.completeMultipartUpload(first))).toBe('400 EntityTooSmall');
  first.MultipartUpload.Parts.pop();
  await s3.putObject({ Bucket, Key: 'a', Body: 'there' });
  expect(await outcome(s3.completeMultipartUpload({ ...first, IfNoneMatch: '*' }))).toBe('412 PreconditionFailed');
  expect(await outcome(s3.listParts({ ...first, Key: 'z' }))).toBe('404 NoSuchUpload');
  await other.abortMultipartUpload(first);
  for (const call of ['completeMultipartUpload', 'uploadPart', 'abortMultipartUpload']) {
    expect(await outcome(s3[call]({ ...first, PartNumber: 1, Body: '' })), call).toBe('404 NoSuchUpload');
  }
});

test('an export carries objects with all their metadata, and no uploads', async () => {
  const Bucket = await newBucket();
  const described = { ContentType: 'a/b', Metadata: { long: 'x'.repeat(2000) }, CacheControl: 'y'.repeat(9000) };
  const bodies = { empty: '', small: 'x', medium: randomBytes(200_000), large: randomBytes(5 * MiB) };
  for (const [Key, Body] of Object.entries(bodies))
    await s3.putObject({ Bucket, Key, Body, ...described, Tagging: 'a=b' });
  await upload({ Bucket, Key: 'unfinished' }, ['part']);
  const everything = () =>
    forEach(Object.keys(bodies), async (Key) => {
      const { Body, ...head } = await other.getObject({ Bucket, Key });
      return { ...head, $metadata: undefined, sha256: sha256(await Body.transformToByteArray()) };
    });
  const before = await everything();
  await box.must(nodes[0], 'export', `s3/${Bucket}/`, '-o', 'bucket.export');
  await s3.deleteObjects({ Bucket, Delete: { Objects: Object.keys(bodies).map((Key) => ({ Key })) } });
  await s3.deleteBucket({ Bucket });
  await box.must(nodes[0], 'import', 'bucket.export');
  expect(await everything()).toEqual(before);
  expect((await s3.listMultipartUploads({ Bucket })).Uploads).toBeUndefined();
  const put = (length, body) => `PUT k ${body.length} inline=1 metadata=${length}\r\n${body}`;
  const answers = await exchange(nodes[0].plan.address.port, put(7, '{"a":1}x') + put(9, '{}') + put(99_999, '{}'));
  expect(answers.match(/^\d+/gm)).toEqual(['400', '400', '413']);
});

test("a web page gets only what a bucket's CORS rules invite it to", async () => {
  const Bucket = await newBucket();
  const [page, path] = [{ origin: 'https://app.example.com' }, `${Bucket}/k`];
  const asking = { ...page, 'access-control-request-method': 'PUT', 'access-control-request-headers': 'content-type' };
  expect(await bare('OPTIONS', path, asking)).toBe('403 AccessForbidden');
  expect(await bare('PUT', path, page, 'x')).toBe('403 AccessDenied');
  expect(await bare('GET', 'status/page.js', { 'sec-fetch-site': 'cross-site' })).toBe('403 AccessDenied');
  expect(await exchange(nodes[0].s3Port, 'GET / HTTP/1.1\r\nhost: rebound.example\r\n\r\n')).toContain('AccessDenied');

  const CORSRules = [
    {
      AllowedOrigins: ['https://*.example.com'],
      AllowedMethods: ['PUT'],
      AllowedHeaders: ['*'],
      ExposeHeaders: ['ETag'],
    },
  ];
  await other.putBucketCors({ Bucket, CORSConfiguration: { CORSRules } });
  expect((await s3.getBucketCors({ Bucket })).CORSRules).toEqual(CORSRules);
  expect(await bare('OPTIONS', path, asking)).toBe('200');
  const url = await getSignedUrl(s3, new PutObjectCommand({ Bucket, Key: 'k', Metadata: { via: 'url' } }));
  const { status, headers } = await fetch(url, { method: 'PUT', headers: page, body: 'x' });
  expect([status, headers.get('access-control-allow-origin')]).toEqual([200, page.origin]);
  expect((await s3.headObject({ Bucket, Key: 'k' })).Metadata).toEqual({ via: 'url' });
  expect((await fetch(`${endpointOf(nodes[0])}/${path}`)).headers.get('content-security-policy')).toBe('sandbox');
  expect(await bare('PUT', path, { origin: 'https://example.org' }, 'x')).toBe('403 AccessDenied');
  expect(await bare('PUT', path, { ...page, 'x-amz-copy-source': 'bucket-1/native' })).toBe('403 AccessDenied');
  expect(await bare('PUT', `${Bucket}?cors`, page)).toBe('403 AccessDenied');
  await s3.deleteBucketCors({ Bucket });
  expect(await outcome(other.getBucketCors({ Bucket }))).toBe('404 NoSuchCORSConfiguration');
});

test('without a quorum a conditional write is refused with a code that SDKs retry', async () => {
  const object = { Bucket: await newBucket(), Key: 'k', Body: 'x', IfNoneMatch: '*' };
  await nodes[1].kill();
  await until('the node is alone', async () => (await nodes[0].state()).members.filter(({ up }) => up).length === 1);
  expect(await outcome(s3.putObject(object))).toBe('503 ServiceUnavailable');
  const { Bucket } = object;
  for (const call of [() => s3.putObject(object), () => s3.listObjectsV2({ Bucket })])
    await expect(call()).rejects.toThrow(/^The request failed.*Start one of them\.$/);
});
