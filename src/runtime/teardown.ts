/** Of the 20 s that a stop may take, requests that have begun get this much. The rest is for closing the disk. */
export const LAST_REQUESTS_MS = 15_000;

export type AtStop = (step: () => unknown) => void;

/** Runs `assemble`, which notes how to undo each thing that it starts. `stop` undoes them in reverse, as does a failure. */
export async function withTeardown<T extends object>(
  assemble: (atStop: AtStop) => Promise<T>,
): Promise<T & { stop(): Promise<void> }> {
  const steps: (() => unknown)[] = [];
  const stop = async (): Promise<void> => {
    while (steps.length > 0) await steps.pop()!();
  };
  try {
    return { ...(await assemble((step) => steps.push(step))), stop };
  } catch (error) {
    await stop();
    throw error;
  }
}
