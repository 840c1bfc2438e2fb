import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, constants, mkdtempSync, openSync, rmSync } from 'node:fs';
import { Socket } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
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
  const pipe = openPipe();
  const child = spawn(program, args, { stdio: ['inherit', pipe?.writeFd ?? 'pipe', 'inherit'], detached });
  if (pipe) closeSync(pipe.writeFd);
  const stdout = pipe ? new Socket({ fd: pipe.readFd, writable: false }) : child.stdout!;
  const fault = once(child, 'exit').then(
    ([code, signal]) => (code === 0 ? undefined : signal ? `was ended by ${signal}` : `exited with ${code}`),
    (error: unknown) =>
      codeOf(error) === 'ENOENT'
        ? "is no command. For a line of shell, write sh -c '…'"
        : `cannot be run: ${messageOf(error)}`,
  );
  async function* output(): AsyncGenerator<Buffer> {
    yield* stdout;
    const what = await fault;
    if (what) throw failure(what);
  }
  try {
    return await use(output());
  } finally {
    child.kill();
    stdout.destroy();
    child.unref();
  }
}

/**
 * Node gives a child a socket for a pipe, and on Linux a socket cannot be opened as /dev/stdout, which is how many
 * programs are told to write there. So this makes a real pipe, unless there is no `mkfifo` or no writable TMPDIR.
 */
function openPipe(): { readFd: number; writeFd: number } | undefined {
  if (process.platform !== 'linux') return undefined;
  let folder: string | undefined;
  try {
    folder = mkdtempSync(join(tmpdir(), 'ringstore-'));
    const path = join(folder, 'pipe');
    execFileSync('mkfifo', ['--', path], { stdio: 'ignore' });
    const readFd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
    return { readFd, writeFd: openSync(path, constants.O_WRONLY) };
  } catch {
    return undefined;
  } finally {
    if (folder) rmSync(folder, { recursive: true });
  }
}
