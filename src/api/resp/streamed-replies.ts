// A large value is fetched only as its reply goes out, so that a pipeline of reads holds one of them at a time.
import { bulkHead, CRLF, type RespVersion } from '../../protocol/resp-reply.js';
import { encode } from '../../protocol/resp-value.js';
import type { Value } from '../../replication/key-values.js';
import { announced, whole } from '../operations/bodies.js';
import { isWhole, type Reply } from '../connection/pipeline.js';
import type { Excerpt } from './values/value-command.js';

export type Stream = AsyncIterable<Buffer>;

export const isStream = (reply: unknown): reply is Stream => Symbol.asyncIterator in Object(reply);

export async function* streamOf({ start, end, map }: Excerpt, value: Value, version: RespVersion): Stream {
  const pieces = value.stream(start, end);
  if (map) yield* streamed([encode(map(await whole(pieces)), version)]);
  else yield* streamed([announced(bulkHead(end - start), end - start, pieces), CRLF]);
}

export function joined(replies: Reply[]): Reply {
  return replies.every(isWhole) ? replies.flat() : streamed(replies);
}

async function* streamed(replies: Reply[]): AsyncGenerator<Buffer> {
  for (const reply of replies) {
    if (isWhole(reply)) yield Buffer.concat([reply].flat().map((part) => Buffer.from(part)));
    else yield* reply;
  }
}
