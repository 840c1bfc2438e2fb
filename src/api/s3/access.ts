// Who sent a request, and whether a web page may have sent it.
import { AccessError } from '../../runtime/errors.js';
import type { Caller } from '../operations/caller.js';
import { S3Error } from './errors.js';
import type { S3Request } from './request.js';
import { Signature, type ChunkVerifier } from './signature.js';

export interface Access {
  /** Whether a user's secret has signed the request. If not, it has only what its connection has. */
  readonly isVerified: boolean;
  readonly chunkVerifier: () => ChunkVerifier | undefined;
}

const UNVERIFIED: Access = { isVerified: false, chunkVerifier: () => undefined };

/** Each request stands for itself, because a proxy sends those of many users over one connection. */
export async function authenticate(request: S3Request, caller: Caller, now: number): Promise<Access> {
  const signature = Signature.of(request, now);
  // A cluster without users has no secret to check a signature against.
  if (!signature || !caller.clusterHasUsers) {
    caller.logOut();
    await caller.comparison();
    if (!caller.isStranger) return UNVERIFIED;
    throw new S3Error(
      'AccessDenied',
      'Sign the request with an S3 key. "testclient <node> user s3-key NAME" makes one.',
    );
  }
  signature.requireHeadersSigned();
  try {
    const secret = await caller.logInWithS3Key(signature.accessKeyId, (candidate) => signature.isMadeWith(candidate));
    return { isVerified: true, chunkVerifier: () => signature.chunkVerifier(secret) };
  } catch (error) {
    const isUnknown = error instanceof AccessError && error.reason === 'login';
    throw isUnknown ? new S3Error('InvalidAccessKeyId', error.message) : error;
  }
}
