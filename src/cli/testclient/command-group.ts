import { spawn, type ChildProcess, type StdioOptions } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { constants } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { ProcessTree, TREE_VARIABLE } from './process-tree.js';

const HAS_GROUPS = process.platform !== 'win32';
const [FIRST_POLL_MS, SLOWEST_POLL_MS] = [10, 1000];
/** The guard reads the command's pid. If its input then ends, this process has been killed. */
const GUARD = 'read pid; read _; exec "$@" "$pid"';
const KILL_ORPHANS = fileURLToPath(new URL('kill-orphans.js', import.meta.url));

/** The exit code by which shells report a command that a signal ended. */
export const exitCodeOf = (signal: NodeJS.Signals): number => 128 + constants.signals[signal];

/** A command together with every process that it starts. None of them outlives this process. */
export class CommandGroup {
  /** Resolves to the exit code of the command itself. */
  readonly exited: Promise<number>;

  private constructor(
    readonly child: ChildProcess,
    private readonly tree: ProcessTree,
    private readonly guard: ChildProcess | undefined,
  ) {
    this.exited = new Promise((resolve) => child.once('exit', (code, signal) => resolve(code ?? exitCodeOf(signal!))));
  }

  /** Rejects with the system's error if the program cannot be run. No shell reads the arguments. */
  static async start(
    program: string,
    args: readonly string[],
    env: NodeJS.ProcessEnv,
    stdio: StdioOptions = 'inherit',
  ): Promise<CommandGroup> {
    const id = randomUUID();
    const guard = HAS_GROUPS ? startGuard(id) : undefined;
    try {
      const ids = [env[TREE_VARIABLE], id].join(' ').trim();
      const child = spawn(program, args, { env: { ...env, [TREE_VARIABLE]: ids }, stdio, detached: HAS_GROUPS });
      if (child.pid === undefined) await once(child, 'spawn');
      guard?.stdin!.write(`${child.pid}\n`);
      // Windows has no groups. There the console gives Ctrl-C to the command by itself.
      return new CommandGroup(child, new ProcessTree(HAS_GROUPS ? child.pid : undefined, id), guard);
    } catch (error) {
      guard?.kill('SIGKILL');
      throw error;
    }
  }

  signal(signal: NodeJS.Signals): void {
    this.tree.signal(signal);
  }

  /** Resolves when no process is left, or at `signal`. If that takes long, `onSlow` is told once whom it waits for. */
  async allEnded(signal: AbortSignal, onSlow?: (pids: number[]) => void): Promise<void> {
    for (let pauseMs = FIRST_POLL_MS; !signal.aborted; pauseMs = Math.min(pauseMs * 2, SLOWEST_POLL_MS)) {
      const pids = this.tree.pids();
      // One search misses the child of a process that forks and ends while it runs.
      if (pids.length === 0 && this.tree.pids().length === 0) return;
      if (pauseMs === SLOWEST_POLL_MS) {
        onSlow?.(pids);
        onSlow = undefined;
      }
      await sleep(pauseMs, undefined, { signal }).catch(() => {});
    }
  }

  /** Asks all processes to end, and kills what is left of them after `graceMs`. */
  async stop(graceMs: number): Promise<void> {
    if (!HAS_GROUPS)
      spawn('taskkill', ['/pid', String(this.child.pid), '/t', '/f']).on('error', () => this.child.kill());
    this.signal('SIGTERM');
    await this.allEnded(AbortSignal.timeout(Math.max(0, Math.floor(graceMs))));
    this.tree.kill();
    await this.exited;
  }

  /** Dismisses the guard. */
  disown(): void {
    this.guard?.kill('SIGKILL');
  }
}

function startGuard(id: string): ChildProcess {
  const args = ['-c', GUARD, 'sh', process.execPath, KILL_ORPHANS, id];
  const guard = spawn('/bin/sh', args, { stdio: ['pipe', 'ignore', 'ignore'], detached: true }).on('error', () => {});
  guard.stdin.on('error', () => {});
  return guard;
}
