import Fastify, { type FastifyReply, type FastifyRequest } from 'fastify';
import type { Clock } from '../../runtime/clock.js';
import { codeOf, StoreError, toStoreError } from '../../runtime/errors.js';
import type { Admission } from '../connection/admission.js';
import { ClientConnection, type Api } from '../connection/client-connection.js';
import type { Callers } from '../operations/callers.js';
import { notLoggedIn } from '../operations/grant.js';
import { authenticate, socketOf } from './caller.js';
import { ClientSocket } from './client-socket.js';
import { lastResponse, sendError } from './errors.js';
import { KEYS, routeOf } from './key-request.js';
import { KeyRoutes } from './key-routes.js';
import { Metrics, type BackupFigures } from './metrics.js';
import { checkOrigin, type Site } from './origin.js';
import { problemWithHead } from './request-head.js';
import { resticRouteOf, ResticRoutes } from './restic-routes.js';
import { HEADER_BYTES, serverFor } from './server.js';
import { addStatusRoutes, HEALTH, LIVENESS } from './status-routes.js';
import { Transfers } from './transfers.js';
import { addWatchRoute } from './watch-route.js';

export interface HttpApiParts extends Site {
  callers: Callers;
  admission: Admission;
  clock: Clock;
  backupFigures: () => BackupFigures;
}

const METHODS = ['GET', 'HEAD', 'PUT', 'POST', 'DELETE'] as const;
/** Unless a response overrides them, these keep a browser from running, sniffing, embedding or caching it. */
const GUARD_HEADERS = new Map([
  ['content-security-policy', "default-src 'none'; frame-ancestors 'none'; sandbox"],
  ['x-content-type-options', 'nosniff'],
  ['cross-origin-resource-policy', 'same-origin'],
  ['cache-control', 'no-store'],
]);

/**
 * HTTP/1.1. `ClientSocket` hands each connection to Node's HTTP server. A request passes the checks in caller.ts,
 * request-head.ts and origin.ts, and goes to key-routes.ts, watch-route.ts, restic-routes.ts or status-routes.ts. Whichever
 * node a client asks does the work.
 */
export async function httpApi(parts: HttpApiParts): Promise<Api> {
  const { callers, admission, clock, backupFigures } = parts;
  const app = Fastify({
    serverFactory: (route) => serverFor((request, response) => route(request, response.setHeaders(GUARD_HEADERS))),
    rewriteUrl: ({ url = '' }) => resticRouteOf(routeOf(url)),
    routerOptions: { ignoreTrailingSlash: true },
    frameworkErrors: (_, __, reply) => void sendError(reply, new StoreError('MALFORMED', 'The path is not valid.')),
    clientErrorHandler: (error, socket) => (socket as unknown as ClientSocket).refuse(unreadable(error)),
  });
  // Values are bytes whatever their Content-Type claims, so the framework must not look at any body.
  for (const method of ['PUT', 'POST', 'DELETE', 'PATCH', 'OPTIONS']) {
    app.addHttpMethod(method, { hasBody: false, overrideExisting: true });
  }
  app.addHook('onRequest', (request, reply, done) => {
    const { dismissal } = socketOf(request);
    // A node that is stopping, or waits for other nodes, is alive all the same.
    if (request.routeOptions.url === LIVENESS) {
      lastOfConnection(request, reply);
      return done();
    }
    if (dismissal) {
      lastOfConnection(request, reply);
      return void sendError(reply, dismissal);
    }
    const failure = authenticate(request);
    const { isStranger, clusterHasUsers } = socketOf(request).caller;
    if (failure || isStranger) lastOfConnection(request, reply);
    if (failure) return void failure.then((error) => sendError(reply, error));
    const fault = problemWithHead(request.raw);
    if (fault) return void sendError(reply, new StoreError('MALFORMED', fault.reason), fault.status);
    checkOrigin(request.raw, parts);
    // Every operation would refuse a stranger too. This also keeps the page's files back, so that a browser asks at once.
    if (isStranger && request.routeOptions.url !== HEALTH) throw clusterHasUsers ? notLoggedIn() : noCertificate();
    const { caller } = socketOf(request);
    const comparison = caller.comparison();
    if (comparison) void comparison.then(() => done(caller.isStranger ? notLoggedIn() : undefined));
    else done();
  });
  app.setErrorHandler((error, _, reply) => sendError(reply, toStoreError(error, 'UNAVAILABLE')));
  app.setNotFoundHandler(noSuchRoute);
  const transfers = new Transfers(admission, clock);
  new KeyRoutes(transfers).addTo(app);
  new ResticRoutes(transfers).addTo(app);
  addWatchRoute(app, transfers, clock);
  addStatusRoutes(app, new Metrics(backupFigures, admission));
  await app.ready();
  return {
    serve(connection, onClose) {
      const client = new ClientConnection(connection, admission, clock);
      app.server.emit('connection', new ClientSocket(client, callers.admit(connection), clock, onClose));
    },
    refusal: lastResponse,
    admitsStrangers: true,
  };
}

/** Ends the connection with this response, and does not read the request's body. */
function lastOfConnection(request: FastifyRequest, reply: FastifyReply): void {
  reply.header('connection', 'close');
  socketOf(request).closeAfterResponse();
  request.raw.resume();
}

function noSuchRoute({ server, method, url }: FastifyRequest, reply: FastifyReply): FastifyReply {
  const path = url.split('?', 1)[0]!;
  const allowed = METHODS.filter((known) => server.findRoute({ method: known, url: path })).join(', ');
  const advice = `Values are under ${KEYS}/<key>.`;
  if (!allowed) return sendError(reply, new StoreError('NOT_FOUND', `No such path. ${advice}`));
  const error = new StoreError('MALFORMED', `This path takes ${allowed}, not ${method}. ${advice}`);
  return sendError(reply.header('allow', allowed), error, 405);
}

function noCertificate(): StoreError {
  const remedy = "Connect with a certificate of the cluster's authority.";
  return new StoreError('NOT_ALLOWED', `No certificate was shown, and the cluster has no users. ${remedy}`);
}

function unreadable(error: Error): string {
  if (codeOf(error) === 'HPE_HEADER_OVERFLOW') {
    const reason = `The path and the headers may have ${HEADER_BYTES} bytes together. Send fewer.`;
    return lastResponse(new StoreError('TOO_LARGE', reason), 431);
  }
  const reason = `This port speaks HTTP/1.1, and the request is not that (${error.message}).`;
  return lastResponse(new StoreError('MALFORMED', reason));
}
