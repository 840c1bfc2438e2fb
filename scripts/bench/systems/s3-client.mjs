// A bare client for S3 and for the HTTP port. An SDK would take more processor time than the servers do.
import { createHmac, hash } from 'node:crypto';
import http from 'node:http';
import { buffer } from 'node:stream/consumers';
import { forEachConcurrent } from '../../../dist/runtime/for-each-concurrent.js';

/** @import { Scope } from '../scope.mjs' */

/** @typedef {{ accessKeyId: string, secret: string }} S3Key */
/** @typedef {(method: string, path: string, body?: Buffer | string) => Promise<http.IncomingMessage>} Send */

export const REGION = 'bench';
const SIGNED_HEADERS = 'host;x-amz-content-sha256;x-amz-date';
/** As in aws-cli. */
export const [PART_BYTES, PARTS_AT_ONCE] = [8 * 1024 * 1024, 10];

/**
 * Sends each request to the next port, and throws unless it succeeds. A path must be in canonical form.
 * @param {Scope} scope
 * @param {number[]} ports
 * @param {(method: string, host: string, path: string) => Record<string, string>} headersFor
 * @returns {Send}
 */
export function sender(scope, ports, headersFor) {
  const agent = new http.Agent({ keepAlive: true, timeout: 60_000 });
  scope.defer(() => agent.destroy());
  let turn = 0;
  return async (method, path, body) => {
    const port = ports[turn++ % ports.length];
    const headers = headersFor(method, `127.0.0.1:${port}`, path);
    /** @type {http.IncomingMessage} */
    const response = await new Promise((resolve, reject) => {
      http.request({ host: '127.0.0.1', port, method, path, headers, agent }, resolve).on('error', reject).end(body);
    });
    if (Number(response.statusCode) < 300) return response;
    throw new Error(`${method} ${path} gave ${response.statusCode}: ${await buffer(response)}`);
  };
}

/**
 * @param {S3Key} key
 * @returns {Parameters<typeof sender>[2]}
 */
export function signer({ accessKeyId, secret }) {
  /** @type {(key: Buffer, text: string) => Buffer} */
  const hmac = (key, text) => createHmac('sha256', key).update(text).digest();
  const signingKeys = new Map();
  return (method, host, target) => {
    const time = new Date().toISOString().replace(/[-:]|\.\d+/g, '');
    const scope = `${time.slice(0, 8)}/${REGION}/s3/aws4_request`;
    if (!signingKeys.has(scope)) signingKeys.set(scope, scope.split('/').reduce(hmac, Buffer.from(`AWS4${secret}`)));
    const [path, query = ''] = target.split('?');
    const headers = { host, 'x-amz-content-sha256': 'UNSIGNED-PAYLOAD', 'x-amz-date': time };
    const lines = Object.entries(headers).map(([name, value]) => `${name}:${value}\n`);
    const request = [method, path, query, lines.join(''), SIGNED_HEADERS, 'UNSIGNED-PAYLOAD'].join('\n');
    const signature = hmac(signingKeys.get(scope), `AWS4-HMAC-SHA256\n${time}\n${scope}\n${hash('sha256', request)}`);
    const fields = `Credential=${accessKeyId}/${scope},SignedHeaders=${SIGNED_HEADERS}`;
    return { ...headers, authorization: `AWS4-HMAC-SHA256 ${fields},Signature=${signature.toString('hex')}` };
  };
}

/** @param {Promise<http.IncomingMessage>} response */
export async function bodyOf(response) {
  const pieces = [];
  for await (const piece of await response) pieces.push(piece);
  return Buffer.concat(pieces);
}

/**
 * @param {Send} send
 * @param {string} path
 * @param {number} count
 * @param {(index: number) => Buffer} partAt
 */
export async function multipartUpload(send, path, count, partAt) {
  const id = /<UploadId>(\w+)/.exec(String(await bodyOf(send('POST', `${path}?uploads=`))))?.[1];
  const parts = Array.from({ length: count }, () => '');
  await forEachConcurrent(parts.keys(), PARTS_AT_ONCE, async (index) => {
    const { headers } = (await send('PUT', `${path}?partNumber=${index + 1}&uploadId=${id}`, partAt(index))).resume();
    parts[index] = `<Part><PartNumber>${index + 1}</PartNumber><ETag>${headers.etag}</ETag></Part>`;
  });
  const list = `<CompleteMultipartUpload>${parts.join('')}</CompleteMultipartUpload>`;
  const answer = String(await bodyOf(send('POST', `${path}?uploadId=${id}`, list)));
  if (!answer.includes('</CompleteMultipartUploadResult>')) throw new Error(`the upload failed: ${answer.trim()}`);
}
