// Questions that tools ask before they begin, and that have one true answer for every bucket or object here.
import type { Call, Reply } from './call.js';
import { S3Error } from './errors.js';
import { OWNER } from './list-calls.js';
import { findObject } from './read-calls.js';
import { result } from './xml.js';

const GRANTEE = 'Grantee xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:type="CanonicalUser"';
const PRIVATE_ACL = result('AccessControlPolicy', {
  Owner: OWNER,
  AccessControlList: { Grant: { [GRANTEE]: OWNER, Permission: 'FULL_CONTROL' } },
});

function aboutBucket(name: string, selector: string | undefined, answer: () => Reply): Call {
  return {
    name,
    ...(selector ? { route: 'GET bucket', selector } : { route: 'HEAD bucket' }),
    operation: 'get',
    run: ({ request, operations, buckets }) => buckets.require(operations.objects, 'read', request.bucket).then(answer),
  };
}

export const FIXED_CALLS: Call[] = [
  aboutBucket('HeadBucket', undefined, () => ({})),
  aboutBucket('GetBucketLocation', 'location', () => ({ body: result('LocationConstraint', '') })),
  aboutBucket('GetBucketVersioning', 'versioning', () => ({ body: result('VersioningConfiguration', '') })),
  aboutBucket('GetBucketAcl', 'acl', () => ({ body: PRIVATE_ACL })),
  aboutBucket('GetBucketPolicy', 'policy', () => {
    throw new S3Error('NoSuchBucketPolicy', 'Buckets have no policies here. Users have roles and prefixes.');
  }),
  {
    name: 'GetObjectAcl',
    route: 'GET object',
    selector: 'acl',
    operation: 'get',
    takes: ['versionId'],
    run: (context) => findObject(context).then(() => ({ body: PRIVATE_ACL })),
  },
];
