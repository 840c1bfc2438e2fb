import { execFileSync } from 'node:child_process';
import { X509Certificate } from 'node:crypto';
import fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { writeCredentials } from '../../src/node/credential-folders.js';
import { NodeCredentials } from '../../src/node/node-credentials.js';
import { addressesOf, keyHashOf, readCredentials, readRevokedKeys } from '../../src/runtime/credentials.js';
import { silentLogger } from '../../src/runtime/logger.js';
import { sandbox } from '../support/sandbox.js';
import { makeCerts, makeExpiredCerts, onAnotherDay, scratchFolder, skipOpenssl } from './certificates.js';

const IP = '10.0.0.1';

function contents(dir) {
  const files = fs.readdirSync(dir, { recursive: true }).filter((name) => fs.statSync(join(dir, name)).isFile());
  return Object.fromEntries(files.sort().map((name) => [name, fs.readFileSync(join(dir, name), 'utf8')]));
}

async function changedBy(dir, ips, renew) {
  const before = contents(dir);
  await writeCredentials(dir, ips, renew);
  return Object.entries(contents(dir)).flatMap(([name, content]) => (before[name] === content ? [] : [name]));
}

describe('making credentials', () => {
  test('gives the secret to nodes only, and every file to its owner only', async () => {
    const dir = await makeCerts(IP);
    const names = Object.keys(contents(dir));
    expect(names).toEqual([
      ...['ca.pem', 'cert.pem', 'cluster.secret', 'key.pem'].map((name) => `${IP}/${name}`),
      ...['ca.pem', 'cluster.secret', 'key.pem'].map((name) => `authority/${name}`),
      ...['ca.pem', 'cert.pem', 'key.pem'].map((name) => `client/${name}`),
    ]);
    expect(new Set(names.map((name) => fs.statSync(join(dir, name)).mode & 0o777))).toEqual(new Set([0o600]));
  });

  test('again adds nodes under the same authority and secret, and touches nothing else', async () => {
    const dir = await makeCerts(IP);
    expect((await changedBy(dir, [IP, 'fd00::2'], false)).every((name) => name.startsWith('fd00::2/'))).toBe(true);
    const files = contents(dir);
    for (const name of ['ca.pem', 'cluster.secret']) expect(files[`fd00::2/${name}`]).toBe(files[`${IP}/${name}`]);
    await NodeCredentials.open(join(dir, 'fd00::2'), 'fd00::2', true, silentLogger);
  });

  test('renews the nodes that are named, or everyone', async () => {
    const dir = await makeCerts(IP, '::1');
    const pair = (holder) => [`${holder}/cert.pem`, `${holder}/key.pem`];
    expect(await changedBy(dir, [IP], true)).toEqual(pair(IP));
    expect(await changedBy(dir, [], true)).toEqual([IP, '::1', 'client'].flatMap(pair));
  });

  test('points out a kept certificate that has expired', async () => {
    const [, node] = await writeCredentials(await makeExpiredCerts(IP), [IP], false);
    expect(node).toMatchObject({ action: 'kept', remark: expect.stringMatching(/expired on .*--renew/) });
  });

  test.each(['authority', 'authority/key.pem', 'authority/cluster.secret'])(
    'does not replace a missing %s',
    async (missing) => {
      const dir = await makeCerts(IP);
      fs.rmSync(join(dir, missing), { recursive: true });
      const before = contents(dir);
      await expect(writeCredentials(dir, ['10.0.0.2'], false)).rejects.toThrow(`${missing} is missing`);
      expect(contents(dir)).toEqual(before);
    },
  );

  test('names a folder that cannot be written', async () => {
    const file = join(scratchFolder(), 'file');
    fs.writeFileSync(file, '');
    await expect(writeCredentials(file, [], false)).rejects.toMatchObject({ code: 'LOCAL_FILE' });
  });

  test.skipIf(skipOpenssl)('passes the strict checks of other TLS clients (needs openssl)', async () => {
    const check = `verify -x509_strict -purpose sslserver -verify_ip ${IP} -CAfile ca.pem cert.pem`.split(' ');
    const cwd = join(await makeCerts(IP), IP);
    expect(execFileSync('openssl', check, { cwd, encoding: 'utf8' })).toBe('cert.pem: OK\n');
  });
});

describe('reading a folder names the file at fault', () => {
  const remove = (path) => fs.rmSync(path);
  const garble = (path) => fs.writeFileSync(path, 'nonsense');
  const swap = async (path, name) => fs.copyFileSync(join(await makeCerts(IP), IP, name), path);

  test.each([
    ['ca.pem', 'is missing', remove],
    ['cert.pem', 'is missing', remove],
    ['key.pem', 'is missing', remove],
    ['cluster.secret', 'is missing', remove],
    ['ca.pem', 'is not a certificate', garble],
    ['cert.pem', 'is not a certificate', garble],
    ['key.pem', 'is not a private key', garble],
    ['cluster.secret', 'is too short', garble],
    ['key.pem', 'is not the key of the certificate', swap],
  ])('%s %s', async (name, problem, spoil) => {
    const folder = join(await makeCerts(IP), IP);
    await spoil(join(folder, name), name);
    await expect(NodeCredentials.open(folder, IP, true, silentLogger)).rejects.toThrow(`${name} ${problem}`);
  });

  test('a certificate of another authority, for another node, for a client, or of another time', async () => {
    const dir = await makeCerts(IP);
    const open = (holder, ip) => NodeCredentials.open(join(dir, holder), ip, false, silentLogger);
    const elsewhere = await open(IP, '10.0.0.2');
    expect(() => elsewhere.requireFor('10.0.0.2:9000')).toThrow(
      'cert.pem is for IP Address:10.0.0.1, not for 10.0.0.2',
    );
    await expect(open('client', IP)).rejects.toThrow("cert.pem is a client's certificate");
    await expect(onAnotherDay(800, () => open(IP, IP))).rejects.toThrow('cert.pem expired on');
    await expect(onAnotherDay(-2, () => open(IP, IP))).rejects.toThrow('cert.pem is not valid before');
    await swap(join(dir, IP, 'ca.pem'), 'ca.pem');
    await expect(open(IP, IP)).rejects.toThrow('cert.pem was not signed by the authority');
  });

  test('but takes files with Windows line endings', async () => {
    const folder = join(await makeCerts(IP), IP);
    const before = await NodeCredentials.open(folder, IP, true, silentLogger);
    for (const [name, content] of Object.entries(contents(folder))) {
      fs.writeFileSync(join(folder, name), content.replaceAll('\n', '\r\n'));
    }
    expect((await NodeCredentials.open(folder, IP, true, silentLogger)).secret()).toEqual(before.secret());
    expect((await readCredentials(folder)).certificate.raw).toEqual(before.tls().certificate.raw);
  });
});

test('names go into the certificate of the address before them, or make nodes, and outlast a renewal', async () => {
  const box = await sandbox();
  const namesOf = (node) =>
    addressesOf(new X509Certificate(fs.readFileSync(box.file(`certs/${node}/cert.pem`)))).replace(
      /DNS:|IP Address:/g,
      '',
    );
  await box.store('certs', 'certs', 'a-1,A.example', 'b', '10.0.0.1', 'c', 'd.example.', '10.0.0.2');
  await box.store('certs', 'certs', '10.0.0.2', 'added');
  const { out } = await box.store('certs', 'certs', '--renew');
  expect(out.match(/^renewed/gm)).toHaveLength(5);
  expect(['a-1', 'b', '10.0.0.1', '10.0.0.2'].map(namesOf)).toEqual([
    'a-1, a.example',
    'b',
    '10.0.0.1, c, d.example',
    '10.0.0.2, added',
  ]);
});

test('a list of revoked certificates is read whole, or refused', async () => {
  const dir = await makeCerts(IP);
  const [first, second] = [IP, 'client'].map((holder) => fs.readFileSync(join(dir, holder, 'cert.pem'), 'utf8'));
  const read = (list) => (fs.writeFileSync(join(dir, 'revoked.pem'), list), readRevokedKeys(dir));
  expect(await read(`\ufeff${first.trim()}${second}# stolen in May`.replaceAll('\n', '\r\n'))).toEqual(
    [first, second].map((pem) => keyHashOf(new X509Certificate(pem))),
  );
  for (const damaged of [second.slice(0, 200), second.slice(200), second.slice(1), second.replaceAll('-----', '—')]) {
    await expect(read(first + damaged)).rejects.toThrow('has a damaged one');
    await expect(read(damaged + first)).rejects.toThrow('has a damaged one');
  }
});
