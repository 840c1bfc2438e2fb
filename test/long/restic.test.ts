// restic itself, against real nodes with TLS. It runs the first `restic` in PATH.
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';
import { expect, test } from 'vitest';
import { sha256 } from '../support/data.js';
import { needsNamespace, needsProgram } from '../support/needs.js';
import { sandbox, until } from '../support/sandbox.js';
import { startOnSmallDisk } from './small-disk.js';

/** The user's own repositories and passwords must not reach the tests. */
const CLEAN = Object.fromEntries(
  Object.keys(process.env).flatMap((name) => (/^RESTIC_/.test(name) ? [[name, undefined]] : [])),
);

async function securedCluster() {
  const box = await sandbox();
  const certs = box.file('certs');
  await box.store('certs', certs, '127.0.0.1');
  return { box, client: path.join(certs, 'client'), nodes: await box.cluster(3, { apis: true, certs }) };
}

async function must(running) {
  const { code, out, err } = await running.done;
  expect(code, err).toBe(0);
  return out;
}

function fill(box, folder, megabytes) {
  box.file(`${folder}/large.bin`, randomBytes(megabytes * 1_000_000));
  for (let i = 0; i < 20; i++) box.file(`${folder}/notes/${i}.txt`, randomBytes(i * 100));
}

function contentsOf(folder) {
  const files = fs
    .readdirSync(folder, { recursive: true })
    .filter((name) => fs.statSync(path.join(folder, name)).isFile());
  return Object.fromEntries(files.map((name) => [name, sha256(fs.readFileSync(path.join(folder, name)))]));
}

test('two machines use one repository with a certificate, through any node and with one dead', async (context) => {
  needsProgram(context, 'restic');
  const { box, nodes, client } = await securedCluster();
  const both = box.file(
    'both.pem',
    Buffer.concat(['cert.pem', 'key.pem'].map((name) => fs.readFileSync(path.join(client, name)))),
  );
  const flags = ['--no-cache', '--cacert', path.join(client, 'ca.pem'), '--tls-client-cert', both];
  const restic = (node, ...args) =>
    box.spawn('restic', ['-r', `rest:https://127.0.0.1:${node.httpPort}/v1/restic/team/shared/`, ...flags, ...args], {
      env: { ...CLEAN, RESTIC_PASSWORD: 'test' },
    });
  const store = await box.connect(nodes);
  async function packs() {
    const keys = [];
    for await (const key of store.list('restic/team/shared/data/')) keys.push(key);
    return keys;
  }
  const [first, second, third] = nodes;
  await must(restic(first, 'init'));
  expect((await restic(second, 'init').done).err).toContain('already');

  for (const machine of ['anna', 'ben']) fill(box, machine, 20);
  const backups = [
    must(restic(first, 'backup', '--host', 'anna', 'anna')),
    must(restic(second, 'backup', '--host', 'ben', 'ben')),
  ];
  await box.until('the backups are under way', async () => (await packs()).length > 0);
  await third.kill();
  await Promise.all(backups);
  fill(box, 'anna', 1);
  await must(restic(second, 'backup', '--host', 'anna', 'anna'));
  const snapshots = JSON.parse(await must(restic(first, 'snapshots', '--json')));
  expect(snapshots.map(({ hostname }) => hostname).sort()).toEqual(['anna', 'anna', 'ben']);

  const before = await packs();
  await must(restic(first, 'forget', '--keep-last', 1, '--prune'));
  expect((await packs()).length).toBeLessThan(before.length);

  // This node has missed most of the writes and all of the deletes.
  await third.start();
  await box.settled(nodes);
  expect(await must(restic(third, 'check', '--read-data'))).toContain('no errors were found');
  for (const machine of ['anna', 'ben']) {
    await must(restic(third, 'restore', 'latest', '--host', machine, '--target', 'restored'));
    expect(contentsOf(box.file(`restored/${machine}`))).toEqual(contentsOf(box.file(machine)));
  }
});

test("the guide's commands and its nightly service work, as a user who can reach one repository", async (context) => {
  for (const program of ['restic', 'curl', 'bash']) needsProgram(context, program);
  const { box, nodes, client } = await securedCluster();
  const page = fs
    .readFileSync(path.join(import.meta.dirname, '../../docs/guides/restic.md'), 'utf8')
    .replace(/10\.0\.0\.(\d):8001/g, (_, n) => `127.0.0.1:${nodes[n - 1].httpPort}`)
    .replace(/10\.0\.0\.(\d):9001/g, (_, n) => nodes[n - 1].accessPoint);
  const env = { ...CLEAN, HOME: box.dir, XDG_CACHE_HOME: undefined, RINGSTORE_CERTS: client };
  const testclient = `testclient() { "${process.execPath}" "${import.meta.dirname}/../../dist/cli/testclient.js" "$@"; }`;
  const shell = (code) => box.spawn('bash', ['-eo', 'pipefail', '-c', `${testclient}\n${code}`], { env });

  fill(box, 'Documents', 2);
  for (const [, saveAs, code] of page.matchAll(/(?:Save this as `~\/(\S+)`:\n\n)?```(?:sh|ini)\n(.*?)```/gs)) {
    if (saveAs) box.file(saveAs, code);
    else await must(shell(code));
  }
  expect(contentsOf(box.file(`restored/${box.dir}/Documents`))).toEqual(contentsOf(box.file('Documents')));

  await nodes[0].kill();
  const service = fs.readFileSync(box.file('.config/systemd/user/restic.service'), 'utf8');
  const night = [...service.matchAll(/^ExecStart=(.*)/gm)].map(([, line]) =>
    line.replaceAll('%h', box.dir).replaceAll('%%', '%'),
  );
  expect(await must(shell(night.join('\n')))).toMatch(/snapshot \w+ saved.*no errors were found/s);

  const asUser = (name, secret, repository, ...args) =>
    box.spawn('restic', ['--cacert', path.join(client, 'ca.pem'), ...args], {
      env: {
        ...env,
        RESTIC_PASSWORD_FILE: box.file('.config/restic/password'),
        RESTIC_REPOSITORY: `rest:https://${name}:${secret}@127.0.0.1:${nodes[1].httpPort}/v1/restic/${repository}/`,
      },
    });
  const secret = fs.readFileSync(box.file('.config/restic/secret'), 'utf8').trim();
  expect((await asUser('laptop', secret, 'laptop2', 'init').done).err).toContain('403');
  expect((await asUser('laptop', 'wrong', 'laptop', 'init').done).err).toContain('401');
  const reader = await box.must(nodes[1], 'user', 'add', 'reader', '--role', 'read', '--prefix', 'restic/laptop/');
  await must(asUser('reader', reader, 'laptop', '--no-lock', 'restore', 'latest', '--target', 'read'));
  expect(contentsOf(box.file(`read/${box.dir}/Documents`))).toEqual(contentsOf(box.file('Documents')));
});

test('on a disk that is full, restic restores, and makes room by forget and prune', async (context) => {
  needsProgram(context, 'restic');
  needsNamespace(context);
  const box = await sandbox();
  const node = await box.node({ apis: true });
  await startOnSmallDisk(box, node);
  await node.join();
  const url = `http://127.0.0.1:${node.httpPort}`;
  const env = { ...CLEAN, RESTIC_PASSWORD: 'test', RESTIC_REPOSITORY: `rest:${url}/v1/restic/r/` };
  const restic = (...args) => must(box.spawn('restic', ['--no-cache', ...args], { env }));
  await restic('init');
  await restic('key', 'add', '--new-password-file', box.file('second', 'another'));
  for (const megabytes of [15, 1]) {
    fill(box, 'source', megabytes);
    await restic('backup', 'source');
  }
  const store = await box.connect([node]);
  const filling = async () => {
    for (let i = 0; ; i++) await store.put(`filler/${i}`, randomBytes(100_000));
  };
  await expect(filling()).rejects.toMatchObject({ code: 'NO_ROOM' });
  expect([(await node.state()).disk.full, (await fetch(`${url}/healthz`)).status]).toEqual([true, 200]);

  await restic('restore', 'latest', '--target', 'out');
  expect(contentsOf(box.file('out/source'))).toEqual(contentsOf(box.file('source')));
  await restic('forget', '--keep-last', '1', '--prune', '--max-repack-size', '0');
  await restic('check');
  await until('there is room again', async () => !(await node.state()).disk.full);
});
