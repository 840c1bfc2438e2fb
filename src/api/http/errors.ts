import { STATUS_CODES } from 'node:http';
import type { FastifyReply } from 'fastify';
import { AccessError, ERROR_CODES, type StoreError } from '../../runtime/errors.js';
import { FailedCheck } from '../operations/transaction-request.js';

function bodyOf(error: StoreError): string {
  const { code, message } = error;
  const check = error instanceof FailedCheck ? error.check : undefined;
  return `${JSON.stringify({ error: { code, message, check } })}\n`;
}

/** `status` is for the few cases where HTTP has a more exact one than the error's own. */
export function sendError(reply: FastifyReply, error: StoreError, status?: number): FastifyReply {
  const mustLogIn = error instanceof AccessError && error.reason !== 'permission';
  if (mustLogIn) reply.header('www-authenticate', 'Basic realm="ringstore", charset="UTF-8"');
  return reply
    .code(mustLogIn ? 401 : (status ?? ERROR_CODES[error.code].status))
    .type('application/json; charset=utf-8')
    .send(bodyOf(error));
}

/** Builds a whole response, for a connection that has no request to answer. */
export function lastResponse(error: StoreError, status: number = ERROR_CODES[error.code].status): string {
  const body = bodyOf(error);
  return [
    `HTTP/1.1 ${status} ${STATUS_CODES[status]}`,
    'content-type: application/json; charset=utf-8',
    `content-length: ${Buffer.byteLength(body)}`,
    'connection: close',
    '',
    body,
  ].join('\r\n');
}
