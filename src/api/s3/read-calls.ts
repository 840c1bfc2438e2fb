// The calls that read one object.
import type { OutgoingHttpHeaders } from 'node:http';
import { quote } from '../../protocol/request.js';
import type { Value } from '../../replication/key-values.js';
import { select } from '../http/selection.js';
import { announced, requireString } from '../operations/bodies.js';
import type { Call, Context, Reply } from './call.js';
import { checksumFields, checksumHeaders, algorithmIn } from './checksums.js';
import { isUnchanged, READ_CONDITIONS } from './conditions.js';
import { noSuchKey, notImplemented, S3Error } from './errors.js';
import { storeKeyOf, type Bucket } from './names.js';
import { CONTENT_HEADERS, etagOf, headersAmong, modifiedAt, quotedEtagOf } from './object-metadata.js';
import { partSizesOf } from './part-sizes.js';
import type { S3Request } from './request.js';
import { tagsOf } from './tags.js';
import { result, type Fields } from './xml.js';

const ATTRIBUTES = ['ETag', 'Checksum', 'ObjectParts', 'StorageClass', 'ObjectSize'];
const PAGE_PARTS = 1000;

export async function findObject(
  { request, operations, buckets }: Context,
  { bucket, key }: { bucket: Bucket; key: Buffer } = request,
): Promise<Value> {
  const value = await operations.keys.get(storeKeyOf(bucket, key));
  if (!value) {
    await buckets.require(operations.objects, 'read', bucket);
    throw noSuchKey();
  }
  requireString(value);
  return value;
}

async function getObject(context: Context): Promise<Reply> {
  const { request } = context;
  const object = await findObject(context);
  const { size, bytes, metadata = {} } = object;
  // A value decodes its metadata each time that it is asked.
  const stored = { version: object.version, metadata };
  const validators = { etag: quotedEtagOf(stored), 'last-modified': modifiedAt(stored).toUTCString() };
  if (isUnchanged(request, stored)) {
    return { status: 304, headers: { ...validators, 'cache-control': metadata['cache-control'] } };
  }

  const { start, end, isPartial, parts } = selectionOf(request, object, validators.etag);
  const headers: OutgoingHttpHeaders = {
    'content-type': 'application/octet-stream',
    ...headersAmong(metadata),
    ...validators,
    'accept-ranges': 'bytes',
    'content-range': isPartial ? `bytes ${start}-${end - 1}/${size}` : undefined,
    'x-amz-mp-parts-count': parts,
    'x-amz-tagging-count': tagsOf(metadata).length || undefined,
  };
  if (request.choice('x-amz-checksum-mode', ['ENABLED']) && end - start === size) {
    Object.assign(headers, checksumHeaders(metadata));
  }
  for (const name of CONTENT_HEADERS) headers[name] = request.query.get(`response-${name}`) ?? headers[name];
  // Node garbles a Content-Disposition that is not ASCII if it comes after the length.
  headers['content-length'] = end - start;
  const status = isPartial ? 206 : 200;
  if (request.method === 'HEAD') return { status, headers };
  return {
    status,
    headers,
    body: bytes?.subarray(start, end) ?? announced('', end - start, object.stream(start, end)),
  };
}

function selectionOf(
  request: S3Request,
  object: Value,
  etag: string,
): { start: number; end: number; isPartial: boolean; parts?: number | undefined } {
  const [range, partNumber] = [request.headers.get('range'), request.number('partNumber')];
  if (partNumber === undefined) {
    const headers = { range, 'if-range': request.headers.get('if-range') };
    const part = select({ method: 'GET', headers }, etag, object.size);
    if ('start' in part) return { start: part.start, end: part.end, isPartial: part.status === 206 };
    const message = `The range lies outside the object's ${object.size} bytes.`;
    throw new S3Error('InvalidRange', message, { 'content-range': `bytes */${object.size}` });
  }
  if (range !== undefined) throw new S3Error('InvalidRequest', 'A request may have Range or partNumber, not both.');
  const { count, sizes } = partSizesOf(object);
  if (!sizes) throw notImplemented('partNumber for an object with so many parts of different sizes. Use Range');
  const size = sizes[partNumber - 1];
  if (size === undefined) throw new S3Error('InvalidPartNumber', `The object has the parts 1 to ${sizes.length}.`);
  const start = sizes.slice(0, partNumber - 1).reduce((sum, earlier) => sum + earlier, 0);
  return { start, end: start + size, isPartial: size > 0, parts: count };
}

async function getObjectAttributes(context: Context): Promise<Reply> {
  const { request } = context;
  const wanted = (request.headers.get('x-amz-object-attributes') ?? '').split(',').map((name) => name.trim());
  const unknown = wanted.find((name) => !ATTRIBUTES.includes(name));
  if (unknown !== undefined) {
    const message = `x-amz-object-attributes takes ${ATTRIBUTES.join(', ')}, not ${quote(unknown)}.`;
    throw new S3Error('InvalidArgument', message);
  }
  const object = await findObject(context);
  const { metadata = {} } = object;
  const headers = { 'last-modified': modifiedAt(object).toUTCString() };
  if (isUnchanged(request, object)) return { status: 304, headers };
  const all: Fields = {
    ETag: etagOf(object),
    Checksum: algorithmIn(metadata) && checksumFields(metadata),
    ObjectParts: partsAttribute(request, object),
    StorageClass: 'STANDARD',
    ObjectSize: object.size,
  };
  const fields = Object.fromEntries(Object.entries(all).filter(([name]) => wanted.includes(name)));
  return { headers, body: result('GetObjectAttributesResponse', fields) };
}

function partsAttribute(request: S3Request, object: Value): Fields | undefined {
  const { count, sizes } = partSizesOf(object);
  if (count === undefined) return undefined;
  if (!sizes) return { PartsCount: count };
  const after = request.number('x-amz-part-number-marker') ?? 0;
  const most = Math.min(request.number('x-amz-max-parts') ?? PAGE_PARTS, PAGE_PARTS);
  const page = sizes.slice(after, after + most).map((Size, at) => ({ PartNumber: after + at + 1, Size }));
  return {
    PartsCount: count,
    PartNumberMarker: after,
    NextPartNumberMarker: after + page.length,
    MaxParts: most,
    IsTruncated: after + page.length < count,
    Part: page,
  };
}

const OVERRIDES = CONTENT_HEADERS.map((name) => `response-${name}`);
const takes = ['versionId', 'partNumber', 'x-amz-checksum-mode', ...READ_CONDITIONS, ...OVERRIDES];

export const READ_CALLS: Call[] = [
  { name: 'GetObject', route: 'GET object', operation: 'get', takes, run: getObject },
  { name: 'HeadObject', route: 'HEAD object', operation: 'get', takes, run: getObject },
  {
    name: 'GetObjectAttributes',
    route: 'GET object',
    selector: 'attributes',
    operation: 'get',
    takes: ['versionId', 'x-amz-object-attributes', 'x-amz-max-parts', 'x-amz-part-number-marker', ...READ_CONDITIONS],
    run: getObjectAttributes,
  },
];
