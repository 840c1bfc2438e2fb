// SIGHUP ends a process that has no handler, and a service manager may send it to one that is still starting.
import { isatty } from 'node:tty';

/**
 * Node undoes what `nohup` sets up for SIGHUP before any program runs. But `nohup` also takes the terminal away from all
 * three standard streams, so a hang-up concerns only a command that has one of them on a terminal.
 */
const HEEDS_HANGUPS = [0, 1, 2].some(isatty);

/** The signals that ask a command to end. */
export const ENDING_SIGNALS: readonly NodeJS.Signals[] = HEEDS_HANGUPS
  ? ['SIGINT', 'SIGTERM', 'SIGHUP']
  : ['SIGINT', 'SIGTERM'];

export function ignoreHangupsOffTerminal(): void {
  if (!HEEDS_HANGUPS) process.on('SIGHUP', () => {});
}

let missed = false;
let handler = (): void => void (missed = true);
const listener = (): void => handler();

/** Keeps a SIGHUP for the handler that `onHangup` will set. */
export function holdHangups(): void {
  process.on('SIGHUP', listener);
}

export function onHangup(next: () => void): void {
  handler = next;
  if (missed) next();
  missed = false;
}

/** Lets SIGHUP end the process, unless another listener takes care of it. */
export function releaseHangups(): void {
  onHangup(() => {
    process.off('SIGHUP', listener);
    if (process.listenerCount('SIGHUP') === 0) process.kill(process.pid, 'SIGHUP');
  });
}
