import type { OutgoingHttpHeaders } from 'node:http';
import { StoreError, type ErrorCode } from '../../runtime/errors.js';
import type { Api, Port } from './api.js';
import { HttpConnection, type Answer } from './http-connection.js';

/** The keys that it is given must need no percent-encoding. */
export class HttpApi implements Api {
  readonly #connection: HttpConnection;

  constructor(port: Port) {
    this.#connection = new HttpConnection(port);
  }

  async get(key: string): Promise<Buffer | undefined> {
    const { status, body } = await this.#call('GET', `/${key}`);
    return status === 404 ? undefined : body;
  }

  put(key: string, value: Buffer, ttlMs?: number): Promise<unknown> {
    return this.#call('PUT', `/${key}${ttlMs === undefined ? '' : `?ttl=${ttlMs}`}`, value);
  }

  delete(key: string): Promise<unknown> {
    return this.#call('DELETE', `/${key}`);
  }

  increment(key: string): Promise<number> {
    return this.compareAndAdd(key);
  }

  async compareAndAdd(key: string): Promise<number> {
    const { status, etag, body } = await this.#call('GET', `/${key}`);
    const sum = status === 404 ? 1 : Number(body.toString()) + 1;
    const condition = status === 404 ? { 'if-none-match': '*' } : { 'if-match': etag };
    await this.#call('PUT', `/${key}`, Buffer.from(String(sum)), condition);
    return sum;
  }

  async list(prefix: string): Promise<string[]> {
    const keys: string[] = [];
    for (let after: string | null = ''; after !== null;) {
      const { body } = await this.#call('GET', `?prefix=${prefix}&after=${after}`);
      const page = JSON.parse(body.toString()) as { keys: string[]; next: string | null };
      keys.push(...page.keys.map(decodeURIComponent));
      after = page.next;
    }
    return keys;
  }

  close(): void {
    this.#connection.close();
  }

  async #call(method: string, path: string, body?: Buffer, headers?: OutgoingHttpHeaders): Promise<Answer> {
    const answer = await this.#connection.exchange(method, `/v1/keys${path}`, body, headers);
    if (answer.status < 300 || (answer.status === 404 && method !== 'PUT')) return answer;
    const { error } = JSON.parse(answer.body.toString()) as { error: { code: ErrorCode; message: string } };
    throw new StoreError(error.code, error.message);
  }
}
