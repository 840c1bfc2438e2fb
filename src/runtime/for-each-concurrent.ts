import PQueue from 'p-queue';

/** Works through `items`, `concurrency` at a time. After a failure it starts no more, and throws once the rest are over. */
export async function forEachConcurrent<T>(
  items: Iterable<T>,
  concurrency: number,
  work: (item: T) => Promise<void>,
): Promise<void> {
  const queue = new PQueue({ concurrency });
  const failures: unknown[] = [];
  for (const item of items) {
    void queue.add(async () => {
      try {
        if (failures.length === 0) await work(item);
      } catch (error) {
        failures.push(error);
      }
    });
    await queue.onEmpty();
    if (failures.length > 0) break;
  }
  await queue.onIdle();
  if (failures.length > 0) throw failures[0];
}
