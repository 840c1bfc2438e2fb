import { spawn } from 'node:child_process';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { afterAll, onTestFinished } from 'vitest';
import { connect, type ConnectOptions } from '../../src/index.js';
import { LOCAL_GROUP, LocalCluster } from '../../src/drill/local-cluster.js';
import { STORE_SCRIPT, type NodeProcess } from '../../src/drill/node-process.js';
import { PortBlock } from '../../src/drill/ports.js';

export { until } from '../../src/drill/until.js';

const TESTCLIENT_SCRIPT = path.join(STORE_SCRIPT, '../testclient.js');

export interface NodeOptions {
  /** Further options of `store`. */
  args?: string[];
  /** Gives the node an address of its own, 127.0.0.2 and up, and the same port as others of its kind. */
  ownIp?: boolean;
  /** Opens the HTTP and Redis ports, on the node's `httpPort` and `respPort`. */
  apis?: boolean;
  /** Opens the S3 port, on the node's `s3Port`. */
  s3?: boolean;
  /** A folder written by `store certs`, with the node's IP address in it. */
  certs?: string;
}

export interface RunOptions {
  /** Standard input, which is otherwise empty. With `null` it stays open, as `child.stdin`. */
  input?: string | Buffer | null;
  cwd?: string;
  env?: Record<string, string | undefined>;
  /** Makes the program the leader of a process group, as a shell does. */
  detached?: boolean;
}

type TestNode = NodeProcess & { httpPort?: number; respPort?: number; s3Port?: number };

/** A sandbox that closes when the running test ends. If that fails, the nodes' last words are printed. */
export async function sandbox() {
  const box = new Sandbox(await PortBlock.claim());
  onTestFinished(({ task }) => box.discard(task.result?.state === 'fail'));
  return box;
}

/** A sandbox for all tests of a file. Await it at the file's top level. */
export async function sharedSandbox() {
  const box = new Sandbox(await PortBlock.claim());
  afterAll(() => box.discard(false));
  return box;
}

/** A temporary folder, ports and a multicast group that no other test uses, and the real processes that run there. */
export class Sandbox extends LocalCluster {
  readonly #ports: PortBlock;
  readonly #cleanUps: (() => unknown)[] = [];
  #commonPort?: Promise<number>;
  #lastIp = 1;

  constructor(ports: PortBlock) {
    super(fs.realpathSync(fs.mkdtempSync(path.join(os.tmpdir(), 'ringstore-test-'))), {
      host: LOCAL_GROUP,
      port: ports.first,
    });
    this.#ports = ports;
  }

  /** Free for TCP and UDP. */
  freePort() {
    return this.#ports.take();
  }

  /** The path of `name` in the sandbox, with its folder made, and written if `content` is given. */
  file(name: string, content?: string | Buffer) {
    const file = path.join(this.dir, name);
    fs.mkdirSync(path.dirname(file), { recursive: true });
    if (content !== undefined) fs.writeFileSync(file, content);
    return file;
  }

  /** A node that is not started yet. */
  async node({ args = [], ownIp, apis, s3, certs }: NodeOptions = {}): Promise<TestNode> {
    const host = `127.0.0.${ownIp ? ++this.#lastIp : 1}`;
    const port = await (ownIp ? (this.#commonPort ??= this.freePort()) : this.freePort());
    const apiPorts = apis ? { httpPort: await this.freePort(), respPort: await this.freePort() } : undefined;
    const s3Port = s3 ? await this.freePort() : undefined;
    const options = [
      ...(s3 ? ['--s3-port', `${s3Port}`] : []),
      ...(apiPorts ? ['--http-port', `${apiPorts.httpPort}`, '--resp-port', `${apiPorts.respPort}`] : []),
      ...(certs ? ['--certs', path.join(certs, host)] : []),
      ...args,
    ];
    return Object.assign(this.add({ host, port }, options, certs && path.join(certs, 'client')), apiPorts, { s3Port });
  }

  /** Nodes that listen, and are outside. */
  async started(count: number, options?: NodeOptions) {
    const nodes = await this.#several(count, options);
    await Promise.all(nodes.map((node) => node.start()));
    return nodes;
  }

  /** Nodes that are joined and settled. */
  async cluster(count: number, options?: NodeOptions) {
    const nodes = await this.#several(count, options);
    await this.form(nodes);
    return nodes;
  }

  /** A library client, closed with the sandbox. */
  async connect(nodes: NodeProcess[], options?: ConnectOptions) {
    const accessPoints = nodes.map((node) => node.accessPoint);
    const store = await connect(accessPoints, { certs: nodes[0].plan.clientCerts, ...options });
    this.beforeDiscard(() => store.close());
    return store;
  }

  /** Starts a program in the sandbox's folder. `out` and `err` grow as it prints, and `done` has its result. */
  spawn(command: string, args: unknown[], { input = '', cwd = this.dir, env, detached }: RunOptions = {}) {
    const child = spawn(command, args.map(String), { cwd, env: { ...process.env, ...env }, detached });
    const [out, err]: Buffer[][] = [[], []];
    child.stdout.on('data', (bytes) => out.push(bytes));
    child.stderr.on('data', (bytes) => err.push(bytes));
    child.on('error', (error) => err.push(Buffer.from(error.message)));
    // A program need not read its input.
    child.stdin.on('error', () => {});
    if (input !== null) child.stdin.end(input);
    const text = (parts: Buffer[]) => Buffer.concat(parts).toString().trim();
    const done = new Promise<number | null>((resolve) => child.on('close', resolve)).then((code) => ({
      code,
      out: text(out),
      err: text(err),
      bytes: Buffer.concat(out),
    }));
    this.beforeDiscard(() => {
      child.kill('SIGKILL');
      // Its own children may hold the pipes a moment longer.
      for (const pipe of [child.stdout, child.stderr]) pipe.destroy();
      return done;
    });
    return {
      child,
      done,
      get out() {
        return text(out);
      },
      get err() {
        return text(err);
      },
    };
  }

  spawnStore(args: unknown[], options?: RunOptions) {
    return this.spawn(process.execPath, [STORE_SCRIPT, ...args], options);
  }

  spawnTestclient(node: NodeProcess | string, args: unknown[], options?: RunOptions) {
    const target = typeof node === 'string' ? node : node.accessPoint;
    const certs = typeof node === 'string' ? undefined : node.plan.clientCerts;
    const all = [TESTCLIENT_SCRIPT, target, ...args, ...(certs ? ['--certs', certs] : [])];
    return this.spawn(process.execPath, all, options);
  }

  /** Runs `store` to its end: `{ code, out, err, bytes }`. */
  store(...args: unknown[]) {
    return this.spawnStore(args).done;
  }

  /** Runs `testclient` to its end: `{ code, out, err, bytes }`. */
  testclient(node: NodeProcess | string, ...args: unknown[]) {
    return this.spawnTestclient(node, args).done;
  }

  /** What `testclient` prints. Throws unless it succeeds. */
  async must(node: NodeProcess | string, ...args: unknown[]) {
    const { code, out, err } = await this.testclient(node, ...args);
    if (code !== 0) throw new Error(`testclient ${args.join(' ')} exited with ${code}: ${err}`);
    return out;
  }

  /** Runs once the nodes are gone and before the folder is, the last one registered first. */
  beforeDiscard(cleanUp: () => unknown) {
    this.#cleanUps.unshift(cleanUp);
  }

  async discard(showLogs: boolean) {
    await this.close();
    for (const { accessPoint, stderrFile } of showLogs ? this.nodes : []) {
      const lines = fs.existsSync(stderrFile) ? fs.readFileSync(stderrFile, 'utf8').trim().split('\n') : [];
      console.error([`--- ${accessPoint}`, ...lines.slice(-12)].join('\n'));
    }
    for (const cleanUp of this.#cleanUps) await cleanUp();
    await fs.promises.rm(this.dir, { recursive: true, force: true, maxRetries: 5 });
    this.#ports.release();
  }

  async #several(count: number, options?: NodeOptions) {
    const nodes: TestNode[] = [];
    while (nodes.length < count) nodes.push(await this.node(options));
    return nodes;
  }
}
