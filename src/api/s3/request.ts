import type { IncomingMessage } from 'node:http';
import { quote, wholeNumber } from '../../protocol/request.js';
import { S3Error } from './errors.js';
import { splitPath, storeKeyOf, uriDecode, type Bucket } from './names.js';

export type RequestHead = Pick<IncomingMessage, 'method' | 'url' | 'headers' | 'headersDistinct'>;
export type Level = 'service' | 'bucket' | 'object';

const NOTHING = Buffer.alloc(0);

/** The head of a request. All its texts are decoded, and have one character for each byte. */
export class S3Request {
  readonly method: string;
  readonly pathAsSent: string;
  readonly path: string;
  readonly level: Level;
  /** Only a request about the service has none. */
  readonly bucket!: Bucket;
  readonly key: Buffer = NOTHING;
  readonly query = new Map<string, string>();
  /** With the x-amz- headers that a presigned URL has in its query. */
  readonly headers = new Map<string, string>();

  constructor(readonly head: RequestHead) {
    const url = head.url!;
    this.method = head.method!;
    this.pathAsSent = url.split('?', 1)[0]!;
    this.path = uriDecode(this.pathAsSent);
    if (this.path !== '/') ({ bucket: this.bucket, key: this.key } = splitPath(this.path.slice(1)));
    this.level = this.path === '/' ? 'service' : this.key.length === 0 ? 'bucket' : 'object';

    for (const name in head.headers) this.headers.set(name, String(head.headers[name]));
    for (const parameter of url.slice(this.pathAsSent.length + 1).split('&')) {
      if (parameter) this.#addParameter(parameter.replaceAll('+', ' '));
    }
  }

  /** The store's key for the object that the request is about. */
  get storeKey(): Buffer {
    return storeKeyOf(this.bucket, this.key);
  }

  /** A parameter that is part of a key. */
  bytes(name: string): Buffer {
    return Buffer.from(this.query.get(name) ?? '', 'latin1');
  }

  /** A parameter or a header that is a whole number. */
  number(name: string): number | undefined {
    const text = this.query.get(name) ?? this.headers.get(name);
    if (text === undefined || text === '') return undefined;
    const number = wholeNumber(text);
    if (Number.isSafeInteger(number)) return number;
    throw new S3Error('InvalidArgument', `${name} must be a whole number, not ${quote(text)}.`);
  }

  /** A header that is one of a few words, in any letter case. */
  choice<Word extends string>(name: string, words: readonly Word[]): Word | undefined {
    const text = this.headers.get(name);
    const word = words.find((known) => known === text?.toUpperCase());
    if (word || text === undefined) return word;
    throw new S3Error('InvalidArgument', `${name} must be ${words.join(' or ')}, not ${quote(text)}.`);
  }

  #addParameter(parameter: string): void {
    const encodedName = parameter.split('=', 1)[0]!;
    const [name, value] = [uriDecode(encodedName), uriDecode(parameter.slice(encodedName.length + 1))];
    if (this.query.has(name)) throw new S3Error('InvalidArgument', `The query has ${quote(name)} twice.`);
    this.query.set(name, value);
    if (/^x-amz-/i.test(name)) this.headers.set(name.toLowerCase(), value);
  }
}
