// What a --certs folder holds, and the TLS settings that follow from it. Nodes and clients share all of this.
import { constants, createHash, createPrivateKey, X509Certificate } from 'node:crypto';
import { existsSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { isIP } from 'node:net';
import { join } from 'node:path';
import { createSecureContext, type ConnectionOptions, type SecureContext, type SecureContextOptions } from 'node:tls';
import type { TLSSocket } from 'node:tls';
import { codeOf, messageOf, StoreError } from './errors.js';

export const CREDENTIAL_FILES = {
  authority: 'ca.pem',
  certificate: 'cert.pem',
  key: 'key.pem',
  /** Seals membership datagrams. Nodes have it; clients do not. */
  secret: 'cluster.secret',
  /** Optional, for clients: the certificates of servers that they must not talk to. */
  revoked: 'revoked.pem',
} as const;

export const KEY_USAGE = { server: '1.3.6.1.5.5.7.3.1', client: '1.3.6.1.5.5.7.3.2' } as const;

/** A node that has changed its address chooses this ALPN protocol when it is offered. */
export const MOVED_PROTOCOL = 'ringstore-moved';

/** A renewed certificate has an alternative name `<this><key hash>:<expiry in seconds>` for each that it replaces. */
const REPLACES = 'urn:ringstore:replaces:';

/** OpenSSL's trust settings in DER: a list of the two key usages above. */
const TRUSTED_FOR_TLS = Buffer.from('3016301406082b0601050507030106082b06010505070302', 'hex');

const WHAT_CERTS_TAKES =
  '--certs takes a folder with ca.pem, cert.pem and key.pem: the <dir>/<ip> or <dir>/client of `store certs <dir> <ip>`. A user who logs in needs only ca.pem.';

/** A certificate is due for renewal this long before its end, or in the last quarter of its life if that is less. */
const RENEWAL_MS = 30 * 86_400_000;

/** The end of the certificate in a chain that ends first. Times are in milliseconds since 1970. */
export interface Expiry {
  expiresAt: number;
  renewAt: number;
  /** It is that of a signer, so renewing the holder's own does not help. */
  isAuthority: boolean;
}

export interface Credentials {
  readonly certificate: X509Certificate;
  readonly expiry: Expiry;
  readonly options: SecureContextOptions & { ALPNProtocols?: string[] };
  /** The context is made from `options` once, because that takes longer than a handshake. */
  readonly context: SecureContext;
}

export interface Predecessor {
  keyHash: string;
  expiresAt: number;
}

/** What it takes to call a node. `revokedKeys` may grow, and is read at each handshake. */
export type Trust = Pick<Credentials, 'context'> & { revokedKeys?: ReadonlySet<string> };

/** Reads a folder and makes the checks that a peer would, since a peer that refuses cannot name the file at fault. */
export async function readCredentials(folder: string): Promise<Credentials> {
  const caPath = join(folder, CREDENTIAL_FILES.authority);
  const certPath = join(folder, CREDENTIAL_FILES.certificate);
  const keyPath = join(folder, CREDENTIAL_FILES.key);
  const [ca, cert, key] = [await readPem(caPath), await readPem(certPath), await readPem(keyPath)];
  const chain = parseCertificates(cert, certPath);
  const certificate = chain[0]!;

  checkDates(certificate, `The certificate ${certPath}`, 'Renew it with `store certs <dir> --renew`');
  checkKey(certificate, key, keyPath);
  const authorities = parseCertificates(ca, caPath);
  const authority = findAuthority(chain, authorities);
  if (!authority) {
    throw refusal(`${certPath} was not signed by the authority in ${caPath}. Take both files from the same folder.`);
  }
  checkDates(authority, `The authority ${caPath}`, 'Make a new one with `store certs`');
  if (certificate.keyUsage?.includes(KEY_USAGE.client) === false) {
    throw refusal(`${certPath} may not open connections. Have it issued with the extended key usage clientAuth.`);
  }

  const options: SecureContextOptions = {
    ca: authorities.map(asTrustAnchor),
    cert,
    key,
    minVersion: 'TLSv1.3',
    // A resumed session shows no certificate, so it would outlive an expired one.
    secureOptions: constants.SSL_OP_NO_TICKET,
  };
  try {
    return { certificate, expiry: expiryOf([...chain, authority]), options, context: createSecureContext(options) };
  } catch (error) {
    throw refusal(`TLS cannot use the files in ${folder} (${messageOf(error)}). Make new ones with \`store certs\`.`);
  }
}

/** Reads the folder of a client that logs in as a user. It may hold `ca.pem` alone. */
export async function readUserCredentials(folder: string): Promise<Pick<Credentials, 'context'>> {
  if (existsSync(join(folder, CREDENTIAL_FILES.certificate))) return readCredentials(folder);
  const path = join(folder, CREDENTIAL_FILES.authority);
  const ca = parseCertificates(await readPem(path), path).map(asTrustAnchor);
  return { context: createSecureContext({ ca, minVersion: 'TLSv1.3' }) };
}

/** Checks the folder of an authority that is about to sign, and returns its certificate. */
export async function readAuthority(folder: string): Promise<X509Certificate> {
  const [caPath, keyPath] = [join(folder, CREDENTIAL_FILES.authority), join(folder, CREDENTIAL_FILES.key)];
  const read = (path: string): Promise<string> => readPem(path, 'Put it back, or start afresh in a new folder.');
  const certificate = parseCertificates(await read(caPath), caPath)[0]!;
  checkDates(certificate, `The authority ${caPath}`, 'Start afresh in a new folder');
  checkKey(certificate, await read(keyPath), keyPath);
  if (certificate.publicKey.asymmetricKeyDetails?.namedCurve !== 'prime256v1') {
    throw refusal(`${caPath} was not made by \`store certs\`. Issue certificates with that authority's own tools.`);
  }
  return certificate;
}

/** The certificate that the other end showed. Node's `getPeerX509Certificate` never frees the rest of the chain. */
export function peerCertificateOf(socket: TLSSocket): X509Certificate | undefined {
  // The object is empty if none was shown, and null once the socket is destroyed.
  const raw = (socket.getPeerCertificate() as { raw?: Buffer } | null)?.raw;
  return raw && new X509Certificate(raw);
}

/** A node's certificate names serverAuth outright. One that names no usage at all counts as a client's. */
export function isNodeCertificate(certificate: X509Certificate): boolean {
  return certificate.keyUsage?.includes(KEY_USAGE.server) === true;
}

/**
 * A revocation names a certificate by its key. A fingerprint would not do, because whoever holds a certificate can
 * change the bytes of its ECDSA signature and keep it valid.
 */
export function keyHashOf({ publicKey }: X509Certificate): string {
  return createHash('sha256')
    .update(publicKey.export({ type: 'spki', format: 'der' }))
    .digest('hex');
}

/** The earlier certificates of the same holder that `store certs --renew` found still valid. */
export function predecessorsOf({ subjectAltName = '' }: X509Certificate): Predecessor[] {
  const names = subjectAltName.matchAll(new RegExp(`URI:${REPLACES}([0-9a-f]{64}):(\\d+)`, 'g'));
  return [...names].map(([, keyHash, seconds]) => ({ keyHash: keyHash!, expiresAt: Number(seconds) * 1000 }));
}

export function nameOfPredecessor({ keyHash, expiresAt }: Predecessor): string {
  return `${REPLACES}${keyHash}:${Math.ceil(expiresAt / 1000)}`;
}

/** A certificate that has host names and no IP address is for a node whose address changes. */
export function isGoodAt(certificate: X509Certificate, ip: string): boolean {
  const names = certificate.subjectAltName ?? '';
  return certificate.checkIP(ip) !== undefined || (names.includes('DNS:') && !names.includes('IP Address:'));
}

/** What a certificate is for, in the words of a message. */
export function addressesOf({ subjectAltName = '' }: X509Certificate): string {
  const names = subjectAltName.split(', ').filter((name) => !name.includes(REPLACES));
  return names.join(', ') || 'no address';
}

/** The key hashes of the certificates in a client's list, if its folder has one. */
export async function readRevokedKeys(folder: string): Promise<string[]> {
  const path = join(folder, CREDENTIAL_FILES.revoked);
  const pem = await readPem(path).catch((error: StoreError) => {
    if (codeOf(error.cause) === 'ENOENT') return '';
    throw error;
  });
  return pem.trim() === '' ? [] : parseCertificates(pem, path).flatMap(keysEndedWith);
}

/** Revoking a certificate also revokes those that it has replaced, since their holder may have kept them. */
export function keysEndedWith(certificate: X509Certificate): string[] {
  return [keyHashOf(certificate), ...predecessorsOf(certificate).map(({ keyHash }) => keyHash)];
}

/** Options for `tls.connect`. Nodes are named by IP address, so a host name may lead to any node of the cluster. */
export function tlsConnectOptions(
  { context, revokedKeys }: Trust,
  host: string,
  alsoAccepts?: (certificate: X509Certificate) => boolean,
): ConnectionOptions {
  return {
    secureContext: context,
    // This is set explicitly, so that NODE_TLS_REJECT_UNAUTHORIZED cannot turn it off.
    rejectUnauthorized: true,
    checkServerIdentity(_name, { raw }) {
      const certificate = new X509Certificate(raw);
      if (!isNodeCertificate(certificate)) return wrongIdentity("a client's certificate, not a node's");
      if (revokedKeys?.has(keyHashOf(certificate))) return wrongIdentity('a certificate that was revoked');
      if (!isIP(host) || isGoodAt(certificate, host) || alsoAccepts?.(certificate)) return undefined;
      return wrongIdentity(`a certificate for ${addressesOf(certificate)}, not for ${host}`);
    },
  };
}

/** Passes over other text, such as a key. Half a certificate is an error, or a revocation could go unnoticed. */
export function parseCertificates(pem: string, path: string): X509Certificate[] {
  try {
    const blocks = pem.match(
      /-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----|(BEGIN|END) CERTIFICATE(?! REQ)/g,
    ) ?? [''];
    return blocks.map((block) => new X509Certificate(block));
  } catch {
    throw new StoreError(
      'LOCAL_FILE',
      `${path} is not a certificate in PEM form, or has a damaged one. Copy the file again.`,
    );
  }
}

async function readPem(path: string, ifMissing = WHAT_CERTS_TAKES): Promise<string> {
  try {
    return await readFile(path, 'utf8');
  } catch (cause) {
    const message = ['ENOENT', 'ENOTDIR'].includes(codeOf(cause) ?? '')
      ? `${path} is missing. ${ifMissing}`
      : `${path} cannot be read (${codeOf(cause)}). Check that it is a file, and that this user may read it.`;
    throw new StoreError('LOCAL_FILE', message, { cause });
  }
}

function expiryOf(chain: X509Certificate[]): Expiry {
  const [first] = chain.toSorted((a, b) => Date.parse(a.validTo) - Date.parse(b.validTo));
  const [from, expiresAt] = [Date.parse(first!.validFrom), Date.parse(first!.validTo)];
  const renewAt = expiresAt - Math.min(RENEWAL_MS, (expiresAt - from) / 4);
  return { expiresAt, renewAt, isAuthority: first !== chain[0] };
}

function checkDates({ validFrom, validTo }: X509Certificate, subject: string, remedy: string): void {
  const [from, to, now] = [new Date(validFrom), new Date(validTo), new Date()];
  if (now > to) throw refusal(`${subject} expired on ${to.toISOString()}. ${remedy}, or correct this machine's clock.`);
  if (now < from) throw refusal(`${subject} is not valid before ${from.toISOString()}. Check this machine's clock.`);
}

function checkKey(certificate: X509Certificate, pem: string, path: string): void {
  let matches: boolean;
  try {
    matches = certificate.checkPrivateKey(createPrivateKey(pem));
  } catch {
    throw new StoreError('LOCAL_FILE', `${path} is not a private key in PEM form without a passphrase. Copy it again.`);
  }
  if (!matches) throw refusal(`${path} is not the key of the certificate beside it. Take both from the same folder.`);
}

/** Follows the chain upward, to the first certificate that one of the authorities signed. */
function findAuthority(chain: X509Certificate[], authorities: X509Certificate[]): X509Certificate | undefined {
  for (const [depth, certificate] of chain.entries()) {
    const signed = (issuer: X509Certificate): boolean =>
      certificate.checkIssued(issuer) && certificate.verify(issuer.publicKey);
    const authority = authorities.find(signed);
    const next = chain[depth + 1];
    if (authority || !next || !signed(next)) return authority;
  }
  return undefined;
}

/**
 * Marks an authority as trusted, so that an intermediate ends a chain as a root does. That keeps out the other
 * certificates of a company's root. Node's `allowPartialTrustChain` would do the same, but its TLS server ignores it.
 */
function asTrustAnchor({ raw }: X509Certificate): string {
  const lines = Buffer.concat([raw, TRUSTED_FOR_TLS])
    .toString('base64')
    .replace(/.{1,64}/g, '$&\n');
  return `-----BEGIN TRUSTED CERTIFICATE-----\n${lines}-----END TRUSTED CERTIFICATE-----\n`;
}

function refusal(message: string): StoreError {
  return new StoreError('NOT_ALLOWED', message);
}

function wrongIdentity(shown: string): Error {
  return Object.assign(new Error(shown), { code: 'WRONG_IDENTITY' });
}
