// Finds the call that a request makes. Whatever the request asks for is either done or refused, and never ignored.
import { quote } from '../../protocol/request.js';
import { BUCKET_CALLS } from './bucket-calls.js';
import type { Call } from './call.js';
import { ALGORITHMS } from './checksums.js';
import { COMPLETE_UPLOAD } from './complete-upload.js';
import { READ_CONDITIONS } from './conditions.js';
import { COPY_SOURCE, requireNullVersion } from './copy-source.js';
import { notImplemented, S3Error } from './errors.js';
import { FIXED_CALLS } from './fixed-calls.js';
import { LIST_CALLS } from './list-calls.js';
import { USER_METADATA } from './object-metadata.js';
import { READ_CALLS } from './read-calls.js';
import type { S3Request } from './request.js';
import { TAGGING_CALLS } from './tagging-calls.js';
import { UPLOAD_CALLS } from './upload-calls.js';
import { WRITE_CALLS } from './write-calls.js';

/** Those with a selector come first. */
export const CALLS: readonly Call[] = [
  ...[...READ_CALLS, ...WRITE_CALLS, ...TAGGING_CALLS, ...UPLOAD_CALLS, COMPLETE_UPLOAD],
  ...[...LIST_CALLS, ...BUCKET_CALLS, ...FIXED_CALLS],
].sort((a, b) => Number(!a.selector) - Number(!b.selector));

/** Any request may have these. They sign it, describe its body, or ask for nothing that could be missed here. */
const COMMON_HEADERS = new Set(
  [
    ...['algorithm', 'credential', 'date', 'expires', 'signature', 'signedheaders', 'security-token'],
    ...['content-sha256', 'decoded-content-length', 'trailer', 'sdk-checksum-algorithm', 'checksum-mode'],
    ...[
      'api-version',
      'user-agent',
      'te',
      'request-payer',
      'optional-object-attributes',
      'bypass-governance-retention',
    ],
  ]
    .map((name) => `x-amz-${name}`)
    .concat(ALGORITHMS.map(({ header }) => header)),
);

/** These headers may ask for what holds anyway. */
const HARMLESS_VALUES = new Map([
  ['x-amz-acl', ['private', 'bucket-owner-full-control', 'bucket-owner-read']],
  ['x-amz-storage-class', ['standard']],
  ['x-amz-object-ownership', ['bucketownerenforced']],
  ['x-amz-bucket-object-lock-enabled', ['false']],
  ['x-amz-object-lock-legal-hold', ['off']],
  // No object has annotations, so there are none to copy or to leave out.
  ['x-amz-object-annotation-directive', ['copy', 'exclude']],
]);

export function callOf(request: S3Request): Call {
  const { method, level, query, headers } = request;
  const route = `${method} ${level}`;
  const isCopy = route === 'PUT object' && headers.has(COPY_SOURCE);
  const call = CALLS.find(
    ({ route: own, selector, input }) =>
      own === route && (!selector || query.has(selector)) && (input === 'copy') === isCopy,
  );
  if (!call) throw notImplemented(`this ${method} on ${level === 'object' ? 'an' : 'a'} ${level}`);
  const takes = (name: string): boolean => name === call.selector || (call.takes?.includes(name) ?? false);

  // S3 leaves names that begin with x- to the client. Those that begin with x-amz- are among the headers.
  for (const name of query.keys()) {
    if (!takes(name) && !/^x-/i.test(name))
      throw notImplemented(`the parameter ${quote(name)} in a ${method} like this`);
  }
  const isWrite = method !== 'GET' && method !== 'HEAD';
  for (const [name, value] of headers) {
    const asksForSomething = name.startsWith('x-amz-')
      ? !COMMON_HEADERS.has(name) && !HARMLESS_VALUES.get(name)?.includes(value.toLowerCase())
      : isWrite && (READ_CONDITIONS.includes(name) || name === 'content-range');
    if (asksForSomething && !takes(name.startsWith(USER_METADATA) ? USER_METADATA : name)) {
      const shown = HARMLESS_VALUES.has(name) ? `${name}: ${value}` : name;
      throw notImplemented(`the header ${quote(shown)} in ${call.name}`);
    }
  }
  requireNullVersion(query.get('versionId'));
  // With the bucket in the host's name, a call on an object would pass for one on a bucket.
  const meant = query.get('x-id') ?? call.name;
  if (meant !== call.name) {
    const advice = 'Addresses are path-style here: set forcePathStyle, or what your client calls it.';
    throw new S3Error(
      'InvalidRequest',
      `The request is for ${quote(meant)}, but has the form of ${call.name}. ${advice}`,
    );
  }
  return call;
}
