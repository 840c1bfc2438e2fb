import fs from 'node:fs';
import http from 'node:http';
import { Command } from 'commander';
import { describe, expect, test } from 'vitest';
import { GivenOptions, nodeOptions } from '../../src/cli/store/node-options.js';
import { readSettings } from '../../src/cli/store/node-settings.js';
import { sandbox } from '../support/sandbox.js';
import { hasIpv6 } from '../transport/recorded.js';

const NODE = '239.0.0.1 4777 127.0.0.1 9001';

async function settingsOf(line, environment = {}) {
  const command = new Command().argument('[operands...]').exitOverride();
  for (const option of nodeOptions()) command.addOption(option);
  command.parse(line.split(' '), { from: 'user' });
  return Object.assign(...(await readSettings(command.args, new GivenOptions(command, environment))));
}

describe('settings', () => {
  test('have defaults', async () => {
    expect(await settingsOf(NODE)).toEqual({
      address: { host: '127.0.0.1', port: 9001 },
      group: { host: '239.0.0.1', port: 4777 },
      cluster: '239.0.0.1:4777',
      seeds: [],
      join: false,
      dataDir: 'data',
      logDir: 'membership-logs',
      tokens: 128,
      tombstoneGraceMs: 3_600_000,
      acceptRollback: false,
      hostNames: [],
      logLevel: 'info',
      insecure: false,
      splitsTransactions: false,
    });
  });

  test('come from flags or from variables alike', async () => {
    const values = { 'data-dir': 'd', 'log-dir': 'l', cluster: 'c', tokens: '256', 'tombstone-grace': '2s' };
    Object.assign(values, {
      'evict-after': '10m',
      zone: 'Site-1/Rack_2',
      certs: 'x',
      'http-port': '80',
      'resp-port': '81',
      'log-level': 'warn',
    });
    const flags = Object.entries(values).map(([name, value]) => `--${name} ${value}`);
    const variables = Object.entries(values).map(([name, value]) => [
      `RINGSTORE_${name.toUpperCase().replace('-', '_')}`,
      value,
    ]);
    const typed = await settingsOf(
      `${NODE} ${flags.join(' ')} --join --no-multicast --accept-rollback --seed a:1 --seed 2`,
    );
    const switches = { RINGSTORE_JOIN: '1', RINGSTORE_NO_MULTICAST: 'true', RINGSTORE_ACCEPT_ROLLBACK: 'Yes' };

    expect(typed).toEqual({
      ...{ address: { host: '127.0.0.1', port: 9001 }, cluster: 'c', seeds: ['a:1', '127.0.0.1:2'], join: true },
      ...{ insecure: false, splitsTransactions: false, hostNames: [] },
      ...{ dataDir: 'd', logDir: 'l', tokens: 256, tombstoneGraceMs: 2000, evictAfterMs: 600_000 },
      ...{ zone: 'site-1/rack_2', acceptRollback: true, certs: 'x', httpPort: 80, respPort: 81, logLevel: 'warn' },
    });
    const environment = { ...Object.fromEntries(variables), ...switches, RINGSTORE_SEED: 'a:1, 2' };
    expect(await settingsOf(NODE, environment)).toEqual(typed);
  });

  test('a flag beats its variable, an empty variable is unset, and false is off', async () => {
    const environment = {
      RINGSTORE_TOKENS: 'x',
      RINGSTORE_SEED: 'a:1',
      RINGSTORE_DATA_DIR: '',
      RINGSTORE_JOIN: 'false',
    };
    const settings = await settingsOf(`${NODE} --tokens 5 --seed b:2`, environment);
    expect(settings).toMatchObject({ tokens: 5, seeds: ['b:2'], dataDir: 'data', join: false });
  });

  test.each([
    ['my café', 'my%20caf%C3%A9'],
    ['my cafe\u0301', 'my%20caf%C3%A9'],
    ['a\r\nLEAVE b', 'a%0D%0ALEAVE%20b'],
    ['my%20x', 'my%2520x'],
  ])('the cluster name %j becomes one word', async (name, word) => {
    expect((await settingsOf(NODE, { RINGSTORE_CLUSTER: name })).cluster).toBe(word);
  });

  test('variables alone will do, a host name too, and those that describe a service are passed over', async () => {
    const environment = { RINGSTORE_NODE_ID: 'LocalHost', RINGSTORE_HTTP_PORT: 'tcp://10.96.0.7:8001' };
    expect(await settingsOf('--join', environment)).toMatchObject({
      address: { host: '127.0.0.1', port: 9001 },
      group: undefined,
      cluster: 'ringstore',
    });
  });

  test.runIf(hasIpv6)('an IPv6 node has one spelling, and no multicast', async () => {
    const settings = await settingsOf('239.0.0.1 4777 [0:0::0001] 9001 --seed [0::1]:9002');
    expect(settings).toMatchObject({ address: { host: '::1' }, group: undefined, seeds: ['[::1]:9002'] });
  });

  test.each([
    ['127.0.0.1 4777 127.0.0.1 9001', 'mcast_addr: "127.0.0.1" is not an IPv4 multicast address'],
    ['239.0.0.1 0 127.0.0.1 9001', 'mcast_port: "0" is not a port'],
    ['239.0.0.1 4777 127.0.1 9001', 'node_id: "127.0.1" is not an IP address'],
    ['239.0.0.1 4777 a/b 9001', 'node_id: "a/b" is not a host name'],
    [`${NODE} --listen 0.0.0.0`, 'Other machines can reach 0.0.0.0, so the node needs --certs'],
    [`${NODE} --bootstrap 3`, '--bootstrap needs --join'],
    ['239.0.0.1 4777 0.0.0.0 9001', 'node_id: 0.0.0.0 cannot name a node'],
    ['239.0.0.1 4777 239.0.0.1 9001', 'node_id: 239.0.0.1 cannot name a node'],
    ['239.0.0.1 4777 192.0.2.1 9001', '192.0.2.1 is not an address of this machine'],
    ['239.0.0.1 4777 127.0.0.1 65536', 'store_port: "65536" is not a port'],
    [`${NODE} --tokens 4097`, '--tokens: "4097" is not a number of tokens'],
    [`${NODE} --tokens 1e3`, '--tokens: "1e3" is not a number of tokens'],
    [`${NODE} --zone --join`, '--zone: "--join" is not a zone'],
    [`${NODE} --zone 10.0.0.1:9000`, '--zone: "10.0.0.1:9000" is not a zone'],
    [`${NODE} --zone ${'x'.repeat(64)}`, 'is not a zone. Write it like rack-1: up to 63'],
    [`${NODE} --tombstone-grace 10`, '--tombstone-grace: "10" is not a time'],
    [`${NODE} --seed 10.0.0.1`, '--seed: "10.0.0.1" is not an access point'],
    [`${NODE} --cluster ${'x'.repeat(129)}`, '--cluster: A name has 1 to 128 characters'],
    [`${NODE} --data-dir --join`, '--data-dir: "--join" is not a folder'],
    [`${NODE} --certs=`, '--certs: "" is not a folder'],
    [`${NODE} --http-port 9001`, 'must differ'],
    [`${NODE} --certs x --insecure`, 'contradict each other'],
    [`${NODE} --log-level loud`, '--log-level: "loud" is not a level'],
    [NODE, 'RINGSTORE_INSECURE: "maybe" is neither on nor off', { RINGSTORE_INSECURE: 'maybe' }],
    [NODE, 'RINGSTORE_HTTP_PORT: "http" is not a port', { RINGSTORE_HTTP_PORT: 'http' }],
  ])('%s is refused: %s', async (line, message, environment = {}) => {
    const refusal = { code: 'MALFORMED', message: expect.stringContaining(message) };
    await expect(settingsOf(line, environment)).rejects.toMatchObject(refusal);
  });
});

describe('the command', () => {
  test('shows examples in its help', async () => {
    const { code, out } = await (await sandbox()).store('--help');
    expect(code).toBe(0);
    for (const part of ['Examples:', '--accept-rollback', 'certs [options] <dir>']) expect(out).toContain(part);
  });

  test.each([
    ['clutser', 'There is no command "clutser"'],
    ['239.0.0.1 4777 127.0.0.1', 'needs four operands'],
    [`${NODE} --jion`, "unknown option '--jion'"],
    [`${NODE} --certs nowhere`, 'ca.pem is missing'],
    ['--certs x --data-dir y cluster', '--data-dir, --certs cannot come before "cluster"'],
    ['drill soak --for 30', '"30" is not a time'],
    ['drill --for 30m', 'store drill soak --for 30m'],
    ['--seed 5 drill', '--seed cannot come before "drill"'],
    ['--no-multicast certs here', '--no-multicast cannot come before "certs"'],
    ['certs 10.0.0.1', 'The folder comes first'],
    ['certs here 10.0.0.1 ../up', '"../up" is not a host name'],
    ['certs', "missing required argument 'dir'"],
  ])('`store %s` exits with 2, says why, and leaves nothing behind', async (line, message) => {
    const box = await sandbox();
    const { code, out, err } = await box.store(...line.split(' '));
    expect({ code, out, files: fs.readdirSync(box.dir) }).toEqual({ code: 2, out: '', files: [] });
    expect(err).toContain(message);
    expect(err).not.toMatch(/^\s+at /m);
  });

  test('`store certs` lists what it made and kept', async () => {
    const box = await sandbox();
    await box.store('certs', 'c', '10.0.0.1');
    const { code, out } = await box.store('certs', 'c', '10.0.0.2');
    expect(code).toBe(0);
    expect(out).toMatch(/^kept +c\/authority .*\nmade +c\/10\.0\.0\.2 +valid until \d{4}-.*\nkept +c\/client .*$/);
  });
});

test('without TLS, HTTP answers to the names that were allowed, and to no other', async () => {
  const box = await sandbox();
  const node = await box.node({ apis: true, args: ['--allow-host', 'Ring.Apps.svc'] });
  await node.start();
  const statusAs = (host) =>
    new Promise((resolve) =>
      http.get({ host: '127.0.0.1', port: node.httpPort, path: '/v1/state', headers: { host } }, (response) =>
        resolve(response.resume().statusCode),
      ),
    );
  expect([await statusAs('ring.apps.svc:80'), await statusAs('other.apps.svc')]).toEqual([200, 403]);
});
