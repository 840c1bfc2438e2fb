// @peculiar/x509 needs this import before its own.
import 'reflect-metadata';
import * as x509 from '@peculiar/x509';
import { createPrivateKey, KeyObject, randomBytes, webcrypto } from 'node:crypto';
import { isIP } from 'node:net';
import { KEY_USAGE, nameOfPredecessor, type Predecessor } from '../runtime/credentials.js';

const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };
const DAY_MS = 86_400_000;
const AUTHORITY_DAYS = 20 * 365;
/** A longer life means fewer renewals, and also that a stolen key works for longer. */
const CERTIFICATE_DAYS = 2 * 365;

/** The certificate and the key are both in PEM form. */
export interface Issued {
  certificate: string;
  key: string;
}

export async function createAuthority(): Promise<Issued> {
  const keys = await generateKeys();
  const certificate = await x509.X509CertificateGenerator.createSelfSigned({
    // Names differ, so that two authorities can stand in one ca.pem while a cluster moves from one to the other.
    name: `CN=ringstore authority ${randomBytes(4).toString('hex')}`,
    ...validity(AUTHORITY_DAYS),
    keys,
    signingAlgorithm: ALGORITHM,
    extensions: [
      new x509.BasicConstraintsExtension(true, 0, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign, true),
      await x509.SubjectKeyIdentifierExtension.create(keys.publicKey),
    ],
  });
  return toPem(certificate, keys.privateKey);
}

/** Issues a certificate for the node that has this address and these host names, or for a client if there are none. */
export async function issueCertificate(
  authority: Issued,
  hosts: readonly string[] = [],
  clientName?: string,
  predecessors: readonly Predecessor[] = [],
): Promise<Issued> {
  const names: x509.JsonGeneralName[] = predecessors.map((one) => ({ type: 'url', value: nameOfPredecessor(one) }));
  names.unshift(...hosts.map((value) => ({ type: isIP(value) ? ('ip' as const) : ('dns' as const), value })));
  const [node] = hosts;
  const issuer = new x509.X509Certificate(authority.certificate);
  const signingKey = createPrivateKey(authority.key).export({ type: 'pkcs8', format: 'der' });
  const keys = await generateKeys();
  const certificate = await x509.X509CertificateGenerator.create({
    // A common name has at most 64 characters.
    subject: node
      ? `CN=ringstore node ${node.slice(0, 49)}`
      : `CN=ringstore client${clientName ? ` ${clientName}` : ''}`,
    issuer: issuer.subjectName,
    ...validity(Math.min(CERTIFICATE_DAYS, (issuer.notAfter.getTime() - Date.now()) / DAY_MS)),
    publicKey: keys.publicKey,
    signingKey: await webcrypto.subtle.importKey('pkcs8', signingKey, ALGORITHM, false, ['sign']),
    signingAlgorithm: ALGORITHM,
    extensions: [
      new x509.BasicConstraintsExtension(false, undefined, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature, true),
      new x509.ExtendedKeyUsageExtension(node ? [KEY_USAGE.server, KEY_USAGE.client] : [KEY_USAGE.client]),
      await x509.AuthorityKeyIdentifierExtension.create(issuer.publicKey),
      ...(names.length > 0 ? [new x509.SubjectAlternativeNameExtension(names)] : []),
    ],
  });
  return toPem(certificate, keys.privateKey);
}

function generateKeys(): Promise<webcrypto.CryptoKeyPair> {
  return webcrypto.subtle.generateKey(ALGORITHM, true, ['sign', 'verify']);
}

/** A certificate is valid from a day before it is made, for machines whose clocks are behind. */
function validity(days: number): { notBefore: Date; notAfter: Date } {
  return { notBefore: new Date(Date.now() - DAY_MS), notAfter: new Date(Date.now() + days * DAY_MS) };
}

function toPem(certificate: x509.X509Certificate, key: webcrypto.CryptoKey): Issued {
  return {
    certificate: `${certificate.toString('pem')}\n`,
    key: KeyObject.from(key).export({ type: 'pkcs8', format: 'pem' }).toString(),
  };
}
