import { STATUS_CODES, type OutgoingHttpHeaders, type ServerResponse } from 'node:http';
import { every, type Clock, type Timer } from '../../runtime/clock.js';
import type { Transfers } from '../http/transfers.js';
import type { Reply } from './call.js';
import { toS3Error, type S3Error } from './errors.js';
import { element, XML_DECLARATION } from './xml.js';

/** Clients give up on a silent connection after 30 to 60 seconds. */
const KEEP_ALIVE_MS = 10_000;
const XML = 'application/xml';
const NO_HEADER_TEXT = /[^\t\x20-\x7e\x80-\xff]/;

const errorElement = ({ s3Code, message }: S3Error): string => element('Error', { Code: s3Code, Message: message });

/** The answer to one request. */
export class S3Response {
  /** These go with any answer. An object may be a page, which must not run with the port's origin. */
  readonly headers: OutgoingHttpHeaders = {
    'content-security-policy': 'sandbox',
    'x-content-type-options': 'nosniff',
    vary: 'Origin',
  };
  #keepAlive: Timer | undefined;

  constructor(private readonly raw: ServerResponse) {}

  /** If the work takes long, begins a 200 and sends spaces. Its body then has the result or the error, as in S3. */
  keepAlive(clock: Clock): void {
    this.#keepAlive = every(clock, KEEP_ALIVE_MS, () => {
      if (this.raw.headersSent) this.raw.write(' ');
      else this.#begin(200, { 'content-type': XML }).write(XML_DECLARATION);
    });
  }

  async send({ status = 200, headers, body }: Reply, transfers: Transfers): Promise<void> {
    if (typeof body === 'string') this.#sendXml(status, headers, body);
    else if (body === undefined) this.#begin(status, status === 200 ? withLength(headers) : headers).end();
    else if (Buffer.isBuffer(body)) this.#begin(status, headers).end(body);
    else await transfers.stream(body, () => this.#begin(status, headers));
  }

  fail(thrown: unknown): void {
    const error = toS3Error(thrown);
    this.#sendXml(error.status, error.headers, errorElement(error));
  }

  #sendXml(status: number, headers: OutgoingHttpHeaders | undefined, root: string): void {
    this.#keepAlive?.cancel();
    if (this.raw.headersSent) return void this.raw.end(root);
    const body = Buffer.from(XML_DECLARATION + root);
    this.#begin(status, { ...headers, 'content-type': XML, 'content-length': body.length }).end(body);
  }

  #begin(status: number, own: OutgoingHttpHeaders | undefined): ServerResponse {
    const headers: OutgoingHttpHeaders = {};
    for (const [name, value] of Object.entries({ ...this.headers, ...own })) {
      if (value !== undefined) headers[name] = typeof value === 'string' ? headerText(value) : value;
    }
    return this.raw.writeHead(status, headers);
  }
}

const withLength = (headers?: OutgoingHttpHeaders): OutgoingHttpHeaders =>
  headers?.['content-length'] === undefined ? { ...headers, 'content-length': 0 } : headers;

/** A query or an import can bring text that no header may hold. It goes out as S3 sends it, by RFC 2047. */
function headerText(text: string): string {
  return NO_HEADER_TEXT.test(text) ? `=?UTF-8?B?${Buffer.from(text).toString('base64')}?=` : text;
}

/** Builds a whole response, for a connection that has no request to answer. */
export function lastResponse(thrown: unknown): string {
  const error = toS3Error(thrown);
  const body = XML_DECLARATION + errorElement(error);
  const status = `HTTP/1.1 ${error.status} ${STATUS_CODES[error.status]}`;
  const headers = [`content-type: ${XML}`, `content-length: ${Buffer.byteLength(body)}`, 'connection: close'];
  return [status, ...headers, '', body].join('\r\n');
}
