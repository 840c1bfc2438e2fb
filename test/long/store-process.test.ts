import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import https from 'node:https';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import tls from 'node:tls';
import { describe, expect, onTestFinished, test } from 'vitest';
import { STORE_SCRIPT } from '../../src/drill/node-process.js';
import { readCredentials } from '../../src/runtime/credentials.js';
import { makeCerts, onAnotherDay } from '../security/certificates.js';
import { needs } from '../support/needs.js';
import { sandbox, until } from '../support/sandbox.js';
import { hasIpv6 } from '../transport/recorded.js';

const IP = '127.0.0.1';

describe('a node process', () => {
  test.each(['SIGINT', 'SIGTERM', 'the end of its parent'])(
    'outlives SIGHUP, and stops cleanly at %s',
    async (event) => {
      const box = await sandbox();
      const node = await box.node();
      const stdio = ['ignore', 'pipe', 'pipe', 'ipc'];
      const child = spawn(process.execPath, [STORE_SCRIPT, ...node.arguments], { cwd: box.dir, stdio });
      onTestFinished(() => void child.kill('SIGKILL'));
      const log = text(child.stderr);
      expect(String(await Promise.race([once(child.stdout, 'data'), log]))).toBe(`listening on ${node.accessPoint}\n`);

      child.kill('SIGHUP');
      if (event.startsWith('SIG')) child.kill(event);
      else child.disconnect();
      expect(await once(child, 'exit')).toEqual([0, null]);
      expect(await log).toMatch(/"level":"info".*"msg":"stopped"/);
    },
  );

  test('names a port or a data folder that is in use, or a folder that it cannot make', async () => {
    const box = await sandbox();
    const [running] = await box.started(1);
    const other = await box.node();
    const taken = `${running.accessPoint} is already in use`;
    const attempts = [
      [[...running.arguments, '--data-dir', 'elsewhere'], 3, taken],
      [[...other.arguments, '--resp-port', running.plan.address.port], 3, taken],
      [running.arguments, 2, 'in use by another process'],
      [[...other.arguments, '--data-dir', running.stderrFile], 2, '--data-dir'],
      [[...other.arguments, '--log-dir', running.stderrFile], 2, '--log-dir'],
    ];
    for (const [args, code, message] of attempts) {
      expect(await box.store(...args)).toMatchObject({ code, out: '', err: expect.stringContaining(message) });
    }
  });
});

describe('without multicast', () => {
  test('a cluster forms through a host name, and goes on when its seed is gone', async () => {
    const box = await sandbox();
    const args = ['--no-multicast', '--cluster', 'my café'];
    const [seed] = await box.started(1, { args });
    expect(await box.testclient(seed, 'join')).toMatchObject({ code: 0, err: expect.stringContaining('--seed') });
    args.push('--join', '--seed', `localhost:${seed.plan.address.port}`);
    const [a, b] = await box.started(2, { args });
    await box.settled([seed, a, b]);
    await box.must(a, 'put', box.file('file', 'value'), '--key', 'k');

    await seed.kill();
    await a.restart();
    const [late] = await box.started(1, { args: [...args, '--seed', b.accessPoint] });
    await box.settled([a, b, late], [seed]);
    expect(await box.must(late, 'get', '--key', 'k')).toBe('value');
  });

  test('a node whose seeds do not answer founds no cluster', async () => {
    const box = await sandbox();
    const seed = `${IP}:${await box.freePort()}`;
    const [node] = await box.started(1, { args: ['--no-multicast', '--seed', seed] });
    expect(await box.testclient(node, 'join')).toMatchObject({ code: 3, err: expect.stringContaining(seed) });
    expect((await node.state()).phase).toBe('outside');
  });

  test('IPv6 and IPv4 nodes form one cluster, over TLS', async (context) => {
    needs(context, 'the IPv6 loopback address', hasIpv6);
    const box = await sandbox();
    const certs = await makeCerts('::1', IP);
    const start = async (host, ...args) => {
      const options = ['--join', '--no-multicast', '--certs', join(certs, host), ...args];
      const node = box.add({ host, port: await box.freePort() }, options, join(certs, 'client'));
      await node.start();
      return node;
    };
    const first = await start('::1');
    const others = await Promise.all(['::1', IP].map((host) => start(host, '--seed', first.accessPoint)));
    await box.settled([first, ...others]);
    await box.must(first, 'put', box.file('file', 'value'), '--key', 'k', '--consistency', 'all');
    expect(await box.must(others[1], 'get', '--key', 'k')).toBe('value');
  });
});

describe('with certificates', () => {
  test('nodes find each other by sealed datagrams, and a client cannot act as one', async () => {
    const box = await sandbox();
    const certs = await makeCerts(IP);
    const nodes = await box.started(2, { certs, args: ['--join'] });
    await box.settled(nodes);
    const { options } = await readCredentials(join(certs, 'client'));
    const socket = tls.connect({ ...nodes[0].plan.address, ...options });
    expect(await text(socket.end('PEER 1\r\n'))).toMatch(/^403 .*cannot act as a node/);
  });

  test('a client that differs from the node is told how', async () => {
    const box = await sandbox();
    const [certs, foreign] = [await makeCerts(IP), await makeCerts()];
    const [[secured], [plain]] = await Promise.all([box.started(1, { certs }), box.started(1)]);
    const attempts = [
      [[secured.accessPoint, 'state'], '--certs'],
      [[secured.accessPoint, 'put', box.file('big', Buffer.alloc(2e6))], '--certs'],
      [[secured.accessPoint, 'state', '--certs', join(foreign, 'client')], 'another authority'],
      [[plain.accessPoint, 'state', '--certs', join(certs, 'client')], 'does not use TLS'],
    ];
    for (const [args, reason] of attempts) {
      expect(await box.testclient(...args)).toMatchObject({ code: 4, out: '', err: expect.stringContaining(reason) });
    }
  });

  test('testclient finds them through RINGSTORE_CERTS, unless --certs is given', async () => {
    const box = await sandbox();
    const certs = await makeCerts(IP);
    const [node] = await box.started(1, { certs });
    const state = (RINGSTORE_CERTS, ...args) =>
      box.spawnTestclient(node.accessPoint, ['state', ...args], { env: { RINGSTORE_CERTS } }).done;
    expect((await state(join(certs, 'client'))).code).toBe(0);
    expect((await state('nowhere', '--certs', join(certs, 'client'))).code).toBe(0);
    expect((await state('nowhere')).err).toMatch(/^RINGSTORE_CERTS: .*ca\.pem is missing/);
  });

  test('a SIGHUP that comes while the node is loading its code waits until it has them', async () => {
    const box = await sandbox();
    const node = await box.node({ certs: await makeCerts(IP) });
    const hangUpWhileLoading = `
      const Module = require('node:module');
      const load = Module._load;
      Module._load = (name, ...rest) => {
        if (name.includes('commander')) {
          Module._load = load;
          process.kill(process.pid, 'SIGHUP');
        }
        return load(name, ...rest);
      };`;
    const preload = box.file('hang-up.cjs', hangUpWhileLoading);
    const run = box.spawn(process.execPath, ['--require', preload, STORE_SCRIPT, ...node.arguments]);
    const isUp = () => run.out.includes('listening on') && run.err.includes('loaded the certificates again');
    await until('the node is up, or has ended', () => isUp() || run.child.signalCode !== null);
    expect(run.child.signalCode).toBeNull();
  });

  test('SIGHUP loads new ones, and keeps the old if the new are unusable', async () => {
    const box = await sandbox();
    const [certs, next] = [await makeCerts(IP), await makeCerts(IP)];
    const [node] = await box.started(1, { certs });
    const admits = async (dir) =>
      (await box.testclient(node.accessPoint, 'state', '--certs', join(dir, 'client'))).code === 0;
    const reload = (outcome) => {
      process.kill(node.pid, 'SIGHUP');
      return until(`the node logs ${outcome}`, () => outcome.test(fs.readFileSync(node.stderrFile, 'utf8')));
    };

    fs.copyFileSync(join(next, IP, 'cert.pem'), join(certs, IP, 'cert.pem'));
    await reload(/key\.pem is not the key.*kept the certificates/);
    expect([await admits(certs), await admits(next)]).toEqual([true, false]);

    fs.cpSync(join(next, IP), join(certs, IP), { recursive: true });
    await reload(/loaded the certificates again/);
    expect([await admits(certs), await admits(next)]).toEqual([false, true]);
  });

  test('a renewal is taken up without a signal, also through a link that is swapped', async () => {
    const box = await sandbox();
    const [old, next] = [await onAnotherDay(-720, () => makeCerts(IP)), await makeCerts(IP)];
    const certs = box.file('certs');
    fs.symlinkSync(old, certs);
    const [node] = await box.started(1, { certs });
    await node.join();
    expect(await box.testclient(node, 'state', '--check')).toMatchObject({
      code: 5,
      out: expect.stringMatching(/The certificate on .* expires .*--renew/),
    });
    fs.symlinkSync(next, `${certs}.new`);
    fs.renameSync(`${certs}.new`, certs);
    await until('the node is healthy', async () => (await box.testclient(node, 'state', '--check')).code === 0);
  });

  test('the checks need no certificate, and nothing else is served without one', async () => {
    const box = await sandbox();
    const certs = await makeCerts(IP);
    const [node] = await box.started(1, { certs, apis: true });
    const ca = fs.readFileSync(join(certs, 'client', 'ca.pem'));
    const statusOf = async (path) => {
      const [response] = await once(https.get({ host: IP, port: node.httpPort, path, ca, agent: false }), 'response');
      return response.resume().statusCode;
    };
    const statuses = () => Promise.all(['/livez', '/healthz', '/', '/metrics', '/v1/state', '/v1/keys'].map(statusOf));
    expect(await statuses()).toEqual([200, 503, 403, 403, 403, 403]);
    await node.join();
    expect(await statuses()).toEqual([200, 200, 403, 403, 403, 403]);
  });
});
