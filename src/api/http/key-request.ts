// What a request to /v1/keys asks for. Everything here throws a StoreError for what it cannot accept.
import type { FastifyRequest } from 'fastify';
import { CONSISTENCIES, type Consistency } from '../../protocol/reports.js';
import { decodeWord, encodeWord, quote, wholeNumber } from '../../protocol/request.js';
import type { ListOptions, WriteOptions } from '../../replication/key-values.js';
import { parseDuration } from '../../runtime/duration.js';
import { StoreError } from '../../runtime/errors.js';
import { checkKey } from '../../protocol/key.js';

export const KEYS = '/v1/keys';
/** The one path that the router sees for every key. It could not decode keys that are not UTF-8. */
export const ANY_KEY = `${KEYS}/key`;

const DETAILS = { details: 'metadata', values: 'values' } as const;

export const routeOf = (url: string): string => url.replace(/^\/v1\/keys\/[^?]+/, ANY_KEY);

export function keyOf({ originalUrl }: FastifyRequest): Buffer {
  // The router also matches other spellings of the prefix, in which the key would begin elsewhere.
  if (!originalUrl.startsWith(`${KEYS}/`)) throw new StoreError('MALFORMED', `Write ${KEYS}/ without escapes.`);
  return checkKey(decodeWord(originalUrl.slice(KEYS.length + 1).split('?', 1)[0]!));
}

/** Any other parameter is refused: a mistyped `ttl` must not store a value for ever. */
export function optionsOf({ query }: FastifyRequest, allowed: readonly ('consistency' | 'ttl')[]): WriteOptions {
  const options: WriteOptions = {};
  for (const [name, given] of Object.entries(query as Record<string, string | string[]>)) {
    const value = String(given);
    if (!allowed.some((known) => known === name)) {
      const advice = `Use ${allowed.join(' or ')}, and write a ? in a key as %3F.`;
      throw new StoreError('MALFORMED', `${quote(name)} is not a parameter of this request. ${advice}`);
    }
    if (name === 'ttl') options.ttlMs = wholeNumber(value) || parseDuration(value);
    else options.consistency = consistencyOf(value);
  }
  return options;
}

/**
 * Reads a query that has keys in it. The framework's parser cannot give bytes that are not UTF-8. As in any query a + is a
 * space, so `encodeListedKey` never writes one.
 */
export function parametersOf({ originalUrl }: FastifyRequest): [name: string, value: Buffer][] {
  const parameters = (/\?(.*)/s.exec(originalUrl)?.[1] ?? '').split('&').filter(Boolean);
  return parameters.map((parameter) => {
    const name = parameter.split('=', 1)[0]!;
    return [name, decodeWord(parameter.slice(name.length + 1).replaceAll('+', ' '))];
  });
}

export function listOptionsOf(request: FastifyRequest): ListOptions {
  // A script that asks for a key and has an empty one must not take a listing for the value.
  if (request.originalUrl.split('?', 1)[0]!.endsWith('/')) {
    throw new StoreError('MALFORMED', `A key cannot be empty. To list keys, write ${KEYS} without the last slash.`);
  }
  const options: ListOptions = {};
  for (const [name, value] of parametersOf(request)) {
    if (name === 'prefix' || name === 'after') options[name] = value;
    else if (name === 'limit') options.limit = value.length > 0 ? wholeNumber(value.toString()) : undefined;
    else if (name === 'consistency') options.consistency = consistencyOf(value.toString());
    else if (name === 'details' || name === 'values') {
      if (flagOf(name, value.toString()) && options.details !== 'values') options.details = DETAILS[name];
    } else {
      const advice = 'Use prefix, after, limit, details, values or consistency, and write a & in a key as %26.';
      throw new StoreError('MALFORMED', `${quote(name)} is not a parameter of a listing. ${advice}`);
    }
  }
  return options;
}

/** Percent-encodes a key so that it can be put into a query as it is. */
export function encodeListedKey(key: Buffer): string {
  return encodeWord(key).replace(/[^\w%.~/:@-]/g, (char) => `%${char.charCodeAt(0).toString(16).toUpperCase()}`);
}

function flagOf(name: string, value: string): boolean {
  if (/^(?:1|true|)$/i.test(value)) return true;
  if (/^(?:0|false)$/i.test(value)) return false;
  throw new StoreError('MALFORMED', `${name} must be 1 or 0, not ${quote(value)}.`);
}

function consistencyOf(value: string): Consistency {
  const consistency = CONSISTENCIES.find((level) => level === value.toLowerCase());
  if (consistency) return consistency;
  throw new StoreError('MALFORMED', `consistency must be one, quorum or all, not ${quote(value)}.`);
}
