import { pipeline } from 'node:stream/promises';
import type { FastifyReply, FastifyRequest } from 'fastify';
import { contentTypeIn } from '../../protocol/metadata.js';
import { appendPiece } from '../../protocol/pieces.js';
import type { Body, Value } from '../../replication/key-values.js';
import type { Clock } from '../../runtime/clock.js';
import { StoreError, toStoreError } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import type { Admission } from '../connection/admission.js';
import { waitedTooLong } from '../connection/intake.js';
import { announced, requireString, whole } from '../operations/bodies.js';
import { sendError } from './errors.js';
import { requestBody } from './request-body.js';
import { etagOf, select } from './selection.js';

/** What a browser says that it fetches when it would run the answer as part of a page. */
const RUNS_IN_PAGE = /^(?:script|style|xslt|\w*worker|\w*worklet)$/;
/** A reader shows that it is still there by taking one of these. */
const SLICE_BYTES = 64 * 1024;
/** A listing counts as a request of this size, so that many at once cannot fill the node's memory. */
export const LISTING_BYTES = 1024 * 1024;

/** Moves values in and out over HTTP, within the bounds of the node. */
export class Transfers {
  constructor(
    private readonly admission: Admission,
    private readonly clock: Clock,
    /** The port under which the metrics count the requests. */
    private readonly api = 'http',
  ) {}

  /** Answers a GET or HEAD with what its conditions and its range select of the value. */
  async download(request: FastifyRequest, reply: FastifyReply, value: Value): Promise<FastifyReply> {
    requireString(value);
    if (RUNS_IN_PAGE.test(String(request.headers['sec-fetch-dest']))) {
      throw new StoreError(
        'NOT_ALLOWED',
        'A value cannot be a script or a style of a page. Serve it from another origin.',
      );
    }
    const { size, bytes } = value;
    const etag = etagOf(value.version);
    const part = select(request, etag, size);
    const validators = { etag, 'cache-control': 'private, no-cache', 'accept-ranges': 'bytes' };
    if (part.status === 304) return reply.code(304).headers(validators).send();
    if (part.status === 412) {
      return sendError(reply, new StoreError('NOT_ALLOWED', `The value has changed. Its ETag is now ${etag}.`), 412);
    }
    if (part.status === 416) {
      reply.header('content-range', `bytes */${size}`);
      return sendError(reply, new StoreError('MALFORMED', `The range lies outside the value's ${size} bytes.`), 416);
    }

    const { status, start, end } = part;
    const range = status === 206 ? { 'content-range': `bytes ${start}-${end - 1}/${size}` } : {};
    // Whatever its type, a browser saves an attachment, and the port's headers forbid it to run one.
    const type = contentTypeIn(value.metadata) ?? 'application/octet-stream';
    const headers = { 'content-type': type, 'content-disposition': 'attachment', ...validators, ...range };
    const begin = (): FastifyReply['raw'] =>
      reply.hijack().raw.writeHead(status, { ...headers, 'content-length': end - start });
    if (request.method === 'HEAD') begin().end();
    else if (bytes) begin().end(bytes.subarray(start, end));
    else await this.stream(announced('', end - start, value.stream(start, end)), begin);
    return reply;
  }

  /** A failure before the first piece is thrown. A later one breaks the connection, short of the body's end. */
  stream(pieces: AsyncGenerator<Buffer>, begin: () => FastifyReply['raw']): Promise<void> {
    return this.inTurn(async () => {
      const first = await pieces.next();
      try {
        await pipeline(sliced(first, pieces), begin());
      } catch {
        await pieces.return(undefined);
      }
    });
  }

  /** Hands the request's body to `store`: whole if it is small, and otherwise as a stream. */
  upload<T>(request: FastifyRequest, reply: FastifyReply, store: (body: Body) => Promise<T>): Promise<T> {
    const { headers } = request;
    const length = headers['transfer-encoding'] ? undefined : Number(headers['content-length'] ?? 0);
    if (length !== undefined && length > LIMITS.valueBytes) {
      throw new StoreError(
        'TOO_LARGE',
        `A value may have ${LIMITS.valueBytes} bytes at most. Split it into smaller ones.`,
      );
    }
    const body = requestBody(request.raw, reply.raw, this.clock);
    if (length !== undefined && length <= LIMITS.inlineBodyBytes) {
      return this.admitted('put', length, async () => store(await whole(body)));
    }
    return this.admitted('put', 0, () => this.inTurn(() => store(body)));
  }

  /** Hands the request's body to `work` in one piece, which may have `mostBytes`. */
  held<T>(
    operation: string,
    request: FastifyRequest,
    reply: FastifyReply,
    mostBytes: number,
    work: (body: Buffer) => Promise<T>,
  ): Promise<T> {
    const { headers } = request;
    const length = headers['transfer-encoding'] ? mostBytes : Number(headers['content-length'] ?? 0);
    const tooLarge = (): StoreError =>
      new StoreError('TOO_LARGE', `The body may have ${mostBytes} bytes at most. Nothing changed. Split it up.`);
    if (length > mostBytes) throw tooLarge();
    return this.admitted(operation, length, async () => {
      const pieces: Buffer[] = [];
      let size = 0;
      for await (const piece of requestBody(request.raw, reply.raw, this.clock)) {
        if ((size += piece.length) > mostBytes) throw tooLarge();
        appendPiece(pieces, piece);
      }
      return work(Buffer.concat(pieces));
    });
  }

  /** Runs `work` once the node has room for a request that holds `bytes`, and tells the metrics. */
  async admitted<T>(operation: string, bytes: number, work: () => Promise<T>): Promise<T> {
    const { admission } = this;
    const { intake } = admission;
    const { standstills } = intake;
    while (!admission.enter(bytes)) await new Promise<void>((retry) => admission.wait(retry));
    const started = admission.started();
    let error: StoreError | undefined;
    try {
      intake.check();
      const obstacle = intake.standstills === standstills ? intake.refusalOf(operation) : waitedTooLong();
      if (obstacle) throw obstacle;
      return await work();
    } catch (thrown) {
      throw (error = toStoreError(
        thrown,
        ['put', 'delete', 'transact'].includes(operation) ? 'OUTCOME_UNKNOWN' : 'UNAVAILABLE',
      ));
    } finally {
      admission.leave(bytes);
      admission.finished(this.api, operation, started, error?.code);
    }
  }

  /** Runs `work` as one of the node's streamed transfers. */
  async inTurn<T>(work: () => Promise<T>): Promise<T> {
    const endTurn = await this.admission.transfer();
    return work().finally(endTurn);
  }
}

async function* sliced(first: IteratorResult<Buffer>, rest: AsyncIterator<Buffer>): AsyncGenerator<Buffer> {
  for (let step = first; !step.done; step = await rest.next()) {
    const piece = step.value;
    for (let at = 0; at < piece.length; at += SLICE_BYTES) yield piece.subarray(at, at + SLICE_BYTES);
  }
}
