// Three real nodes for the tests of one file, and a way to kill one of them under a library's feet.
import { setTimeout as sleep } from 'node:timers/promises';
import Redis from 'ioredis';
import { createClient } from 'redis';
import { beforeAll, beforeEach, expect, onTestFinished } from 'vitest';
import { sharedSandbox, until } from '../../support/sandbox.js';

/** Steps that each client finishes before the kill, and each survivor after it. */
const STEPS = 10;
/** The survivors may have to wait this long for a lock whose holder was on the dead node. */
export const LEASE_MS = 2000;

export const urlOf = (node) => `redis://127.0.0.1:${node.respPort}/0`;

export async function nodeRedis(node) {
  const client = createClient({ url: urlOf(node) }).on('error', () => {});
  onTestFinished(() => void (client.isOpen && client.destroy()));
  return client.connect();
}

export function ioredis(node) {
  const client = new Redis(urlOf(node)).on('error', () => {});
  onTestFinished(() => client.disconnect());
  return client;
}

/** Await it at the file's top level. Each test starts with all three nodes up. */
export async function killableCluster() {
  const box = await sharedSandbox();
  const nodes = [];
  let dead;
  beforeAll(async () => void nodes.push(...(await box.cluster(3, { apis: true }))));
  beforeEach(async () => {
    await dead?.start();
    dead = undefined;
    await box.settled(nodes);
  });

  /** The index of the node that runs the key's atomic operations, whose death is the worst for that key. */
  async function coordinatorOf(key: string) {
    const { replicas } = await (await box.connect(nodes)).locate(key);
    return nodes.findIndex((node) => node.accessPoint === replicas[0].node);
  }

  /**
   * Repeats `step(at)` in one loop for each node, and meanwhile kills the node `victim` with SIGKILL. No step may fail
   * before that, and one that gives `false` does not count. Resolves to how many steps finished, how many failed or never ended, and the survivors' indexes.
   */
  async function throughAKill(victim: number, step: (at: number) => Promise<unknown>) {
    const finished = nodes.map(() => 0);
    const survivors = [...nodes.keys()].filter((at) => at !== victim);
    const unexpected = [];
    let [failed, isOver] = [0, false];

    async function repeat(at: number) {
      while (!isOver && !(dead && at === victim)) {
        failed++;
        try {
          if ((await step(at)) !== false) finished[at]++;
          failed--;
        } catch (error) {
          if (!dead) return void unexpected.push(error);
        }
      }
    }
    const reached = (goals: number[], among: number[]) =>
      until('the clients get on', () => unexpected.length > 0 || among.every((at) => finished[at] >= goals[at]));
    const nextGoals = () => finished.map((count) => count + STEPS);

    const loops = [...nodes.keys()].map(repeat);
    try {
      await reached(nextGoals(), [...nodes.keys()]);
      expect(unexpected).toEqual([]);
      dead = nodes[victim];
      await dead.kill();
      await reached(nextGoals(), survivors);
    } finally {
      isOver = true;
    }
    // The victim's client may wait for ever for its node to return.
    await Promise.all(survivors.map((at) => loops[at]));
    expect(failed, 'a kill costs each client a step or two').toBeLessThanOrEqual(2 * nodes.length);
    return { finished: finished.reduce((sum, count) => sum + count), failed, survivors };
  }

  /** The clients take turns at one lock. `tryLock` resolves to nothing if it is taken, and to the lock otherwise. */
  async function takeTurns(victim: number, { tryLock, extend, release }) {
    const leaseEnds = new Map<number, number>();
    const overlaps: string[] = [];
    const { survivors } = await throughAKill(victim, async (at) => {
      await sleep(10 + 30 * Math.random());
      const leaseEnd = Date.now() + LEASE_MS;
      const lock = await tryLock(at);
      if (!lock) return false;
      for (const [other, end] of leaseEnds) if (Date.now() < Math.min(end, leaseEnd)) overlaps.push(`${at}, ${other}`);
      leaseEnds.set(at, leaseEnd);
      try {
        await release(await extend(lock).finally(() => leaseEnds.delete(at)));
      } catch (error) {
        // On a busy machine a lease can run out, and the library is right to complain.
        if (Date.now() < leaseEnd) throw error;
        return false;
      }
    });
    expect(overlaps).toEqual([]);
    return survivors;
  }

  return { box, nodes, coordinatorOf, throughAKill, takeTurns };
}

/** Each finished step counted once and saw a number of its own. A failed one counted once or not at all. */
export function expectExactCount(total: number, seen: number[], { finished, failed }) {
  expect(new Set(seen).size).toBe(finished);
  expect(total).toBeGreaterThanOrEqual(finished);
  expect(total).toBeLessThanOrEqual(finished + failed);
}
