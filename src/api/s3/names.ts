// An object is the key `s3/<bucket>/<key>`. A bucket's marker is the key `s3/<bucket>/`, which no object can have.
import { decodeWord, quote } from '../../protocol/request.js';
import { LIMITS } from '../../runtime/limits.js';
import { S3Error } from './errors.js';

export const ALL_BUCKETS = Buffer.from('s3/');
/** Wider than the rule for new buckets, since a key that is written at another port makes a bucket too. */
export const BUCKET_NAME = /^[\w.-]{1,255}$/;

export interface Bucket {
  readonly name: string;
  /** The start of its objects' keys, and the key of its marker. */
  readonly prefix: Buffer;
}

function bucketNamed(name: string): Bucket {
  if (!BUCKET_NAME.test(name)) {
    const advice = 'Addresses are path-style: /<bucket>/<key>.';
    throw new S3Error('InvalidBucketName', `${quote(name)} is not the name of a bucket. ${advice}`);
  }
  return { name, prefix: Buffer.concat([ALL_BUCKETS, Buffer.from(`${name}/`)]) };
}

/** The store's key for an object. `reserved` is room that the caller needs after it. */
export function storeKeyOf({ prefix }: Bucket, key: Buffer, reserved = 0): Buffer {
  const most = LIMITS.keyBytes - prefix.length - reserved;
  if (key.length === 0) throw new S3Error('InvalidArgument', "An object's key cannot be empty.");
  if (key.length > most) {
    throw new S3Error('KeyTooLongError', `The key may have ${most} bytes here, and has ${key.length}.`);
  }
  return Buffer.concat([prefix, key]);
}

/** Splits `bucket/key`. */
export function splitPath(path: string): { bucket: Bucket; key: Buffer } {
  const name = path.split('/', 1)[0]!;
  return { bucket: bucketNamed(name), key: Buffer.from(path.slice(name.length + 1), 'latin1') };
}

/** Like the values of headers, the result has one character for each byte. */
export function uriDecode(text: string): string {
  if (!text.includes('%')) return text;
  try {
    return decodeWord(text).toString('latin1');
  } catch {
    throw new S3Error('InvalidURI', `${quote(text)} has a % without two hex digits after it. Write a % as %25.`);
  }
}

const percent = (byte: string): string => `%${byte.charCodeAt(0).toString(16).toUpperCase().padStart(2, '0')}`;

/** AWS's own percent-encoding, of a text with one character for each byte. */
export const uriEncode = (bytes: string): string => bytes.replace(/[^\w.~-]/g, percent);
export const uriEncodePath = (bytes: string): string => bytes.replace(/[^\w.~/-]/g, percent);
