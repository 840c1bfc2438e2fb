import fs from 'node:fs';
import { basename, join } from 'node:path';
import type { ChangeOptions } from '../client/node-control.js';
import { parseAddress, type AccessPoint } from '../protocol/access-point.js';
import type { NodeReport } from '../protocol/reports.js';
import { codeOf, messageOf, StoreError } from '../runtime/errors.js';
import { LOCAL_GROUP, LocalCluster } from './local-cluster.js';
import type { NodeProcess } from './node-process.js';
import { isFree } from './ports.js';

const HOST = '127.0.0.1';
const FIRST_PORT = 9001;
const NODE_NAME = /^127\.0\.0\.1_90\d\d$/;
const APIS = [
  { name: 'http', option: '--http-port', firstPort: 8001 },
  { name: 'redis', option: '--resp-port', firstPort: 7001 },
  { name: 's3', option: '--s3-port', firstPort: 9101 },
] as const;

export interface DemoNode {
  process: NodeProcess;
  /** These are the node's HTTP, Redis and S3 ports. A port that another program is using is left out. */
  apis: { http?: number; redis?: number; s3?: number };
}

/** The cluster of `store cluster`: fixed ports, and data that the next start finds again. */
export class DemoCluster extends LocalCluster {
  constructor(
    dir: string,
    private readonly tell: (news: string) => void,
  ) {
    super(dir, { host: LOCAL_GROUP, port: FIRST_PORT - 1 });
  }

  /** Ends with exactly `size` members, however many the folder had, unless the cluster has users. */
  async open(size: number): Promise<DemoNode[]> {
    const wanted: DemoNode[] = [];
    while (wanted.length < size) wanted.push(await this.#addNode(FIRST_PORT + wanted.length));
    const nodes = wanted.map((node) => node.process);
    this.#prepareFolder();
    await Promise.all(nodes.map((node) => node.start()));
    if (await needsLogin(nodes[0]!)) {
      this.tell('This cluster has users, so no node was told to join or leave. An admin can do that with testclient.');
      return wanted;
    }

    const surplus = await this.#startOtherMembers();
    const reports = await Promise.all(nodes.map((node) => node.state()));
    // Giving up a lost disk is for the user to decide, and the problem says how.
    const hasLostDisk = ({ phase, problem }: NodeReport): boolean => phase === 'outside' && problem !== null;
    for (const { problem } of reports.filter(hasLostDisk)) this.tell(problem!);
    const sound = nodes.filter((_, i) => !hasLostDisk(reports[i]!));
    if (surplus.length === 0 && reports.every(({ phase }) => phase === 'outside')) await sound[0]?.join();
    const watch = this.#watchForBlocks();
    await Promise.all(sound.map((node) => node.join(watch)));
    await Promise.all(surplus.map((node) => node.leave(watch)));
    await Promise.all(surplus.map((node) => node.stop()));
    return wanted;
  }

  async #addNode(port: number): Promise<DemoNode> {
    await requireFree(port);
    const apis: DemoNode['apis'] = {};
    // The seed is for machines whose loopback does not multicast.
    const options = port === FIRST_PORT ? [] : ['--seed', `${HOST}:${FIRST_PORT}`];
    for (const { name, option, firstPort } of APIS) {
      const apiPort = firstPort + port - FIRST_PORT;
      if (await isFree({ host: HOST, port: apiPort })) options.push(option, String((apis[name] = apiPort)));
      else this.tell(`Port ${apiPort} is in use, so ${HOST}:${port} goes without its ${name} port.`);
    }
    return { process: this.add({ host: HOST, port }, options), apis };
  }

  #prepareFolder(): void {
    const logs = join(this.dir, 'membership-logs');
    try {
      for (const folder of [join(this.dir, 'data'), logs]) fs.mkdirSync(folder, { recursive: true });
    } catch (cause) {
      const message = `Cannot keep data there (${messageOf(cause)}). Choose another --dir.`;
      throw new StoreError('LOCAL_FILE', message, { cause });
    }
    // Whoever deletes data/ wants a fresh start, and the old logs would make each node take that for a lost disk.
    if (fs.readdirSync(join(this.dir, 'data')).some((name) => NODE_NAME.test(name))) return;
    for (const name of fs.readdirSync(logs)) if (NODE_NAME.test(basename(name, '.log'))) fs.rmSync(join(logs, name));
  }

  /** Members from an earlier, larger run hold data that they must hand over. */
  async #startOtherMembers(): Promise<NodeProcess[]> {
    const ours = new Set(this.nodes.map((node) => node.accessPoint));
    const reports = await Promise.all(this.nodes.map((node) => node.state()));
    const named = reports.flatMap(({ members, leaving }) => [...members.map(({ node }) => node), ...leaving]);
    const others: NodeProcess[] = [];
    for (const accessPoint of new Set<AccessPoint>(named.filter((node) => !ours.has(node)))) {
      const node = this.add(parseAddress(accessPoint));
      // A member that has no folder here was started by hand elsewhere, so it is left alone.
      if (!fs.existsSync(node.folder) || !(await isFree(node.plan.address))) continue;
      this.tell(`${accessPoint} is left from an earlier run. It hands its data over and leaves.`);
      others.push(node);
    }
    await Promise.all(others.map((node) => node.start()));
    return others;
  }

  /** Returns options that report once why a join or leave cannot go on. */
  #watchForBlocks(): ChangeOptions {
    const told = new Set<string>();
    return {
      onProgress: ({ blocked }) => {
        if (blocked === null || told.has(blocked)) return;
        told.add(blocked);
        this.tell(blocked);
      },
    };
  }
}

function needsLogin(node: NodeProcess): Promise<boolean> {
  return node.state().then(
    () => false,
    (error: unknown) => codeOf(error) === 'NOT_ALLOWED',
  );
}

async function requireFree(port: number): Promise<void> {
  if (await isFree({ host: HOST, port })) return;
  throw new StoreError(
    'UNAVAILABLE',
    `Port ${port} on ${HOST} is in use, perhaps by a cluster that is still running.\n` +
      `Stop the program that has it; \`lsof -i :${port}\` names it.`,
  );
}
