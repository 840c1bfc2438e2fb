import { readFile, stat } from 'node:fs/promises';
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
  type Expiry,
} from '../runtime/credentials.js';
import { codeOf, messageOf, StoreError } from '../runtime/errors.js';
import type { Logger } from '../runtime/logger.js';
import type { NodeCertificate } from './environment.js';

const SHORTEST_SECRET = 32;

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
  #check: Promise<void> | undefined;
  /** Why the files that are in the folder now are not in use. */
  #problem: string | undefined;

  private constructor(
    private stamp: string,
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
    return new NodeCredentials(await stampOf(folder), await read(), read, { folder, ip }, logger);
  }

  readonly tls = (): Credentials => this.loaded.tls;
  readonly secret = (): Buffer => this.loaded.secret;

  requireFor(name: NodeName): void {
    this.#firstIp = parseAddress(firstAddressOf(name)).host;
    this.#adopt(this.loaded);
  }

  warnings(): string[] {
    const { ip } = this.holder;
    const unusable = this.#problem ? [`This node keeps its earlier certificates. ${this.#problem}`] : [];
    if (isGoodAt(this.loaded.tls.certificate, ip)) return unusable;
    return [
      ...unusable,
      `This node's certificate is for its first address, ${this.#firstIp}. Nodes and the library accept that, but other clients need one for ${ip}. Make it with \`store certs <dir> ${ip}\`, and copy it into the --certs folder.`,
    ];
  }

  expiry(): Expiry {
    return this.loaded.tls.expiry;
  }

  /** This never fails: a renewal that is wrong or half copied leaves the node on what it had. */
  reload(): Promise<void> {
    return (this.#reloads = this.#reloads.then(() => {
      this.#problem = undefined;
      return this.#load();
    }));
  }

  /** Files that were unusable are tried again too, since a certificate may only not have been valid yet. */
  reloadIfChanged(): Promise<void> {
    return (this.#check ??= this.#reloads =
      this.#reloads.then(async () => {
        if (this.#problem || (await stampOf(this.holder.folder)) !== this.stamp) await this.#load();
        this.#check = undefined;
      }));
  }

  async #load(): Promise<void> {
    try {
      this.stamp = await stampOf(this.holder.folder);
      this.#adopt(await this.read());
      this.#problem = undefined;
      this.logger.info({ validUntil: new Date(this.expiry().expiresAt) }, 'loaded the certificates again');
    } catch (error) {
      const problem = messageOf(error);
      if (problem !== this.#problem)
        this.logger.error({ problem }, 'kept the certificates in use, as the new ones are unusable');
      this.#problem = problem;
    }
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
}

/** Changes when a file is written or replaced, also behind a link, which is how Kubernetes swaps a secret. */
async function stampOf(folder: string): Promise<string> {
  const stamps = Object.values(CREDENTIAL_FILES).map((name) =>
    stat(join(folder, name)).then(({ ino, size, ctimeMs }) => `${ino} ${size} ${ctimeMs}`, codeOf),
  );
  return (await Promise.all(stamps)).join();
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
