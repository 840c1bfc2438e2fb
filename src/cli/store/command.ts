// The `store` command. With an address it runs a node: node-options.ts declares the flags, and node-settings.ts turns
// them into the settings that node/ starts from. Each sub-command (cluster, drill, certs and peer) has a file of its
// own here. Any failure is printed by ../failure.ts, which also sets the exit code.
import { Command } from 'commander';
import { createRequire } from 'node:module';
import { StoreError } from '../../runtime/errors.js';
import { releaseHangups } from '../../runtime/hangup.js';
import { certsCommand } from './certs.js';
import { clusterCommand } from './cluster.js';
import { drillCommand } from './drill.js';
import { checkArguments } from '../encoding.js';
import { printUsageError, reportFailure } from '../failure.js';
import { GivenOptions, nodeOptions } from './node-options.js';
import { NODE_ID_VARIABLE, readSettings } from './node-settings.js';
import { peerCommand } from './peer.js';

const { version } = createRequire(import.meta.url)('../../../package.json') as { version: string };

const OPERANDS = '<mcast_addr> <mcast_port> <node_id> <store_port>';

const EXAMPLES = `
Times are written like 500ms, 2s, 10m, 1h or 7d. Each option of a node can also come from a variable:
RINGSTORE_DATA_DIR=/srv/ringstore, RINGSTORE_JOIN=1, RINGSTORE_SEED=a:9001,b:9001.
With RINGSTORE_NODE_ID set, a node needs no operands: it takes port 9001, and uses no multicast.

Examples:
  store cluster                                  four joined nodes on this machine
  store 239.0.0.1 4777 127.0.0.1 9001 --join     one node; start more on other ports
  store certs certs 10.0.0.1 10.0.0.2 10.0.0.3   credentials for three machines
  store 239.0.0.1 4777 10.0.0.2 9001 --join --certs certs/10.0.0.2 --no-multicast --seed 10.0.0.1:9001`;

const program = new Command('store')
  .description('Runs one node of a ringstore cluster, in the foreground.')
  .usage(`${OPERANDS} [options]\n       store <command> [options]`)
  .argument('[mcast_addr]', "the cluster's multicast group, such as 239.0.0.1")
  .argument('[mcast_port]', "the group's port")
  .argument('[node_id]', "this node's IP address, or a host name for it")
  .argument('[store_port]', 'the port for clients and other nodes')
  .version(version)
  .helpCommand(true)
  .addHelpText('after', EXAMPLES)
  .showHelpAfterError('Add --help to see what can be given.')
  // `store drill --seed` is the drill's option, not the node's.
  .enablePositionalOptions()
  .configureOutput({ outputError: printUsageError })
  .exitOverride()
  .hook('preSubcommand', (_, command) => prepareFor(command))
  .hook('preAction', () => checkArguments())
  .action(runOneNode);

for (const option of nodeOptions()) program.addOption(option);
for (const command of [clusterCommand(), drillCommand(), certsCommand(), peerCommand()]) {
  program.addCommand(command.copyInheritedSettings(program));
}

function prepareFor(command: Command): void {
  // A peer is a server like a node, and outlives SIGHUP except on a terminal.
  if (command.name() !== 'peer' || process.stdout.isTTY) releaseHangups();
  const typed = program.options.filter((option) => program.getOptionValueSource(option.attributeName()) === 'cli');
  if (typed.length === 0) return;
  const [flags, name] = [typed.map(({ long }) => long).join(', '), command.name()];
  throw new StoreError(
    'MALFORMED',
    `${flags} cannot come before "${name}". A command's options follow it, and \`store ${name} --help\` lists them.`,
  );
}

async function runOneNode(): Promise<void> {
  const operands = program.args;
  const options = new GivenOptions(program, process.env);
  const isFromVariables = operands.length === 0 && options.variable(NODE_ID_VARIABLE) !== undefined;
  if (process.argv.length <= 2 && !isFromVariables) program.help({ error: true });
  if (operands.length < 4 && !isFromVariables) {
    const commands = program.commands.map((command) => command.name()).join(', ');
    const problem = /^[a-z]+$/i.test(operands[0] ?? '')
      ? `There is no command "${operands[0]}", only ${commands}.`
      : `A node needs four operands, and got ${operands.length}.`;
    throw new StoreError('MALFORMED', `${problem}\nTo start a node: store ${OPERANDS}`);
  }
  const settings = await readSettings(operands, options);
  const { runNode } = await import('../../node/run.js');
  await runNode(...settings);
}

await program.parseAsync().catch(reportFailure);
