import { execFileSync, spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished, vi } from 'vitest';
import { writeCredentials } from '../../src/node/credential-folders.js';

const DAY_MS = 86_400_000;

export const skipOpenssl = !process.env.CI && spawnSync('openssl', ['version']).status !== 0;

export function scratchFolder() {
  const folder = fs.mkdtempSync(join(tmpdir(), 'ringstore-'));
  onTestFinished(() => fs.rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** What `store certs` makes, in a new folder. */
export async function makeCerts(...ips) {
  const dir = scratchFolder();
  await writeCredentials(dir, ips, false);
  return dir;
}

/** Runs `work` with the calendar moved by `days`. TLS itself goes by the real one. */
export async function onAnotherDay(days, work) {
  vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + days * DAY_MS });
  try {
    return await work();
  } finally {
    vi.useRealTimers();
  }
}

/** Credentials whose authority is still good, and whose certificates ran out a year ago. */
export function makeExpiredCerts(...ips) {
  return onAnotherDay(-3 * 365, () => makeCerts(...ips));
}

/** Makes `<dir>/<name>/` with openssl and an RSA key, signed by the folder `issuer` or else by itself. */
export function issueWithOpenssl(dir, name, issuer, extensions) {
  const file = (folder, base) => join(dir, folder, base);
  fs.mkdirSync(join(dir, name));
  fs.writeFileSync(file(name, 'openssl.cnf'), '[req]\ndistinguished_name=dn\n[dn]\n');
  const args = [
    ...['req', '-x509', '-config', file(name, 'openssl.cnf'), '-newkey', 'rsa:2048', '-nodes', '-subj', `/CN=${name}`],
    ...['-keyout', file(name, 'key.pem'), '-out', file(name, 'cert.pem')],
    ...(issuer ? ['-CA', file(issuer, 'cert.pem'), '-CAkey', file(issuer, 'key.pem')] : []),
    ...extensions.flatMap((extension) => ['-addext', extension]),
  ];
  execFileSync('openssl', args, { stdio: 'pipe' });
  fs.copyFileSync(file(issuer ?? name, 'cert.pem'), file(name, 'ca.pem'));
  return join(dir, name);
}
