// Which operands and options each operation takes. Its code is loaded only when it runs, to keep start-up short.
import { StoreError } from '../../runtime/errors.js';
import { table } from '../table.js';
import type { Context, Options } from './context.js';

interface Operation {
  /** The option --key may replace the operand `<key>`. `<command...>` takes all that remain. */
  readonly operands: readonly string[];
  /** The operation takes these options besides the common ones. */
  readonly options: readonly (keyof Options)[];
  readonly does: string;
  /** The operation can also be spelled with ENH. */
  readonly enhanced?: true;
  /** A command may follow the operands, after `--`. */
  readonly mayRun?: true;
  /** It changes the node that it is sent to, so no other can stand in. */
  readonly isAboutNode?: true;
  run(context: Context, ...operands: string[]): Promise<void>;
}

const keys = (): Promise<typeof import('./keys.js')> => import('./keys.js');
const membership = (): Promise<typeof import('./membership.js')> => import('./membership.js');
const backups = (): Promise<typeof import('./backups.js')> => import('./backups.js');

const HASH = /^[0-9a-f]{64}$/i;
const FOR_ALL: readonly (keyof Options)[] = ['timeout', 'certs', 'user', 'json', 'verbose'];

const OPERATIONS: Readonly<Record<string, Operation>> = {
  put: {
    operands: ['<file>'],
    options: ['key', 'consistency', 'ttl', 'ifAbsent', 'ifVersion'],
    does: 'store a file (- is standard input) and print its key, the SHA-256',
    run: async (context, file) => (await keys()).put(context, file),
  },
  get: {
    operands: ['<key>'],
    options: ['key', 'output', 'consistency'],
    does: 'print a value, or write that of a hash to a file of that name',
    async run(context, key) {
      const isHash = context.options.key === undefined && HASH.test(key);
      return (await keys()).get(context, keyOf(context, key), isHash);
    },
  },
  delete: {
    operands: ['<key|name>'],
    options: ['key', 'consistency', 'ifVersion'],
    does: 'delete a key (64 hex digits) or a backup (any other name)',
    enhanced: true,
    async run(context, operand) {
      const { key, ifVersion } = context.options;
      if (key !== undefined || HASH.test(operand)) return (await keys()).deleteKey(context, keyOf(context, operand));
      if (ifVersion !== undefined) throw misuse('A backup has no version. To delete a key by name, use --key NAME.');
      return (await backups()).deleteBackup(context, operand);
    },
  },
  incr: {
    operands: ['<key>'],
    options: ['key', 'by', 'consistency'],
    does: 'add to the number under a key, and print the sum',
    run: async (context, key) => (await keys()).increment(context, keyOf(context, key)),
  },
  lock: {
    operands: ['<command...>'],
    options: ['key', 'ttl', 'wait'],
    does: 'run the command after -- while holding the lock --key NAME',
    run: async (context, ...command) => (await import('./lock.js')).lock(context, command),
  },
  list: {
    operands: ['[prefix]'],
    options: ['after', 'limit', 'consistency'],
    does: "print the cluster's keys in byte order",
    run: async (context, prefix) => (await keys()).list(context, prefix),
  },
  watch: {
    operands: ['[prefix]'],
    options: ['key'],
    does: 'print the keys of a prefix, or --key NAME, and then their changes, as lines of JSON',
    run: async (context, prefix) => (await import('./watch.js')).watch(context, prefix),
  },
  locate: {
    operands: ['<key>'],
    options: ['key'],
    does: "show a key's replicas and what each holds",
    run: async (context, key) => (await keys()).locate(context, keyOf(context, key)),
  },
  export: {
    operands: ['[prefix]'],
    options: ['output', 'consistency', 'force'],
    does: 'write keys, values, types and expiries to -o FILE; it is no snapshot',
    run: async (context, prefix) => (await import('./export.js')).exportKeys(context, prefix),
  },
  import: {
    operands: ['<file>'],
    options: ['ifAbsent', 'prefix', 'consistency'],
    does: 'store the keys of an export (- is standard input)',
    run: async (context, file) => (await import('./export.js')).importKeys(context, file),
  },
  backup: {
    operands: ['<file>', '<degree>'],
    options: ['name', 'exclude', 'force'],
    does: 'keep a file, a folder, - or the output of -- command on 1 to 9 other nodes',
    mayRun: true,
    enhanced: true,
    run: async (context, file, degree, ...command) => (await backups()).backup(context, file, degree, command),
  },
  restore: {
    operands: ['<name>'],
    options: ['output', 'only', 'force', 'consistency'],
    does: 'write a backup to restored/; its path or an ending of its name will do',
    enhanced: true,
    run: async (context, name) => (await backups()).restore(context, name),
  },
  backups: {
    operands: ['[name]'],
    options: ['only', 'consistency'],
    does: "list the cluster's backups, or what a folder's backup contains",
    run: async (context, name) => (await backups()).backups(context, name),
  },
  verify: {
    operands: ['[name]'],
    options: ['consistency'],
    does: 'have the holders check every copy of a backup, or of all',
    run: async (context, name) => (await import('./verify.js')).verify(context, name),
  },
  reclaim: {
    operands: ['<kB>'],
    options: ['force'],
    does: "limit the node's space for chunks, and move what no longer fits",
    isAboutNode: true,
    enhanced: true,
    run: async (context, kB) => (await backups()).reclaim(context, kB),
  },
  state: {
    operands: [],
    options: ['check'],
    does: "show the cluster's health, the members, background work and backups",
    run: async (context) => (await import('./state.js')).state(context),
  },
  join: {
    operands: [],
    options: ['wait', 'force'],
    does: 'bring the node into the cluster, and wait for its data',
    isAboutNode: true,
    run: async (context) => (await membership()).join(context),
  },
  leave: {
    operands: [],
    options: ['wait'],
    does: 'take the node out, and wait until it has handed its data over',
    isAboutNode: true,
    run: async (context) => (await membership()).leave(context),
  },
  evict: {
    operands: ['<node_ap>'],
    options: ['wait', 'force'],
    does: 'remove a dead member',
    run: async (context, member) => (await membership()).evict(context, member),
  },
  user: {
    operands: ['<action>', '[name]'],
    options: ['role', 'prefix'],
    does: 'add NAME --role ROLE, which prints the secret; list; remove NAME; s3-key NAME',
    run: async (context, action, name) => (await import('./users.js')).user(context, action, name),
  },
  revoke: {
    operands: ['<cert.pem>'],
    options: [],
    does: 'have every node refuse a certificate from now on',
    run: async (context, file) => (await import('./users.js')).revoke(context, file),
  },
};

export function describeOperations(): string {
  const rows = Object.entries(OPERATIONS).map(([name, { operands, does }]) => [[name, ...operands].join(' '), does]);
  return table(rows)
    .map((line) => `  ${line}`)
    .join('\n');
}

/** Checks a command line against the operation that it names. `given` maps the options that were typed to their flags. */
export function chooseOperation(
  typed: string,
  operands: readonly string[],
  given: ReadonlyMap<string, string>,
): { operation: Operation; enhanced: boolean } {
  const name = typed.toLowerCase().replace(/enh$/, '');
  const enhanced = name !== typed.toLowerCase();
  const operation = Object.hasOwn(OPERATIONS, name) ? OPERATIONS[name] : undefined;
  if (!operation || (enhanced && !operation.enhanced)) {
    throw misuse(`${JSON.stringify(typed)} is not an operation. Use one of ${Object.keys(OPERATIONS).join(', ')}.`);
  }
  for (const [option, flag] of given) {
    if (![...FOR_ALL, ...operation.options].includes(option as keyof Options))
      throw misuse(`${flag} does not go with ${name}. Leave it out.`);
  }
  const wanted = operation.operands.filter((operand) => !(given.has('key') && operand.startsWith('<key')));
  const takesCommand = wanted.includes('<command...>');
  const words = takesCommand ? ['--key NAME --', ...wanted] : [...wanted, ...(given.has('key') ? ['--key NAME'] : [])];
  const usage = ['testclient <node_ap>', name, ...words].join(' ');
  const missing = wanted[operands.length];
  if (missing === '<key>') throw misuse(`${name} needs <key> or --key NAME. Write: ${usage}`);
  if (missing?.startsWith('<')) throw misuse(`${name} needs ${missing}. Write: ${usage}`);
  // The parser drops the `--`. Without it, the second half of a name with a space would be run as a command.
  const hasCommand = operation.mayRun && process.argv.at(wanted.length - operands.length - 1) === '--';
  if (hasCommand && operands.length === wanted.length) throw misuse(`${name} needs a command after --.`);
  if (operands.length > wanted.length && !takesCommand && !hasCommand) {
    throw misuse(
      `${JSON.stringify(operands[wanted.length])} is one operand too many (quote a name that has spaces). Write: ${usage}`,
    );
  }
  return { operation, enhanced };
}

/** A hash is taken in either case of letters. Any other operand is a key as it stands. */
function keyOf({ options }: Context, operand: string): string {
  return options.key ?? (HASH.test(operand) ? operand.toLowerCase() : operand);
}

function misuse(message: string): StoreError {
  return new StoreError('MALFORMED', message);
}
