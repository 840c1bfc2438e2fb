// The reply line of the client protocol: `200`, `200 <length> [<version> [<expiry> [<type> [name=value…]]]]`,
// `300 <node>` or `<status> <CODE> <reason>`.
import { ERROR_CODES, isErrorCode, type ErrorCode } from '../runtime/errors.js';
import { isAccessPoint, type AccessPoint } from './access-point.js';
import { decodeWord, wholeNumber, wordsOf } from './request.js';

/** A character takes at most three bytes, so a reason of this length always fits the line. */
const REASON_CHARACTERS = 4000;
/** Has room for a value's metadata in base64. */
export const REPLY_LINE_BYTES = 32 * 1024;

export type ReplyLine =
  | {
      readonly kind: 'done';
      readonly length: number;
      readonly version?: string;
      readonly expiresAt?: number;
      readonly type?: string;
      /** The words after the type, each `name=value`. */
      readonly fields?: readonly string[];
    }
  | { readonly kind: 'redirect'; readonly node: AccessPoint }
  | { readonly kind: 'refusal'; readonly code: ErrorCode; readonly reason: string };

/** The reason of an UNAVAILABLE begins with this word if neither that request nor any later one on its connection runs. */
export const CLOSING = 'Closing:';
export const DONE = '200\r\n';
const DONE_LINE: ReplyLine = { kind: 'done', length: 0 };

/** An `expiry` of 0 says that the key has none. `fields` are written as the options of a request are. */
export function encodeBodyLine(length: number, version?: string, expiry?: number, type?: string, fields = ''): string {
  if (version === undefined) return `200 ${length}\r\n`;
  if (expiry === undefined) return `200 ${length} ${version}\r\n`;
  return `200 ${length} ${version} ${expiry}${type ? ` ${type}${fields}` : ''}\r\n`;
}

export function encodeRedirect(node: AccessPoint): string {
  return `300 ${node}\r\n`;
}

export function encodeRefusal({ code, message }: { code: ErrorCode; message: string }): string {
  return `${ERROR_CODES[code].status} ${code} ${message.slice(0, REASON_CHARACTERS).replace(/\p{Cc}+/gu, ' ')}\r\n`;
}

/** `line` has one character for each byte. Returns `undefined` if it is not a reply of this protocol. */
export function parseReplyLine(line: string): ReplyLine | undefined {
  if (line === '200') return DONE_LINE;
  const [status, second, third, fourth, fifth, ...fields] = wordsOf(line);
  if (status === '200') {
    const length = wholeNumber(second);
    if (!Number.isSafeInteger(length)) return undefined;
    return { kind: 'done', length, version: third, expiresAt: wholeNumber(fourth) || undefined, type: fifth, fields };
  }
  if (status === '300') return isAccessPoint(second) ? { kind: 'redirect', node: second } : undefined;
  // Without a code that this version knows, the status says enough.
  const code = isErrorCode(second) ? second : codeOfStatus(wholeNumber(status));
  if (code === undefined) return undefined;
  const reason = line.slice(status!.length + 1 + (code === second ? code.length + 1 : 0));
  return { kind: 'refusal', code, reason: Buffer.from(reason, 'latin1').toString() };
}

export function fieldOf(reply: ReplyLine, name: string): string | undefined {
  const word = reply.kind === 'done' ? reply.fields?.find((field) => field.startsWith(`${name}=`)) : undefined;
  return word && decodeWord(word.slice(name.length + 1)).toString();
}

export function isClosing(reply: ReplyLine): reply is ReplyLine & { kind: 'refusal' } {
  return reply.kind === 'refusal' && reply.code === 'UNAVAILABLE' && reply.reason.startsWith(CLOSING);
}

function codeOfStatus(status: number): ErrorCode | undefined {
  return (Object.keys(ERROR_CODES) as ErrorCode[]).find((code) => ERROR_CODES[code].status === status);
}

/** How the reason begins if a request's option `cluster` names another cluster than the node's. */
export const OTHER_CLUSTER = 'Another cluster:';
