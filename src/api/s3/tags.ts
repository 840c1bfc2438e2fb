// An object's tags are one entry of its metadata, in the form of the header x-amz-tagging.
import type { Metadata } from '../../protocol/metadata.js';
import { S3Error } from './errors.js';
import type { S3Request } from './request.js';

export const TAGGING = 'x-amz-tagging';
const [MOST_TAGS, KEY_LENGTH, VALUE_LENGTH] = [10, 128, 256];

export type Tag = [key: string, value: string];

export const tagsOf = (metadata: Metadata = {}): Tag[] =>
  TAGGING in metadata ? [...new URLSearchParams(metadata[TAGGING])] : [];

export function tagsInHeader({ headers }: S3Request): Metadata {
  const header = headers.get(TAGGING);
  return header ? describeTags([...new URLSearchParams(Buffer.from(header, 'latin1').toString())]) : {};
}

export function describeTags(tags: Tag[]): Metadata {
  if (tags.length > MOST_TAGS) throw new S3Error('InvalidTag', `An object may have ${MOST_TAGS} tags.`);
  if (new Map(tags).size < tags.length) throw new S3Error('InvalidTag', 'Two tags have the same key.');
  if (tags.some(([key, value]) => !key || key.length > KEY_LENGTH || value.length > VALUE_LENGTH)) {
    const message = `A tag's key has 1 to ${KEY_LENGTH} characters, and its value ${VALUE_LENGTH} at most.`;
    throw new S3Error('InvalidTag', message);
  }
  return tags.length > 0 ? { [TAGGING]: new URLSearchParams(tags).toString() } : {};
}
