import { isIPv4, isIPv6, SocketAddress } from 'node:net';
import { StoreError } from '../runtime/errors.js';

/** `ip:port`, or `[ip]:port` for IPv6. Nodes compare access points as text, so each has one spelling only. */
export type AccessPoint = string;

export interface Address {
  host: string;
  port: number;
}

export function formatAccessPoint({ host, port }: Address): AccessPoint {
  // The first call of isIPv6 compiles a pattern, which would cost every command 10 ms.
  return host.includes(':') && isIPv6(host)
    ? `[${new SocketAddress({ address: host, family: 'ipv6' }).address}]:${port}`
    : `${host}:${port}`;
}

/** Reads what users type: `ip:port`, `[ipv6]:port`, `host:port`, or `:port` and `port` for 127.0.0.1. */
export function parseAddress(text: string): Address {
  const address = split(text.trim());
  if (address) return address;
  // Such a text is not quoted, since it may hold a secret.
  if (/[@/?=]|[0-9a-f]{32}/i.test(text)) {
    const login = 'A login goes into RINGSTORE_USER and RINGSTORE_PASSWORD, or the options user and password.';
    throw new StoreError('MALFORMED', `A URL or a secret is not an access point. Write ip:port or host:port. ${login}`);
  }
  throw new StoreError(
    'MALFORMED',
    `${JSON.stringify(text)} is not an access point. Write ip:port, host:port, [ipv6]:port or just the port (1 to 65535).`,
  );
}

/** Whether `text` is an access point in its one spelling: an IP address, not a host name. */
export function isAccessPoint(text: unknown): text is AccessPoint {
  const address = typeof text === 'string' ? split(text) : undefined;
  return address !== undefined && (isIPv4(address.host) || isIPv6(address.host)) && formatAccessPoint(address) === text;
}

/** Orders by address, then port, both as numbers: 127.0.0.9 comes before 127.0.0.10. */
export function compareAccessPoints(a: AccessPoint, b: AccessPoint): number {
  const padded = (node: AccessPoint): string => node.replace(/[0-9a-f]+/g, (digits) => digits.padStart(5, '0'));
  return a === b ? 0 : padded(a) < padded(b) ? -1 : 1;
}

/** `<ip>_<port>`, safe as a file name everywhere. */
export function fileNameOf(node: AccessPoint): string {
  const { host, port } = parseAddress(node);
  return `${host.replaceAll(':', '-')}_${port}`;
}

/** The node that `fileNameOf` gives this name, if there is one. */
export function accessPointOfFileName(name: string): AccessPoint | undefined {
  const [, host = '', port] = /^(.+)_(\d+)$/.exec(name) ?? [];
  const node = host.includes('-') ? `[${host.replaceAll('-', ':')}]:${port}` : `${host}:${port}`;
  return isAccessPoint(node) ? node : undefined;
}

function split(text: string): Address | undefined {
  const [, ipv6, name, digits] = /^(?:(?:\[([0-9a-f:.]+)\]|([\w.-]{0,253})):)?(\d{1,5})$/i.exec(text) ?? [];
  const port = Number(digits);
  if (!(port >= 1 && port <= 65535) || (ipv6 !== undefined && !isIPv6(ipv6))) return undefined;
  return { host: ipv6 ?? (name || '127.0.0.1'), port };
}
