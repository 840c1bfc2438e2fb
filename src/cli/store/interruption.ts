import { ENDING_SIGNALS, ignoreHangupsOffTerminal } from '../../runtime/hangup.js';

/**
 * Resolves at a signal to end, or when a parent that holds an IPC channel goes away. From then on these no
 * longer end the process, so the caller can clean up.
 */
export function interruption(): Promise<'interrupted'> {
  return new Promise((resolve) => {
    const interrupt = (): void => resolve('interrupted');
    ignoreHangupsOffTerminal();
    for (const event of [...ENDING_SIGNALS, 'disconnect']) process.on(event, interrupt);
    if (process.send && !process.connected) interrupt();
    process.channel?.unref();
  });
}
