import { createServer, type RequestListener, type Server } from 'node:http';
import { LIMITS } from '../../runtime/limits.js';
import type { ClientSocket } from './client-socket.js';
import { toOriginForm } from './request-head.js';

export const HEADER_BYTES = 16 * 1024;

/** This server never listens. It is handed the network's connections. */
export function serverFor(route: RequestListener): Server {
  const take: RequestListener = (request, response) => {
    toOriginForm(request);
    (request.socket as unknown as ClientSocket).inTurn(response, () => route(request, response));
  };
  // Clients are told a shorter time than they have, so that they never send into a connection that is closing.
  const server = createServer({ maxHeaderSize: HEADER_BYTES, keepAliveTimeout: LIMITS.httpIdleMs - 5000 }, take);
  // Connections may be half open, so that a client which has sent all and closed its side still gets its answer.
  return Object.assign(server.on('checkContinue', take), { httpAllowHalfOpen: true });
}
