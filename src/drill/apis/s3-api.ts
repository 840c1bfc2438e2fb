import { hash } from 'node:crypto';
import { ALGORITHM, signRequest } from '../../api/s3/signature.js';
import { element, RequestElement } from '../../api/s3/xml.js';
import { openNode } from '../../client/connection/connection-pool.js';
import { formatAccessPoint } from '../../protocol/access-point.js';
import type { S3Credentials } from '../../protocol/users.js';
import { codeOf, StoreError, type ErrorCode } from '../../runtime/errors.js';
import type { NodeProcess } from '../node-process.js';
import type { Api, Port } from './api.js';
import { HttpConnection, type Answer } from './http-connection.js';

export const BUCKET_PREFIX = 's3/drill/';
const NOTHING = Buffer.alloc(0);
/** Any other error is one that no fault explains. */
const CODES: Record<string, ErrorCode> = {
  NoSuchKey: 'NOT_FOUND',
  ServiceUnavailable: 'UNAVAILABLE',
  InternalError: 'OUTCOME_UNKNOWN',
  PreconditionFailed: 'CONFLICT',
  ConditionalRequestConflict: 'CONFLICT',
};

export interface Upload {
  readonly key: string;
  readonly id: string;
}

export const etagOf = (bytes: Buffer): string => `"${hash('md5', bytes)}"`;

/** Adds a user who may use the bucket and nothing else, and resolves to its key. */
export async function createS3User({ accessPoint, plan }: NodeProcess): Promise<S3Credentials> {
  const link = await openNode(accessPoint, { certs: plan.clientCerts });
  try {
    const body = Buffer.from(JSON.stringify({ name: 'drill', role: 'write', prefixes: [BUCKET_PREFIX] }));
    await link.json({ verb: 'USER-ADD', body, changes: true, patient: true });
    return await link.json<S3Credentials>({ verb: 'USER-S3-KEY', operands: ['drill'], changes: true, patient: true });
  } finally {
    link.close();
  }
}

/** Takes the store's keys under `BUCKET_PREFIX`, which must need no percent-encoding. It checks ETags, and has no ttls. */
export class S3Api implements Api {
  readonly #connection: HttpConnection;

  constructor(
    private readonly port: Port,
    private readonly credentials: S3Credentials,
  ) {
    this.#connection = new HttpConnection(port);
  }

  createBucket(): Promise<unknown> {
    return this.#call('PUT', BUCKET_PREFIX);
  }

  async get(key: string): Promise<Buffer | undefined> {
    return (await this.#find(key))?.body;
  }

  async put(key: string, value: Buffer): Promise<void> {
    requireEtag((await this.#call('PUT', key, '', value)).etag, etagOf(value));
  }

  delete(key: string): Promise<unknown> {
    return this.#call('DELETE', key);
  }

  increment(key: string): Promise<number> {
    return this.compareAndAdd(key);
  }

  async compareAndAdd(key: string): Promise<number> {
    const old = await this.#find(key);
    const sum = Number(old?.body.toString() ?? 0) + 1;
    await this.#call(
      'PUT',
      key,
      '',
      Buffer.from(String(sum)),
      old ? { 'if-match': old.etag! } : { 'if-none-match': '*' },
    );
    return sum;
  }

  /** One page, of up to 1,000 keys. */
  async list(prefix: string): Promise<string[]> {
    const { body } = await this.#call(
      'GET',
      BUCKET_PREFIX,
      `prefix=${encodeURIComponent(prefix.slice(BUCKET_PREFIX.length))}`,
    );
    return RequestElement.parse(body, 'ListBucketResult').all('Contents').map(keyIn);
  }

  async createUpload(key: string): Promise<Upload> {
    const { body } = await this.#call('POST', key, 'uploads=');
    return { key, id: RequestElement.parse(body, 'InitiateMultipartUploadResult').required('UploadId') };
  }

  async putPart({ key, id }: Upload, number: number, bytes: Buffer): Promise<void> {
    requireEtag((await this.#call('PUT', key, `partNumber=${number}&uploadId=${id}`, bytes)).etag, etagOf(bytes));
  }

  breakOffPart({ key, id }: Upload, number: number, bytes: Buffer): Promise<void> {
    const { path, headers } = this.#signed('PUT', key, `partNumber=${number}&uploadId=${id}`, bytes);
    return this.#connection.breakOff('PUT', path, bytes, headers);
  }

  async complete({ key, id }: Upload, etags: string[]): Promise<void> {
    const parts = element('CompleteMultipartUpload', { Part: etags.map((ETag, at) => ({ PartNumber: at + 1, ETag })) });
    const { body } = await this.#call('POST', key, `uploadId=${id}`, Buffer.from(parts));
    const digests = Buffer.from(etags.join('').replaceAll('"', ''), 'hex');
    const etag = RequestElement.parse(body, 'CompleteMultipartUploadResult').required('ETag');
    requireEtag(etag, `"${hash('md5', digests)}-${etags.length}"`);
  }

  abort({ key, id }: Upload): Promise<unknown> {
    return this.#call('DELETE', key, `uploadId=${id}`);
  }

  async listUploads(): Promise<Upload[]> {
    const { body } = await this.#call('GET', BUCKET_PREFIX, 'uploads=');
    const uploads = RequestElement.parse(body, 'ListMultipartUploadsResult').all('Upload');
    return uploads.map((upload) => ({ key: keyIn(upload), id: upload.required('UploadId') }));
  }

  /** Resolves to their ETags. */
  async listParts({ key, id }: Upload): Promise<string[]> {
    const { body } = await this.#call('GET', key, `uploadId=${id}`);
    return RequestElement.parse(body, 'ListPartsResult')
      .all('Part')
      .map((part) => part.required('ETag'));
  }

  close(): void {
    this.#connection.close();
  }

  async #find(key: string): Promise<Answer | undefined> {
    const found = await this.#call('GET', key).catch((error: unknown) => {
      if (codeOf(error) !== 'NOT_FOUND') throw error;
    });
    // The ETag of an object that was made from parts has their number, and is not the MD5.
    if (found && !found.etag?.includes('-')) requireEtag(found.etag, etagOf(found.body));
    return found ?? undefined;
  }

  async #call(method: string, key: string, query = '', body: Buffer = NOTHING, conditions = {}): Promise<Answer> {
    const { path, headers } = this.#signed(method, key, query, body);
    const answer = await this.#connection.exchange(method, path, body, { ...headers, ...conditions });
    // A slow completion has sent its 200 before it fails.
    if (answer.status < 300 && !(method === 'POST' && answer.body.includes('<Error>'))) return answer;
    const error = RequestElement.parse(answer.body, 'Error');
    const code = error.required('Code');
    throw new StoreError(CODES[code] ?? 'MALFORMED', `${code}: ${error.required('Message')}`);
  }

  /** The query must be in its canonical form. */
  #signed(method: string, key: string, query: string, body: Buffer): { path: string; headers: Record<string, string> } {
    const path = key.slice('s3'.length);
    const timestamp = new Date().toISOString().replace(/[-:]|\.\d+/g, '');
    const scope = `${timestamp.slice(0, 8)}/us-east-1/s3/aws4_request`;
    const payload = hash('sha256', body);
    const headers = { host: formatAccessPoint(this.port), 'x-amz-content-sha256': payload, 'x-amz-date': timestamp };
    const lines = Object.entries(headers).map(([name, value]) => `${name}:${value}\n`);
    const names = Object.keys(headers).join(';');
    const { accessKeyId, secretAccessKey } = this.credentials;
    const signature = signRequest(
      secretAccessKey,
      timestamp,
      scope,
      [method, path, query, lines.join(''), names, payload].join('\n'),
    );
    const authorization = `${ALGORITHM} Credential=${accessKeyId}/${scope}, SignedHeaders=${names}, Signature=${signature}`;
    return { path: query ? `${path}?${query}` : path, headers: { ...headers, authorization } };
  }
}

const keyIn = (row: RequestElement): string => BUCKET_PREFIX + row.required('Key');

function requireEtag(given: string | undefined, expected: string): void {
  if (given !== expected) throw new StoreError('DAMAGED', `the ETag is ${given}, and the bytes make ${expected}`);
}
