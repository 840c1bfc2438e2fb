import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import { BlockList, createServer, isIPv4, isIPv6 } from 'node:net';
import { networkInterfaces } from 'node:os';
import { formatAccessPoint, type Address } from '../protocol/access-point.js';
import { codeOf, messageOf, StoreError } from '../runtime/errors.js';

function subnets(ipv4: [string, number], ipv6: [string, number]): (ip: string) => boolean {
  const list = new BlockList();
  list.addSubnet(...ipv4, 'ipv4');
  list.addSubnet(...ipv6, 'ipv6');
  return (ip) => list.check(ip, isIPv6(ip) ? 'ipv6' : 'ipv4');
}

export const isLoopback = subnets(['127.0.0.0', 8], ['::1', 128]);
export const isMulticast = subnets(['224.0.0.0', 4], ['ff00::', 8]);

/** Tries to listen on the address, because the list of interfaces leaves out some that work, such as 127.0.0.2. */
export async function checkIsThisMachine(ip: string): Promise<void> {
  const probe = createServer().listen(0, ip);
  await once(probe, 'listening').catch((error: unknown) => {
    throw notThisMachine(ip, error);
  });
  probe.close();
}

/** The address that a host name gives this machine. Many systems also list a loopback address for their own name. */
export async function ownAddressOf(name: string): Promise<string> {
  const found = await lookup(name, { all: true }).catch((cause: unknown) => {
    const problem = `The host name ${JSON.stringify(name)} has no address (${codeOf(cause)})`;
    throw new StoreError('MALFORMED', `${problem}. Correct it, or give the IP address.`, { cause });
  });
  const rank = (ip: string): number => 2 * Number(isLoopback(ip)) + Number(isIPv6(ip));
  const ips = found.map(({ address }) => address).sort((a, b) => rank(a) - rank(b) || a.localeCompare(b));
  for (const ip of ips)
    if (
      await checkIsThisMachine(ip).then(
        () => true,
        () => false,
      )
    )
      return ip;
  return ips[0]!;
}

export function checkIsGroup(ip: string): void {
  if (isIPv4(ip) && isMulticast(ip)) return;
  const remedy = 'Use one from 224.0.0.0 to 239.255.255.255, such as 239.0.0.1.';
  throw new StoreError('MALFORMED', `${JSON.stringify(ip)} is not an IPv4 multicast address. ${remedy}`);
}

export function notThisMachine(ip: string, cause: unknown): StoreError {
  const own = Object.values(networkInterfaces()).flatMap((addresses = []) =>
    addresses.filter(({ scopeid }) => !scopeid).map(({ address }) => address),
  );
  return new StoreError('MALFORMED', `${ip} is not an address of this machine. Use one of: ${own.join(', ')}.`, {
    cause,
  });
}

export function explainBindFailure(address: Address, cause: unknown): StoreError {
  const name = formatAccessPoint(address);
  switch (codeOf(cause)) {
    case 'EADDRNOTAVAIL':
    case 'EAFNOSUPPORT':
      return notThisMachine(address.host, cause);
    case 'EADDRINUSE':
      return new StoreError('UNAVAILABLE', `${name} is already in use. Stop what runs there, or choose another port.`, {
        cause,
      });
    case 'EACCES':
      return new StoreError('NOT_ALLOWED', `This user may not listen on ${name}. Choose a port above 1023.`, { cause });
    default:
      return new StoreError('UNAVAILABLE', `Cannot listen on ${name} (${messageOf(cause)}). Try another address.`, {
        cause,
      });
  }
}
