// Real S3 clients, the first of each in PATH, against three real nodes with users, of which one is dead.
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';
import { describe, expect, test } from 'vitest';
import { addS3User, authorityOf, endpointOf, MiB, outcome, sdk } from '../s3/sdk.js';
import { sha256 } from '../support/data.js';
import { needsNamespace, needsPort9001, needsProgram } from '../support/needs.js';
import { sandbox, sharedSandbox, until } from '../support/sandbox.js';

const NAMES = ['a b', 'a+b', '100%', '%2F', `<&>"'`, 'q?x=1&y#z', 'Ünï/日本語 😀', 'deep/er/file', 'empty'];
/** The user's own settings must not reach the tests. */
const CLEAN = Object.fromEntries(
  Object.keys(process.env).flatMap((name) => (/^(RCLONE|RESTIC)_|_proxy$/i.test(name) ? [[name, undefined]] : [])),
);

async function stage(isEncrypted) {
  const box = await sharedSandbox();
  const certs = isEncrypted ? box.file('certs') : undefined;
  if (certs) await box.store('certs', certs, '127.0.0.1');
  const nodes = await box.cluster(3, { s3: true, certs });
  const credentials = await addS3User(box, nodes[0], 'root', 'admin');
  await nodes[2].kill();
  for (const name of NAMES) box.file(`source/${name}`, name === 'empty' ? '' : randomBytes(100));
  box.file('source/large', randomBytes(17 * MiB));
  const env = {
    ...CLEAN,
    HOME: box.dir,
    AWS_ACCESS_KEY_ID: credentials.accessKeyId,
    AWS_SECRET_ACCESS_KEY: credentials.secretAccessKey,
    // Without this, aws-cli 1 presigns with version 2.
    AWS_CONFIG_FILE: box.file('aws.conf', '[default]\ns3 =\n  signature_version = s3v4\n'),
    AWS_DEFAULT_REGION: 'us-east-1',
    AWS_MAX_ATTEMPTS: '1',
    RESTIC_PASSWORD: 'test',
  };
  /** Gives a function that runs the program, and throws unless it succeeds without a complaint. */
  function client(context, program, flags) {
    needsNamespace(context);
    needsProgram(context, program);
    return async (...args) => {
      const { code, out, err } = await box.spawn(program, [...flags, ...args], { env }).done;
      if (code !== 0 || /error|retry/i.test(err)) throw new Error(`${program} ${args.join(' ')}: ${code} ${err}`);
      return out;
    };
  }
  function contentsOf(name) {
    const folder = path.join(box.dir, name);
    const files = fs
      .readdirSync(folder, { recursive: true })
      .filter((file) => fs.statSync(`${folder}/${file}`).isFile());
    return Object.fromEntries(files.map((file) => [file, sha256(fs.readFileSync(`${folder}/${file}`))]));
  }
  const expectCopy = (name) => expect(contentsOf(name)).toEqual(contentsOf('source'));
  const [endpoint, authority] = [endpointOf(nodes[0]), authorityOf(nodes[0])];
  return { box, credentials, endpoint, authority, client, expectCopy, s3: sdk(box, nodes[1], { credentials }) };
}

describe.each([
  ['HTTP', await stage(false)],
  ['TLS', await stage(true)],
])('over %s', (_, { box, credentials, endpoint, authority, client, expectCopy, s3 }) => {
  const trusting = (flag) => (authority ? [flag, authority] : []);

  test('aws-cli', async (context) => {
    const aws = client(context, 'aws', ['--endpoint-url', endpoint, ...trusting('--ca-bundle')]);
    await aws('s3', 'mb', 's3://aws');
    await aws('s3', 'sync', 'source', 's3://aws/first');
    expect(await aws('s3', 'sync', 'source', 's3://aws/first')).toBe('');
    await aws('s3', 'cp', '--recursive', 's3://aws/first', 's3://aws/second');
    await aws('s3', 'sync', 's3://aws/second', 'from-aws');
    expectCopy('from-aws');
    await aws('s3', 'cp', 'source/a b', 's3://aws/two//slashes/../dots');
    expect(await aws('s3', 'ls', 's3://aws/two//')).toBe('PRE slashes/');
    const url = await aws('s3', 'presign', 's3://aws/first/a+b');
    await client(context, 'curl', ['--fail', ...trusting('--cacert')])('-o', 'from-aws/a+b', url);
    expectCopy('from-aws');
    await aws('s3', 'rb', '--force', 's3://aws');
    expect(await outcome(s3.listObjects({ Bucket: 'aws' }))).toBe('404 NoSuchBucket');
  });

  test('rclone', async (context) => {
    const settings = `[s]\ntype = s3\nprovider = Other\nenv_auth = true\nendpoint = ${endpoint}\nupload_cutoff = 6M\n`;
    const flags = ['--config', box.file('rclone.conf', settings), '--retries', 1, '--low-level-retries', 1];
    const rclone = client(context, 'rclone', [...flags, ...trusting('--ca-cert')]);
    await rclone('sync', 'source', 's:rclone/first');
    await rclone('check', 'source', 's:rclone/first');
    await rclone('touch', '--timestamp', '2020-01-02T03:04:05', 's:rclone/first/large');
    await rclone('move', 's:rclone/first', 's:rclone/second');
    await rclone('sync', 's:rclone/second', 'from-rclone');
    expectCopy('from-rclone');
    expect(fs.statSync(box.file('from-rclone/large')).mtime.getFullYear()).toBe(2020);
    await rclone('purge', 's:rclone');
    expect(await outcome(s3.listObjects({ Bucket: 'rclone' }))).toBe('404 NoSuchBucket');
  });

  test('s3cmd', async (context) => {
    const { host } = new URL(endpoint);
    const s3cmd = client(context, 's3cmd', [
      ...['--config', '/dev/null', '--host', host, '--host-bucket', host, authority ? '--ssl' : '--no-ssl'],
      ...['--access_key', credentials.accessKeyId, '--secret_key', credentials.secretAccessKey],
      ...trusting('--ca-certs'),
    ]);
    await s3cmd('mb', 's3://s3cmd');
    await s3cmd('sync', 'source/', 's3://s3cmd/first/');
    await s3cmd('cp', '--recursive', 's3://s3cmd/first/', 's3://s3cmd/second/');
    expect(await s3cmd('info', 's3://s3cmd/second/large')).toContain(String(17 * MiB));
    expect(await s3cmd('info', 's3://s3cmd')).toContain('FULL_CONTROL');
    fs.mkdirSync(box.file('from-s3cmd'));
    await s3cmd('sync', 's3://s3cmd/second/', 'from-s3cmd/');
    expectCopy('from-s3cmd');
    await s3cmd('rb', '--recursive', '--force', 's3://s3cmd');
    expect(await outcome(s3.listObjects({ Bucket: 's3cmd' }))).toBe('404 NoSuchBucket');
  });

  test('restic', async (context) => {
    const restic = client(context, 'restic', ['--no-cache', '-r', `s3:${endpoint}/restic`, ...trusting('--cacert')]);
    await restic('init');
    await restic('backup', 'source');
    await restic('check', '--read-data');
    await restic('restore', 'latest', '--target', 'from-restic');
    expectCopy('from-restic/source');
  });
});

test('the examples of the README and the guide work with the local cluster', async (context) => {
  needsNamespace(context);
  for (const program of ['aws', 'curl']) needsProgram(context, program);
  await needsPort9001(context);
  const box = await sandbox();
  box.file('README.md', 'text');
  const cluster = box.spawnStore(['cluster']);
  await until('the cluster is ready', () => cluster.out.includes('The cluster is ready'));
  for (const [page, expected] of [
    ['README.md', /upload: .*s3:\/\/notes\/README.md$/],
    ['docs/guides/s3.md', /hello$/],
  ]) {
    const text = fs.readFileSync(path.join(import.meta.dirname, '../..', page), 'utf8');
    const script = /```sh\n(export AWS_.*?)```/s.exec(text)[1];
    const { out, err } = await box.spawn('bash', ['-ec', script], { env: CLEAN }).done;
    expect(out, err).toMatch(expected);
  }
  cluster.child.kill('SIGINT');
  await cluster.done;
});
