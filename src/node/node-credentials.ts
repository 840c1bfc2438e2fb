import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { parseAddress } from '../protocol/access-point.js';
import { firstAddressOf, type NodeName } from '../protocol/node-name.js';
import {
  addressesOf,
  CREDENTIAL_FILES,
  isGoodAt,
  isNodeCertificate,
  MOVED_PROTOCOL,
  readCredentials,
  type Credentials,
} from '../runtime/credentials.js';
import { codeOf, messageOf, StoreError } from '../runtime/errors.js';
import type { Logger } from '../runtime/logger.js';
import type { NodeCertificate } from './environment.js';

const SHORTEST_SECRET = 32;
const EXPIRY_WARNING_MS = 30 * 86_400_000;

interface Loaded {
  tls: Credentials;
  /** The secret is empty where there is no multicast to seal. */
  secret: Buffer;
}

/** A node's --certs folder, as it was when it last passed every check. */
export class NodeCredentials implements NodeCertificate {
  /** The IP address in the name of the node's entry. A node that has moved may keep the certificate for it. */
  #firstIp: string;
  #reloads = Promise.resolve();

  private constructor(
    private loaded: Loaded,
    private readonly read: () => Promise<Loaded>,
    private readonly holder: { folder: string; ip: string },
    private readonly logger: Logger,
  ) {
    this.#firstIp = holder.ip;
  }

  /** The certificate's address is checked later, by `requireFor`. */
  static async open(folder: string, ip: string, multicast: boolean, logger: Logger): Promise<NodeCredentials> {
    const read = async (): Promise<Loaded> => ({
      tls: await readNodeCertificate(folder, ip),
      secret: multicast ? await readClusterSecret(folder) : Buffer.alloc(0),
    });
    return new NodeCredentials(await read(), read, { folder, ip }, logger);
  }

  readonly tls = (): Credentials => this.loaded.tls;
  readonly secret = (): Buffer => this.loaded.secret;

  requireFor(name: NodeName): void {
    this.#firstIp = parseAddress(firstAddressOf(name)).host;
    this.#adopt(this.loaded);
  }

  warnings(): string[] {
    const { ip } = this.holder;
    if (isGoodAt(this.loaded.tls.certificate, ip)) return [];
    return [
      `This node's certificate is for its first address, ${this.#firstIp}. Nodes and the library accept that, but other clients need one for ${ip}. Make it with \`store certs <dir> ${ip}\`, copy it into the --certs folder, and send SIGHUP.`,
    ];
  }

  /** This never fails: a renewal that is wrong or half copied leaves the node on what it had. */
  reload(): Promise<void> {
    return (this.#reloads = this.#reloads.then(async () => {
      try {
        this.#adopt(await this.read());
        this.logger.info({ validUntil: this.#validUntil() }, 'loaded the certificates again');
      } catch (error) {
        this.logger.error({ problem: messageOf(error) }, 'kept the certificates in use, as the new ones are unusable');
      }
    }));
  }

  warnOfExpiry(): void {
    const validUntil = this.#validUntil();
    if (validUntil.getTime() - Date.now() > EXPIRY_WARNING_MS) return;
    this.logger.warn({ validUntil }, "this node's certificate is running out: renew it, then send SIGHUP");
  }

  #adopt({ tls, secret }: Loaded): void {
    const { folder, ip } = this.holder;
    const { certificate } = tls;
    if (!isGoodAt(certificate, ip) && !certificate.checkIP(this.#firstIp)) {
      throw refusal(folder, ip, `is for ${addressesOf(certificate)}, not for ${ip}`);
    }
    // A server that lists protocols turns away a client that offers only others, as a browser does.
    const moved = this.#firstIp !== ip && { ALPNProtocols: [MOVED_PROTOCOL, 'http/1.1'] };
    this.loaded = { tls: { ...tls, options: { ...tls.options, ...moved } }, secret };
  }

  #validUntil(): Date {
    return new Date(this.loaded.tls.certificate.validTo);
  }
}

async function readNodeCertificate(folder: string, ip: string): Promise<Credentials> {
  const credentials = await readCredentials(folder);
  if (isNodeCertificate(credentials.certificate)) return credentials;
  throw refusal(folder, ip, "is a client's certificate: it lacks the key usage serverAuth");
}

function refusal(folder: string, ip: string, problem: string): StoreError {
  const remedy = `Use the folder <dir>/${ip} that \`store certs <dir> ${ip}\` makes.`;
  return new StoreError('NOT_ALLOWED', `${join(folder, CREDENTIAL_FILES.certificate)} ${problem}. ${remedy}`);
}

export async function readClusterSecret(folder: string): Promise<Buffer> {
  const path = join(folder, CREDENTIAL_FILES.secret);
  const remedy = `Every node that multicasts needs the same one, of ${SHORTEST_SECRET} or more random characters.`;
  const text = await readFile(path, 'utf8').catch((cause: unknown) => {
    const problem = codeOf(cause) === 'ENOENT' ? 'is missing' : `cannot be read (${codeOf(cause)})`;
    throw new StoreError('LOCAL_FILE', `${path} ${problem}. ${remedy}`, { cause });
  });
  // The secret is trimmed, so that a line ending added on the way to one machine does not split the cluster.
  if (text.trim().length < SHORTEST_SECRET) throw new StoreError('LOCAL_FILE', `${path} is too short. ${remedy}`);
  return Buffer.from(text.trim());
}
