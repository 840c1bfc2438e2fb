// What S3 keeps with an object, as the metadata of its value. docs/internals/formats.md lists the names.
import { isUtf8 } from 'node:buffer';
import { encodeMetadata, type Metadata } from '../../protocol/metadata.js';
import { parseVersion } from '../../protocol/record.js';
import { quote } from '../../protocol/request.js';
import { messageOf } from '../../runtime/errors.js';
import { S3Error } from './errors.js';
import type { S3Request } from './request.js';

export const CONTENT_HEADERS = [
  'cache-control',
  'content-disposition',
  'content-encoding',
  'content-language',
  'content-type',
  'expires',
];
export const USER_METADATA = 'x-amz-meta-';
const USER_METADATA_NAME = /^x-amz-meta-[\w!#$%&'*+.^`|~-]*$/;
const USER_METADATA_BYTES = 2048;

/** A value, or an entry of a listing. */
export interface Stored {
  readonly version: string;
  readonly metadata?: Metadata | undefined;
}

/** A value from another port has no known MD5. Its ETag has the form of a multipart one, which no client takes for an MD5. */
export const etagOf = ({ metadata, version }: Stored): string => metadata?.etag ?? `${version.padStart(32, '0')}-1`;
export const quotedEtagOf = (stored: Stored): string => `"${etagOf(stored)}"`;

export function modifiedAt({ metadata, version }: Stored): Date {
  return new Date(Date.parse(metadata?.['last-modified'] ?? '') || parseVersion(version).time / 1000);
}

/** The metadata, with what a value from another port takes from its version, for a write that changes the version alone. */
export function pinned(stored: Stored): Metadata {
  return { ...stored.metadata, etag: etagOf(stored), 'last-modified': modifiedAt(stored).toISOString() };
}

export const stamped = (metadata: Metadata, now: number): Metadata =>
  storable({ ...metadata, 'last-modified': new Date(now).toISOString() });

export function storable(metadata: Metadata): Metadata {
  try {
    encodeMetadata(metadata);
    return metadata;
  } catch (error) {
    throw new S3Error('MetadataTooLarge', messageOf(error));
  }
}

/** The content headers and the user's metadata, which go back out as they came. */
export function headersAmong(metadata: Metadata = {}): Record<string, string> {
  const isHeader = (name: string): boolean => CONTENT_HEADERS.includes(name) || USER_METADATA_NAME.test(name);
  return Object.fromEntries(Object.entries(metadata).filter(([name]) => isHeader(name)));
}

/** The same, from a request that makes an object. */
export function headersToKeep({ headers, key }: S3Request): Metadata {
  if (!isUtf8(key)) throw new S3Error('InvalidURI', "An object's key must be UTF-8.");
  const kept: Record<string, string> = {};
  let userBytes = 0;
  for (const [name, value] of headers) {
    if (name.startsWith(USER_METADATA)) {
      if (!USER_METADATA_NAME.test(name)) throw new S3Error('InvalidArgument', `${quote(name)} is no header's name.`);
      userBytes += name.length - USER_METADATA.length + value.length;
      kept[name] = value;
    } else if (CONTENT_HEADERS.includes(name)) {
      const own = name === 'content-encoding' ? withoutFraming(value) : value;
      if (own) kept[name] = own;
    }
  }
  if (userBytes <= USER_METADATA_BYTES) return kept;
  throw new S3Error('MetadataTooLarge', `User metadata may have ${USER_METADATA_BYTES} bytes, and has ${userBytes}.`);
}

function withoutFraming(codings: string): string {
  const own = codings.split(',').filter((coding) => coding.trim().toLowerCase() !== 'aws-chunked');
  return own.join(',').trim();
}
