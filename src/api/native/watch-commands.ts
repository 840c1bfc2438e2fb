import { wholeNumber } from '../../protocol/request.js';
import { StoreError } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import { whole } from '../operations/bodies.js';
import type { WatchControl } from '../operations/watching.js';
import { doneReply, type Commands, type NativeRequest } from './command.js';
import type { EventStream } from './event-stream.js';

const OPTIONS = ['key', 'prefix', 'id', 'window'];

export function watchCommands(watches: WatchControl): Commands {
  const begin = (request: NativeRequest, events: EventStream, known?: Buffer): typeof doneReply => {
    const [key, prefix] = [request.option('key'), request.option('prefix')];
    if (!key === !prefix) throw new StoreError('MALFORMED', 'A watch needs either key=… or prefix=….');
    const range = { key: (key ?? prefix)!, isPrefix: !key };
    events.add(request.number('id') ?? 0, request.number('window') ?? Infinity, () => watches.open(range, { known }));
    return doneReply;
  };
  return {
    WATCH: { options: OPTIONS, onKey: true, run: (request, _, session) => begin(request, session.events) },
    REWATCH: {
      options: OPTIONS,
      bodyBytes: LIMITS.inlineBodyBytes,
      onKey: true,
      run(request, _, { events }) {
        // An inline one takes effect at once, so that an UNWATCH behind it finds the watch.
        if (Buffer.isBuffer(request.body)) return begin(request, events, Buffer.from(request.body));
        return whole(request.body).then((known) => begin(request, events, known));
      },
    },
    MORE: {
      operands: ['id', 'weight'],
      onKey: true,
      run(request, _, { events }) {
        events.widen(numberIn(request, 0), numberIn(request, 1));
        return doneReply;
      },
    },
    UNWATCH: {
      operands: ['id'],
      onKey: true,
      run(request, _, { events }) {
        events.remove(numberIn(request, 0));
        return doneReply;
      },
    },
  };
}

function numberIn(request: NativeRequest, index: number): number {
  const number = wholeNumber(request.operand(index).toString());
  if (Number.isSafeInteger(number)) return number;
  throw new StoreError('MALFORMED', "A watch's id and a weight are whole numbers.");
}
