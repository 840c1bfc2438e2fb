import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { codeOf, messageOf, StoreError } from '../../runtime/errors.js';
import { ENDING_SIGNALS } from '../../runtime/hangup.js';

/**
 * Runs a command, with no shell, and gives `use` its standard output. That stream throws in place of its end unless the
 * command exits with 0. If `use` fails first, the command is ended.
 */
export async function withOutputOf<T>(
  [program = '', ...args]: readonly string[],
  use: (output: AsyncIterable<Buffer>) => Promise<T>,
): Promise<T> {
  const failure = (what: string): StoreError =>
    new StoreError('LOCAL_FILE', `No backup was made, as ${JSON.stringify(program)} ${what}.`);
  if (program === '') throw failure('is no command');
  // Under nohup, a session of its own keeps a hang-up from the command. On a terminal it may have to ask for a password.
  const detached = !ENDING_SIGNALS.includes('SIGHUP') && process.platform !== 'win32';
  const child = spawn(program, args, { stdio: ['inherit', 'pipe', 'inherit'], detached });
  const fault = once(child, 'exit').then(
    ([code, signal]) => (code === 0 ? undefined : signal ? `was ended by ${signal}` : `exited with ${code}`),
    (error: unknown) =>
      codeOf(error) === 'ENOENT'
        ? "is no command. For a line of shell, write sh -c '…'"
        : `cannot be run: ${messageOf(error)}`,
  );
  async function* output(): AsyncGenerator<Buffer> {
    yield* child.stdout;
    const what = await fault;
    if (what) throw failure(what);
  }
  try {
    return await use(output());
  } finally {
    child.kill();
    child.stdout.destroy();
    child.unref();
  }
}
