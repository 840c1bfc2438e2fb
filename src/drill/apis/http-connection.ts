import { Agent, request, type ClientRequest, type IncomingMessage, type OutgoingHttpHeaders } from 'node:http';
import { Agent as TlsAgent } from 'node:https';
import { REQUEST_TIMEOUT_MS, unanswered, type Port } from './api.js';

export interface Answer {
  status: number;
  etag: string | undefined;
  body: Buffer;
}

/** Speaks HTTP, one request at a time. */
export class HttpConnection {
  readonly #agent: Agent;

  constructor(private readonly port: Port) {
    const { secureContext } = port;
    const options = { keepAlive: true, maxSockets: 1 };
    this.#agent = secureContext ? new TlsAgent({ ...options, secureContext }) : new Agent(options);
  }

  async exchange(method: string, path: string, body?: Buffer, headers?: OutgoingHttpHeaders): Promise<Answer> {
    try {
      const response = await new Promise<IncomingMessage>((resolve, reject) => {
        this.#begin(method, path, headers).on('response', resolve).on('error', reject).end(body);
      });
      const pieces = (await response.toArray()) as Buffer[];
      return { status: response.statusCode!, etag: response.headers.etag, body: Buffer.concat(pieces) };
    } catch (error) {
      throw unanswered(error, method !== 'GET');
    }
  }

  /** Sends half of the body and hangs up, as a client does that dies. */
  breakOff(method: string, path: string, body: Buffer, headers: OutgoingHttpHeaders): Promise<void> {
    return new Promise((resolve) => {
      const sent = this.#begin(method, path, { ...headers, 'content-length': body.length });
      sent.on('error', () => {}).on('close', resolve);
      sent.write(body.subarray(0, body.length >> 1), () => sent.destroy());
    });
  }

  close(): void {
    this.#agent.destroy();
  }

  #begin(method: string, path: string, headers?: OutgoingHttpHeaders): ClientRequest {
    const { host, port, secureContext } = this.port;
    const protocol = secureContext ? 'https:' : 'http:';
    const sent = request({
      protocol,
      host,
      port,
      method,
      path,
      headers,
      agent: this.#agent,
      timeout: REQUEST_TIMEOUT_MS,
    });
    return sent.on('timeout', () => sent.destroy(new Error('timed out')));
  }
}
