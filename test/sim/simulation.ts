import assert from 'node:assert';
import { describeOperation, History } from '../../src/drill/history.js';
import { findViolations } from '../../src/drill/linearizability.js';
import { StoreError } from '../../src/runtime/errors.js';
import { backupWorkload } from '../backup/sim-workload.js';
import { Cluster } from './cluster.js';
import { diceOf } from './dice.js';
import { earliestExpiryAmong } from './expiry.js';
import { closeClients, connectClients, outlastReboots, troubleClients } from './library-clients.js';
import { planOf } from './plan.js';
import { Operator, tolerate } from './storm/operator.js';
import { Storm } from './storm/storm.js';
import { watchWorkload } from './watch/workload.js';
import { atomicWorkload } from './workloads/atomics.js';
import { burstWorkload } from './workloads/bursts.js';
import { leaseWorkload } from './workloads/leases.js';
import { ledgerWorkload } from './workloads/ledger.js';
import { looseWorkload } from './workloads/loose.js';
import { registerWorkload } from './workloads/registers.js';
import { transactionWorkload } from './workloads/transactions.js';
import { World } from './world/world.js';

const CLIENTS = 3;
const WATCHERS = 2;
/** Keys of each workload that a client reads at once from a node that a fault points it to. */
const SURVEYED_KEYS = 3;
/** A client that has waited this long goes on to its next request, and the old one stays open. */
const CLIENT_PATIENCE_MS = 250;

/** One seed: form a cluster, keep clients busy through a storm of faults, then check what they saw and what is left. */
export class Simulation {
  #world;
  #dice;
  #plan;
  #history;
  #cluster;
  /**
   * Each has a `share` of the requests and a `step(host, client)`, where the client is a library client or the host
   * again. It may have a `duringStorm(storm, operator)`, an `afterStorm(host)`, `keys()` to `read(host, key)` at the end,
   * a `history` of its own to `judge()`, and a `check(host)` for when the cluster is at rest.
   */
  #workloads = [];
  #requests = [];
  /** Ends the run with this error. */
  fail;
  #failed = new Promise((_, reject) => (this.fail = reject));

  constructor(seed, { print = undefined, needs = {} } = {}) {
    this.#world = new World(seed, { print });
    this.#dice = diceOf(this.#world.fork());
    this.#plan = planOf(this.#dice, needs);
    this.#history = new History(this.#world.clock);
  }

  /** Never rejects. `failure` is the explanation, if there is one to give. */
  async run() {
    const failure = await Promise.race([this.#play(), this.#failed]).catch((error) => this.#explain(error));
    this.#world.end();
    const histories = [this.#history, ...this.#workloads.flatMap(({ history }) => history ?? [])];
    const operations = histories.flatMap((one) => one.operations).filter(({ outcome }) => outcome === 'ok').length;
    return { failure, operations, virtualMs: this.#world.now, events: this.#world.events };
  }

  async #play() {
    const [world, plan, dice] = [this.#world, this.#plan, this.#dice];
    world.note('plan', JSON.stringify(plan));
    const cluster = (this.#cluster = await Cluster.form(world, plan.size, plan.settings, plan.spares));
    const operator = new Operator(cluster, plan.fewest);
    const seeds = [...cluster.hosts];
    const libraries = await connectClients(plan.library ? CLIENTS : 0, { cluster, operator, dice, plan });
    const watchers = await connectClients(
      plan.watch ? WATCHERS : 0,
      { cluster, operator, dice, plan },
      { watch: true },
    );
    Object.assign(world.network.conditions, plan.network);
    for (const { machine } of cluster.hosts) {
      machine.drive.syncMs = dice.spread(1, plan.slowestSyncMs);
      machine.skewMs = dice.between(-plan.skewMs, plan.skewMs);
    }

    const context = { cluster, plan, dice, watchers, record: this.#record };
    const makers = [registerWorkload, ledgerWorkload, plan.loose && looseWorkload, plan.backups && backupWorkload];
    if (plan.ttls) makers.push(leaseWorkload);
    if (plan.library) makers.push(burstWorkload);
    if (plan.atomic) makers.push(atomicWorkload);
    if (plan.transactions) makers.push(transactionWorkload);
    if (plan.watch) makers.push(watchWorkload);
    this.#workloads = makers.filter(Boolean).map((make) => make(context));
    const storm = new Storm(cluster, operator, plan, dice);
    const clients = Array.from({ length: CLIENTS }, (_, i) => this.#client(storm, operator, libraries[i]));
    const others = this.#workloads.map((workload) => workload.duringStorm?.(storm, operator));
    await Promise.all([storm.run(), troubleClients([...libraries, ...watchers], storm), ...clients, ...others]);

    await operator.finish();
    // Only machines that came later may be left, and a client cannot find those once its seeds and its ring are gone.
    if (!cluster.members().some((host) => seeds.includes(host))) await seeds[0].join();
    await Promise.all(this.#requests);
    this.#checkHistory();
    for (const workload of this.#workloads) await workload.afterStorm?.(dice.pick(cluster.members())).catch(tolerate);
    await cluster.rest();
    await outlastReboots(libraries, world);
    await cluster.endHalfOpenConnections();
    await this.#readEverything([...cluster.members(), ...libraries]);
    this.#checkHistory();
    for (const workload of this.#workloads) await workload.check?.(dice.pick(cluster.members()));
    if (plan.watch) this.#checkHistory();
    storm.checkDamageHadCause();
    await closeClients([...libraries, ...watchers]);
  }

  /** Clients come in bursts, mostly just after a fault: that is where the findings are. */
  async #client(storm, operator, library) {
    const [world, dice] = [this.#world, this.#dice];
    const workloads = this.#workloads.flatMap((workload) => Array(workload.share).fill(workload));
    let burst = 3;
    let focus;
    storm.stirred.listen((host) => {
      burst = dice.between(1, 5);
      focus = host;
    });
    while (!storm.over) {
      const hosts = operator.reachable().filter(({ phase }) => phase !== 'outside' || dice.chance(0.1));
      const host = hosts.includes(focus) ? focus : dice.pick(hosts);
      if (host && host === focus) this.#requests.push(...this.#reads(() => host, SURVEYED_KEYS));
      focus = undefined;
      const step = host && dice.pick(workloads).step(host, library ?? host);
      const request = host && Promise.resolve(step).catch(tolerate).catch(this.fail);
      this.#requests.push(request);
      await Promise.race([request, world.pass(CLIENT_PATIENCE_MS)]);
      await world.pass(dice.spread(0.1, 40));
      if (--burst <= 0) await world.run(storm.stirred.until(world.clock, dice.spread(50, 1500), () => burst > 0));
    }
  }

  #record = async (host, request, perform) => {
    const strictly = () =>
      perform().catch((error) => {
        if (!(error instanceof StoreError)) this.fail(error);
        throw error;
      });
    const operation = await this.#history.record({ ...request, client: host.ip }, strictly);
    this.#world.note('client', describeOperation(operation));
    if (operation.kind !== 'get' && operation.outcome === 'ok') this.#cluster.acknowledged.announce();
    return operation;
  };

  /** Begins reads of up to `count` keys of each workload. */
  #reads(chooseHost, count?) {
    return this.#workloads.flatMap(({ keys, read }) =>
      this.#dice.sample(keys?.() ?? [], count).map((key) => read(chooseHost(), key)),
    );
  }

  async #readEverything(readers) {
    const reads = this.#reads(() => this.#dice.pick(readers));
    for (const read of await Promise.all(reads)) {
      assert(read.outcome === 'ok', `A read failed in a cluster at rest: ${describeOperation(read)}`);
    }
  }

  #checkHistory() {
    const machines = this.#cluster.hosts.map(({ machine }) => machine);
    const { operations } = this.#history;
    const [violation] = findViolations(operations, earliestExpiryAmong(machines, operations));
    assert(!violation, violation?.explanation);
    for (const { history } of this.#workloads) history?.judge();
  }

  #explain(thrown) {
    const error = this.#world.failure ?? thrown;
    const isVerdict = error instanceof assert.AssertionError || /^(The cluster never|Waited)/.test(error?.message);
    return `${isVerdict ? error.message : (error?.stack ?? error)}\n${this.#cluster?.describe() ?? ''}`;
  }
}
