import { createHash } from 'node:crypto';
import type { Metadata } from '../../protocol/metadata.js';
import { quote } from '../../protocol/request.js';
import type { Body } from '../../replication/key-values.js';
import { messageOf } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import { whole } from '../operations/bodies.js';
import { ChunkDecoder } from './aws-chunked.js';
import { ALGORITHMS, algorithmNamed, badDigest, Digests, type Algorithm } from './checksums.js';
import { notImplemented, S3Error } from './errors.js';
import type { S3Request } from './request.js';
import type { ChunkVerifier } from './signature.js';

const SHA256 = /^[0-9a-f]{64}$/i;
const MD5 = /^[A-Za-z0-9+/]{22}==$/;
const UNSIGNED = 'UNSIGNED-PAYLOAD';
const UNSIGNED_CHUNKS = 'STREAMING-UNSIGNED-PAYLOAD-TRAILER';
const SIGNED_CHUNKS = ['STREAMING-AWS4-HMAC-SHA256-PAYLOAD', 'STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER'];
/** Room for the list of 10,000 parts, each with a checksum. */
export const DOCUMENT_BYTES = 4 * 1024 * 1024;

/** A request's body without its framing. It throws before its end unless it is all that the request says it is. */
export class Payload {
  /** If the request states it. */
  readonly size: number | undefined;
  readonly #sha256: string | undefined;
  readonly #decoder: ChunkDecoder | undefined;
  #digests: Digests | undefined;

  constructor(
    private readonly request: S3Request,
    private readonly source: AsyncIterable<Buffer>,
    verifier: () => ChunkVerifier | undefined,
  ) {
    const { headers } = request;
    const form = headers.get('x-amz-content-sha256') ?? UNSIGNED;
    const decodedSize = request.number('x-amz-decoded-content-length');
    if (SHA256.test(form)) this.#sha256 = form.toLowerCase();
    else if (SIGNED_CHUNKS.includes(form)) this.#decoder = new ChunkDecoder(verifier());
    else if (form === UNSIGNED_CHUNKS) this.#decoder = new ChunkDecoder();
    else if (form !== UNSIGNED) throw new S3Error('InvalidArgument', `x-amz-content-sha256 cannot be ${quote(form)}.`);
    if (decodedSize !== undefined && /aws-chunked/i.test(headers.get('content-encoding') ?? '')) {
      this.#decoder ??= new ChunkDecoder();
    }
    if (this.#decoder) this.size = decodedSize;
    else if (!headers.has('transfer-encoding')) this.size = Number(headers.get('content-length') ?? 0);
  }

  /** Whether it is read into memory, and not streamed. */
  get isSmall(): boolean {
    return this.size !== undefined && this.size <= LIMITS.inlineBodyBytes;
  }

  /** The ETag and the checksums, once the body has ended. */
  get digests(): Metadata {
    return this.#digests!.result();
  }

  /** The bytes of an object or a part. `also` is a checksum to work out even if the request has none of that kind. */
  async content(also?: Algorithm): Promise<Body> {
    const tooLarge = (): S3Error => new S3Error('EntityTooLarge', `An object may have ${LIMITS.valueBytes} bytes.`);
    const pieces = this.#verified(LIMITS.valueBytes, tooLarge, this.#claim(), also);
    return this.isSmall ? whole(pieces) : pieces;
  }

  /** For the completion of an upload, a checksum in the headers is that of the object. */
  document({ checksumIsOfBody = true } = {}): Promise<Buffer> {
    const tooLarge = (): S3Error =>
      new S3Error('MaxMessageLengthExceeded', `The body of this call may have ${DOCUMENT_BYTES} bytes.`);
    return whole(this.#verified(DOCUMENT_BYTES, tooLarge, checksumIsOfBody ? this.#claim() : undefined));
  }

  /** The checksum that the request states. Without a value, that is to come in a trailer. */
  #claim(): { algorithm: Algorithm; value: string | undefined } | undefined {
    const { headers, query } = this.request;
    const trailer = headers.get('x-amz-trailer')?.toLowerCase();
    algorithmNamed(headers.get('x-amz-sdk-checksum-algorithm'));
    if (trailer && !ALGORITHMS.some(({ header }) => header === trailer)) {
      throw notImplemented(`the trailer ${quote(trailer)}`);
    }
    // The JavaScript SDK puts the checksum of an empty body into a presigned URL, whatever is to be uploaded.
    const [algorithm, second] = ALGORITHMS.filter(
      ({ header, ofNothing }) => header === trailer || (headers.has(header) && query.get(header) !== ofNothing),
    );
    if (second) throw new S3Error('InvalidRequest', 'A request may have only one x-amz-checksum- header or trailer.');
    return algorithm && { algorithm, value: headers.get(algorithm.header) };
  }

  async *#verified(
    mostBytes: number,
    tooLarge: () => S3Error,
    claim?: { algorithm: Algorithm; value: string | undefined },
    also?: Algorithm,
  ): AsyncGenerator<Buffer> {
    const md5 = this.request.headers.get('content-md5');
    if (md5 !== undefined && !MD5.test(md5))
      throw new S3Error('InvalidDigest', 'Content-MD5 must be 16 bytes in base64.');
    if ((this.size ?? 0) > mostBytes) throw tooLarge();
    const digests = (this.#digests = new Digests([claim?.algorithm, also]));
    const sha256 = this.#sha256 === undefined ? undefined : createHash('sha256');
    let size = 0;
    try {
      for await (const received of this.source) {
        sha256?.update(received);
        for (const piece of this.#decoder?.push(received) ?? [received]) {
          if ((size += piece.length) > (this.size ?? mostBytes))
            throw this.size === undefined ? tooLarge() : misstated();
          digests.update(piece);
          yield piece;
        }
      }
    } catch (error) {
      // Any other failure is that of the connection, and SDKs try again after this code.
      throw error instanceof S3Error ? error : new S3Error('RequestTimeout', messageOf(error));
    }

    const trailers = this.#decoder?.finish() ?? new Map<string, string>();
    if (size !== (this.size ?? size)) throw misstated();
    if (sha256 && sha256.digest('hex') !== this.#sha256) {
      const message = 'Nothing was stored: the body does not have the SHA-256 in x-amz-content-sha256.';
      throw new S3Error('XAmzContentSHA256Mismatch', message);
    }
    const actual = digests.result();
    if (md5 && Buffer.from(md5, 'base64').toString('hex') !== actual.etag) {
      throw badDigest('MD5', md5, Buffer.from(actual.etag!, 'hex').toString('base64'));
    }
    const header = claim?.algorithm.header ?? '';
    const claimed = [claim?.value, trailers.get(header)].filter((value) => value !== undefined);
    if ((claim && claimed.length === 0) || [...trailers.keys()].some((name) => name !== header)) {
      throw new S3Error('MalformedTrailerError', 'Nothing was stored: the trailers are not those in x-amz-trailer.');
    }
    const wrong = claimed.find((value) => value !== actual[header]);
    if (wrong !== undefined) throw badDigest(claim!.algorithm.name, wrong, actual[header]);
  }
}

const misstated = (): S3Error =>
  new S3Error('IncompleteBody', 'Nothing was stored: the body does not have the length that the request states.');
