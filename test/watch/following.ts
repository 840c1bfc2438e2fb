import { until } from '../support/sandbox.js';

/** Reads a watch in the background. `seen` has a short line for each event, and `ended` how it ended. */
export function follow(events) {
  const watch = {
    events: [],
    seen: [],
    ended: undefined,
    sees: (line) => until(`the watch shows "${line}"`, () => watch.seen.includes(line)),
  };
  const read = async () => {
    for await (const event of events) {
      watch.events.push(event);
      watch.seen.push(
        [event.type, event.key, event.value ?? event.size].filter((part) => part !== undefined).join(' '),
      );
    }
    return 'done';
  };
  watch.ended = read().catch((error) => error);
  return watch;
}

/** The events of a response with server-sent events. */
export async function* eventsOf(response) {
  let text = '';
  for await (const piece of response.body.pipeThrough(new TextDecoderStream())) {
    const blocks = (text + piece).split('\n\n');
    text = blocks.pop();
    for (const block of blocks) if (!/^(:|id: 1)$/.test(block)) yield JSON.parse(/^data: (.*)$/m.exec(block)[1]);
  }
}
