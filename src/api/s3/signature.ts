// Signature Version 4, in the Authorization header or in a presigned URL.
import { createHmac, hash, timingSafeEqual } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { quote } from '../../protocol/request.js';
import { S3Error } from './errors.js';
import { uriEncode, uriEncodePath } from './names.js';
import type { S3Request } from './request.js';

export const ALGORITHM = 'AWS4-HMAC-SHA256';
const CREDENTIAL = /^(.{1,256})\/((\d{8})\/[^/]{0,64}\/s3\/aws4_request)$/;
const TIMESTAMP = /^(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d)Z$/;
const SKEW_MS = 15 * 60_000;
const LONGEST_EXPIRY_SECONDS = 7 * 86_400;
const EMPTY_SHA256 = hash('sha256', '');

/** Deriving a key takes four HMACs, and a client uses the same one all day. */
const signingKeys = new LRUCache<string, Buffer>({ max: 4096 });

interface Claim {
  credential: string | undefined;
  signedHeaders: string | undefined;
  signature: string | undefined;
  timestamp: string | undefined;
  /** Only a presigned URL has it. */
  expiresSeconds?: number;
}

/** Checks the signatures of a body's chunks and trailer. Each also covers the one before it. */
export interface ChunkVerifier {
  chunk(sha256: string, signature: string | undefined): void;
  trailer(sha256: string, signature: string | undefined): void;
}

/** What a request says of who signed it, and when. */
export class Signature {
  readonly accessKeyId: string;
  readonly #scope: string;
  readonly #timestamp: string;
  readonly #signedHeaders: string[];
  readonly #signature: string;

  /** Returns `undefined` for a request that is not signed. Throws if the signature is malformed or out of its time. */
  static of(request: S3Request, now: number): Signature | undefined {
    const claim = claimOf(request);
    return claim && new Signature(request, claim, now);
  }

  private constructor(
    private readonly request: S3Request,
    private readonly claim: Claim,
    now: number,
  ) {
    const { credential = '', signedHeaders, signature, timestamp = '', expiresSeconds } = claim;
    const code = expiresSeconds === undefined ? 'AuthorizationHeaderMalformed' : 'AuthorizationQueryParametersError';
    const [, accessKeyId, scope, day] = CREDENTIAL.exec(credential) ?? [];
    if (!scope) throw new S3Error(code, 'The credential must be <access key id>/<date>/<region>/s3/aws4_request.');
    if (!signedHeaders || !signature) throw new S3Error(code, 'The signed headers or the signature are missing.');
    const signedAt = TIMESTAMP.test(timestamp) ? Date.parse(timestamp.replace(TIMESTAMP, '$1-$2-$3T$4:$5:$6Z')) : NaN;
    if (Number.isNaN(signedAt) || !timestamp.startsWith(day!)) {
      throw new S3Error(code, "x-amz-date must be a time such as 20270131T235959Z, on the credential's date.");
    }
    checkTime(signedAt, expiresSeconds, now);
    this.accessKeyId = accessKeyId!;
    this.#scope = scope;
    this.#timestamp = timestamp;
    this.#signedHeaders = signedHeaders.split(';');
    this.#signature = signature;
  }

  /** Otherwise the holder of a presigned URL for one upload could add a header that makes it a copy of any object. */
  requireHeadersSigned(): void {
    for (const name of ['host', ...Object.keys(this.request.head.headers)]) {
      const matters = name === 'host' || (name.startsWith('x-amz-') && name !== 'x-amz-content-sha256');
      if (matters && !this.#signedHeaders.includes(name)) {
        throw new S3Error('AccessDenied', `The header ${quote(name)} is not signed. Sign it, or leave it out.`);
      }
    }
  }

  /** Most clients sign the path in AWS's encoding, and some sign it as they send it. Both name the same key. */
  isMadeWith(secret: string): boolean {
    const { path, pathAsSent } = this.request;
    const fits = (signedPath: string): boolean =>
      isSame(signRequest(secret, this.#timestamp, this.#scope, this.#canonicalRequest(signedPath)), this.#signature);
    const encoded = uriEncodePath(path);
    return fits(encoded) || (pathAsSent !== encoded && fits(pathAsSent));
  }

  chunkVerifier(secret: string): ChunkVerifier {
    const key = signingKeyOf(secret, this.#scope);
    let previous = this.#signature;
    const verify = (kind: string, digests: string, signature = ''): void => {
      previous = sign(key, `${ALGORITHM}-${kind}`, this.#timestamp, this.#scope, `${previous}\n${digests}`);
      if (isSame(previous, signature)) return;
      throw new S3Error('SignatureDoesNotMatch', 'The signature of a chunk does not match, so nothing was stored.');
    };
    return {
      chunk: (sha256, signature) => verify('PAYLOAD', `${EMPTY_SHA256}\n${sha256}`, signature),
      trailer: (sha256, signature) => verify('TRAILER', sha256, signature),
    };
  }

  #canonicalRequest(path: string): string {
    const { method, query, headers, head } = this.request;
    const parameters = [...query]
      .filter(([name]) => name !== 'X-Amz-Signature')
      .map(([name, value]) => [uriEncode(name), uriEncode(value)] as const)
      .sort(([a], [b]) => (a < b ? -1 : 1))
      .map(([name, value]) => `${name}=${value}`);
    const lines = this.#signedHeaders.map((name) => {
      const values = name === 'host' ? [headers.get(name) ?? ''] : head.headersDistinct[name];
      return `${name}:${Array.isArray(values) ? values.join(',').replace(/[ \t]+/g, ' ') : ''}\n`;
    });
    const isInHeader = this.claim.expiresSeconds === undefined;
    const payload = isInHeader ? headers.get('x-amz-content-sha256') : query.get('X-Amz-Content-Sha256');
    const names = this.claim.signedHeaders;
    return [method, path, parameters.join('&'), lines.join(''), names, payload ?? 'UNSIGNED-PAYLOAD'].join('\n');
  }
}

export function signRequest(secret: string, timestamp: string, scope: string, canonicalRequest: string): string {
  const digest = hash('sha256', Buffer.from(canonicalRequest, 'latin1'));
  return sign(signingKeyOf(secret, scope), ALGORITHM, timestamp, scope, digest);
}

function sign(key: Buffer, algorithm: string, timestamp: string, scope: string, rest: string): string {
  return createHmac('sha256', key).update(`${algorithm}\n${timestamp}\n${scope}\n${rest}`).digest('hex');
}

function signingKeyOf(secret: string, scope: string): Buffer {
  const name = `${secret}/${scope}`;
  let key = signingKeys.get(name);
  if (!key) {
    key = Buffer.from(`AWS4${secret}`);
    for (const part of scope.split('/')) key = createHmac('sha256', key).update(part).digest();
    signingKeys.set(name, key);
  }
  return key;
}

function claimOf(request: S3Request): Claim | undefined {
  const { headers, query } = request;
  const authorization = headers.get('authorization');
  const algorithm = query.get('X-Amz-Algorithm') ?? authorization?.split(' ', 1)[0];
  if (algorithm === undefined && !query.has('AWSAccessKeyId')) return undefined;
  if (algorithm !== ALGORITHM) {
    // s3cmd and others switch versions when they read exactly this. Whoever made a URL needs more advice.
    const advice = authorization === undefined ? ' In boto3 and aws-cli 1, set signature_version to s3v4.' : '';
    const refusal = 'The authorization mechanism you have provided is not supported.';
    throw new S3Error('InvalidRequest', `${refusal} Please use ${ALGORITHM}.${advice}`);
  }
  if (authorization === undefined) {
    const expiresSeconds = request.number('X-Amz-Expires');
    if (expiresSeconds === undefined || expiresSeconds > LONGEST_EXPIRY_SECONDS) {
      const message = `X-Amz-Expires must be a number of seconds, ${LONGEST_EXPIRY_SECONDS} at most.`;
      throw new S3Error('AuthorizationQueryParametersError', message);
    }
    const names = ['Credential', 'SignedHeaders', 'Signature', 'Date'];
    const [credential, signedHeaders, signature, timestamp] = names.map((name) => query.get(`X-Amz-${name}`));
    return { credential, signedHeaders, signature, timestamp, expiresSeconds };
  }
  if (query.has('X-Amz-Algorithm')) {
    throw new S3Error('InvalidArgument', 'A request is signed in its Authorization header or in its query, not both.');
  }
  if (!headers.has('x-amz-content-sha256')) {
    throw new S3Error('InvalidRequest', "x-amz-content-sha256 must be the body's SHA-256, or UNSIGNED-PAYLOAD.");
  }
  const fields = authorization.split(/[ ,]+/);
  const field = (start: string): string | undefined => fields.find((one) => one.startsWith(start))?.slice(start.length);
  return {
    credential: field('Credential='),
    signedHeaders: field('SignedHeaders='),
    signature: field('Signature='),
    timestamp: headers.get('x-amz-date') ?? timestampOf(headers.get('date')),
  };
}

function timestampOf(httpDate = ''): string | undefined {
  const time = Date.parse(httpDate);
  return Number.isNaN(time) ? undefined : new Date(time).toISOString().replace(/[-:]|\.\d+/g, '');
}

function checkTime(signedAt: number, expiresSeconds: number | undefined, now: number): void {
  const isPresigned = expiresSeconds !== undefined;
  if (isPresigned && now > signedAt + 1000 * expiresSeconds) throw new S3Error('AccessDenied', 'Request has expired.');
  if ((isPresigned ? signedAt - now : Math.abs(signedAt - now)) <= SKEW_MS) return;
  const [theirs, ours] = [signedAt, now].map((time) => new Date(time).toISOString());
  const message = `The request was signed at ${theirs}, and the node's clock shows ${ours}.`;
  throw new S3Error('RequestTimeTooSkewed', `${message} They may differ by ${SKEW_MS / 60_000} minutes.`);
}

function isSame(expected: string, given: string): boolean {
  const [a, b] = [Buffer.from(expected), Buffer.from(given)];
  return a.length === b.length && timingSafeEqual(a, b);
}
