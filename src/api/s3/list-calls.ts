// The listings of a bucket.
import { quote } from '../../protocol/request.js';
import type { KeyValues } from '../../replication/key-values.js';
import type { Call, Context, Reply } from './call.js';
import { algorithmIn, CHECKSUM_TYPE } from './checksums.js';
import { S3Error } from './errors.js';
import { pageOf, type Row } from './listing.js';
import { uriEncodePath } from './names.js';
import { modifiedAt, quotedEtagOf } from './object-metadata.js';
import { result, type Fields } from './xml.js';

export const PAGE_ROWS = 1000;
export const LISTING_PARAMETERS = ['prefix', 'delimiter', 'encoding-type'];
/** Roles and prefixes decide who may do what, so all objects have one owner. */
export const OWNER = { ID: 'ringstore', DisplayName: 'ringstore' };

export interface Listing {
  /** The rows that are no common prefixes. */
  readonly rows: Row[];
  readonly count: number;
  readonly most: number;
  /** The last row, if more follow. */
  readonly next: Row | undefined;
  /** What every kind of listing answers. */
  readonly fields: Fields;
  /** A name in the encoding that the client asked for. */
  readonly show: (name: Buffer) => string;
}

export async function listBucket(
  { request, operations, buckets }: Context,
  keys: KeyValues,
  { after, limit, suffixBytes = 0 }: { after: Buffer; limit: string; suffixBytes?: number },
): Promise<Listing> {
  const encoding = request.query.get('encoding-type');
  if (encoding && encoding !== 'url') {
    throw new S3Error('InvalidArgument', `encoding-type can only be url, not ${quote(encoding)}.`);
  }
  const show = (name: Buffer): string => (encoding ? uriEncodePath(name.toString('latin1')) : name.toString());
  const [prefix, delimiter] = [request.bytes('prefix'), request.bytes('delimiter')];
  const most = Math.min(request.number(limit) ?? PAGE_ROWS, PAGE_ROWS);
  await buckets.require(operations.objects, 'read', request.bucket);
  const root = request.bucket.prefix;
  const { rows, isTruncated } = await pageOf(keys, { root, prefix, delimiter, after, most, suffixBytes });
  return {
    rows: rows.filter((row) => !row.isCommonPrefix),
    count: rows.length,
    most,
    next: isTruncated ? rows.at(-1) : undefined,
    show,
    fields: {
      Prefix: show(prefix),
      Delimiter: show(delimiter) || undefined,
      EncodingType: encoding || undefined,
      IsTruncated: isTruncated,
      CommonPrefixes: rows.filter((row) => row.isCommonPrefix).map(({ name }) => ({ Prefix: show(name) })),
    },
  };
}

async function listObjects(
  context: Context,
  after: Buffer,
): Promise<Omit<Listing, 'rows'> & { objects: (more?: Fields) => Fields[] }> {
  const listing = await listBucket(context, context.operations.keys, { after, limit: 'max-keys' });
  const objects = (more?: Fields): Fields[] =>
    listing.rows.map(({ name, entry }) => ({
      Key: listing.show(name),
      LastModified: modifiedAt(entry).toISOString(),
      ETag: quotedEtagOf(entry),
      ChecksumAlgorithm: algorithmIn(entry.metadata ?? {})?.name,
      ChecksumType: entry.metadata?.[CHECKSUM_TYPE],
      Size: entry.size,
      StorageClass: 'STANDARD',
      ...more,
    }));
  return {
    ...listing,
    objects,
    fields: { Name: context.request.bucket.name, MaxKeys: listing.most, ...listing.fields },
  };
}

async function listVersion1(context: Context): Promise<Reply> {
  const marker = context.request.bytes('marker');
  const { fields, objects, next, show } = await listObjects(context, marker);
  const paging = { Marker: show(marker), NextMarker: next && show(next.name) };
  return { body: result('ListBucketResult', { ...paging, ...fields, Contents: objects({ Owner: OWNER }) }) };
}

async function listVersion2(context: Context): Promise<Reply> {
  const { request } = context;
  if (request.query.get('list-type') !== '2') throw new S3Error('InvalidArgument', 'list-type can only be 2.');
  const [token, startAfter] = [request.query.get('continuation-token'), request.bytes('start-after')];
  const { fields, objects, count, next, show } = await listObjects(context, token ? nameIn(token) : startAfter);
  const paging = {
    KeyCount: count,
    StartAfter: show(startAfter) || undefined,
    ContinuationToken: token,
    NextContinuationToken: next && tokenFor(next.name),
  };
  const owner = request.query.get('fetch-owner') === 'true' ? OWNER : undefined;
  return { body: result('ListBucketResult', { ...paging, ...fields, Contents: objects({ Owner: owner }) }) };
}

async function listVersions(context: Context): Promise<Reply> {
  const marker = context.request.bytes('key-marker');
  const { fields, objects, next, show } = await listObjects(context, marker);
  const paging = {
    KeyMarker: show(marker),
    VersionIdMarker: context.request.query.get('version-id-marker') ?? '',
    NextKeyMarker: next && show(next.name),
    NextVersionIdMarker: next && 'null',
  };
  const versions = objects({ VersionId: 'null', IsLatest: true, Owner: OWNER });
  return { body: result('ListVersionsResult', { ...paging, ...fields, Version: versions }) };
}

export const tokenFor = (name: Buffer): string => name.toString('base64url');

export function nameIn(token: string): Buffer {
  const name = Buffer.from(token, 'base64url');
  if (tokenFor(name) === token) return name;
  throw new S3Error('InvalidArgument', 'The continuation token is not from a listing. Begin again without it.');
}

const common = { route: 'GET bucket', operation: 'list' } as const;
const takes = (...own: string[]): string[] => [...LISTING_PARAMETERS, 'max-keys', ...own];

export const LIST_CALLS: Call[] = [
  { ...common, name: 'ListObjects', takes: takes('marker'), run: listVersion1 },
  {
    ...common,
    name: 'ListObjectsV2',
    selector: 'list-type',
    takes: takes('continuation-token', 'start-after', 'fetch-owner'),
    run: listVersion2,
  },
  {
    ...common,
    name: 'ListObjectVersions',
    selector: 'versions',
    takes: takes('key-marker', 'version-id-marker'),
    run: listVersions,
  },
];
