// The calls that make, remove, list and configure buckets.
import { codeOf } from '../../runtime/errors.js';
import type { Call, Context, Reply } from './call.js';
import { encodeMarker, parseRules, rulesIn, type CorsRule } from './cors.js';
import { notImplemented, S3Error } from './errors.js';
import { noSuchBucket } from './known-buckets.js';
import { nameIn, OWNER, PAGE_ROWS, tokenFor } from './list-calls.js';
import { pageOf } from './listing.js';
import { ALL_BUCKETS, BUCKET_NAME } from './names.js';
import { modifiedAt, stamped } from './object-metadata.js';
import { ID_SUFFIX_BYTES, idIn, Upload } from './uploads.js';
import { RequestElement, result } from './xml.js';

const NEW_BUCKET_NAME = /^(?!.*\.\.)(?!\d+\.\d+\.\d+\.\d+$)[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]$/;
const PAGE_BUCKETS = 10_000;
const SLASH = Buffer.from('/');

async function listBuckets({ request, operations }: Context): Promise<Reply> {
  const { rows, isTruncated } = await pageOf(operations.keys, {
    root: ALL_BUCKETS,
    prefix: request.bytes('prefix'),
    delimiter: SLASH,
    after: nameIn(request.query.get('continuation-token') ?? ''),
    most: Math.min(request.number('max-buckets') || PAGE_BUCKETS, PAGE_BUCKETS),
  });
  const buckets = rows
    .filter((row) => row.isCommonPrefix)
    .map(({ name, entry }) => ({ Name: name.toString().slice(0, -1), CreationDate: modifiedAt(entry).toISOString() }))
    .filter(({ Name }) => BUCKET_NAME.test(Name));
  const fields = {
    Owner: OWNER,
    Buckets: { Bucket: buckets },
    Prefix: request.query.get('prefix'),
    ContinuationToken: isTruncated ? tokenFor(rows.at(-1)!.name) : undefined,
  };
  return { body: result('ListAllMyBucketsResult', fields) };
}

async function createBucket({ request, payload, operations, clock }: Context): Promise<Reply> {
  const { name, prefix } = request.bucket;
  operations.objects.permitBucket('write', prefix);
  const body = await payload.document();
  const settings = body.length > 0 ? RequestElement.parse(body, 'CreateBucketConfiguration').names : [];
  const setting = settings.find((element) => element !== 'LocationConstraint');
  if (setting) throw notImplemented(`<${setting}> for a bucket`);
  // Many tools begin with this call, also for a user who has only a part of the bucket.
  const exists = new S3Error('BucketAlreadyOwnedByYou', `The bucket ${name} exists already.`);
  if (await operations.objects.bucketExists(prefix)) throw exists;
  if (!NEW_BUCKET_NAME.test(name)) {
    const rule = 'has 3 to 63 lower-case letters, digits, dots and hyphens, and a letter or digit at each end';
    throw new S3Error('InvalidBucketName', `A bucket's name ${rule}.`);
  }
  const options = { ifAbsent: true, metadata: stamped({}, clock.wall()) };
  await operations.keys.put(prefix, encodeMarker([]), options).catch((error: unknown) => {
    throw codeOf(error) === 'CONFLICT' ? exists : error;
  });
  return { headers: { location: `/${name}` } };
}

async function deleteBucket({ request, operations, buckets }: Context): Promise<Reply> {
  const { keys, objects } = operations;
  const root = request.bucket.prefix;
  operations.permit('write', [root]);
  if ((await pageOf(keys, { root, most: 1 })).rows.length > 0) {
    throw new S3Error('BucketNotEmpty', 'The bucket has objects. Delete them first.');
  }
  for (let isTruncated = true; isTruncated;) {
    const page = await pageOf(objects.uploads, { root, most: PAGE_ROWS });
    for (const { key } of page.rows.map(({ entry }) => entry)) {
      await new Upload(objects, 'write', key.subarray(0, -ID_SUFFIX_BYTES), idIn(key)).remove();
    }
    ({ isTruncated } = page);
  }
  if (!(await keys.delete(root))) throw noSuchBucket(request.bucket);
  await buckets.leasesOver();
  return { status: 204 };
}

async function getCors({ request, operations, buckets }: Context): Promise<Reply> {
  await buckets.require(operations.objects, 'read', request.bucket);
  const rules = await rulesIn(await operations.objects.markerOf(request.bucket.prefix));
  if (rules.length === 0) throw new S3Error('NoSuchCORSConfiguration', 'The bucket has no CORS rules.');
  return { body: result('CORSConfiguration', { CORSRule: rules }) };
}

async function setCors({ request, operations, buckets, clock }: Context, rules: CorsRule[]): Promise<void> {
  const { prefix } = request.bucket;
  operations.permit('write', [prefix]);
  await buckets.require(operations.objects, 'write', request.bucket);
  const marker = await operations.keys.get(prefix);
  const metadata = stamped({}, marker ? modifiedAt(marker).getTime() : clock.wall());
  await operations.keys.put(prefix, encodeMarker(rules), { metadata });
}

export const BUCKET_CALLS: Call[] = [
  {
    name: 'ListBuckets',
    route: 'GET service',
    operation: 'list',
    takes: ['prefix', 'max-buckets', 'continuation-token', 'bucket-region'],
    run: listBuckets,
  },
  { name: 'CreateBucket', route: 'PUT bucket', operation: 'put', input: 'document', run: createBucket },
  { name: 'DeleteBucket', route: 'DELETE bucket', operation: 'delete', run: deleteBucket },
  { name: 'GetBucketCors', route: 'GET bucket', selector: 'cors', operation: 'get', run: getCors },
  {
    name: 'PutBucketCors',
    route: 'PUT bucket',
    selector: 'cors',
    operation: 'put',
    input: 'document',
    run: async (context) => setCors(context, parseRules(await context.payload.document())).then(() => ({})),
  },
  {
    name: 'DeleteBucketCors',
    route: 'DELETE bucket',
    selector: 'cors',
    operation: 'put',
    run: (context) => setCors(context, []).then(() => ({ status: 204 })),
  },
];
