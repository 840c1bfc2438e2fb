import { StoreError } from '../runtime/errors.js';
import { LIMITS } from '../runtime/limits.js';

/** Refuses a bad key early: before its body travels, or a command's other keys are written. */
export function checkKey<Key extends Uint8Array>(key: Key): Key {
  if (key.length === 0) throw new StoreError('MALFORMED', 'The key is empty. It needs at least one byte.');
  if (key.length <= LIMITS.keyBytes) return key;
  throw new StoreError(
    'TOO_LARGE',
    `The key has ${key.length} bytes, and may have ${LIMITS.keyBytes}. Use a shorter one.`,
  );
}
