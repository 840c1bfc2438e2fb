import { spawn, type ChildProcess } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { NodeControl, type ChangeOptions } from '../client/node-control.js';
import { openNode } from '../client/connection/connection-pool.js';
import { connect, type Store } from '../client/store.js';
import { fileNameOf, formatAccessPoint, type AccessPoint, type Address } from '../protocol/access-point.js';
import type { ChangeReport, NodeReport } from '../protocol/reports.js';
import { Emitter } from '../runtime/emitter.js';
import { StoreError } from '../runtime/errors.js';

/** The path goes through the package's root, so that it is also right when tests run this file from src/. */
export const STORE_SCRIPT = fileURLToPath(new URL('../../dist/cli/store.js', import.meta.url));

const START_TIMEOUT_MS = 90_000;
const STOP_TIMEOUT_MS = 30_000;

export interface NodePlan {
  /** The node creates `data/` and `membership-logs/` in this folder. */
  dir: string;
  group: Address;
  address: Address;
  /** Further options of `store`. */
  options: readonly string[];
  /** The client's credentials, if the node runs with `--certs`. */
  clientCerts?: string;
  /** Once it is aborted the node does not start again, and nobody waits for its join or leave. */
  signal: AbortSignal;
}

/** A node as a real `store` process, which stops by itself when this process goes away. */
export class NodeProcess {
  readonly accessPoint: AccessPoint;
  readonly folder: string;
  readonly membershipLog: string;
  readonly stderrFile: string;
  /** Announces how a node ended that had started and was not told to stop. */
  readonly died = new Emitter<string>();
  /** Flags for Node.js itself, such as a profiler's. */
  execArgv: readonly string[] = [];
  /** The `store` that the next start runs. The tests of upgrades put another version's here. */
  script: string = STORE_SCRIPT;
  #child: ChildProcess | undefined;
  #exit = Promise.resolve<number | null>(null);
  #expectedToRun = false;
  #thawGuard: ChildProcess | undefined;

  constructor(readonly plan: NodePlan) {
    this.accessPoint = formatAccessPoint(plan.address);
    const name = fileNameOf(this.accessPoint);
    this.folder = join(plan.dir, 'data', name);
    this.membershipLog = join(plan.dir, 'membership-logs', `${name}.log`);
    this.stderrFile = `${this.folder}.stderr`;
  }

  /** `undefined` while the node is not running. */
  get pid(): number | undefined {
    return this.#child?.pid;
  }

  /** What follows `store` to run this node from the plan's folder. */
  get arguments(): string[] {
    const { group, address, options } = this.plan;
    return [group.host, String(group.port), address.host, String(address.port), ...options];
  }

  /** Resolves once the node listens. `options` hold for this run only. */
  async start(...options: string[]): Promise<void> {
    this.plan.signal.throwIfAborted();
    if (this.#child) throw new Error(`${this.accessPoint} is already running`);
    fs.mkdirSync(join(this.plan.dir, 'data'), { recursive: true });
    const stderr = fs.openSync(this.stderrFile, 'a');
    const loggedBefore = fs.fstatSync(stderr).size;
    const child = spawn(process.execPath, [...this.execArgv, this.script, ...this.arguments, ...options], {
      cwd: this.plan.dir,
      env: withoutNodeOptions(process.env),
      stdio: ['ignore', 'pipe', stderr, 'ipc'],
    });
    fs.closeSync(stderr);
    this.#child = child;
    this.#exit = new Promise((resolve) => {
      const ended = (code: number | null, how: string): void => {
        this.#child = undefined;
        this.#releaseGuard();
        if (this.#expectedToRun) this.died.announce(how);
        this.#expectedToRun = false;
        resolve(code);
      };
      child.once('exit', (code, signal) => ended(code, signal ?? `exit code ${code}`));
      child.once('error', (error) => ended(null, error.message));
    });

    const timer = setTimeout(() => child.kill('SIGKILL'), START_TIMEOUT_MS);
    this.#expectedToRun = await Promise.race([saysListening(child), this.#exit.then(() => false)]);
    clearTimeout(timer);
    if (this.#expectedToRun) return;
    const said = fs.readFileSync(this.stderrFile).subarray(loggedBefore).toString().trim();
    const reason = said.split('\n').filter((line) => !line.startsWith('{'));
    throw new StoreError(
      'UNAVAILABLE',
      `${this.accessPoint} did not start: ${reason.join('\n') || 'it gave no reason'}`,
    );
  }

  /** Stops the node cleanly, and resolves to its exit code. */
  async stop(): Promise<number | null> {
    const timer = setTimeout(() => this.#child?.kill('SIGKILL'), STOP_TIMEOUT_MS);
    this.thaw();
    return this.#end('SIGTERM').finally(() => clearTimeout(timer));
  }

  async kill(): Promise<void> {
    await this.#end('SIGKILL');
  }

  async restart(...options: string[]): Promise<void> {
    await this.stop();
    await this.start(...options);
  }

  /** The node's connections stay open, and nothing answers on them. */
  freeze(): void {
    this.#thawGuard ??= thawGuardFor(this.pid);
    this.#child?.kill('SIGSTOP');
  }

  thaw(): void {
    if (this.#thawGuard) this.#child?.kill('SIGCONT');
    this.#releaseGuard();
  }

  /** Kills the node and takes all that it had on disk, as when a machine is replaced. */
  async wipe(): Promise<void> {
    await this.kill();
    for (const path of [this.folder, this.membershipLog]) await fs.promises.rm(path, { recursive: true, force: true });
  }

  state(): Promise<NodeReport> {
    return this.control((node) => node.state());
  }

  join(options: ChangeOptions & { force?: boolean } = {}): Promise<ChangeReport> {
    return this.control((node) => node.join({ ...options, signal: this.plan.signal }));
  }

  leave(options: ChangeOptions = {}): Promise<ChangeReport> {
    return this.control((node) => node.leave({ ...options, signal: this.plan.signal }));
  }

  /** Connects again for each use, because the node may have restarted since the last. */
  async control<T>(use: (node: NodeControl) => Promise<T>): Promise<T> {
    const link = await openNode(this.accessPoint, { certs: this.plan.clientCerts });
    return use(new NodeControl(link)).finally(() => link.close());
  }

  #end(signal: NodeJS.Signals): Promise<number | null> {
    this.#expectedToRun = false;
    this.#child?.kill(signal);
    return this.#exit;
  }

  #releaseGuard(): void {
    this.#thawGuard?.kill();
    this.#thawGuard = undefined;
  }
}

/** A library client that first asks these nodes. */
export function connectTo(nodes: readonly NodeProcess[]): Promise<Store> {
  const accessPoints = nodes.map(({ accessPoint }) => accessPoint);
  return connect(accessPoints, { certs: nodes[0]!.plan.clientCerts });
}

/** A frozen process cannot notice that this one is gone. The guard does, by its input ending, and wakes it. */
export function thawGuardFor(pid: number | undefined): ChildProcess {
  return spawn('sh', ['-c', 'read _; kill -CONT "$0"', String(pid)], {
    stdio: ['pipe', 'ignore', 'ignore'],
    detached: true,
  });
}

function saysListening(child: ChildProcess): Promise<boolean> {
  return new Promise((resolve) => {
    let said = '';
    child.stdout?.on('data', (bytes: Buffer) => {
      said = said.slice(-100) + bytes.toString();
      if (said.includes('listening on ')) resolve(true);
    });
  });
}

/** Options meant for the user's real nodes, such as their seeds or data folder, must never reach a local cluster. */
export function withoutNodeOptions(env: NodeJS.ProcessEnv): NodeJS.ProcessEnv {
  return Object.fromEntries(Object.entries(env).filter(([name]) => !name.startsWith('RINGSTORE_')));
}
