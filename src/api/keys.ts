import { StoreError } from '../runtime/errors.js';
import { LIMITS } from '../runtime/limits.js';

/** For doors that must refuse a bad key before they take its body, or write the command's other keys. */
export function checkKey(key: Buffer): Buffer {
  if (key.length === 0) throw new StoreError('MALFORMED', 'The key is empty. It needs at least one byte.');
  if (key.length <= LIMITS.keyBytes) return key;
  throw new StoreError(
    'TOO_LARGE',
    `The key has ${key.length} bytes, and may have ${LIMITS.keyBytes}. Use a shorter one.`,
  );
}
