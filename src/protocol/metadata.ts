import { StoreError } from '../runtime/errors.js';
import { LIMITS } from '../runtime/limits.js';

/**
 * Named texts that are stored with a value, and replaced or deleted with it. The store gives them no meaning. The ports
 * name them as HTTP does, in lower case: `content-type`, `etag`, `x-amz-meta-colour`.
 */
export type Metadata = Readonly<Record<string, string>>;

/** Gives `undefined` if there is nothing to store. Throws if no record can hold it. */
export function encodeMetadata(metadata: Metadata): Buffer | undefined {
  const texts = Object.values(metadata);
  if (texts.length === 0) return undefined;
  if (!texts.every((text) => typeof text === 'string')) {
    throw new StoreError('MALFORMED', "Each entry of a value's metadata must be a string. Nothing changed.");
  }
  const bytes = Buffer.from(JSON.stringify(metadata));
  if (bytes.length <= LIMITS.metadataBytes) return bytes;
  const message = `A value's metadata may take ${LIMITS.metadataBytes} bytes, and this takes ${bytes.length}.`;
  throw new StoreError('TOO_LARGE', `${message} Nothing changed. Put the rest into a value.`);
}

/** The bytes must have passed a checksum. */
export function decodeMetadata(bytes: Buffer): Metadata {
  return JSON.parse(bytes.toString()) as Metadata;
}
