import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf, messageOf, StoreError } from '../runtime/errors.js';
import { pick, sample } from '../runtime/random.js';
import { whyNoFreeze } from './contenders.js';
import { Tally } from './counters-drill.js';
import { ApiClient, APIS } from './apis/api-client.js';
import type { Api } from './apis/api.js';
import type { Harness } from './harness.js';
import type { NodeProcess } from './node-process.js';
import { LONGEST_SEAMLESS_PAUSE_MS, OUTAGE_MS, type Drill } from './run-drill.js';
import { bytesOf, tagOf } from './workload.js';

const COUNTERS = 3;
const keysUnder = (prefix: string): string[] => Array.from({ length: 4 }, (_, i) => `every-port/${prefix}/${i}`);
/** Scripts have keys of their own, because an atomic write that races a plain one may end unknown without any fault. */
const KEYS = { plain: keysUnder('plain'), scripted: keysUnder('scripted') };
const VALUE_BYTES = 100;
const THINK_MS = 10;
const REQUESTS_PER_STEP = 10;

type Fault = 'stop' | 'kill -9' | 'freeze';

/** One fault of one node, under a client at every port of every node. */
class Outage {
  readonly #clients: ApiClient[];
  readonly #tallies: Tally[];
  #running = true;
  #begun = false;
  #written = 0;
  #longestWaitMs = 0;
  #problem: string | undefined;

  constructor(
    private readonly harness: Harness,
    private readonly fault: Fault,
    private readonly victim: NodeProcess,
    private readonly number: number,
  ) {
    const { members, random } = harness;
    this.#clients = members.flatMap((node) =>
      APIS.map((api) => new ApiClient(api, api === 'library' ? members : [node], random)),
    );
    this.#tallies = Array.from({ length: COUNTERS }, (_, i) => new Tally(`every-port/counter/${number}/${i}`));
  }

  /** Throws if a client saw more of the fault than it may. */
  async run(): Promise<void> {
    const { harness, fault, victim } = this;
    const loops = this.#clients.map((client) => this.#keepBusy(client));
    try {
      await this.#progress(this.#clients);
      harness.note(`${fault} ${victim.accessPoint}`);
      this.#begun = true;
      await this.#strike();
      await harness.cluster.settled(harness.members);
      await this.#progress(this.#clients);
    } finally {
      this.#running = false;
      await Promise.all(loops);
    }
    if (this.#problem) throw new Error(`after the ${fault} of ${victim.accessPoint}, ${this.#problem}`);
    for (const tally of this.#tallies) tally.check(Number((await harness.store.get(tally.key))?.toString() ?? 0));
    const additions = this.#tallies.reduce((sum, { acknowledged }) => sum + acknowledged, 0);
    const waitMs = Math.round(this.#longestWaitMs);
    harness.note(`it is back; ${additions} additions add up; other nodes' clients waited ${waitMs} ms at most`);
    if (waitMs > LONGEST_SEAMLESS_PAUSE_MS) {
      throw new Error(`a client of another node waited ${waitMs} ms, and ${LONGEST_SEAMLESS_PAUSE_MS} ms are allowed`);
    }
  }

  async #strike(): Promise<void> {
    const { harness, fault, victim } = this;
    if (fault === 'freeze') victim.freeze();
    else if (fault === 'kill -9') await victim.kill();
    else if ((await victim.stop()) !== 0) throw new Error(`${victim.accessPoint} did not stop cleanly`);
    if (fault === 'freeze') await harness.busy(OUTAGE_MS, 0);
    await this.#progress(this.#clients.filter((client) => !this.#isAtVictim(client)));
    if (fault === 'freeze') victim.thaw();
    else await victim.start();
  }

  async #progress(clients: ApiClient[]): Promise<void> {
    const enough = clients.map(({ acknowledged }) => acknowledged + REQUESTS_PER_STEP);
    await this.harness.cluster.until(`each client had ${REQUESTS_PER_STEP} more requests acknowledged`, () =>
      clients.every(({ acknowledged }, at) => acknowledged >= enough[at]!),
    );
  }

  async #keepBusy(client: ApiClient): Promise<void> {
    const { history, random, cluster } = this.harness;
    const keys = client.api === 'lua' ? KEYS.scripted : KEYS.plain;
    for (; this.#running && !cluster.signal.aborted; await sleep(THINK_MS)) {
      const [roll, key, tally] = [random.float(), pick(random, keys)!, pick(random, this.#tallies)!];
      if (roll < 0.5) {
        await tally.record(() => this.#ask(client, (api) => api.increment(tally.key)));
      } else if (roll < 0.75) {
        await history.record({ kind: 'get', key, client: client.name }, async () => {
          const bytes = await this.#ask(client, (api) => api.get(key));
          return bytes && tagOf(bytes);
        });
      } else {
        const value = `v${this.number}.${++this.#written}/${VALUE_BYTES}`;
        await history.record({ kind: 'put', key, value, client: client.name }, () =>
          this.#ask(client, (api) => api.put(key, bytesOf(value, VALUE_BYTES))),
        );
      }
    }
    await client.disconnect();
  }

  async #ask<T>(client: ApiClient, request: (api: Api) => Promise<T>): Promise<T> {
    const began = this.harness.now();
    const isBystander = client.api !== 'library' && !this.#isAtVictim(client);
    try {
      return await client.use(request);
    } catch (error) {
      const code = codeOf(error);
      if (code === 'CONFLICT') throw error;
      const hadSentToVictim = client.api === 'library' && this.fault !== 'stop' && code === 'OUTCOME_UNKNOWN';
      const isExcused = this.#begun && (this.#isAtVictim(client) || hadSentToVictim);
      this.#problem ??= isExcused ? client.problem : `a request by ${client.name} failed: ${messageOf(error)}`;
      // A node that stops answers all that it runs. So this counts as refused, and the checks find out if it was not.
      throw this.fault === 'stop' ? new StoreError('UNAVAILABLE', messageOf(error), { cause: error }) : error;
    } finally {
      if (isBystander && this.#begun) this.#longestWaitMs = Math.max(this.#longestWaitMs, this.harness.now() - began);
    }
  }

  #isAtVictim({ api, nodes }: ApiClient): boolean {
    return api !== 'library' && nodes[0] === this.victim;
  }
}

export const everyPortDrill: Drill = {
  name: 'every-port',
  summary: 'restart each node, kill one and freeze one, under clients at every port',
  nodes: 3,
  allApis: true,
  whyNotHere: whyNoFreeze,
  async run(harness) {
    const nodes = sample(harness.random, harness.members);
    const plan: [Fault, NodeProcess][] = nodes.map((node) => ['stop', node]);
    plan.push(['kill -9', nodes[0]!], ['freeze', nodes[1]!]);
    for (const [number, [fault, victim]] of plan.entries()) await new Outage(harness, fault, victim, number).run();
  },
};
