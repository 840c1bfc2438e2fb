// Runs the commands, variables and probes of the files in deploy/, each container as a machine with namespaces of its own.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import https from 'node:https';
import path from 'node:path';
import { expect, onTestFailed, onTestFinished, test } from 'vitest';
import YAML from 'yaml';
import { connect } from '../../src/client/store.js';
import { STORE_SCRIPT } from '../../src/drill/node-process.js';
import { buildLab, patiently } from './lab.js';

const read = (name) => fs.readFileSync(path.join(import.meta.dirname, '../../deploy', name), 'utf8');
const dockerfile = read('Dockerfile');
const image = {
  env: Object.fromEntries([...dockerfile.matchAll(/^ENV (\w+)=(.*)/gm)].map(([, name, value]) => [name, value])),
  command: JSON.parse(/^CMD (.*)/m.exec(dockerfile)![1]),
};
const compose = YAML.parse(read('compose.yaml'), { merge: true }).services;
const manifests = YAML.parseAllDocuments(read('kubernetes.yaml')).map((document) => document.toJS());
const statefulSet = manifests.find(({ kind }) => kind === 'StatefulSet').spec;
const [pod] = statefulSet.template.spec.containers;

function statusOf(host, { httpGet: { port, path } }) {
  return new Promise((resolve, reject) => {
    const request = https.get({ host, port, path, rejectUnauthorized: false, agent: false });
    request.on('response', (response) => resolve(response.resume().statusCode)).on('error', reject);
  });
}

const PLATFORMS = {
  Compose: {
    name: compose.node1.networks.default.aliases[0],
    variables: () => compose.node1.environment,
    isReady: async (container) => (await container.exec(compose.node1.healthcheck.test.slice(1))) === 0,
  },
  Kubernetes: {
    name: statefulSet.serviceName,
    variables: (ip) => ({
      // Kubernetes adds such variables for each service.
      RINGSTORE_PORT: 'tcp://10.96.0.7:9001',
      RINGSTORE_SERVICE_HOST: '10.96.0.7',
      ...Object.fromEntries(pod.env.map(({ name, value = ip }) => [name, value])),
    }),
    async isReady({ ip }) {
      const probes = [pod.startupProbe, pod.livenessProbe, pod.readinessProbe];
      return (await Promise.all(probes.map((probe) => statusOf(ip, probe)))).every((status) => status === 200);
    },
  },
};

test.each(Object.keys(PLATFORMS))('with %s, three nodes form one cluster, and return on new addresses', async (key) => {
  const platform = PLATFORMS[key];
  const { box, machines } = await buildLab(6, 100 + Object.keys(PLATFORMS).indexOf(key));
  fs.chmodSync(box.file('bin/store', `#!/bin/sh\nexec "${process.execPath}" "${STORE_SCRIPT}" "$@"\n`), 0o755);
  const PATH = `${box.file('bin')}:${path.dirname(process.execPath)}:${process.env.PATH}`;
  const inBox = (text) => text.replaceAll('/etc/ringstore/', `${box.dir}/etc/`);
  box.file('etc/certs/.keep', '');
  const [program, ...args] = compose.admin.command.map(inBox);
  expect(await box.spawn(program, args, { env: { PATH } }).done).toMatchObject({ code: 0 });
  const certs = inBox(compose.admin.environment.RINGSTORE_CERTS);

  function start(machine, index, all) {
    const lines = all.map(({ ip }, n) => `${ip} ${platform.name} host-${n}\n`);
    const hosts = box.file(`hosts-${machine.ip}`, `127.0.0.1 localhost\n${lines.join('')}`);
    const cwd = path.dirname(box.file(`volume-${index}/lost+found`, ''));
    const variables = Object.entries({ ...image.env, ...platform.variables(machine.ip) });
    const env = { PATH, ...Object.fromEntries(variables.map(([name, value]) => [name, inBox(value)])) };
    const setUp = `hostname host-${index} && mount --bind "$0" /etc/hosts && exec "$@"`;
    const inside = (command) =>
      spawn('nsenter', [...machine.enter, 'unshare', '--mount', '--uts', 'sh', '-c', setUp, hosts, ...command], {
        cwd,
        env,
        stdio: ['ignore', 'ignore', 'pipe'],
      });
    const child = inside(image.command);
    const exited = once(child, 'exit');
    child.stderr.on('data', (bytes) => (machine.log += bytes));
    onTestFailed(() => console.error(machine.log));
    onTestFinished(() => (child.kill('SIGKILL'), exited.then(() => {})));
    return {
      ip: machine.ip,
      exec: async (command) => (await once(inside(command), 'exit'))[0],
      stop: async () => (child.kill('SIGTERM'), (await exited)[0]),
    };
  }

  async function clientOf(containers) {
    for (const container of containers) await expect.poll(() => platform.isReady(container), patiently).toBe(true);
    const nodes = containers.map(({ ip }) => `${ip}:9001`);
    const store = await connect(nodes, { certs });
    onTestFinished(() => store.close());
    for (const node of nodes) {
      await expect
        .poll(() => store.node(node).state(), patiently)
        .toMatchObject({ settled: true, counter: 0, members: nodes.map(() => ({ up: true })) });
    }
    return store;
  }

  const first = machines.slice(0, 3).map(start);
  await (await clientOf(first)).put('greeting', 'hello', { consistency: 'all' });

  expect(await Promise.all(first.map(({ stop }) => stop()))).toEqual([0, 0, 0]);

  const store = await clientOf(machines.slice(3).reverse().map(start));
  expect(String(await store.get('greeting', { consistency: 'all' }))).toBe('hello');
});
