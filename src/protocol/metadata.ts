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

/** For bytes from outside the cluster. Gives `undefined` unless they are metadata. */
export function parseMetadata(bytes: Buffer): Metadata | undefined {
  try {
    const parsed: unknown = bytes.length <= LIMITS.metadataBytes && JSON.parse(bytes.toString());
    const isObject = typeof parsed === 'object' && parsed !== null && !Array.isArray(parsed);
    return isObject && Object.values(parsed).every((text) => typeof text === 'string')
      ? (parsed as Metadata)
      : undefined;
  } catch {
    return undefined;
  }
}

/** Printable ASCII, so that it is safe in a header and in a line. */
const CONTENT_TYPE = /^[!-~][\t -~]{0,1023}$/;

/** Returns the metadata that stores a content type, or none without one. */
export function withContentType(contentType: unknown): Metadata | undefined {
  if (contentType === undefined) return undefined;
  if (typeof contentType === 'string' && CONTENT_TYPE.test(contentType)) return { 'content-type': contentType };
  throw new StoreError('MALFORMED', 'A content type is 1 to 1024 characters of printable ASCII, such as text/plain.');
}

export function contentTypeIn(metadata: Metadata | undefined): string | undefined {
  const contentType = metadata?.['content-type'];
  return contentType !== undefined && CONTENT_TYPE.test(contentType) ? contentType : undefined;
}
