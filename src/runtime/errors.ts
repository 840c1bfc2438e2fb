import { constants } from 'node:os';

/** Every way to fail, with its reply code on the wire and its exit code on the command line. */
export const ERROR_CODES = {
  NOT_FOUND: { status: 404, exit: 1 },
  /** Wrong usage, or input that does not parse. */
  MALFORMED: { status: 400, exit: 2 },
  LOCAL_FILE: { status: 400, exit: 2 },
  /** Nothing changed, so trying again is safe. */
  UNAVAILABLE: { status: 503, exit: 3 },
  NOT_MEMBER: { status: 503, exit: 3 },
  /** The write may have taken effect, or may yet. */
  OUTCOME_UNKNOWN: { status: 504, exit: 3 },
  NOT_ALLOWED: { status: 403, exit: 4 },
  TOO_LARGE: { status: 413, exit: 4 },
  NO_ROOM: { status: 507, exit: 4 },
  DAMAGED: { status: 500, exit: 4 },
  /** The key holds another kind of value than the request needs, such as a hash or a text that is no number. */
  WRONG_TYPE: { status: 409, exit: 4 },
  /** The condition of a write did not hold, and nothing changed. */
  CONFLICT: { status: 412, exit: 5 },
} as const;

export type ErrorCode = keyof typeof ERROR_CODES;

/** What to do about a write of unknown outcome. A read is no test, because the write may take effect after it. */
export const UNKNOWN_OUTCOME_ADVICE =
  'It may yet take effect, even after a read that does not show it. Send it again only if running twice does no harm.';

/** The end of a read's or write's advice when too few replicas answer. */
export const OR_CONSISTENCY_ONE = ', or use --consistency one if your client has it';

/** For a port that has no consistency levels. */
export const withoutConsistencyAdvice = (message: string): string => message.replace(OR_CONSISTENCY_ONE, '');

/** For the reads within an operation that refuses consistency `one`, such as a lock or a transaction. */
export function rethrowWithoutConsistencyAdvice(error: unknown): never {
  if (!(error instanceof StoreError && error.message.includes(OR_CONSISTENCY_ONE))) throw error;
  throw new StoreError(error.code, withoutConsistencyAdvice(error.message), { cause: error.cause });
}

/** The one error class. `code` is stable; the message names the cause and the next step. */
export class StoreError extends Error {
  override readonly name = 'StoreError';

  constructor(
    readonly code: ErrorCode,
    message: string,
    options?: ErrorOptions,
  ) {
    super(withoutPasswords(message), options);
  }
}

/** Messages quote what was typed, and end up in logs. People type URLs with passwords wherever an address may go. */
export function withoutPasswords(text: string): string {
  return text.includes('://') ? text.replace(/:\/\/[^\s/]*@/g, '://***@') : text;
}

/** For a word that was typed in the wrong place. It may be a secret or a hash, and eight digits tell a hash well enough. */
export function withoutSecrets(text: string): string {
  return text.replace(/\b([0-9a-f]{8})[0-9a-f]{56}\b/gi, '$1...');
}

/** A refusal for who the caller is. HTTP and the Redis protocol tell the three reasons apart. */
export class AccessError extends StoreError {
  constructor(
    /** The caller has not logged in, has shown a wrong name or secret, or lacks the role or the prefix. */
    readonly reason: 'login' | 'secret' | 'permission',
    message: string,
  ) {
    super('NOT_ALLOWED', message);
  }
}

export function isErrorCode(word: unknown): word is ErrorCode {
  return typeof word === 'string' && Object.hasOwn(ERROR_CODES, word);
}

/** The `code` of a StoreError or of a system error, such as ENOENT. */
export function codeOf(error: unknown): string | undefined {
  const { code, errno } = (error ?? {}) as { code?: unknown; errno?: unknown };
  if (typeof code !== 'string') return undefined;
  if (typeof errno !== 'number' || !/^unknown/i.test(code)) return code;
  // Node has no name for some errors of the system, such as EDQUOT and ESTALE.
  return Object.entries(constants.errno).find(([, number]) => number === -errno)?.[0] ?? code;
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

export function toStoreError(error: unknown, fallback: ErrorCode): StoreError {
  return error instanceof StoreError ? error : new StoreError(fallback, messageOf(error), { cause: error });
}
