import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Clock } from '../../runtime/clock.js';
import { StoreError } from '../../runtime/errors.js';
import { UploadTimeout } from '../connection/upload-timeout.js';

/** Asking for this much raises the stream's high-water mark, so that the socket does not stop after every read. */
const READ_AHEAD_BYTES = 256 * 1024;

/**
 * A request's body, which throws if it breaks off, stalls or trickles. A client that sent `Expect: 100-continue` is asked
 * for it only when it is first read, so a refused upload never travels.
 */
export async function* requestBody(
  request: IncomingMessage,
  response: ServerResponse,
  clock: Clock,
): AsyncGenerator<Buffer> {
  let failure: StoreError | undefined;
  let wake = (): void => {};
  const stir = (): void => wake();
  const watch = new UploadTimeout(clock, (error) => {
    failure = error;
    if (!response.headersSent) response.setHeader('connection', 'close');
    wake();
  });
  if (request.headers.expect && request.httpVersion === '1.1') response.writeContinue();
  // The stream's own iterator would destroy the connection when left early, before the client has been told why.
  request.on('readable', stir).on('close', stir);
  try {
    for (;;) {
      if (failure) throw failure;
      const piece = (request.read(READ_AHEAD_BYTES) ?? request.read()) as Buffer | null;
      watch.received(piece?.length ?? 0);
      if (piece) yield piece;
      else if (request.complete && request.readableLength === 0 && !request.readableAborted) return;
      else if (request.destroyed) throw new StoreError('MALFORMED', 'The upload broke off, so nothing was stored.');
      else {
        watch.waiting();
        await new Promise<void>((resolve) => (wake = resolve));
      }
    }
  } finally {
    watch.reset();
    request.off('readable', stir).off('close', stir).resume();
  }
}
