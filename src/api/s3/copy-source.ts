import { quote } from '../../protocol/request.js';
import type { Value } from '../../replication/key-values.js';
import type { Context } from './call.js';
import { isUnchanged, preconditionFailed, READ_CONDITIONS } from './conditions.js';
import { S3Error } from './errors.js';
import { splitPath, storeKeyOf, uriDecode } from './names.js';
import { findObject } from './read-calls.js';

export const COPY_SOURCE = 'x-amz-copy-source';
export const COPY_SOURCE_HEADERS = [COPY_SOURCE, ...READ_CONDITIONS.map((name) => `${COPY_SOURCE}-${name}`)];

/** Reads the source as the caller, whose prefixes so bind it too, and checks the conditions on it. */
export async function openCopySource(context: Context): Promise<{ source: Value; sourceKey: Buffer }> {
  const { request } = context;
  const [, path, version] = /^\/?(.*?)(?:\?versionId=(.*))?$/s.exec(request.headers.get(COPY_SOURCE)!)!;
  requireNullVersion(version);
  const name = splitPath(uriDecode(path!).replace(/^\//, ''));
  const source = await findObject(context, name);
  if (isUnchanged(request, source, `${COPY_SOURCE}-`)) {
    throw preconditionFailed(`${COPY_SOURCE}-If-None-Match or -If-Modified-Since`);
  }
  return { source, sourceKey: storeKeyOf(name.bucket, name.key) };
}

export function requireNullVersion(version: string | undefined): void {
  if (version === undefined || version === 'null') return;
  throw new S3Error('InvalidArgument', `Buckets keep no versions, so the version id is null, not ${quote(version)}.`);
}
