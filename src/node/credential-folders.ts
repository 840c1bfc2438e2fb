// The folders that `store certs` keeps: authority/, client/, clients/<name>/ for each further administrator, and one for each node.
import { randomBytes, X509Certificate } from 'node:crypto';
import { statSync } from 'node:fs';
import fs from 'node:fs/promises';
import { isIP } from 'node:net';
import { basename, dirname, join } from 'node:path';
import {
  CREDENTIAL_FILES as FILES,
  keyHashOf,
  predecessorsOf,
  readAuthority,
  readCredentials,
  type Predecessor,
} from '../runtime/credentials.js';
import { codeOf, messageOf, StoreError } from '../runtime/errors.js';
import { createAuthority, issueCertificate, type Issued } from './certificate-authority.js';
import { readClusterSecret } from './node-credentials.js';

const AUTHORITY = 'authority';
const CLIENT = 'client';
const NAMED_CLIENTS = 'clients';
/** A certificate that names so many still fits into a request to revoke it. */
const MOST_PREDECESSORS = 100;

export interface FolderReport {
  folder: string;
  action: 'made' | 'renewed' | 'kept';
  /** Until when it is valid, or what is wrong with it. */
  remark: string;
}

/**
 * Makes what is missing. `renew` also replaces the certificates of `nodes` and `clients`, or all but the authority's if
 * none is named. `aliases` has further host names for some nodes. A certificate that lacks one is renewed.
 */
export async function writeCredentials(
  dir: string,
  nodes: string[],
  renew: boolean,
  clients: string[] = [],
  aliases: ReadonlyMap<string, string[]> = new Map(),
): Promise<FolderReport[]> {
  const reserved = nodes.find((node) => [AUTHORITY, CLIENT, NAMED_CLIENTS].includes(node));
  if (reserved) throw new StoreError('MALFORMED', `A node cannot be named "${reserved}". Give its full name.`);
  const named = [...nodes, ...clients.map((name) => join(NAMED_CLIENTS, name))];
  try {
    const present = await presentHolders(dir);
    const reports = [await ensureAuthority(dir, present.length > 0, renew)];
    const renewed = !renew ? [] : named.length > 0 ? named : present;
    for (const holder of new Set([...named, ...renewed, CLIENT])) {
      const folder = folderOf(dir, holder);
      const wanted = aliases.get(holder) ?? [];
      const isDue = renewed.includes(holder);
      const old = present.includes(holder) && (isDue || wanted.length > 0) ? await certificateIn(folder) : undefined;
      const kept = old ? hostNamesOf(old) : [];
      const isOutdated = isDue || wanted.some((name) => !kept.includes(name));
      const action = !present.includes(holder) ? 'made' : isOutdated ? 'renewed' : 'kept';
      if (action !== 'kept') await writeHolder(dir, holder, [...kept, ...wanted], old ? replacedBy(old, folder) : []);
      const remark = await readCredentials(folder).then(({ certificate }) => until(certificate.validTo), messageOf);
      reports.push({ folder, action, remark });
    }
    return reports;
  } catch (cause) {
    if (cause instanceof StoreError) throw cause;
    const problem = `Cannot make credentials in ${dir} (${messageOf(cause)})`;
    throw new StoreError('LOCAL_FILE', `${problem}. Name a folder that this user may write to.`, { cause });
  }
}

/** The nodes, by IP address or host name, and the clients that have a certificate in `dir`. */
async function presentHolders(dir: string): Promise<string[]> {
  const namesIn = async (folder: string): Promise<string[]> => (isPresent(folder) ? fs.readdir(folder) : []);
  return (await namesIn(dir))
    .map((name) => (isIP(name.replaceAll('-', ':')) ? name.replaceAll('-', ':') : name))
    .filter((holder) => holder === CLIENT || isIP(holder) || isOfNode(join(dir, holder)))
    .concat((await namesIn(join(dir, NAMED_CLIENTS))).map((name) => join(NAMED_CLIENTS, name)))
    .filter((holder) => isPresent(join(folderOf(dir, holder), FILES.certificate)))
    .sort();
}

function isOfNode(folder: string): boolean {
  return statSync(folder).isDirectory() && isPresent(join(folder, FILES.secret));
}

/** `existsSync` would also deny what this user may not look at, and a renewal would then pass over it. */
function isPresent(path: string): boolean {
  return statSync(path, { throwIfNoEntry: false }) !== undefined;
}

function folderOf(dir: string, holder: string): string {
  return join(dir, process.platform === 'win32' ? holder.replaceAll(':', '-') : holder);
}

async function ensureAuthority(dir: string, hasIssued: boolean, renew: boolean): Promise<FolderReport> {
  const folder = join(dir, AUTHORITY);
  const exists = isPresent(folder);
  if (!exists && (hasIssued || renew)) {
    // A second authority would issue certificates that the running cluster refuses.
    const remedy = 'Put the authority that signed the existing certificates there, or start afresh in a new folder.';
    throw new StoreError('LOCAL_FILE', `${folder} is missing. ${remedy}`);
  }
  if (!exists) await writeAuthority(folder);
  return { folder, action: exists ? 'kept' : 'made', remark: until((await readAuthority(folder)).validTo) };
}

/** The folder appears whole or not at all, and of two runs at once the first wins. */
async function writeAuthority(folder: string): Promise<void> {
  const { certificate, key } = await createAuthority();
  const draft = draftOf(folder);
  try {
    const secret = `${randomBytes(32).toString('hex')}\n`;
    await writePrivately(draft, { [FILES.authority]: certificate, [FILES.key]: key, [FILES.secret]: secret });
    await fs.rename(draft, folder);
  } catch (error) {
    await fs.rm(draft, { recursive: true, force: true });
    if (codeOf(error) !== 'ENOTEMPTY') throw error;
  }
}

function unrenewable(folder: string, problem: string): StoreError {
  const remedy = 'Move it away to begin anew, and keep it to revoke its keys.';
  return new StoreError('LOCAL_FILE', `${join(folder, FILES.certificate)} ${problem}. ${remedy}`);
}

async function certificateIn(folder: string): Promise<X509Certificate> {
  const pem = await fs.readFile(join(folder, FILES.certificate));
  try {
    return new X509Certificate(pem);
  } catch {
    throw unrenewable(folder, 'is not a certificate, so its successor could not name it');
  }
}

function hostNamesOf({ subjectAltName = '' }: X509Certificate): string[] {
  return [...subjectAltName.matchAll(/(?:^|, )DNS:([^,]+)/g)].map(([, name]) => name!);
}

/** The old certificate and those that it has replaced, as far as they are still valid. */
function replacedBy(old: X509Certificate, folder: string): Predecessor[] {
  const all = [...predecessorsOf(old), { keyHash: keyHashOf(old), expiresAt: Date.parse(old.validTo) }];
  const valid = all.filter(({ expiresAt }) => expiresAt > Date.now());
  if (valid.length > MOST_PREDECESSORS)
    throw unrenewable(folder, `replaces ${MOST_PREDECESSORS} valid certificates, which is the limit`);
  return valid;
}

async function writeHolder(dir: string, holder: string, aliases: string[], predecessors: Predecessor[]): Promise<void> {
  const read = (name: string): Promise<string> => fs.readFile(join(dir, AUTHORITY, name), 'utf8');
  const authority: Issued = { certificate: await read(FILES.authority), key: await read(FILES.key) };
  const clientName = dirname(holder) === NAMED_CLIENTS ? basename(holder) : undefined;
  const isNode = holder !== CLIENT && !clientName;
  const hosts = isNode ? [...new Set([holder, ...aliases])] : [];
  const { certificate, key } = await issueCertificate(authority, hosts, clientName, predecessors);
  await writePrivately(folderOf(dir, holder), {
    [FILES.authority]: authority.certificate,
    ...(isNode && { [FILES.secret]: `${(await readClusterSecret(join(dir, AUTHORITY))).toString()}\n` }),
    [FILES.key]: key,
    // The certificate comes last, because a folder that has it counts as finished.
    [FILES.certificate]: certificate,
  });
}

async function writePrivately(folder: string, files: Record<string, string>): Promise<void> {
  await fs.mkdir(folder, { recursive: true, mode: 0o700 });
  for (const [name, content] of Object.entries(files)) {
    const draft = draftOf(join(folder, name));
    await fs.writeFile(draft, content, { flag: 'wx', mode: 0o600, flush: true });
    await fs.rename(draft, join(folder, name));
  }
}

function draftOf(path: string): string {
  return `${path}.${randomBytes(4).toString('hex')}.tmp`;
}

function until(validTo: string): string {
  return `valid until ${new Date(validTo).toISOString().slice(0, 10)}`;
}
