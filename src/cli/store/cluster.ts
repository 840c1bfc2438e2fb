import { Command, InvalidArgumentError } from 'commander';
import { existsSync, realpathSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import type { DemoNode } from '../../drill/demo-cluster.js';
import type { NodeProcess } from '../../drill/node-process.js';
import { absolutePath } from '../../runtime/paths.js';
import { counted } from '../../runtime/text.js';
import { table } from '../table.js';
import { interruption } from './interruption.js';

/** Each node is a process of some 80 MB. */
const MOST_NODES = 64;

export function clusterCommand(): Command {
  return new Command('cluster')
    .description('run a joined cluster on this machine, on 127.0.0.1:9001 and up')
    .option('--nodes <count>', `how many, 1 to ${MOST_NODES}`, parseCount, 4)
    .option('--dir <dir>', 'where data/ and membership-logs/ go (default: the current folder)')
    .addHelpText('after', '\nCtrl-C stops every node. The next start finds the data again, also with another --nodes.')
    .action(({ nodes, dir = '.' }: { nodes: number; dir?: string }) =>
      runCluster(nodes, absolutePath(dir, 'Rename it, or give --dir a folder outside it.')),
    );
}

function parseCount(text: string): number {
  if (/^\d+$/.test(text) && Number(text) >= 1 && Number(text) <= MOST_NODES) return Number(text);
  throw new InvalidArgumentError(`Give a whole number from 1 to ${MOST_NODES}.`);
}

async function runCluster(size: number, dir: string): Promise<void> {
  const interrupted = interruption();
  const { DemoCluster } = await import('../../drill/demo-cluster.js');
  const { STORE_SCRIPT } = await import('../../drill/node-process.js');
  const commands = commandsFor(STORE_SCRIPT);
  const cluster = new DemoCluster(dir, console.error);
  const keepAlive = setInterval(() => {}, 2 ** 30);
  try {
    console.error(`Starting ${counted(size, 'node')} in ${dir} …`);
    const opening = cluster.open(size);
    const failure = new Promise<never>((_, reject) =>
      cluster.died.listen(({ node, how }) => reject(new Error(describeDeath(node, how)))),
    );
    const nodes = await Promise.race([opening, failure, interrupted]);
    if (!Array.isArray(nodes)) return;
    cluster.died.listen(({ node, how }) => {
      // Ctrl-C reaches the nodes as well, and one of them may be quicker to end than this process is to hear of it.
      setImmediate(() => cluster.signal.aborted || console.log(describeRestart(node, how, commands)));
    });
    console.log(describeCluster(nodes, commands));
    await interrupted;
  } finally {
    await cluster.close('stop');
    clearInterval(keepAlive);
  }
  console.error('\nStopped. The data stays for the next start.');
}

interface Commands {
  store: string;
  testclient: string;
}

/**
 * Returns the commands to type in another terminal: bare names after a global install, npx in a project, or else full
 * paths.
 */
function commandsFor(storeScript: string): Commands {
  const isOurs = (file: string): boolean => existsSync(file) && realpathSync(file) === storeScript;
  // npm puts these folders on the PATH of its scripts only.
  const lasting = (process.env.PATH ?? '').split(delimiter).filter((folder) => !folder.includes('node_modules'));
  if (lasting.some((folder) => isOurs(join(folder, 'store')))) return { store: 'store', testclient: 'testclient' };
  if (['node_modules/.bin/store', 'dist/cli/store.js'].some(isOurs)) {
    return { store: 'npx store', testclient: 'npx testclient' };
  }
  return { store: `node ${quoted(storeScript)}`, testclient: `node ${quoted(join(storeScript, '../testclient.js'))}` };
}

function quoted(word: string): string {
  return /^[\w./:-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;
}

function describeCluster(nodes: DemoNode[], { testclient }: Commands): string {
  const rows = nodes.map(({ process, apis }) => [
    process.accessPoint,
    String(process.pid),
    apis.http ? `http://127.0.0.1:${apis.http}/` : '-',
    apis.redis ? `127.0.0.1:${apis.redis}` : '-',
    apis.s3 ? `http://127.0.0.1:${apis.s3}` : '-',
  ]);
  const [first, last] = [nodes[0]!, nodes.at(-1)!].map((node) => node.process.plan.address.port);
  const { http } = nodes.find(({ apis }) => apis.http)?.apis ?? {};
  const { redis } = nodes.find(({ apis }) => apis.redis)?.apis ?? {};
  return [
    '\nThe cluster is ready.\n',
    ...table([['node', 'pid', 'HTTP and status page', 'Redis protocol', 'S3'], ...rows]).map((line) => `  ${line}`),
    '\nTry these in another terminal, in this folder:\n',
    `  echo hello | ${testclient} ${first} put - --key greeting`,
    `  ${testclient} ${last} get --key greeting`,
    `  ${testclient} ${first} locate --key greeting`,
    `  ${testclient} ${first} state`,
    ...(http ? [`  curl http://127.0.0.1:${http}/v1/keys/greeting`] : []),
    ...(redis ? [`  redis-cli -p ${redis} get greeting`] : []),
    nodes.length >= 3 ? '\nThen end a node with kill -9 <pid>, and get the key from another.' : '',
    'Ctrl-C stops the cluster and keeps its data.',
  ].join('\n');
}

function describeDeath(node: NodeProcess, how: string): string {
  return `${node.accessPoint} has ended (${how}). Its log is ${node.stderrFile}.`;
}

function describeRestart(node: NodeProcess, how: string, { store }: Commands): string {
  const { dir } = node.plan;
  const elsewhere = ['--data-dir', join(dir, 'data'), '--log-dir', join(dir, 'membership-logs')];
  const words = [...node.arguments, ...(dir === process.cwd() ? [] : elsewhere)].map(quoted);
  return `\n${describeDeath(node, how)} To start it again:\n\n  ${store} ${words.join(' ')}`;
}
