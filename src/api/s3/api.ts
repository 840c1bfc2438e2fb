// The S3 port only translates. An object is a key with metadata (names.ts, object-metadata.ts), and a condition is an
// atomic operation on that key (conditions.ts). A request passes access.ts and signature.ts, calls.ts finds which of the
// *-calls.ts serves it, payload.ts checks its body as that is read, and response.ts answers.
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Clock } from '../../runtime/clock.js';
import { codeOf } from '../../runtime/errors.js';
import type { Admission } from '../connection/admission.js';
import { ClientConnection, type Api } from '../connection/client-connection.js';
import { ClientSocket } from '../http/client-socket.js';
import { checkHost, checkSameOrigin, type Site } from '../http/origin.js';
import { requestBody } from '../http/request-body.js';
import { problemWithHead } from '../http/request-head.js';
import { HEADER_BYTES, serverFor } from '../http/server.js';
import { LISTING_BYTES, Transfers } from '../http/transfers.js';
import type { Caller } from '../operations/caller.js';
import type { Callers } from '../operations/callers.js';
import { authenticate, type Access } from './access.js';
import type { Call, Reply } from './call.js';
import { callOf } from './calls.js';
import { corsHeaders, rulesIn } from './cors.js';
import { S3Error } from './errors.js';
import { KnownBuckets } from './known-buckets.js';
import { DOCUMENT_BYTES, Payload } from './payload.js';
import { S3Request } from './request.js';
import { lastResponse, S3Response } from './response.js';

/** A parsed document takes several times the memory of its text. */
const PARSED_DOCUMENT_FACTOR = 4;

export interface S3ApiParts extends Site {
  callers: Callers;
  admission: Admission;
  clock: Clock;
}

export class S3Api implements Api {
  readonly refusal = lastResponse;
  readonly #server = serverFor((request, response) => void this.#respond(request, response));
  readonly #transfers: Transfers;
  readonly #buckets: KnownBuckets;

  constructor(private readonly parts: S3ApiParts) {
    this.#transfers = new Transfers(parts.admission, parts.clock, 's3');
    this.#buckets = new KnownBuckets(parts.clock);
    this.#server.on('clientError', (error, socket) => (socket as ClientSocket).refuse(unreadable(error)));
  }

  readonly serve: Api['serve'] = (connection, onClose) => {
    const { callers, admission, clock } = this.parts;
    const client = new ClientConnection(connection, admission, clock);
    this.#server.emit('connection', new ClientSocket(client, callers.admit(connection), clock, onClose));
  };

  async #respond(incoming: IncomingMessage, outgoing: ServerResponse): Promise<void> {
    const socket = incoming.socket as unknown as ClientSocket;
    const { caller, dismissal } = socket;
    const response = new S3Response(outgoing);
    const closeIfUnwelcome = (): void => {
      if (!dismissal && !caller.isStranger) return;
      response.headers.connection = 'close';
      socket.closeAfterResponse();
      incoming.resume();
    };
    try {
      if (dismissal) throw dismissal;
      const fault = problemWithHead(incoming);
      if (fault) throw new S3Error(fault.status === 501 ? 'NotImplemented' : 'InvalidURI', fault.reason);
      const request = new S3Request(incoming);
      const reply = await (request.method === 'OPTIONS'
        ? this.#preflight(request, caller)
        : this.#answer(request, caller, requestBody(incoming, outgoing, this.parts.clock), response));
      closeIfUnwelcome();
      await response.send(reply, this.#transfers);
    } catch (error) {
      closeIfUnwelcome();
      response.fail(error);
    }
  }

  async #answer(request: S3Request, caller: Caller, body: AsyncIterable<Buffer>, response: S3Response): Promise<Reply> {
    const { clock } = this.parts;
    // Logging in comes first, since a stranger may send only a few bytes. A page is to see a refusal too.
    let access: Access;
    let cors: object | undefined;
    try {
      access = await authenticate(request, caller, clock.wall());
    } finally {
      if (request.headers.has('origin')) cors = await this.#cors(request, caller, request.method);
      Object.assign(response.headers, cors);
    }
    const call = callOf(request);
    // Without a secret behind it, a request may be the work of any page that the user's browser shows. A bucket's rules
    // invite pages to its objects, but not to a copy from other buckets, or to the rules themselves.
    if (!access.isVerified) {
      const staysWithin = request.level === 'object' ? call.input !== 'copy' : call.operation === 'list';
      (cors && staysWithin ? checkHost : checkSameOrigin)(request.head, this.parts);
    }

    const { operations } = caller;
    operations.objects.requireEnabled();
    const payload = new Payload(request, body, access.chunkVerifier);
    const run = (): Promise<Reply> => call.run({ request, payload, operations, buckets: this.#buckets, clock });
    const isInternal = call.input === 'copy' || call.input === 'parts';
    const isStreamed = isInternal || (call.input === 'content' && !payload.isSmall);
    if (isInternal) response.keepAlive(clock);
    const work = isStreamed ? (): Promise<Reply> => this.#transfers.inTurn(run) : run;
    return this.#transfers.admitted(call.operation, heldBytes(call, payload), work);
  }

  async #preflight(request: S3Request, caller: Caller): Promise<Reply> {
    if (!caller.clusterHasUsers) checkHost(request.head, this.parts);
    const [method = '', names] = ['method', 'headers'].map((what) =>
      request.headers.get(`access-control-request-${what}`),
    );
    const headers = await this.#cors(request, caller, method, names);
    if (headers) return { headers };
    throw new S3Error('AccessForbidden', "The bucket's CORS rules do not allow this origin, method and headers.");
  }

  async #cors(request: S3Request, caller: Caller, method: string, names?: string): Promise<Reply['headers']> {
    const origin = request.headers.get('origin');
    if (origin === undefined || request.level === 'service') return undefined;
    const read = async (): ReturnType<typeof rulesIn> =>
      rulesIn(await caller.operations.objects.markerOf(request.bucket.prefix));
    return corsHeaders(await this.#transfers.admitted('get', 0, read), origin, method, names);
  }
}

/** What a call counts as among the bytes that the node holds for requests. */
function heldBytes({ operation, input }: Call, { size = DOCUMENT_BYTES, isSmall }: Payload): number {
  if (operation === 'list') return LISTING_BYTES;
  if (input === 'document' || input === 'parts') return PARSED_DOCUMENT_FACTOR * Math.min(size, DOCUMENT_BYTES);
  return input === 'content' && isSmall ? size : 0;
}

function unreadable(error: Error): string {
  if (codeOf(error) !== 'HPE_HEADER_OVERFLOW') {
    return lastResponse(new S3Error('InvalidRequest', `The request is not HTTP/1.1 (${error.message}).`));
  }
  const message = `The path and the headers may have ${HEADER_BYTES} bytes together.`;
  return lastResponse(new S3Error('RequestHeaderSectionTooLarge', message));
}
