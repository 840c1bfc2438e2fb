import {
  AccessError,
  ERROR_CODES,
  messageOf,
  StoreError,
  toStoreError,
  withoutConsistencyAdvice,
  type ErrorCode,
} from '../../runtime/errors.js';

/** S3's error codes and their statuses. An SDK repeats a request after a 500, a 503 or RequestTimeout, and no other. */
const STATUSES = {
  AuthorizationHeaderMalformed: 400,
  AuthorizationQueryParametersError: 400,
  BadDigest: 400,
  EntityTooLarge: 400,
  EntityTooSmall: 400,
  IncompleteBody: 400,
  InvalidArgument: 400,
  InvalidBucketName: 400,
  InvalidDigest: 400,
  InvalidPart: 400,
  InvalidPartOrder: 400,
  InvalidRequest: 400,
  InvalidTag: 400,
  InvalidURI: 400,
  KeyTooLongError: 400,
  MalformedTrailerError: 400,
  MalformedXML: 400,
  MaxMessageLengthExceeded: 400,
  MetadataTooLarge: 400,
  RequestHeaderSectionTooLarge: 400,
  RequestTimeout: 400,
  XAmzContentSHA256Mismatch: 400,
  AccessDenied: 403,
  AccessForbidden: 403,
  InvalidAccessKeyId: 403,
  InvalidObjectState: 403,
  RequestTimeTooSkewed: 403,
  SignatureDoesNotMatch: 403,
  NoSuchBucket: 404,
  NoSuchBucketPolicy: 404,
  NoSuchCORSConfiguration: 404,
  NoSuchKey: 404,
  NoSuchUpload: 404,
  BucketAlreadyOwnedByYou: 409,
  BucketNotEmpty: 409,
  ConditionalRequestConflict: 409,
  PreconditionFailed: 412,
  InvalidPartNumber: 416,
  InvalidRange: 416,
  InternalError: 500,
  NotImplemented: 501,
  ServiceUnavailable: 503,
  InsufficientStorage: 507,
} as const;

export type S3Code = keyof typeof STATUSES;

const S3_CODES: Record<ErrorCode, S3Code> = {
  NOT_FOUND: 'NoSuchKey',
  MALFORMED: 'InvalidRequest',
  LOCAL_FILE: 'InternalError',
  UNAVAILABLE: 'ServiceUnavailable',
  NOT_MEMBER: 'ServiceUnavailable',
  OUTCOME_UNKNOWN: 'InternalError',
  NOT_ALLOWED: 'AccessDenied',
  TOO_LARGE: 'EntityTooLarge',
  NO_ROOM: 'InsufficientStorage',
  DAMAGED: 'InternalError',
  WRONG_TYPE: 'InvalidObjectState',
  CONFLICT: 'PreconditionFailed',
};

/** The metrics count an error under the store's code of the same status. */
const STORE_CODES = new Map<number, ErrorCode>(
  (Object.keys(ERROR_CODES) as ErrorCode[]).reverse().map((code) => [ERROR_CODES[code].status, code]),
).set(409, 'CONFLICT');

export class S3Error extends StoreError {
  readonly status: number;

  constructor(
    readonly s3Code: S3Code,
    message: string,
    readonly headers: Record<string, string> = {},
  ) {
    super(STORE_CODES.get(STATUSES[s3Code]) ?? 'MALFORMED', message);
    this.status = STATUSES[s3Code];
  }
}

export function toS3Error(thrown: unknown): S3Error {
  if (thrown instanceof S3Error) return thrown;
  if (thrown instanceof AccessError && thrown.reason === 'secret') {
    return new S3Error('SignatureDoesNotMatch', thrown.message);
  }
  const { code, message } = toStoreError(thrown, 'OUTCOME_UNKNOWN');
  // A call has several steps, and the one that failed need not be what the client asked for: a put first gets its bucket.
  const ofRequest = message.replace(/^(get|put|delete|list) failed/, 'The request failed');
  return new S3Error(S3_CODES[code], withoutConsistencyAdvice(ofRequest));
}

export const notImplemented = (what: string): S3Error =>
  new S3Error('NotImplemented', `This store does not implement ${what}. Nothing changed.`);

export const noSuchKey = (): S3Error => new S3Error('NoSuchKey', 'The bucket has no object with this key.');

/** For the steps of a call that follow its write. Their failure must not pass for a 503, which says that nothing changed. */
export function failAfterWrite(error: unknown): never {
  const reason = withoutConsistencyAdvice(messageOf(error));
  throw new S3Error('InternalError', `The write was stored, but a later step failed. Repeat it. (${reason})`);
}
