import { setMaxListeners } from 'node:events';
import type { Address } from '../protocol/access-point.js';
import type { NodeReport } from '../protocol/reports.js';
import { Emitter } from '../runtime/emitter.js';
import { NodeProcess } from './node-process.js';
import { until } from './until.js';

/** This address is in the range for use within one organisation. Nodes on loopback also send with a TTL of 0. */
export const LOCAL_GROUP = '239.255.90.1';

/** Nodes on this machine that share a folder and a multicast group. */
export class LocalCluster {
  readonly nodes: NodeProcess[] = [];
  readonly died = new Emitter<{ node: NodeProcess; how: string }>();
  readonly #closing = new AbortController();
  /** Aborted by `close`. */
  readonly signal: AbortSignal = this.#closing.signal;

  constructor(
    readonly dir: string,
    readonly group: Address,
  ) {
    // Every node that is joining listens to it.
    setMaxListeners(0, this.signal);
  }

  /** The node is not started yet. */
  add(address: Address, options: readonly string[] = [], clientCerts?: string): NodeProcess {
    const { dir, group, signal } = this;
    const node = new NodeProcess({ dir, group, address, options, clientCerts, signal });
    node.died.listen((how) => this.died.announce({ node, how }));
    this.nodes.push(node);
    return node;
  }

  /** Starts the nodes and makes them one cluster: the first founds it, which takes three seconds, and the rest join. */
  async form(nodes: readonly NodeProcess[]): Promise<void> {
    const founded = nodes[0]!.start().then(() => nodes[0]!.join());
    await Promise.all([founded, ...nodes.slice(1).map((node) => node.start())]);
    await Promise.all(nodes.slice(1).map((node) => node.join()));
    await this.settled(nodes);
  }

  /** Waits until each of `nodes` serves in full, with one layout of just themselves and `down`, and knows who is up. */
  async settled(nodes: readonly NodeProcess[], down: readonly NodeProcess[] = []): Promise<NodeReport[]> {
    const names = (list: readonly NodeProcess[]): string[] => list.map(({ accessPoint }) => accessPoint);
    const expected = describeMembers(names(nodes), names(down));
    return this.until('the cluster has settled', async () => {
      const reports = await Promise.all(nodes.map((node) => node.state()));
      for (const { node, phase, settled, problem, health, members, waitingFor } of reports) {
        // Quorums that the nodes in `down` take with them are for the caller to judge.
        const isForeseen =
          down.length > 0 &&
          health?.findings.some(({ condition, message }) => condition === 'no_quorum' && message === problem);
        const those = (up: boolean): string[] => members.filter((member) => member.up === up).map(({ node }) => node);
        const seen = describeMembers(those(true), those(false));
        if (phase !== 'member' || (problem && !isForeseen))
          throw new Error(`${node} is ${phase}${problem ? `: ${problem}` : ''}`);
        if (seen !== expected) throw new Error(`${node} sees ${seen}`);
        if (!settled) throw new Error(`${node} waits for ${waitingFor.join(', ') || 'a new layout'}`);
      }
      return reports;
    });
  }

  until<T>(what: string, probe: () => T | Promise<T>, timeoutMs?: number): Promise<NonNullable<T>> {
    return until(what, probe, { signal: this.signal, timeoutMs });
  }

  /** Ends every node, for good. */
  async close(how: 'stop' | 'kill' = 'kill'): Promise<void> {
    this.#closing.abort();
    await Promise.all(this.nodes.map((node) => node[how]()));
  }
}

function describeMembers(up: string[], down: string[]): string {
  return [...up, ...down.map((node) => `${node} (down)`)].sort().join(', ');
}
