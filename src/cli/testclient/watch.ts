import { openStore } from '../../client/store.js';
import { toJsonValue } from '../../protocol/json-value.js';
import { StoreError } from '../../runtime/errors.js';
import { toStandardOutput } from '../standard-streams.js';
import type { Context } from './context.js';

export async function watch(context: Context, prefix: string | undefined): Promise<void> {
  const { key } = context.options;
  if ((key === undefined) === (prefix === undefined)) {
    throw new StoreError('MALFORMED', "watch needs either a prefix or --key NAME. For all keys, write: watch ''");
  }
  // With the ring known, the watch goes on when the node that was named fails.
  const store = await openStore(await context.router());
  try {
    for await (const event of store.watch((key ?? prefix)!, { prefix: key === undefined })) {
      const json =
        event.type === 'put' && event.value ? { ...event, value: undefined, ...toJsonValue(event.value) } : event;
      let isWritten = false;
      await toStandardOutput(
        (function* () {
          yield Buffer.from(`${JSON.stringify(json)}\n`);
          isWritten = true;
        })(),
      );
      if (!isWritten) return;
    }
  } finally {
    await store.close();
  }
}
