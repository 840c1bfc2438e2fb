// Machines for the system test: each is a network namespace, and a bridge that this process is on joins them.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFailed, onTestFinished } from 'vitest';
import { NodeControl } from '../../src/client/node-control.js';
import { openNode } from '../../src/client/connection/connection-pool.js';
import { STORE_SCRIPT } from '../../src/drill/node-process.js';
import { writeCredentials } from '../../src/node/credential-folders.js';
import { sandbox } from '../support/sandbox.js';

export const GROUP = { host: '239.7.0.1', port: 4777 };
export const PORTS = { store: 9001, http: 8080, resp: 6379 };

/** For `expect.poll`: long enough for a loaded machine. */
export const patiently = { timeout: 90_000, interval: 200 };

let labs = 0;

function ip(command) {
  return execFileSync('ip', command.split(' '), { encoding: 'utf8' });
}

function assertIsolated() {
  const links = JSON.parse(ip('-json link')).filter(({ ifname }) => !ifname.startsWith('lab'));
  if (process.env.RINGSTORE_ISOLATED && links.every(({ ifname, flags }) => ifname === 'lo' || !flags.includes('UP')))
    return;
  throw new Error('This test rewires the network. Run it by `npm run test:network`, on Linux with user namespaces.');
}

/** `count` machines with credentials of one authority. Everything ends with the test. Test files share one
 * namespace, so only one of them may leave the labs' numbers to this function. */
export async function buildLab(count, number = ++labs) {
  assertIsolated();
  const [bridge, subnet] = [`lab${number}`, `10.77.${number}`];
  const addresses = Array.from({ length: count }, (_, index) => `${subnet}.${index + 1}`);
  const box = await sandbox();
  await writeCredentials(box.dir, addresses, false);
  // With no router to ask who is in a group, a snooping bridge would forget its members.
  ip(`link add name ${bridge} up type bridge mcast_snooping 0`);
  ip(`address add ${subnet}.254/24 dev ${bridge}`);
  const machines = await Promise.all(addresses.map((address) => Machine.plugInto(bridge, address, box)));
  return { box, machines, ownIp: `${subnet}.254`, clientCerts: join(box.dir, 'client') };
}

class Machine {
  /** What its node has logged. */
  log = '';
  #secured = true;
  #node;

  static async plugInto(bridge, address, box) {
    // The namespace lasts as long as this process, which ends with its input.
    const holder = spawn('unshare', ['--net', 'sh', '-c', 'echo; exec cat'], { stdio: ['pipe', 'pipe', 'inherit'] });
    await once(holder.stdout, 'data');
    const machine = new Machine(address, box, holder.pid);
    onTestFailed(() => console.error(`${machine.node} logged:\n${machine.log}`));
    onTestFinished(() => machine.kill().then(() => void holder.kill()));

    const cable = `${bridge}-${address.split('.').at(-1)}`;
    ip(`link add name ${cable} up master ${bridge} type veth peer name eth0 netns ${holder.pid}`);
    machine.#inside('ip -batch -', `link set lo up\nlink set eth0 up\naddress add ${address}/24 dev eth0\n`);
    return machine;
  }

  constructor(address, box, namespace) {
    Object.assign(this, { ip: address, node: `${address}:${PORTS.store}`, box, certs: join(box.dir, address) });
    this.enter = ['--net', '--target', String(namespace)];
  }

  /** Uses the machine's own credentials, unless the options say otherwise. */
  async start(...options) {
    this.#secured = !options.includes('--insecure');
    if (this.#secured && !options.includes('--certs')) options.push('--certs', this.certs);
    const command = [process.execPath, STORE_SCRIPT, GROUP.host, GROUP.port, this.ip, PORTS.store, ...options];
    const node = spawn('nsenter', [...this.enter, ...command], {
      cwd: this.box.dir,
      stdio: ['ignore', 'pipe', 'pipe', 'ipc'],
    });
    this.#node = node;
    node.stderr.on('data', (bytes) => (this.log += bytes));
    const [said] = await Promise.race([once(node.stdout, 'data'), once(node, 'close')]);
    expect(String(said), this.log).toBe(`listening on ${this.node}\n`);
  }

  async kill() {
    if (this.#node?.kill('SIGKILL')) await once(this.#node, 'exit');
  }

  erase() {
    const name = `${this.ip}_${PORTS.store}`;
    for (const path of [`data/${name}`, `membership-logs/${name}.log`])
      fs.rmSync(join(this.box.dir, path), { recursive: true });
  }

  /** Runs `testclient` from outside, against this machine's node. */
  testclient(...args) {
    return this.box.testclient(this.node, ...args, ...(this.#secured ? ['--certs', 'client'] : []));
  }

  async state() {
    const link = await openNode(this.node, { certs: this.#secured ? join(this.box.dir, 'client') : undefined });
    return new NodeControl(link).state().finally(() => link.close());
  }

  /** Drops the arriving packets that an nftables expression matches. */
  drop(match) {
    this.#inside(
      'nft -f -',
      `table ip lab { chain input { type filter hook input priority 0; ${match} counter drop; }; }`,
    );
  }

  /** Removes the rules, and returns how many packets they dropped. */
  heal() {
    const counters = this.#inside('nft list ruleset').matchAll(/counter packets (\d+)/g);
    this.#inside('nft flush ruleset');
    return [...counters].reduce((sum, [, packets]) => sum + Number(packets), 0);
  }

  #inside(command, input) {
    // nft insists on a file or a true pipe, and Node would give it a socket.
    return execFileSync('nsenter', [...this.enter, 'sh', '-c', `cat | ${command}`], { input, encoding: 'utf8' });
  }
}

export function from(...machines) {
  return `ip saddr { ${machines.map((machine) => machine.ip).join(', ')} }`;
}

/** Waits until each of `observers` is settled, counts exactly `members` as members, and sees exactly `up` as up. */
export async function expectView(observers, members = observers, up = members) {
  const expected = members.map((machine) => ({ node: machine.node, up: up.includes(machine) }));
  for (const observer of observers) {
    await expect
      .poll(() => observer.state(), patiently)
      .toMatchObject({ phase: 'member', settled: true, members: expected });
  }
}
