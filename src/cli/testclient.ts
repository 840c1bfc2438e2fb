#!/usr/bin/env node
// The `testclient` command. This file parses the command line, and testclient/operations.ts checks the operands and
// loads the code of the one operation that was named. The operation gets a `Context`, through which it calls the node
// and prints. Any failure is printed by failure.ts, which also sets the exit code.
import { createRequire } from 'node:module';
import { systemEnvironment } from '../client/connection/environment.js';
import { ConnectionPool, timeoutOf } from '../client/connection/connection-pool.js';
import type { Router } from '../client/routing/router.js';
import { parseInteger } from '../protocol/integer.js';
import { CONSISTENCIES } from '../protocol/reports.js';
import { wholeNumber } from '../protocol/request.js';
import { ROLES } from '../protocol/users.js';
import { isVersion } from '../protocol/version.js';
import { parseDuration } from '../runtime/duration.js';
import { StoreError } from '../runtime/errors.js';
import { ignoreHangupsOffTerminal } from '../runtime/hangup.js';
import { checkArguments, variable } from './encoding.js';
import { printable, printUsageError, reportFailure } from './failure.js';
import { ProgressDisplay } from './testclient/progress.js';
import { toStandardOutput } from './standard-streams.js';
import type { Context, Options } from './testclient/context.js';
import { chooseNode, parseNodes } from './testclient/nodes.js';
import { chooseOperation, describeOperations } from './testclient/operations.js';

// Commander is a CommonJS package, and `import` would parse it a second time to find its exports.
const require = createRequire(import.meta.url);
const { Command, Option } = require('commander') as typeof import('commander');

const EXAMPLES = `
Examples:
  testclient 9001 put photo.jpg                  prints the key
  testclient 9002 get <key> -o copy.jpg          any node will do
  echo hello | testclient 9001 put - --key greeting --ttl 1h
  testclient 9001,9002 get greeting              to standard output, from a node that is up
  testclient 9001 incr visits                    prints the new number
  testclient 9001 lock --key job -- ./job.sh     one at a time, across machines
  testclient 10.0.0.5:9000 join --certs certs/client
  testclient 9001 backup ~/photos 2 --exclude '*.tmp'
  testclient 9001 backup db 2 -- pg_dump db      kept only if the command succeeds

Exit codes: 0 done, 1 not found, 2 wrong usage or a local file, 3 unavailable or outcome unknown, 4 refused,
5 the condition did not hold.`;

const program = new Command('testclient')
  .description('Talks to a ringstore cluster through one of its nodes.')
  .usage('<node_ap> <operation> [operands] [options]')
  .argument('<node_ap>', 'ip:port, host:port, or just the port for 127.0.0.1; several with commas between')
  .argument('<operation>', 'see below')
  .argument('[operands...]')
  .option('--key <name>', 'a key of your own choice, in place of the hash')
  .option('-o, --output <file>', 'where get, export or restore writes; - is standard output')
  .option('--name <name>', "the backup's name, in place of <host name>:<absolute path>")
  .option('--exclude <pattern>', "leave what matches out of a folder's backup; repeatable", collect)
  .option('--only <path>', "restore or list just this part of a folder's backup; repeatable", collect)
  .addOption(new Option('--consistency <level>', 'replicas that must answer (default: quorum)').choices(CONSISTENCIES))
  .option('--ttl <time>', 'let the key expire after a time such as 500ms, 2s, 10m, 1h or 7d', parseDuration)
  .addOption(new Option('--if-absent', 'put or import only if the key has no value').conflicts('ifVersion'))
  .option('--if-version <version>', 'put or delete only if the key has this version, from --json', parseVersion)
  .option('--by <number>', 'what incr adds, which may be negative (default: 1)', parseStep)
  .option('--after <key>', 'list only the keys that come after this one')
  .option('--limit <count>', 'list at most so many keys', parseLimit)
  .option(
    '--timeout <time>',
    'how long to wait for an answer (default: 15s), for data to move, or for a lock',
    parseDuration,
  )
  .option('--certs <dir>', "the client's credentials, from `store certs` (default: $RINGSTORE_CERTS)")
  .option('--user <name>', 'log in, with the secret in $RINGSTORE_PASSWORD (default: $RINGSTORE_USER)')
  .addOption(new Option('--role <role>', 'what a new user may do').choices(ROLES))
  .option(
    '--prefix <prefix>',
    'keep a new user, or an import, to the names that begin so; repeatable',
    (prefix: string, earlier: string[] = []) => [...earlier, prefix],
  )
  .option('--no-wait', 'return from join, leave or evict before the data has moved; have lock try only once')
  .option('--force', 'let join, evict, reclaim, backup, restore or export go on even where that may lose data')
  .option('--check', 'have state print only the verdict, and exit with 0 if healthy, 5 if degraded, 3 if failing')
  .option('--verbose', 'show long lists in full, and counters and levels')
  .option('--json', 'print the result as JSON')
  .version((require('../../package.json') as { version: string }).version)
  .addHelpText('after', () => `\nOperations:\n${describeOperations()}\n${EXAMPLES}`)
  .showHelpAfterError('Write testclient <node_ap> <operation>, as in `testclient 9001 state`. --help says more.')
  .configureOutput({ outputError: printUsageError })
  .exitOverride()
  .action(run);

async function run(address: string, name: string, operands: string[], options: Options): Promise<void> {
  const nodes = parseNodes(address);
  const typed = program.options.filter((option) => program.getOptionValueSource(option.attributeName()) === 'cli');
  const { operation, enhanced } = chooseOperation(
    name,
    operands,
    new Map(typed.map((option) => [option.attributeName(), option.long!])),
  );
  if (operation.isAboutNode && nodes.length > 1) {
    throw new StoreError('MALFORMED', `${name} acts on the node that it is sent to. Name one node.`);
  }
  checkArguments();
  const environment = await environmentFor(options);
  const timeoutMs = timeoutOf({ timeoutMs: options.timeout });
  const links = nodes.map((node) => new ConnectionPool(node, environment, timeoutMs));
  const link = await chooseNode(links).catch((error: unknown) => {
    for (const one of links) one.close();
    throw error;
  });
  for (const one of links) if (one !== link) one.close();
  const seeds = [...new Set([link.node, ...nodes])];
  const progress = new ProgressDisplay();
  const results: Buffer[] = [];
  let router: Router | undefined;
  const context: Context = {
    node: link,
    router: async () =>
      (router ??= new (await import('../client/routing/router.js')).Router(seeds, environment, timeoutMs)),
    enhanced,
    options,
    print(text, json) {
      progress.stop();
      if (options.json) results.push(Buffer.from(`${JSON.stringify(json)}\n`));
      else if (text) results.push(Buffer.from(`${printable(text)}\n`));
    },
    tell: (message) => progress.tell(printable(message)),
    progress: (label, total, unit) => progress.start(label, total, unit),
  };
  try {
    await operation.run(context, ...operands);
    if (results.length > 0) await toStandardOutput(results);
  } finally {
    progress.stop();
    link.close();
    await router?.close();
  }
}

function collect(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

function parseVersion(text: string): string {
  if (isVersion(text)) return text;
  const wanted = 'a version as put --json or get --json prints it';
  throw new StoreError('MALFORMED', `--if-version takes ${wanted}, not ${JSON.stringify(text)}.`);
}

function parseStep(text: string): bigint {
  const step = parseInteger(text);
  if (step !== undefined) return step;
  throw new StoreError('MALFORMED', `--by takes a signed 64-bit decimal integer, not ${JSON.stringify(text)}.`);
}

function parseLimit(text: string): number {
  const limit = wholeNumber(text);
  if (Number.isSafeInteger(limit)) return limit;
  throw new StoreError('MALFORMED', `--limit takes a whole number of keys, not ${JSON.stringify(text)}.`);
}

async function environmentFor({
  certs,
  user = variable('RINGSTORE_USER'),
}: Options): ReturnType<typeof systemEnvironment> {
  // The secret has no option, since other users of the machine can read a command line. No message may quote it.
  const password = process.env.RINGSTORE_PASSWORD?.trim() || undefined;
  if (user !== undefined && password === undefined) {
    throw new StoreError('MALFORMED', 'To log in as a user, put its secret into the variable RINGSTORE_PASSWORD.');
  }
  const inherited = certs === undefined ? variable('RINGSTORE_CERTS') : undefined;
  return systemEnvironment({ certs: certs ?? inherited, user, password }).catch((error: unknown) => {
    throw inherited && error instanceof StoreError && error.code !== 'MALFORMED'
      ? new StoreError(error.code, `RINGSTORE_CERTS: ${error.message}`)
      : error;
  });
}

ignoreHangupsOffTerminal();
// A write that fails tells its caller.
process.stdout.on('error', () => {});
// Messages that nobody reads are no reason to break off the work.
process.stderr.on('error', () => {});

await program.parseAsync().catch(reportFailure);
