import { once } from 'node:events';
import { TRUST_FOR, type Lock } from '../../client/lease.js';
import { DEFAULT_LEASE_MS } from '../../client/locks.js';
import { openStore } from '../../client/store.js';
import { codeOf, messageOf, StoreError } from '../../runtime/errors.js';
import { ENDING_SIGNALS } from '../../runtime/hangup.js';
import { CommandGroup, exitCodeOf } from './command-group.js';
import type { Context } from './context.js';

const PASSED_ON: readonly NodeJS.Signals[] = [...ENDING_SIGNALS, 'SIGQUIT', 'SIGUSR1', 'SIGUSR2'];
/** What shells report for a command that cannot be run, and for one that does not exist. */
const [EXIT_CANNOT_RUN, EXIT_NO_COMMAND] = [126, 127];
const LONGEST_GRACE_MS = 10_000;

export async function lock(context: Context, [program, ...args]: string[]): Promise<void> {
  const { key, ttl: ttlMs = DEFAULT_LEASE_MS, timeout, wait } = context.options;
  if (key === undefined || !program) {
    throw new StoreError(
      'MALFORMED',
      'lock needs a key and a command. Write: testclient <node_ap> lock --key NAME -- command',
    );
  }
  // With the ring known, renewals go on when the node that was named fails.
  const store = await openStore(await context.router());
  const interrupted = new AbortController();
  let command: CommandGroup | undefined;
  for (const signal of PASSED_ON)
    process.on(signal, () => (command ? command.signal(signal) : interrupted.abort(signal)));

  try {
    const held = await store.lock(key, { ttlMs, waitMs: wait ? timeout : 0, signal: interrupted.signal });
    try {
      command = await start(context, program, args, held);
      if (command) process.exitCode = await supervise(context, command, held, ttlMs);
    } finally {
      command?.disown();
      if (!(await held.release()) && !held.signal.aborted) {
        context.tell('The lock could not be released. It is free again when its lease has run out.');
      }
    }
  } catch (error) {
    if (!interrupted.signal.aborted) throw error;
    process.exitCode = exitCodeOf(interrupted.signal.reason as NodeJS.Signals);
  } finally {
    await store.close();
  }
}

async function start(
  context: Context,
  program: string,
  args: string[],
  { token }: Lock,
): Promise<CommandGroup | undefined> {
  try {
    return await CommandGroup.start(program, args, { ...process.env, RINGSTORE_LOCK_TOKEN: String(token) });
  } catch (error) {
    const isMissing = codeOf(error) === 'ENOENT';
    const why = isMissing ? "there is no such command. For a line of shell, write sh -c '…'" : messageOf(error);
    context.tell(`${JSON.stringify(program)} cannot be run: ${why}.`);
    process.exitCode = isMissing ? EXIT_NO_COMMAND : EXIT_CANNOT_RUN;
    return undefined;
  }
}

/** Resolves to the command's exit code once all that it started has ended too, unless the lock is lost first. */
async function supervise(context: Context, command: CommandGroup, held: Lock, ttlMs: number): Promise<number> {
  const { signal } = held;
  // Ctrl-Z would stop the renewals, and leave the command running.
  process.on('SIGTSTP', () => context.tell('A command that holds a lock cannot be suspended.'));
  process.on('SIGWINCH', () => command.signal('SIGWINCH'));
  if (!signal.aborted) await Promise.race([command.exited, once(signal, 'abort')]);
  await command.allEnded(signal, (pids) =>
    context.tell(`The command has ended. The lock is held until what it started has too: process ${pids.join(', ')}.`),
  );
  if (!signal.aborted) return command.exited;
  // It must be gone with a margin before another holder can start. After a long sleep of the machine, that is now.
  const marginMs = (ttlMs * (1 - TRUST_FOR)) / 2;
  await command.stop(Math.min(held.remainingMs() - marginMs, marginMs, LONGEST_GRACE_MS));
  throw new StoreError('UNAVAILABLE', `The command was stopped. ${messageOf(signal.reason)}`);
}
