import type { Harness } from '../harness.js';
import type { NodeProcess } from '../node-process.js';
import type { Clients } from '../workload.js';

const OUTAGE_MS = 3000;

/** Takes a node away while the clients work, and brings it back. */
export type Fault = (harness: Harness<Clients>, node: NodeProcess) => Promise<void>;

export const FAULTS: readonly Fault[] = [
  async (harness, node) => {
    harness.note(`kill -9 ${node.accessPoint}, and start it again`);
    await node.kill();
    await harness.busy(OUTAGE_MS);
    await node.start();
  },
  async (harness, node) => {
    harness.note(`stop ${node.accessPoint}, and start it again`);
    const code = await node.stop();
    if (code !== 0) throw new Error(`${node.accessPoint} did not stop cleanly (exit code ${code})`);
    await harness.busy(OUTAGE_MS);
    await node.start();
  },
  async (harness, node) => {
    harness.note(`freeze ${node.accessPoint}, and thaw it`);
    node.freeze();
    await harness.busy(OUTAGE_MS);
    node.thaw();
  },
  async (harness, node) => {
    harness.note(`${node.accessPoint} leaves, and joins again`);
    await node.leave();
    await harness.busy(OUTAGE_MS);
    await node.join();
  },
];
