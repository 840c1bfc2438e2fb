// The calls of a multipart upload, but for its completion.
import type { Metadata } from '../../protocol/metadata.js';
import { quote } from '../../protocol/request.js';
import type { Call, Context, Reply } from './call.js';
import { algorithmNamed, CHECKSUM_TYPE, checksumFields, checksumHeaders, Digests } from './checksums.js';
import { settleWrite } from './conditions.js';
import { COPY_SOURCE, COPY_SOURCE_HEADERS, openCopySource } from './copy-source.js';
import { failAfterWrite, S3Error } from './errors.js';
import { listBucket, LISTING_PARAMETERS, OWNER, PAGE_ROWS } from './list-calls.js';
import { headersToKeep, modifiedAt, quotedEtagOf, stamped, USER_METADATA } from './object-metadata.js';
import { MOST_PARTS } from './part-sizes.js';
import type { S3Request } from './request.js';
import { TAGGING, tagsInHeader } from './tags.js';
import { ID_SUFFIX_BYTES, idIn, noSuchUpload, Upload } from './uploads.js';
import { copyResult, permitWrite } from './write-calls.js';
import { result, type Fields } from './xml.js';

export const CHECKSUM_ALGORITHM = 'x-amz-checksum-algorithm';
/** A composite checksum is that of the parts' checksums. */
export const CHECKSUM_TYPES = ['COMPOSITE', 'FULL_OBJECT'] as const;
const COPY_RANGE = `${COPY_SOURCE}-range`;

export const nameFields = ({ bucket, key }: S3Request): Fields => ({ Bucket: bucket.name, Key: key.toString() });

const uploadFields = (metadata: Metadata = {}): Fields => ({
  Initiator: OWNER,
  Owner: OWNER,
  StorageClass: 'STANDARD',
  ChecksumAlgorithm: metadata[CHECKSUM_ALGORITHM],
  ChecksumType: metadata[CHECKSUM_TYPE],
});

function checksumChoiceOf(request: S3Request): Metadata {
  const name = algorithmNamed(request.headers.get(CHECKSUM_ALGORITHM))?.name;
  const type = request.choice(CHECKSUM_TYPE, CHECKSUM_TYPES);
  if (type && !name) throw new S3Error('InvalidRequest', `${CHECKSUM_TYPE} needs ${CHECKSUM_ALGORITHM}.`);
  if (!name) return {};
  return { [CHECKSUM_ALGORITHM]: name, [CHECKSUM_TYPE]: type ?? (name === 'CRC64NVME' ? 'FULL_OBJECT' : 'COMPOSITE') };
}

async function createUpload(context: Context): Promise<Reply> {
  const { request, operations, clock } = context;
  const headers = checksumChoiceOf(request);
  const metadata = stamped({ ...headersToKeep(request), ...tagsInHeader(request), ...headers }, clock.wall());
  await permitWrite(context);
  const { id } = await Upload.create(request, operations.objects, metadata, clock.wall());
  return { headers, body: result('InitiateMultipartUploadResult', { ...nameFields(request), UploadId: id }) };
}

function partNumberOf(request: S3Request): number {
  const number = request.number('partNumber') ?? 0;
  if (number >= 1 && number <= MOST_PARTS) return number;
  throw new S3Error('InvalidArgument', `partNumber must be from 1 to ${MOST_PARTS}.`);
}

async function uploadPart({ request, payload, operations, clock }: Context): Promise<Reply> {
  const number = partNumberOf(request);
  const upload = Upload.named(request, operations.objects, 'write');
  const record = await upload.require();
  const body = await payload.content(algorithmNamed(record.metadata?.[CHECKSUM_ALGORITHM]));
  await upload.putPart(record, number, body, () => stamped(payload.digests, clock.wall()), clock.wall());
  return { headers: { etag: `"${payload.digests.etag}"`, ...checksumHeaders(payload.digests) } };
}

async function uploadPartCopy(context: Context): Promise<Reply> {
  const { request, operations, clock } = context;
  const number = partNumberOf(request);
  const upload = Upload.named(request, operations.objects, 'write');
  const record = await upload.require();
  const { source } = await openCopySource(context);
  const [start, end] = rangeIn(request.headers.get(COPY_RANGE), source.size);
  const digests = new Digests([algorithmNamed(record.metadata?.[CHECKSUM_ALGORITHM])]);
  const now = clock.wall();
  const describe = (): Metadata => stamped(digests.result(), now);
  await upload.putPart(record, number, digests.over(source.stream(start, end)), describe, now);
  return copyResult('CopyPartResult', describe());
}

function rangeIn(range: string | undefined, size: number): [start: number, end: number] {
  if (range === undefined) return [0, size];
  const [, first, last] = /^bytes=(\d+)-(\d+)$/.exec(range) ?? [];
  if (Number(first) <= Number(last) && Number(last) < size) return [Number(first), Number(last) + 1];
  const needed = `${COPY_RANGE} must be bytes=<first>-<last> within the source's ${size} bytes`;
  throw new S3Error('InvalidArgument', `${needed}, not ${quote(range)}.`);
}

async function listParts({ request, operations }: Context): Promise<Reply> {
  const upload = Upload.named(request, operations.objects, 'read');
  const after = request.number('part-number-marker') ?? 0;
  const most = Math.min(request.number('max-parts') ?? PAGE_ROWS, PAGE_ROWS);
  const { metadata } = await upload.require();
  const { parts, isTruncated } = await upload.listParts(after, most);
  const fields = {
    ...nameFields(request),
    UploadId: upload.id,
    ...uploadFields(metadata),
    PartNumberMarker: after,
    NextPartNumberMarker: parts.at(-1)?.number ?? after,
    MaxParts: most,
    IsTruncated: isTruncated,
    Part: parts.map((part) => ({
      PartNumber: part.number,
      LastModified: modifiedAt(part).toISOString(),
      ETag: quotedEtagOf(part),
      Size: part.size,
      ...checksumFields(part.metadata ?? {}),
    })),
  };
  return { body: result('ListPartsResult', fields) };
}

async function listUploads(context: Context): Promise<Reply> {
  const { request, operations } = context;
  const [keyMarker, idMarker = ''] = [request.bytes('key-marker'), request.query.get('upload-id-marker')];
  // Without an id, the page begins after all uploads of the key.
  const suffix = Buffer.from(`\0${idMarker || '\xff'}`, 'latin1');
  const after = keyMarker.length > 0 ? Buffer.concat([keyMarker, suffix]) : keyMarker;
  const query = { after, limit: 'max-uploads', suffixBytes: ID_SUFFIX_BYTES };
  const { rows, most, next, fields, show } = await listBucket(context, operations.objects.uploads, query);
  const all = {
    Bucket: request.bucket.name,
    KeyMarker: show(keyMarker),
    UploadIdMarker: idMarker,
    NextKeyMarker: next && show(next.name),
    NextUploadIdMarker: next && idIn(next.entry.key),
    MaxUploads: most,
    ...fields,
    Upload: rows.map(({ name, entry }) => ({
      Key: show(name),
      UploadId: idIn(entry.key),
      Initiated: modifiedAt(entry).toISOString(),
      ...uploadFields(entry.metadata),
    })),
  };
  return { body: result('ListMultipartUploadsResult', all) };
}

async function abortUpload({ request, operations }: Context): Promise<Reply> {
  const upload = Upload.named(request, operations.objects, 'write');
  await upload.require();
  await upload.remove(async () => {
    if (await settleWrite(operations.keys, request.storeKey, upload.id).catch(failAfterWrite)) throw noSuchUpload();
  });
  return { status: 204 };
}

const ofPart = { route: 'PUT object', selector: 'uploadId', operation: 'put' } as const;

export const UPLOAD_CALLS: Call[] = [
  {
    name: 'CreateMultipartUpload',
    route: 'POST object',
    selector: 'uploads',
    operation: 'put',
    takes: [USER_METADATA, TAGGING, CHECKSUM_ALGORITHM, CHECKSUM_TYPE],
    run: createUpload,
  },
  { ...ofPart, name: 'UploadPart', input: 'content', takes: ['partNumber'], run: uploadPart },
  {
    ...ofPart,
    name: 'UploadPartCopy',
    input: 'copy',
    takes: ['partNumber', COPY_RANGE, ...COPY_SOURCE_HEADERS],
    run: uploadPartCopy,
  },
  {
    name: 'ListParts',
    route: 'GET object',
    selector: 'uploadId',
    operation: 'list',
    takes: ['max-parts', 'part-number-marker'],
    run: listParts,
  },
  {
    name: 'ListMultipartUploads',
    route: 'GET bucket',
    selector: 'uploads',
    operation: 'list',
    takes: [...LISTING_PARAMETERS, 'max-uploads', 'key-marker', 'upload-id-marker'],
    run: listUploads,
  },
  { name: 'AbortMultipartUpload', route: 'DELETE object', selector: 'uploadId', operation: 'delete', run: abortUpload },
];
