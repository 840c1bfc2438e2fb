import { partitionOf } from '../../src/ring/partition.js';
import { DEFAULT_TOKENS, Ring } from '../../src/ring/ring.js';
import { Emitter } from '../../src/runtime/emitter.js';
import { brokenInvariants } from '../../src/runtime/invariant.js';
import { Host } from './host.js';
import { firstUnrest } from './rest.js';

const SETTINGS = {
  group: { host: '239.0.0.1', port: 4446 },
  cluster: 'simulated',
  seeds: [],
  join: false,
  dataDir: '/data',
  logDir: '/logs',
  tokens: DEFAULT_TOKENS,
  tombstoneGraceMs: 2000,
  evictAfterMs: undefined,
  acceptRollback: false,
  reserveBytes: 64_000,
  segmentBytes: 16_000,
};

/** A process runs one world at a time. A broken invariant ends it, even where the node catches the error. */
let latestWorld;
brokenInvariants.listen((error) => latestWorld?.abort(error));

/** Real nodes in a simulated world. They are dealt into the `zones` of the settings in turn. */
export class Cluster {
  hosts = [];
  /** Whoever drives clients announces here that a write was acknowledged, for faults that aim at that moment. */
  acknowledged = new Emitter();
  #freshIps = 0;

  constructor(
    readonly world,
    readonly settings = {},
  ) {
    latestWorld = world;
  }

  /** A settled cluster, and spare nodes outside it. With no multicast `group`, the first eight nodes are the seeds. */
  static async form(world, size, settings = {}, spares = 0) {
    const cluster = new Cluster(world, settings);
    const [founder, ...others] = (await cluster.start(size + spares)).slice(0, size);
    await founder.join({ force: !founder.settings.group });
    await Promise.all(others.map((host) => host.join()));
    await cluster.settle();
    return cluster;
  }

  /** Starts so many more nodes, which stay outside. */
  async start(count) {
    const hosts = Array.from({ length: count }, () => this.#addHost());
    const seeds = this.hosts.slice(0, 8).map(({ name }) => name);
    for (const { settings } of hosts) if (!settings.group) settings.seeds = seeds;
    await Promise.all(hosts.map((host) => host.start()));
    return hosts;
  }

  /** Starts one more node, which stays outside, at an address that another has left. */
  async startAt(ip, overrides?) {
    const host = this.#addHost(ip);
    Object.assign(host.settings, { seeds: this.members().map(({ name }) => name) }, overrides);
    await host.start();
    return host;
  }

  /** An address that no machine has had. */
  freshIp() {
    return `10.2.0.${++this.#freshIps}`;
  }

  /** Gives stopped hosts these addresses, or fresh ones. Each starts with `--moved-from auto` from then on. */
  readdress(hosts, ips = hosts.map(() => this.freshIp())) {
    this.world.readdress(hosts.map(({ machine }, i) => [machine, ips[i]]));
    for (const { settings } of hosts) settings.movedFrom = 'auto';
  }

  members() {
    return this.hosts.filter((host) => host.phase === 'member');
  }

  /** Whether the running nodes are either outside, or agree that they are the members, all up and in one layout. */
  isSettled() {
    const inside = this.hosts.filter(({ node, phase }) => node && phase !== 'outside');
    if (inside.length === 0 || !inside.every((host) => host.phase === 'member' && host.movement.finished)) return false;
    const reports = inside.map((host) => host.report);
    const counters = new Map(reports.map(({ node, counter }) => [node, counter]));
    const zones = new Map(inside.map(({ name, settings }) => [name, settings.zone ?? null]));
    const isCurrent = ({ node, counter, up, zone }) => up && counters.get(node) === counter && zones.get(node) === zone;
    return reports.every(
      ({ settled, members, problem }) =>
        settled && !problem && members.length === inside.length && members.every(isCurrent),
    );
  }

  settle(withinMs = 120_000) {
    return this.world.until(() => this.isSettled(), { withinMs, everyMs: 100, what: 'the cluster settles' });
  }

  /** Waits until the cluster has nothing left to do, and says what is left if that never comes. */
  async rest(withinMs = 180_000) {
    await this.settle();
    const members = this.members();
    const replicasOf = this.placement(members);
    let unrest;
    const isAtRest = () => !(unrest = firstUnrest(this.hosts, replicasOf));
    await this.world.until(isAtRest, { withinMs, everyMs: 500 }).catch((error) => {
      throw this.world.failure ?? new Error(`The cluster never came to rest: ${unrest}`, { cause: error });
    });
  }

  /**
   * Does what TCP's keep-alive would have done during a real reboot. A simulated node is back from a power cut in
   * milliseconds, and the next call on an old connection to it would fail.
   */
  async endHalfOpenConnections() {
    const isBetweenNodes = ({ process }) => this.hosts.some(({ ip }) => ip === process.ip);
    const stale = [...this.world.network.sockets].filter((socket) => socket.isHalfOpen && isBetweenNodes(socket));
    if (stale.length === 0) return;
    for (const socket of stale) socket.close('ECONNRESET');
    await this.world.pass(1);
    await this.settle();
  }

  /** Where a key belongs among these hosts, owner first. */
  replicasOf(key, hosts = this.members()) {
    return this.placement(hosts)(key);
  }

  placement(hosts) {
    const byName = new Map(hosts.map((host) => [host.entryName ?? host.name, host]));
    const ring = new Ring(
      [...byName].map(([node, { settings }]) => ({ node, tokens: settings.tokens, zone: settings.zone })),
    );
    return (key) => ring.replicas(partitionOf(key)).map((name) => byName.get(name));
  }

  /** One line for each node, to go with a failure. */
  describe() {
    return this.hosts
      .map(({ name, report }) => `  ${name} ${report ? summaryOf(report) : 'is not running'}`)
      .join('\n');
  }

  #addHost(ip?) {
    const number = this.hosts.length + 1;
    const { zones, ...common } = this.settings;
    const settings = { ...SETTINGS, zone: zones?.[this.hosts.length % zones.length], ...common };
    const host = new Host(this.world, ip ?? `10.0.${number >> 8}.${number & 255}`, settings);
    this.hosts.push(host);
    return host;
  }
}

function summaryOf({ phase, counter, settled, members, keys, tombstones, strays, damaged, waitingFor, problem, work }) {
  return [
    `${phase} ${counter}, ${settled ? 'settled' : 'not settled'}`,
    `sees ${members.map(({ node, counter, up }) => `${node}/${counter}${up ? '' : ' (down)'}`).join(' ')}`,
    `${keys} keys, ${tombstones} tombstones, ${strays} strays, ${damaged} damaged`,
    waitingFor.length > 0 && `waits for ${waitingFor.join(' ')}`,
    problem,
    ...work.map(({ name, problem }) => problem && `${name}: ${problem}`),
  ]
    .filter(Boolean)
    .join('; ');
}
