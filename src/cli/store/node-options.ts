// The options of a node, from the command line or else from RINGSTORE_* variables.
import { Option, type Command } from 'commander';
import { DEFAULT_TOKENS } from '../../ring/ring.js';
import { StoreError } from '../../runtime/errors.js';
import { variable } from '../encoding.js';

/** Kubernetes and Docker describe a service named ringstore-http by such a value in RINGSTORE_HTTP_PORT. */
const SERVICE_LINK = /^(tcp|udp|sctp):\/\//;
const SWITCH_ON = ['1', 'true', 'yes', 'on'];
const SWITCH_OFF = ['0', 'false', 'no', 'off'];

export function nodeOptions(): Option[] {
  const collect = (word: string, earlier: string[] = []): string[] => [...earlier, word];
  return [
    new Option('--join', 'join at start, unless already a member'),
    new Option(
      '--bootstrap <n>',
      'with --join: found the cluster once <n> nodes of the seeds are up and none is a member',
    ),
    new Option('--listen <ip>', "where the ports listen, such as 0.0.0.0 (default: the node's address)"),
    new Option('--data-dir <dir>', 'keep data in <dir>/<ip>_<port>/').default('data'),
    new Option('--log-dir <dir>', 'write the membership log to <dir>/<ip>_<port>.log').default('membership-logs'),
    new Option('--cluster <name>', "ignore nodes of another name (default: the group's address and port)"),
    new Option('--tokens <n>', "this node's share of the ring").default(String(DEFAULT_TOKENS)),
    new Option('--zone <name>', "this node's rack, site or machine; copies go to different zones"),
    new Option('--moved-from <ip:port>', "take over the folder and the place of this node's old address; or auto"),
    new Option('--tombstone-grace <time>', 'keep tombstones this long after all replicas have them').default('1h'),
    new Option('--evict-after <time>', 'evict a member that is down this long (default: never)'),
    new Option('--access-lease <time>', 'serve logins this long without half the members (default: 1m)'),
    new Option('--seed <host:port>', 'a node to ask for the cluster; may be repeated').argParser(collect),
    new Option('--no-multicast', 'find the cluster through seeds alone'),
    new Option('--certs <dir>', 'use mutual TLS, with a folder from `store certs`'),
    new Option('--insecure', 'serve an address outside loopback without TLS'),
    new Option('--http-port <port>', 'also serve HTTP, metrics and the status page'),
    new Option('--allow-host <name>', 'a host name that HTTP and S3 answer to without TLS; may be repeated').argParser(
      collect,
    ),
    new Option('--resp-port <port>', 'also serve the Redis protocol'),
    new Option('--resp-split-transactions', 'for speed, keep Redis commands in order and atomic only for each key'),
    new Option('--s3-port <port>', 'also serve S3'),
    new Option('--accept-rollback', 'serve from a disk that was restored from a snapshot'),
    new Option('--log-level <level>', 'debug, info, warn or error').default('info'),
  ];
}

/** Looks up options by their long name. A mistake is reported under the flag or variable that the user wrote. */
export class GivenOptions {
  constructor(
    private readonly command: Command,
    private readonly environment: NodeJS.ProcessEnv,
  ) {}

  value<T>(flag: string, parse: (text: string) => T): T | undefined {
    const { source, given } = this.#find(flag);
    return given === undefined ? undefined : naming(source, parse, String(given));
  }

  variable(name: string): string | undefined {
    const value = variable(name, this.environment);
    return value && !SERVICE_LINK.test(value) ? value : undefined;
  }

  /** Repeated flags, or words between commas or spaces. */
  list<T>(flag: string, parse: (text: string) => T): T[] {
    const words = (text: string): string[] => text.trim().split(/\s*,\s*|\s+/);
    return this.value(flag, (text) => words(text).map(parse)) ?? [];
  }

  /** Commander's own reading of variables would take RINGSTORE_INSECURE=false for a yes. */
  isOn(flag: string): boolean {
    const { source, given, typed } = this.#find(flag);
    if (typeof given !== 'string') return typed;
    if (SWITCH_ON.includes(given.toLowerCase())) return true;
    if (SWITCH_OFF.includes(given.toLowerCase())) return false;
    throw new StoreError('MALFORMED', `${source}: ${JSON.stringify(given)} is neither on nor off. Write 1 or 0.`);
  }

  #find(flag: string): { source: string; given: string | string[] | boolean | undefined; typed: boolean } {
    const attribute = this.command.options.find(({ long }) => long === flag)!.attributeName();
    const typed = this.command.getOptionValueSource(attribute) === 'cli';
    const name = `RINGSTORE_${flag.slice(2).toUpperCase().replaceAll('-', '_')}`;
    const inherited = typed ? undefined : this.variable(name);
    if (inherited) return { source: name, given: inherited, typed };
    return { source: flag, given: this.command.getOptionValue(attribute) as string | undefined, typed };
  }
}

/** Parses `text`, and says in a failure where it came from. */
export function naming<T>(source: string, parse: (text: string) => T, text: string): T {
  try {
    return parse(text);
  } catch (error) {
    throw error instanceof StoreError ? new StoreError(error.code, `${source}: ${error.message}`) : error;
  }
}
