// The calls that put, copy and delete objects.
import type { Metadata } from '../../protocol/metadata.js';
import { forEachConcurrent } from '../../runtime/for-each-concurrent.js';
import type { Call, Context, Reply } from './call.js';
import { algorithmIn, algorithmNamed, CHECKSUM_TYPE, checksumFields, checksumHeaders, Digests } from './checksums.js';
import {
  checkAhead,
  REDESCRIBE,
  removeObject,
  requireMet,
  storeObject,
  WRITE_CONDITIONS,
  writeConditionOf,
} from './conditions.js';
import { COPY_SOURCE_HEADERS, openCopySource, requireNullVersion } from './copy-source.js';
import { notImplemented, S3Error, toS3Error } from './errors.js';
import { storeKeyOf } from './names.js';
import { etagOf, headersAmong, headersToKeep, pinned, stamped, USER_METADATA, type Stored } from './object-metadata.js';
import { describeTags, TAGGING, tagsInHeader, tagsOf } from './tags.js';
import { hasSeenWrite, succeeding, WRITE_ID } from './write-history.js';
import { malformedXml, RequestElement, result, type Fields } from './xml.js';

const DIRECTIVES = ['COPY', 'REPLACE'] as const;
const [MOST_DELETES, DELETES_AT_ONCE] = [1000, 64];

/** Throws unless the caller may write the object, and its bucket exists. Returns the store's key for it. */
export async function permitWrite({ request, operations, buckets }: Context): Promise<Buffer> {
  const key = request.storeKey;
  operations.permit('write', [key]);
  await buckets.require(operations.objects, 'write', request.bucket);
  return key;
}

const ofWholeObject = (digests: Metadata): Metadata =>
  algorithmIn(digests) ? { ...digests, [CHECKSUM_TYPE]: 'FULL_OBJECT' } : digests;

async function putObject(context: Context): Promise<Reply> {
  const { request, payload, operations, clock } = context;
  const condition = writeConditionOf(request);
  const given = { ...headersToKeep(request), ...tagsInHeader(request) };
  const key = await permitWrite(context);
  if (!payload.isSmall) await checkAhead(operations.keys, key, condition);
  const describe = (): Metadata => stamped({ ...given, ...ofWholeObject(payload.digests) }, clock.wall());
  const metadata = await storeObject(operations.keys, key, await payload.content(), describe, condition);
  return { headers: { etag: `"${metadata.etag}"`, ...checksumHeaders(metadata) } };
}

async function copyObject(context: Context): Promise<Reply> {
  const { request, operations, clock } = context;
  const { keys } = operations;
  const condition = writeConditionOf(request);
  const [replacesHeaders, replacesTags] = ['metadata', 'tagging'].map(
    (what) => request.choice(`x-amz-${what}-directive`, DIRECTIVES) === 'REPLACE',
  );
  const [headers, tags] = [headersToKeep(request), tagsInHeader(request)];
  const givenFor = ({ metadata }: Stored): Metadata => ({
    ...(replacesHeaders ? headers : headersAmong(metadata)),
    ...(replacesTags ? tags : describeTags(tagsOf(metadata))),
  });
  const algorithm = algorithmNamed(request.headers.get('x-amz-checksum-algorithm'));
  const key = await permitWrite(context);
  const { source, sourceKey } = await openCopySource(context);

  if (sourceKey.equals(key) && !algorithm) {
    if (!replacesHeaders && !replacesTags && !request.headers.has('x-amz-storage-class')) {
      const advice = 'Set x-amz-metadata-directive to REPLACE.';
      throw new S3Error('InvalidRequest', `A copy of an object onto itself must change something. ${advice}`);
    }
    const metadata = await keys.apply(key, REDESCRIBE, (present) => {
      if (hasSeenWrite(present, condition?.writeId)) return present.metadata!;
      if (condition) requireMet(condition, present);
      if (etagOf(present) !== etagOf(source)) {
        throw new S3Error('ConditionalRequestConflict', 'The object was replaced during the copy. Nothing changed.');
      }
      const replaced = { ...headersAmong(present.metadata), [TAGGING]: '' };
      const ofBytes = Object.entries(pinned(present)).filter(([name]) => !(name in replaced));
      const writeId = condition?.writeId && { [WRITE_ID]: condition.writeId, ...succeeding(present) };
      return stamped({ ...Object.fromEntries(ofBytes), ...givenFor(present), ...writeId }, clock.wall());
    });
    return copyResult('CopyObjectResult', metadata);
  }

  await checkAhead(keys, key, condition);
  const digests = new Digests([algorithm ?? algorithmIn(source.metadata ?? {})]);
  const given = givenFor(source);
  const describe = (): Metadata => stamped({ ...given, ...ofWholeObject(digests.result()) }, clock.wall());
  return copyResult(
    'CopyObjectResult',
    await storeObject(keys, key, digests.over(source.stream()), describe, condition),
  );
}

export function copyResult(name: string, metadata: Metadata): Reply {
  const fields = { ETag: `"${metadata.etag}"`, LastModified: metadata['last-modified'], ...checksumFields(metadata) };
  return { body: result(name, fields) };
}

async function deleteObject(context: Context): Promise<Reply> {
  await removeObject(context.operations.keys, await permitWrite(context), context.request.headers.get('if-match'));
  return { status: 204 };
}

async function deleteObjects({ request, payload, operations, buckets }: Context): Promise<Reply> {
  await buckets.require(operations.objects, 'write', request.bucket);
  const document = RequestElement.parse(await payload.document(), 'Delete').only('Object', 'Quiet');
  const objects = document.all('Object').map((object) => ({
    name: { Key: object.required('Key'), VersionId: object.optional('VersionId') },
    ifMatch: object.optional('ETag'),
    other: object.names.find((name) => !['Key', 'VersionId', 'ETag'].includes(name)),
  }));
  const isQuiet = document.optional('Quiet')?.trim().toLowerCase() === 'true';
  if (objects.length === 0 || objects.length > MOST_DELETES) {
    throw malformedXml(`<Delete> needs 1 to ${MOST_DELETES} of <Object>.`);
  }
  const failures = new Map<object, Fields>();
  await forEachConcurrent(objects, DELETES_AT_ONCE, async ({ name, ifMatch, other }) => {
    try {
      if (other) throw notImplemented(`the condition <${other}>`);
      requireNullVersion(name.VersionId);
      await removeObject(operations.keys, storeKeyOf(request.bucket, Buffer.from(name.Key)), ifMatch);
    } catch (error) {
      const { s3Code, message } = toS3Error(error);
      failures.set(name, { ...name, Code: s3Code, Message: message });
    }
  });
  const names = objects.map(({ name }) => name);
  const deleted = isQuiet ? [] : names.filter((name) => !failures.has(name));
  return { body: result('DeleteResult', { Deleted: deleted, Error: names.map((name) => failures.get(name)) }) };
}

export const WRITE_CALLS: Call[] = [
  {
    name: 'PutObject',
    route: 'PUT object',
    operation: 'put',
    input: 'content',
    takes: [USER_METADATA, TAGGING, ...WRITE_CONDITIONS],
    run: putObject,
  },
  {
    name: 'CopyObject',
    route: 'PUT object',
    operation: 'put',
    input: 'copy',
    takes: [
      ...[USER_METADATA, TAGGING, ...WRITE_CONDITIONS, ...COPY_SOURCE_HEADERS],
      ...['x-amz-metadata-directive', 'x-amz-tagging-directive', 'x-amz-checksum-algorithm'],
    ],
    run: copyObject,
  },
  {
    name: 'DeleteObject',
    route: 'DELETE object',
    operation: 'delete',
    takes: ['versionId', 'if-match'],
    run: deleteObject,
  },
  {
    name: 'DeleteObjects',
    route: 'POST bucket',
    selector: 'delete',
    operation: 'delete',
    input: 'document',
    run: deleteObjects,
  },
];
