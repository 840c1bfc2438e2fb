import type { OutgoingHttpHeaders } from 'node:http';
import type { Clock } from '../../runtime/clock.js';
import type { Operations } from '../operations/operations.js';
import type { KnownBuckets } from './known-buckets.js';
import type { Payload } from './payload.js';
import type { Level, S3Request } from './request.js';

/** All that a call has to work with. */
export interface Context {
  readonly request: S3Request;
  readonly payload: Payload;
  /** Those of whoever sent the request. */
  readonly operations: Operations;
  readonly buckets: KnownBuckets;
  readonly clock: Clock;
}

export interface Reply {
  /** 200 unless given. */
  status?: number;
  headers?: OutgoingHttpHeaders;
  /** A string is an XML element. */
  body?: string | Buffer | AsyncGenerator<Buffer> | undefined;
}

/** One call of S3's API. */
export interface Call {
  /** As in AWS's reference. */
  readonly name: string;
  readonly route: `${'GET' | 'HEAD' | 'PUT' | 'POST' | 'DELETE'} ${Level}`;
  /** The parameter that tells it from the other calls of its route. */
  readonly selector?: string;
  /** What the metrics count it as. */
  readonly operation: 'get' | 'list' | 'put' | 'delete';
  /** The parameters, x-amz- headers and conditions that it acts on. A request with any other is refused. */
  readonly takes?: readonly string[];
  /** Its bytes come from the request, or from within the store. The second can take long, and the client sees nothing. */
  readonly input?: 'content' | 'document' | 'copy' | 'parts';
  run(context: Context): Promise<Reply>;
}
