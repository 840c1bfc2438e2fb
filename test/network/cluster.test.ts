import net from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import tls from 'node:tls';
import { expect, onTestFinished, test } from 'vitest';
import { connect } from '../../src/index.js';
import { readCredentials } from '../../src/runtime/credentials.js';
import { SystemNetwork } from '../../src/transport/system-network.js';
import { makeCerts } from '../security/certificates.js';
import { buildLab, expectView, from, GROUP, patiently, PORTS } from './lab.js';

const MULTICAST = 'ip daddr 224.0.0.0/4';
const keys = (name) => Array.from({ length: 20 }, (_, index) => `${name}-${index}`);
const [CHANGED, DELETED, ADDED] = ['changed', 'deleted', 'added'].map(keys);

async function form(machines, ...options) {
  await Promise.all(machines.map((machine) => machine.start('--join', ...options)));
  await expectView(machines);
}

async function clientOf(machines, certs) {
  const store = await connect(
    machines.map(({ node }) => node),
    { certs },
  );
  onTestFinished(() => store.close());
  return store;
}

/** Listens to the group from the bridge, as any machine on the network could. */
async function eavesdrop(ownIp) {
  const datagrams = [];
  const group = await new SystemNetwork(ownIp).joinGroup(GROUP, (datagram) => datagrams.push(datagram));
  onTestFinished(() => group.close());
  const count = (start) => datagrams.filter((datagram) => datagram.toString().startsWith(start)).length;
  const broadcasts = async (more) => {
    const target = count('MEMBERSHIP ') + more;
    await expect.poll(() => count('MEMBERSHIP '), patiently).toBeGreaterThanOrEqual(target);
  };
  return { datagrams, count, broadcasts, send: group.send };
}

test.each([
  ['with certificates', []],
  ['with --insecure', ['--insecure']],
])('a cluster forms by multicast, %s', async (_name, options) => {
  const { machines, ownIp } = await buildLab(3);
  const wire = await eavesdrop(ownIp);
  await form(machines, ...options);
  for (const { node } of machines) {
    await expect
      .poll(() => wire.count(`MEMBERSHIP ${GROUP.host}:${GROUP.port} ${node} `), patiently)
      .toBeGreaterThan(0);
  }
  expect(Math.max(...wire.datagrams.map(({ length }) => length))).toBeLessThanOrEqual(1400);
});

test('an address that others can reach needs --certs or --insecure, and the advice works', async () => {
  const { box, ownIp } = await buildLab(0);
  const operands = [GROUP.host, GROUP.port, ownIp, PORTS.store];
  const { code, err } = await box.spawnStore(operands, { env: { RINGSTORE_INSECURE: 'false' } }).done;
  expect([code, err]).toEqual([2, expect.stringContaining('--insecure')]);

  const commands = err.split('\n').at(-1).split('&&');
  const [making, starting] = commands.map((command) => command.trim().split(' ').slice(1));
  expect((await box.store(...making)).code).toBe(0);
  const node = box.spawnStore(starting);
  await expect.poll(() => node.out, patiently).toBe(`listening on ${ownIp}:${PORTS.store}`);
});

test('with multicast blocked a cluster forms by seeds, and outlives them', async () => {
  const { machines, clientCerts } = await buildLab(4);
  const [seed, second, third, late] = machines;
  for (const machine of machines) machine.drop(MULTICAST);

  await seed.start();
  expect((await seed.testclient('join')).err).toContain('--seed');
  await Promise.all([
    second.start('--join', '--seed', seed.node),
    third.start('--join', '--seed', seed.node, '--no-multicast'),
  ]);
  await expectView([seed, second, third]);
  await (await clientOf([seed], clientCerts)).put('key', 'value');

  await seed.kill();
  await late.start('--join', '--seed', seed.node, '--seed', third.node);
  await expectView([second, third, late], machines, [second, third, late]);
  expect((await late.testclient('get', '--key', 'key')).out).toBe('value');
  expect(seed.heal()).toBeGreaterThan(0);
});

test.each([
  ['a split', (few, many) => [...few.map((each) => [each, many]), ...many.map((each) => [each, few])]],
  ['a one-way loss', (few, many) => few.map((each) => [each, many])],
])('%s heals with nothing lost', async (_name, deafTo) => {
  const { machines, clientCerts } = await buildLab(5);
  const [few, many] = [machines.slice(0, 2), machines.slice(2)];
  await form(machines);
  const store = await clientOf(machines, clientCerts);
  await Promise.all([...CHANGED, ...DELETED].map((key) => store.put(key, 'before')));

  const faults = deafTo(few, many);
  for (const [machine, senders] of faults) machine.drop(from(...senders));
  // For each key: the last write that was acknowledged, and those after it whose outcome is unknown.
  const allowed = new Map([...CHANGED, ...DELETED].map((key) => [key, ['before']]));
  for (const key of ADDED) allowed.set(key, [undefined]);
  const outcomes = new Set();
  const write = async (key, value) => {
    const outcome = await (value === undefined ? store.delete(key) : store.put(key, value)).then(
      () => 'acknowledged',
      (error) => error.code,
    );
    outcomes.add(outcome);
    if (outcome === 'acknowledged') allowed.set(key, [value]);
    else if (outcome !== 'UNAVAILABLE') allowed.get(key).push(value);
  };
  await Promise.all(CHANGED.map((key) => write(key, 'as it broke')));
  await expectView(many, machines, many);
  await Promise.all([...allowed.keys()].map((key) => write(key, DELETED.includes(key) ? undefined : 'while broken')));
  const added = ADDED.filter((key) => allowed.get(key)[0] === 'while broken');
  const deleted = DELETED.filter((key) => allowed.get(key)[0] === undefined);
  expect(Math.min(added.length, deleted.length)).toBeGreaterThan(0);
  expect(['acknowledged', 'UNAVAILABLE', 'OUTCOME_UNKNOWN']).toEqual(expect.arrayContaining([...outcomes]));

  for (const [machine] of faults) expect(machine.heal()).toBeGreaterThan(0);
  await expectView(machines);
  // Before any read, as a read would repair what it touches.
  const holdings = async (key) => (await store.locate(key)).replicas.map(({ holds }) => holds);
  for (const key of [...added, ...deleted]) {
    await expect
      .poll(() => holdings(key), patiently)
      .toEqual(Array(3).fill(added.includes(key) ? 'value' : 'tombstone'));
  }
  for (const key of allowed.keys()) {
    expect(allowed.get(key), key).toContain((await store.get(key, { consistency: 'all' }))?.toString());
  }
});

test('strangers are refused at every port', async () => {
  const { machines, clientCerts } = await buildLab(2);
  const [member, stranger] = machines;
  await form([member], '--http-port', PORTS.http, '--resp-port', PORTS.resp);
  await (await clientOf([member], clientCerts)).put('key', 'confidential');
  const foreignCerts = await makeCerts(stranger.ip);
  const { options: ours } = await readCredentials(clientCerts);
  const { options: foreign } = await readCredentials(join(foreignCerts, stranger.ip));

  const apis = [
    [PORTS.store, 'GET key\r\n', /^403 /],
    [PORTS.http, `GET /v1/keys/key HTTP/1.1\r\nHost: ${member.ip}\r\nConnection: close\r\n\r\n`, /^HTTP\/1\.1 403 /],
    [PORTS.resp, 'GET key\r\nQUIT\r\n', /^-[A-Z]+ /],
  ];
  for (const [port, request, refusal] of apis) {
    const target = { host: member.ip, port };
    const ask = (socket) => text(socket.end(request));
    expect(await ask(tls.connect({ ...target, ...ours }))).toContain('confidential');
    const replies = [
      [await ask(net.connect(target)), 'only TLS'],
      [await ask(tls.connect({ ...target, ca: ours.ca })), 'No certificate'],
      [await ask(tls.connect({ ...target, ...foreign, ca: ours.ca })), 'another authority'],
    ];
    for (const [reply, reason] of replies) {
      expect(reply).toMatch(refusal);
      expect(reply).toContain(reason);
      expect(reply).not.toContain('confidential');
    }
  }
});

test('a node without the credentials gets in neither by datagram nor by seed', async () => {
  const { machines, ownIp } = await buildLab(3);
  const [member, plain, foreign] = machines;
  const wire = await eavesdrop(ownIp);
  await form([member]);
  const foreignCerts = join(await makeCerts(foreign.ip), foreign.ip);

  await plain.start('--insecure', '--seed', member.node);
  await foreign.start('--certs', foreignCerts, '--seed', member.node, '--join');
  expect(await plain.testclient('join')).toMatchObject({ err: expect.stringContaining('only TLS') });
  await expect.poll(() => foreign.log, patiently).toContain('another authority');

  await plain.kill();
  await form([plain], '--insecure');
  await wire.broadcasts(4);
  expect(member.log).toContain('not sealed');
  await expectView([member]);
});

test('datagrams recorded earlier change nothing, even for a node that remembers none of them', async () => {
  const { machines, ownIp } = await buildLab(2);
  const [member, former] = machines;
  const wire = await eavesdrop(ownIp);
  await form(machines);
  await wire.broadcasts(2);
  await Promise.all([member.kill(), former.kill()]);
  expect(wire.count(`JOIN ${GROUP.host}:${GROUP.port} ${former.node} `)).toBeGreaterThan(0);
  const recording = [...wire.datagrams];

  for (const machine of machines) machine.erase();
  await form([member]);
  // A node that believed the recording would call its sender, to compare views.
  former.drop(`${from(member)} tcp dport ${PORTS.store}`);
  for (const datagram of recording) wire.send(datagram);
  await wire.broadcasts(recording.filter((datagram) => datagram.includes('MEMBERSHIP ')).length + 2);
  await expectView([member]);
  expect(former.heal()).toBe(0);
});

test('a newcomer whose firewall drops its store port is told so, and the members go on', async () => {
  const { machines, ownIp } = await buildLab(3);
  const [members, newcomer] = [machines.slice(0, 2), machines[2]];
  await Promise.all(members.map((machine) => machine.start('--join')));
  await expectView(members);
  expect((await members[0].testclient('put', 'client/ca.pem', '--key', 'key')).code).toBe(0);

  newcomer.drop(`ip saddr != ${ownIp} tcp dport ${PORTS.store}`);
  await newcomer.start();
  const { code, err } = await newcomer.testclient('join');
  expect([code, err]).toEqual([3, expect.stringMatching(`cannot connect to ${newcomer.node}.*firewall`)]);
  await expectView(members);
  expect((await members[1].testclient('get', '--key', 'key')).code).toBe(0);

  expect(newcomer.heal()).toBeGreaterThan(0);
  expect((await newcomer.testclient('join')).code).toBe(0);
  await expectView(machines);
});

test('a node on loopback and a node on the network stay apart, though they share a machine and a group', async () => {
  const { box, ownIp } = await buildLab(0);
  const [lan, local] = [ownIp, '127.0.0.1'].map((ip) => `${ip}:${PORTS.store}`);
  const start = (ip, ...options) => box.spawnStore([GROUP.host, GROUP.port, ip, PORTS.store, ...options]);
  const state = async (node) => JSON.parse((await box.testclient(node, 'state', '--json')).out || '{}');
  start(ownIp, '--insecure', '--join');
  await expect.poll(() => state(lan), patiently).toMatchObject({ phase: 'member' });
  const node = start('127.0.0.1', '--seed', lan);
  await expect.poll(() => node.out, patiently).toContain('listening');

  expect(await box.testclient(local, 'join')).toMatchObject({ code: 3, err: expect.stringContaining('loopback') });
  expect(await box.testclient(local, 'join', '--force')).toMatchObject({ code: 0 });
  for (const one of [lan, local]) expect((await state(one)).members).toMatchObject([{ node: one }]);
});
