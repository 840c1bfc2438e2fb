// Turns what the user typed after `store` into settings, or into an error that says what to type instead.
import { isIP, isIPv4, SocketAddress } from 'node:net';
import type { ProcessSettings } from '../../node/run.js';
import type { Settings } from '../../node/settings.js';
import { formatAccessPoint, isAccessPoint, parseAddress } from '../../protocol/access-point.js';
import { isZone } from '../../protocol/membership-log.js';
import { parseDuration } from '../../runtime/duration.js';
import { StoreError } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import { absolutePath } from '../../runtime/paths.js';
import {
  checkIsGroup,
  checkIsThisMachine,
  isLoopback,
  isMulticast,
  ownAddressOf,
} from '../../transport/local-address.js';
import { naming, type GivenOptions } from './node-options.js';

const LONGEST_CLUSTER_NAME = 128;
const LOG_LEVELS = ['debug', 'info', 'warn', 'error'];
const NOBODYS_ADDRESSES = ['0.0.0.0', '255.255.255.255', '::'];

const OPERAND_NAMES = ['mcast_addr', 'mcast_port', 'node_id', 'store_port'];
const [DEFAULT_PORT, DEFAULT_CLUSTER] = [9001, 'ringstore'];
export const NODE_ID_VARIABLE = 'RINGSTORE_NODE_ID';

/** With no `operands`, they come from variables, and only the node's id must be there. */
export async function readSettings(operands: string[], options: GivenOptions): Promise<[Settings, ProcessSettings]> {
  function operand<T>(index: number, parse: (text: string) => T): T | undefined {
    const source = operands.length > 0 ? OPERAND_NAMES[index]! : `RINGSTORE_${OPERAND_NAMES[index]!.toUpperCase()}`;
    const text = operands.length > 0 ? operands[index] : options.variable(source);
    return text === undefined ? undefined : naming(source, parse, text);
  }
  const [groupIp, groupPort] = [operand(0, parseGroupIp), operand(1, parsePort)];
  if ((groupIp === undefined) !== (groupPort === undefined))
    throw wrongUsage('Set both RINGSTORE_MCAST_ADDR and RINGSTORE_MCAST_PORT, or neither for no multicast.');
  const group = groupIp === undefined ? undefined : { host: groupIp, port: groupPort! };
  const nodeId = operand(2, parseIpOrName)!;
  const port = operand(3, parsePort) ?? DEFAULT_PORT;
  const host = isIP(nodeId) ? nodeId : await ownAddressOf(nodeId);

  const settings: Settings = {
    address: { host, port },
    // IPv6 nodes find each other by unicast. The group then only names the cluster.
    group: options.isOn('--no-multicast') || !isIPv4(host) ? undefined : group,
    cluster: options.value('--cluster', parseClusterName) ?? (group ? formatAccessPoint(group) : DEFAULT_CLUSTER),
    seeds: [...new Set(options.list('--seed', parseSeed))],
    join: options.isOn('--join'),
    bootstrap: options.value('--bootstrap', (text) => parseCount(text, 'a number of nodes', LIMITS.logEntries)),
    listenIp: options.value('--listen', parseIp),
    dataDir: options.value('--data-dir', parseFolder)!,
    logDir: options.value('--log-dir', parseFolder)!,
    tokens: options.value('--tokens', (text) => parseCount(text, 'a number of tokens', LIMITS.tokens))!,
    zone: options.value('--zone', parseZone),
    movedFrom: options.value('--moved-from', parseOldAddress),
    tombstoneGraceMs: options.value('--tombstone-grace', parseDuration)!,
    evictAfterMs: options.value('--evict-after', (text) => (text === 'never' ? undefined : parseDuration(text))),
    accessLeaseMs: options.value('--access-lease', parseDuration),
    acceptRollback: options.isOn('--accept-rollback'),
  };
  const around: ProcessSettings = {
    certs: options.value('--certs', parsePath),
    httpPort: options.value('--http-port', parsePort),
    respPort: options.value('--resp-port', parsePort),
    s3Port: options.value('--s3-port', parsePort),
    hostNames: [...(isIP(nodeId) ? [] : [nodeId]), ...options.list('--allow-host', parseHostName)],
    insecure: options.isOn('--insecure'),
    splitsTransactions: options.isOn('--resp-split-transactions'),
    logLevel: options.value('--log-level', parseLogLevel)!,
  };

  const ports = [port, around.httpPort, around.respPort, around.s3Port].filter((each) => each !== undefined);
  if (new Set(ports).size < ports.length) {
    throw wrongUsage(
      'The store port, --http-port, --resp-port and --s3-port must differ. Give each a port of its own.',
    );
  }
  const { insecure } = around;
  if (insecure && around.certs) throw wrongUsage('--certs and --insecure contradict each other. Give only one.');
  if (settings.bootstrap && !(settings.join && settings.seeds.length > 0))
    throw wrongUsage('--bootstrap needs --join, and a --seed for all the nodes that it counts.');
  // Behind a published port, the node's address is that of its host, and it listens elsewhere.
  await checkIsThisMachine(settings.listenIp ?? host);
  const exposed = [settings.listenIp ?? host, host].find((ip) => !isLoopback(ip));
  if (exposed && !around.certs && !insecure) {
    const secured = `store certs certs ${nodeId} && ${['store', ...operands].join(' ')} --certs certs/${nodeId}`;
    throw wrongUsage(
      `Other machines can reach ${exposed}, so the node needs --certs, or --insecure to let anyone there read and write. ` +
        `To secure it (other nodes get their folders from the same \`store certs\` folder):\n  ${secured}`,
    );
  }
  return [settings, around];
}

function parseGroupIp(text: string): string {
  checkIsGroup(text);
  return text;
}

export function parseIpOrName(text: string): string {
  return /^[\d.]*$|:/.test(text) ? parseNodeIp(text) : parseHostName(text);
}

function parseHostName(text: string): string {
  const name = text.trim().toLowerCase().replace(/\.$/, '');
  if (name.length <= 253 && /^\w[\w-]*(\.\w[\w-]*)*$/.test(name)) return name;
  throw wrongUsage(`${JSON.stringify(text)} is not a host name. Write it like node-1.example.org, without a port.`);
}

/** Returns the address in its canonical spelling. */
function parseIp(text: string): string {
  const bare = text.replace(/^\[(.*:.*)\]$/, '$1');
  if (!isIP(bare) || bare.includes('%')) {
    throw wrongUsage(`${JSON.stringify(text)} is not an IP address. Write it like 127.0.0.1 or ::1, without a port.`);
  }
  const { address } = new SocketAddress({ address: bare, family: isIPv4(bare) ? 'ipv4' : 'ipv6' });
  return address.replace(/^::ffff:(?=\d+\.)/, '');
}

export function parseNodeIp(text: string): string {
  const ip = parseIp(text);
  if (NOBODYS_ADDRESSES.includes(ip) || isMulticast(ip)) {
    throw wrongUsage(`${ip} cannot name a node. Give the one address at which the other nodes reach it.`);
  }
  return ip;
}

/** The name travels as one word of a datagram's first line, so all but plain ASCII is percent-encoded. */
function parseClusterName(text: string): string {
  const encode = (run: string): string => Buffer.from(run).toString('hex').toUpperCase().replace(/../g, '%$&');
  const word = text
    .trim()
    .normalize()
    .replace(/[^!-$&-~]+/g, encode);
  if (word.length >= 1 && word.length <= LONGEST_CLUSTER_NAME) return word;
  throw wrongUsage(
    `A name has 1 to ${LONGEST_CLUSTER_NAME} characters (fewer with spaces or accents). Choose another.`,
  );
}

/** Case is ignored, or `Rack1` and `rack1` would be two zones and hold two copies in one rack. */
function parseZone(text: string): string {
  const zone = text.trim().toLowerCase();
  if (isZone(zone)) return zone;
  throw wrongUsage(
    `${JSON.stringify(text)} is not a zone. Write it like rack-1: up to 63 of a-z, 0-9 and . _ / -, with a letter or digit first.`,
  );
}

function parseOldAddress(text: string): string {
  if (text.trim().toLowerCase() === 'auto') return 'auto';
  const address = parseSeed(text);
  if (isAccessPoint(address)) return address;
  throw wrongUsage(`${JSON.stringify(text)} is not an old address. Write ip:port, as in 10.0.0.7:9000, or auto.`);
}

function parseSeed(text: string): string {
  return formatAccessPoint(parseAddress(text));
}

export function parsePort(text: string): number {
  return parseCount(text, 'a port', 65535);
}

function parseCount(text: string, what: string, highest: number): number {
  if (/^\d+$/.test(text) && Number(text) >= 1 && Number(text) <= highest) return Number(text);
  throw wrongUsage(`${JSON.stringify(text)} is not ${what}. Give a whole number from 1 to ${highest}.`);
}

/** Parses the path of a folder that the node writes to, and reaches by its absolute path. */
export function parseFolder(text: string): string {
  absolutePath(parsePath(text), 'Rename it, or give a folder outside it.');
  return text;
}

function parsePath(text: string): string {
  // Otherwise `--data-dir --join` would make a folder named --join, and an unset shell variable mean this folder.
  if (text !== '' && !text.startsWith('--')) return text;
  throw wrongUsage(`${JSON.stringify(text)} is not a folder. Give its path after the option.`);
}

export function parseLogLevel(text: string): string {
  if (LOG_LEVELS.includes(text.toLowerCase())) return text.toLowerCase();
  throw wrongUsage(`${JSON.stringify(text)} is not a level. Choose from ${LOG_LEVELS.join(', ')}.`);
}

function wrongUsage(message: string): StoreError {
  return new StoreError('MALFORMED', message);
}
