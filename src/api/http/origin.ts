// Keeps web pages of other origins out. A browser sends its user's certificate or password by itself, so without this
// any page that someone on the cluster's network opens could use that person's browser to read and write.
import type { IncomingMessage } from 'node:http';
import { isIP } from 'node:net';
import { StoreError } from '../../runtime/errors.js';

/** Names that nobody can register in the public DNS: one word, or under a suffix reserved for private networks. */
const PRIVATE_NAME = /^[^.]+$|\.(?:localhost|local|internal|home\.arpa)$/;

/**
 * The status page's own files, which hold nothing about the node. A browser sends Origin when it loads a module, and
 * behind a reverse proxy that is the proxy's, which the node cannot know.
 */
const PAGE_FILE = /^\/status\/\w+\.(?:js|css|svg)$/;

/** How clients reach the node. */
export interface Site {
  readonly encrypted: boolean;
  /** The operator vouches for these names, so no stranger's page has one. */
  readonly hostNames?: readonly string[];
}

type Head = Pick<IncomingMessage, 'headers'>;

/** The HTTP port's rule, by which any page may link to the status page. */
export function checkOrigin(request: IncomingMessage, site: Site): void {
  const { headers, method, url } = request;
  const followsLinkToStatusPage = method === 'GET' && url === '/' && headers['sec-fetch-dest'] === 'document';
  (followsLinkToStatusPage || PAGE_FILE.test(url!) ? checkHost : checkSameOrigin)(request, site);
}

export function checkHost({ headers: { host } }: Head, site: Site): void {
  if (!site.encrypted && host !== undefined && couldBeRebound(host, site)) {
    throw new StoreError(
      'NOT_ALLOWED',
      `Without TLS the node does not answer to the name ${JSON.stringify(host)}, which a web page could have pointed at it. ` +
        'Use its IP address, or start it with --certs or --allow-host.',
    );
  }
}

export function checkSameOrigin({ headers }: Head, site: Site): void {
  checkHost({ headers }, site);
  const { host, origin, 'sec-fetch-site': relation } = headers;
  const foreign =
    (origin !== undefined && origin !== `${site.encrypted ? 'https' : 'http'}://${host}`) ||
    relation === 'cross-site' ||
    relation === 'same-site';
  if (foreign) {
    throw new StoreError(
      'NOT_ALLOWED',
      'Pages of another origin may not use the store. Call it from a server instead.',
    );
  }
}

/**
 * A page may point its own name at this node, and is then of the same origin in the browser's eyes. Under TLS the
 * browser notices, because the certificate is not for that name.
 */
function couldBeRebound(host: string, { hostNames = [] }: Site): boolean {
  const name = host.toLowerCase().replace(/:\d*$/, '');
  return !isIP(name.replace(/^\[(.*)\]$/, '$1')) && !PRIVATE_NAME.test(name) && !hostNames.includes(name);
}
