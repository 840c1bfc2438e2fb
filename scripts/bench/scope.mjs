// Owns the processes and files of a row, or of the rows that share a set-up, so that none outlives the benchmark.
import { spawn } from 'node:child_process';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { PortBlock } from '../../dist/drill/ports.js';
import { watchMemory } from './usage.mjs';

/** @typedef {{ env?: Record<string, string>, cwd?: string }} SpawnOptions */

const OUTPUT_KEPT = 1024 * 1024;
const LAST_WORDS = 2000;
/** @type {Set<Scope>} */
const open = new Set();

// Signals and crashes end in `exit` too, where nothing can be awaited.
process.on('exit', () => {
  for (const scope of open) scope.kill();
  for (const scope of open) scope.erase();
});

export class Scope {
  dir = fs.mkdtempSync(path.join(os.tmpdir(), 'ringstore-bench-'));
  /** @type {Set<{ pid?: number, ended: Promise<unknown> }>} */
  #children = new Set();
  /** @type {(() => unknown)[]} */
  #closers = [];
  /** @type {(() => void)[]} */
  #killers = [];
  /** @type {Promise<PortBlock> | undefined} */
  #ports;
  /**
   * Ends the row that is running.
   * @type {(error: Error) => void}
   */
  fail = () => {};

  constructor() {
    open.add(this);
    /**
     * Rejects with what is given to `fail`.
     * @type {Promise<never>}
     */
    this.failed = new Promise((_, reject) => (this.fail = reject));
    this.failed.catch(() => {});
  }

  /**
   * Runs `work` in a scope of its own, for servers that must be gone before the next measurement.
   * @template T
   * @param {(scope: Scope) => Promise<T>} work
   */
  async within(work) {
    const inner = new Scope();
    this.defer(() => inner.close());
    return Promise.race([work(inner), inner.failed]).finally(() => inner.close());
  }

  /**
   * A new, empty folder.
   * @param {string} name
   */
  folder(name) {
    return fs.mkdtempSync(path.join(this.dir, `${name}-`));
  }

  /** A loopback port that is free. */
  async port() {
    this.#ports ??= PortBlock.claim().then((block) => {
      this.defer(() => block.release());
      return block;
    });
    return (await this.#ports).take();
  }

  /**
   * `close` runs at the orderly end, last in first out. `kill` runs at any end, and must not wait.
   * @param {() => unknown} close
   */
  defer(close, kill = () => {}) {
    this.#closers.push(close);
    this.#killers.push(kill);
  }

  /**
   * Starts a program. `ended` resolves to its exit code or signal, and `output` holds the end of what it printed.
   * @param {string} command
   * @param {(string | number)[]} args
   * @param {SpawnOptions} options
   */
  spawn(command, args, { env, cwd = this.dir } = {}) {
    // Settings meant for the user's own servers and repositories must not reach these.
    const inherited = Object.entries(process.env).filter(([name]) => !/^(RINGSTORE|ETCD|RESTIC|GARAGE)_/.test(name));
    const child = spawn(command, args.map(String), {
      cwd,
      env: { ...Object.fromEntries(inherited), TMPDIR: this.dir, ...env },
      stdio: ['ignore', 'pipe', 'pipe'],
      // In a process group of its own, so that what it forks is killed with it.
      detached: true,
    });
    const output = { stdout: '', stderr: '' };
    for (const stream of /** @type {const} */ (['stdout', 'stderr'])) {
      child[stream]
        .setEncoding('utf8')
        .on('data', (text) => (output[stream] = (output[stream] + text).slice(-OUTPUT_KEPT)));
    }
    /** @type {Promise<number | string | null>} */
    const ended = new Promise((resolve) => {
      child.once('close', (code, signal) => resolve(code ?? signal)).once('error', (error) => resolve(error.message));
    }).finally(() => this.#children.delete(started));
    const started = { pid: child.pid, output, ended };
    this.#children.add(started);
    return started;
  }

  /**
   * Starts a server. Its end fails the scope, as figures from a system with a member less would mislead.
   * @param {string} command
   * @param {(string | number)[]} args
   * @param {SpawnOptions} [options]
   */
  serve(command, args, options) {
    const server = this.spawn(command, args, options);
    const lastWords = () => (server.output.stderr || server.output.stdout).trim().slice(-LAST_WORDS);
    void server.ended.then((code) => this.fail(new Error(`${command} ended with ${code}: ${lastWords()}`)));
    return server;
  }

  /**
   * Runs a program to its end, and throws unless it succeeds.
   * @param {string} command
   * @param {(string | number)[]} args
   * @param {SpawnOptions} [options]
   */
  async run(command, args, options) {
    const began = performance.now();
    const { pid, output, ended } = this.spawn(command, args, options);
    const peaks = watchMemory([pid]);
    const code = await ended;
    const result = { ms: performance.now() - began, stdout: output.stdout.trim(), memory: peaks() };
    if (code === 0) return result;
    throw new Error(`${[command, ...args].join(' ')} ended with ${code}: ${output.stderr.trim().slice(-LAST_WORDS)}`);
  }

  async close() {
    try {
      while (this.#closers.length > 0) await this.#closers.pop()?.();
    } finally {
      this.kill();
      await Promise.all([...this.#children].map(({ ended }) => ended));
      this.erase();
      open.delete(this);
    }
  }

  kill() {
    for (const kill of this.#killers) kill();
    for (const { pid } of this.#children) {
      try {
        if (pid) process.kill(-pid, 'SIGKILL');
      } catch {
        // It has ended already.
      }
    }
  }

  erase() {
    // A process that was killed a moment ago may still finish creating a file.
    for (let attempt = 1; fs.existsSync(this.dir); attempt++) {
      try {
        fs.rmSync(this.dir, { recursive: true, force: true });
      } catch (error) {
        if (attempt === 10) throw error;
      }
    }
  }
}
