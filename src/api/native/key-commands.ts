import { parseInteger } from '../../protocol/integer.js';
import { checkKey } from '../../protocol/key.js';
import { contentTypeIn, encodeMetadata, withContentType } from '../../protocol/metadata.js';
import { encodeBodyLine, encodeRedirect, encodeRefusal } from '../../protocol/reply.js';
import { encodeOptions, quote } from '../../protocol/request.js';
import type { KeyValues, Value, WriteOptions } from '../../replication/key-values.js';
import { StoreError } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import { announced, requireString } from '../operations/bodies.js';
import { OrderedKeys } from '../operations/ordered-keys.js';
import type { Pipeline, Reply } from '../connection/pipeline.js';
import {
  bytesReply,
  doneReply,
  jsonReply,
  streamReply,
  type Command,
  type Commands,
  type NativeRequest,
} from './command.js';
import { splitMetadata } from './described-put.js';
import { listCommand } from './list-command.js';
import { transactCommand } from './transact-command.js';
import { checkedBody, collectionTypeOf } from './typed-put.js';

const NOT_FOUND = encodeRefusal({ code: 'NOT_FOUND', message: 'No such key.' });
const stored = (version: string): Reply => encodeBodyLine(0, version);
const counted = (sum: bigint): Reply => bytesReply(Buffer.from(String(sum)));

/** The verbs on the default keyspace. */
export function keyCommands(keys: KeyValues): Commands {
  const orders = new WeakMap<Pipeline, OrderedKeys>();
  const orderOf = (pipeline: Pipeline): OrderedKeys => {
    let ordered = orders.get(pipeline);
    if (!ordered) orders.set(pipeline, (ordered = new OrderedKeys(keys, pipeline)));
    return ordered;
  };

  /** Checks the key, and leaves the request to a replica unless it says `proxy=1`. */
  const onReplica =
    (run: (ordered: OrderedKeys, key: Buffer, request: NativeRequest) => Promise<Reply>): Command['run'] =>
    (request, pipeline) => {
      const key = checkKey(request.operand(0));
      const replica = request.flag('proxy') ? undefined : keys.redirectFor(key);
      if (replica) return encodeRedirect(replica);
      return run(orderOf(pipeline), key, request);
    };

  return {
    PUT: {
      onKey: true,
      operands: ['key'],
      options: ['consistency', 'ttl', 'if', 'type', 'content-type', 'metadata', 'proxy'],
      bodyBytes: LIMITS.valueBytes,
      takesChunks: true,
      run: onReplica((ordered, key, request) => {
        const [options, type] = [putOptionsOf(request), collectionTypeOf(request)];
        const described = request.number('metadata');
        if (described !== undefined) {
          if (type || options.metadata)
            throw new StoreError('MALFORMED', 'metadata= goes without type= and content-type=.');
          const { body, metadata } = splitMetadata(request.body, described);
          return ordered.put(key, body, { ...options, metadata }).then(stored);
        }
        if (!type) return ordered.put(key, request.body, options).then(stored);
        return ordered.put(key, checkedBody(type, request), { ...options, type }).then(stored);
      }),
    },
    GET: {
      onKey: true,
      operands: ['key'],
      options: ['consistency', 'proxy', 'max', 'from', 'length', 'expiry', 'typed', 'metadata'],
      run: onReplica((ordered, key, request) => {
        const wanted = {
          max: request.number('max'),
          from: request.number('from'),
          length: request.number('length'),
          expiry: request.flag('expiry'),
          typed: request.flag('typed'),
          metadata: request.flag('metadata'),
        };
        return ordered.get(key, { consistency: request.consistency() }).then((value) => valueReply(value, wanted));
      }),
    },
    DELETE: {
      onKey: true,
      operands: ['key'],
      options: ['consistency', 'if', 'proxy'],
      run: onReplica((ordered, key, request) =>
        ordered
          .delete(key, { consistency: request.consistency(), ...request.condition() })
          .then((existed) => (existed ? doneReply : NOT_FOUND)),
      ),
    },
    INCR: {
      onKey: true,
      operands: ['key', 'by'],
      options: ['consistency', 'proxy'],
      run: onReplica((ordered, key, request) =>
        ordered.increment(key, stepOf(request), { consistency: request.consistency() }).then(counted),
      ),
    },
    TRANSACT: transactCommand(keys, orderOf),
    LOCATE: {
      onKey: true,
      operands: ['key'],
      run: async (request) => jsonReply(await keys.locate(checkKey(request.operand(0)))),
    },
    LIST: listCommand(keys),
  };
}

function putOptionsOf(request: NativeRequest): WriteOptions {
  const [consistency, condition] = [request.consistency(), request.condition()];
  const metadata = withContentType(request.option('content-type')?.toString('latin1'));
  if (!condition) return { consistency, ttlMs: request.number('ttl'), metadata };
  if (request.option('ttl')?.toString() === 'keep') return { consistency, keepTtl: true, metadata, ...condition };
  return { consistency, ttlMs: request.number('ttl'), metadata, ...condition };
}

function stepOf(request: NativeRequest): bigint {
  const text = request.operand(1).toString('latin1');
  const by = parseInteger(text);
  if (by !== undefined) return by;
  throw new StoreError('MALFORMED', `The step must be a signed 64-bit decimal integer, not ${quote(text)}.`);
}

function valueReply(
  value: Value | undefined,
  {
    max,
    from,
    length,
    expiry,
    typed,
    metadata,
  }: { max?: number; from?: number; length?: number; expiry: boolean; typed: boolean; metadata: boolean },
): Reply {
  if (!value) return NOT_FOUND;
  if (!typed) requireString(value);
  if (max !== undefined && value.size > max) {
    return encodeRefusal({ code: 'TOO_LARGE', message: `The value has ${value.size} bytes, more than max=${max}.` });
  }
  if (from === undefined && length === undefined && !expiry && !typed && !metadata)
    return value.bytes ? bytesReply(value.bytes) : streamReply(value.size, value.stream());
  const start = Math.min(from ?? 0, value.size);
  const end = Math.min(start + (length ?? Infinity), value.size);
  const expiresAt = expiry || typed || metadata ? (value.expiresAt ?? 0) : undefined;
  const fields = encodeOptions({
    'content-type': contentTypeIn(value.metadata),
    size: end - start < value.size && value.size,
    metadata: metadata && encodeMetadata(value.metadata ?? {})?.toString('base64url'),
  });
  const line = encodeBodyLine(end - start, value.version, expiresAt, typed || fields ? value.type : undefined, fields);
  return value.bytes
    ? [line, value.bytes.subarray(start, end)]
    : announced(line, end - start, value.stream(start, end));
}
