/** One listener serves all who wait on a signal. Node warns of a leak from the eleventh on, and finds each by a search. */
const waiting = new WeakMap<AbortSignal, Set<() => void>>();

function tellAll(this: AbortSignal): void {
  for (const action of waiting.get(this) ?? []) action();
}

/** Calls `action` when the signal fires, unless the returned function was called. The signal must not have fired yet. */
export function onAbort(signal: AbortSignal | undefined, action: () => void): () => void {
  if (!signal) return nothing;
  let actions = waiting.get(signal);
  if (!actions) waiting.set(signal, (actions = new Set()));
  if (actions.add(action).size === 1) signal.addEventListener('abort', tellAll);
  return () => {
    if (actions.delete(action) && actions.size === 0) signal.removeEventListener('abort', tellAll);
  };
}

/** Rejects with the signal's reason as soon as it fires. The work goes on unobserved. */
export function untilAborted<T>(signal: AbortSignal | undefined, work: T | Promise<T>): T | Promise<T> {
  if (!signal) return work;
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason as Error);
    if (signal.aborted) abort();
    void Promise.resolve(work)
      .then(resolve, reject)
      .finally(signal.aborted ? nothing : onAbort(signal, abort));
  });
}

/** Yields what `source` does, but throws the signal's reason as soon as it fires, however silent the source is. */
export async function* abortable<T>(
  signal: AbortSignal | undefined,
  source: AsyncIterable<T> | Iterable<T>,
): AsyncGenerator<T> {
  if (!signal) return void (yield* source);
  const items = (async function* () {
    yield* source;
  })();
  try {
    for (let step; !(step = await untilAborted(signal, items.next())).done;) yield step.value;
  } finally {
    // A source that is being waited for closes only once it yields again.
    items.return().catch(nothing);
  }
}

function nothing(): void {}
