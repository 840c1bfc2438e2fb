// Replies of the Redis protocol. Versions 2 and 3 differ here only in null and in maps.
import { withoutConsistencyAdvice, type AccessError, type ErrorCode } from '../runtime/errors.js';

export type RespVersion = 2 | 3;

export const CRLF = '\r\n';
export const OK = '+OK\r\n';

/** A caller's own mistakes are ERR, as in Redis. The cluster's failures keep their code, which says whether to retry. */
const PLAIN_ERRORS: readonly ErrorCode[] = ['MALFORMED', 'NOT_ALLOWED', 'TOO_LARGE'];

const ACCESS_ERRORS = { login: 'NOAUTH', secret: 'WRONGPASS', permission: 'NOPERM' };

export const nothing = (version: RespVersion): string => (version === 3 ? '_\r\n' : '$-1\r\n');
export const integer = (value: number): string => `:${value}\r\n`;
export const bulkHead = (length: number): string => `$${length}\r\n`;
export const bulk = (bytes: Buffer): (string | Buffer)[] => [bulkHead(bytes.length), bytes, CRLF];
export const text = (value: string): string => `${bulkHead(Buffer.byteLength(value))}${value}\r\n`;
export const arrayHead = (length: number): string => `*${length}\r\n`;

/** The items are replies already. */
export const array = (items: readonly string[]): string => arrayHead(items.length) + items.join('');

/** The values are replies already. */
export function map(version: RespVersion, entries: Readonly<Record<string, string>>): string {
  const pairs = Object.entries(entries).map(([name, value]) => text(name) + value);
  return (version === 3 ? `%${pairs.length}\r\n` : arrayHead(2 * pairs.length)) + pairs.join('');
}

export const failure = (kind: string, message: string): string => `-${kind} ${message.replace(/[\r\n]+/g, ' ')}\r\n`;

interface Refused {
  readonly code: ErrorCode;
  readonly message: string;
  readonly reason?: AccessError['reason'];
}

function kindOf({ code, reason }: Refused): string {
  if (reason) return ACCESS_ERRORS[reason];
  return PLAIN_ERRORS.includes(code) ? 'ERR' : code === 'WRONG_TYPE' ? 'WRONGTYPE' : code;
}

export const errorText = (error: Refused): string => `${kindOf(error)} ${error.message}`;

export function refusal(error: Refused): string {
  return failure(kindOf(error), withoutConsistencyAdvice(error.message));
}
