// For hash tables whose keys lie in a buffer, and so need no string or object each.
import { crc32 } from 'node:zlib';
import { scramble } from '../../runtime/random.js';

/** Above this, a call of native code is quicker than a loop. */
const SHORT_KEY_BYTES = 64;

export function hashOf(key: Buffer): number {
  const { length } = key;
  if (length > SHORT_KEY_BYTES) return crc32(key) | 0;
  let hash = 0;
  for (let i = 0; i < length; i++) hash = Math.imul(hash ^ key[i]!, 0x01000193);
  return scramble(hash);
}

/** Whether `bytes` has `key` at `start`. */
export function hasKeyAt(bytes: Buffer, start: number, key: Buffer): boolean {
  const { length } = key;
  if (length > SHORT_KEY_BYTES) return key.compare(bytes, start, start + length) === 0;
  let same = 0;
  while (same < length && bytes[start + same] === key[same]) same++;
  return same === length;
}
