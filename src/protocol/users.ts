// Users as clients and nodes speak of them. Scripts rely on these JSON fields: add, never rename.
import { StoreError } from '../runtime/errors.js';
import { LIMITS } from '../runtime/limits.js';

/** Each role may do all that the ones before it may. */
export const ROLES = ['read', 'write', 'admin'] as const;
export type Role = (typeof ROLES)[number];

export interface UserDescription {
  name: string;
  role: Role;
  /** The user may touch only the keys and backups whose names begin with one of these. Without any, it may touch all. */
  prefixes: string[];
}

export interface S3Credentials {
  accessKeyId: string;
  secretAccessKey: string;
}

/** A name fits into a URL, a Basic header and a command line as it is. */
const NAME = /^[A-Za-z0-9_][\w.-]{0,63}$/;

export function checkUserName(name: unknown, whose = "A user's"): string {
  if (typeof name === 'string' && NAME.test(name)) return name;
  throw malformed(
    `${whose} name has 1 to 64 letters, digits, "_", "." and "-", and begins with neither of the last two.`,
  );
}

/** Checks a description from any source, and returns it without other fields. */
export function checkUser(input: unknown): UserDescription {
  const { name, role, prefixes = [] } = (input ?? {}) as Record<string, unknown>;
  const user = {
    name: checkUserName(name),
    role: ROLES.find((known) => known === role)!,
    prefixes: checkPrefixes(prefixes),
  };
  if (!user.role) throw malformed('A user needs a role: read, write or admin.');
  if (user.role === 'admin' && user.prefixes.length > 0) {
    throw malformed('An admin cannot have prefixes, since it could add a user without them. Use the role write.');
  }
  return user;
}

function checkPrefixes(prefixes: unknown): string[] {
  const isText = (prefix: unknown): prefix is string => typeof prefix === 'string' && prefix.isWellFormed();
  if (!Array.isArray(prefixes) || !prefixes.every(isText)) throw malformed('The prefixes must be a list of texts.');
  // An unset shell variable must not give a user every key.
  if (prefixes.includes('')) throw malformed('A prefix cannot be empty. A user without prefixes has every key.');
  if (prefixes.length > LIMITS.userPrefixes || Buffer.byteLength(prefixes.join('')) > LIMITS.keyBytes) {
    const bounds = `${LIMITS.userPrefixes} prefixes, of ${LIMITS.keyBytes} bytes together`;
    throw new StoreError('TOO_LARGE', `A user may have at most ${bounds}. Use fewer, or shorter ones.`);
  }
  return [...new Set(prefixes)];
}

function malformed(message: string): StoreError {
  return new StoreError('MALFORMED', message);
}
