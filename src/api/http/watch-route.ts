import type { ServerResponse } from 'node:http';
import type { FastifyInstance, FastifyRequest } from 'fastify';
import { toJsonValue } from '../../protocol/json-value.js';
import type { KeyEvent, WatchedRange } from '../../protocol/watch.js';
import type { Watcher } from '../../replication/watch/watcher.js';
import { every, type Clock } from '../../runtime/clock.js';
import { StoreError, toStoreError } from '../../runtime/errors.js';
import { WATCH_BATCH_BYTES } from '../operations/watching.js';
import { operationsOf, socketOf } from './caller.js';
import type { ClientSocket } from './client-socket.js';
import { encodeListedKey, parametersOf } from './key-request.js';
import type { Transfers } from './transfers.js';

/** A comment this often keeps proxies from closing a quiet stream, and lets a client tell it from a dead one. */
const COMMENT_MS = 5000;
/** The second keeps nginx from gathering events. */
const HEADERS = { 'content-type': 'text/event-stream', 'x-accel-buffering': 'no' };
/** An `EventSource` reconnects unasked. Once it has had an id, it sends that along, which tells it from a new watcher. */
const ID = 'id: 1\n\n';

/** `GET /v1/watch`, a stream of server-sent events. */
export function addWatchRoute(app: FastifyInstance, transfers: Transfers, clock: Clock): void {
  app.get('/v1/watch', { exposeHeadRoute: false }, async (request, reply) => {
    const range = rangeOf(request);
    const watcher = await transfers.admitted('watch', 0, () =>
      Promise.resolve(operationsOf(request).watches.open(range)),
    );
    const response = reply.hijack().raw.writeHead(200, HEADERS);
    // Nothing shows which of its keys were deleted while it was away.
    response.write(ID + (request.headers['last-event-id'] ? dataOf({ type: 'reset' }) : ''));
    const comments = every(clock, COMMENT_MS, () => response.writableNeedDrain || response.write(':\n\n'));
    try {
      await stream(watcher, response, socketOf(request));
    } catch (thrown) {
      const { code, message } = toStoreError(thrown, 'UNAVAILABLE');
      response.write(`event: error\n${dataOf({ type: 'error', error: { code, message } })}`);
    } finally {
      comments.cancel();
      watcher.close();
      response.end();
    }
  });
}

/** Resolves when the client has gone, and rejects with any other reason to stop. */
async function stream(watcher: Watcher, response: ServerResponse, socket: ClientSocket): Promise<void> {
  let isReady = true;
  let wake: (() => void) | undefined;
  const onChange = (): void => wake?.();
  watcher.onReady = () => {
    isReady = true;
    onChange();
  };
  response.on('drain', onChange).on('close', onChange);
  const stopListening = socket.endings.listen(onChange);
  try {
    for (;;) {
      // A node that has stood still may have missed the removal of this user.
      await socket.caller.comparison();
      if (socket.destroyed) return;
      if (socket.ending) throw socket.ending;
      if (!isReady || response.writableNeedDrain) await new Promise<void>((resolve) => (wake = resolve));
      else {
        isReady = false;
        const events = watcher.take(WATCH_BATCH_BYTES);
        if (events.length > 0) response.write(events.map((event) => dataOf(jsonOf(event))).join(''));
      }
    }
  } finally {
    stopListening();
  }
}

function rangeOf(request: FastifyRequest): WatchedRange {
  const [[name, key] = [], ...others] = parametersOf(request);
  if (key && others.length === 0 && (name === 'key' || name === 'prefix')) return { key, isPrefix: name === 'prefix' };
  throw new StoreError(
    'MALFORMED',
    'A watch takes either ?key= or ?prefix=, and nothing else. Write a & in it as %26.',
  );
}

function jsonOf(event: KeyEvent): object {
  if (event.type === 'delete') return { type: event.type, key: encodeListedKey(event.key) };
  if (event.type !== 'put') return event;
  const { type, key, value, size, version } = event;
  return { type, key: encodeListedKey(key), ...(value ? toJsonValue(value) : { size }), version };
}

/** JSON has no line breaks, so no value can end its event early. */
const dataOf = (json: object): string => `data: ${JSON.stringify(json)}\n\n`;
