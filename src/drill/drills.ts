import { setTimeout as sleep } from 'node:timers/promises';
import { pick, sample } from '../runtime/random.js';
import { backupDrill } from './backup-drill.js';
import { bankDrill } from './bank-drill.js';
import { whyNoFreeze } from './contenders.js';
import { countersDrill } from './counters-drill.js';
import { everyPortDrill } from './every-port-drill.js';
import { describeOperation } from './history.js';
import { lockDrill } from './lock-drill.js';
import { whileSplit, whyNoSplit } from './namespace.js';
import type { NodeProcess } from './node-process.js';
import { OUTAGE_MS, type Drill } from './run-drill.js';
import type { Harness } from './harness.js';
import { CONTESTED_KEYS } from './workload.js';
import { zoneDrill } from './zone-drill.js';

const names = (nodes: NodeProcess[]): string => nodes.map(({ accessPoint }) => accessPoint).join(' and ');

async function busiestOwner(harness: Harness): Promise<{ owner: NodeProcess; which: string }> {
  const key = pick(harness.random, CONTESTED_KEYS)!;
  const owner = await harness.ownerOf(key);
  return { owner, which: `${owner.accessPoint}, the owner of ${key}` };
}

async function startAgain(harness: Harness, ...nodes: NodeProcess[]): Promise<void> {
  await Promise.all(nodes.map((node) => node.start()));
  harness.note(`${nodes.length > 2 ? `all ${nodes.length}` : names(nodes)} started again`);
}

async function newcomer(harness: Harness): Promise<NodeProcess> {
  const node = await harness.newNode();
  await node.start();
  harness.members.push(node);
  return node;
}

const crashOwner: Drill = {
  name: 'crash-owner',
  summary: 'kill the owner of a busy key, and start it again',
  nodes: 5,
  seamless: true,
  async run(harness) {
    const { owner, which } = await busiestOwner(harness);
    harness.note(`kill -9 ${which}`);
    await owner.kill();
    await harness.busy(OUTAGE_MS);
    await startAgain(harness, owner);
  },
};

const crashAll: Drill = {
  name: 'crash-all',
  summary: 'kill every node at the same moment, twice',
  nodes: 4,
  async run(harness) {
    for (const again of [true, false]) {
      harness.note('kill -9 every node');
      await Promise.all(harness.members.map((node) => node.kill()));
      await startAgain(harness, ...harness.members);
      if (again) await harness.busy(500);
    }
  },
};

const rollingRestart: Drill = {
  name: 'rolling-restart',
  summary: 'stop and start each node in turn',
  nodes: 4,
  async run(harness) {
    for (const node of sample(harness.random, harness.members)) {
      await harness.cluster.settled(harness.members);
      harness.note(`stop ${node.accessPoint}`);
      const code = await node.stop();
      if (code !== 0) throw new Error(`${node.accessPoint} did not stop cleanly (exit code ${code})`);
      await harness.busy();
      await startAgain(harness, node);
    }
    const failed = harness.history.operations.find(({ error }) => error !== undefined);
    if (failed) throw new Error(`a clean restart failed a request: ${describeOperation(failed)}`);
  },
};

const freeze: Drill = {
  name: 'freeze',
  summary: 'suspend the owner of a busy key, with its connections open',
  nodes: 5,
  seamless: true,
  whyNotHere: whyNoFreeze,
  async run(harness) {
    const { owner, which } = await busiestOwner(harness);
    harness.note(`freeze ${which}`);
    owner.freeze();
    await harness.busy(OUTAGE_MS);
    harness.note(`thaw ${owner.accessPoint}`);
    owner.thaw();
    await harness.busy();
  },
};

const loseDisk: Drill = {
  name: 'lose-disk',
  summary: "erase a node's disk, start it empty, and have it join again",
  nodes: 4,
  async run(harness) {
    const node = pick(harness.random, harness.members)!;
    harness.note(`kill -9 ${node.accessPoint} and erase its disk`);
    await node.wipe();
    await harness.busy();
    await startAgain(harness, node);
    await harness.busy(500);
    const { phase } = await node.state();
    if (phase !== 'outside') throw new Error(`${node.accessPoint} is ${phase} with an empty disk`);
    harness.note(`${node.accessPoint} has stayed outside, and is told to join`);
    await node.join({ wait: false });
  },
};

const joinLeave: Drill = {
  name: 'join-leave',
  summary: 'two nodes join while two others leave',
  nodes: 4,
  async run(harness) {
    const leavers = sample(harness.random, harness.members, 2);
    const joiners = await Promise.all([newcomer(harness), newcomer(harness)]);
    harness.members = harness.members.filter((node) => !leavers.includes(node));
    harness.note(`${names(joiners)} join; ${names(leavers)} leave`);
    await Promise.all([...joiners.map((node) => node.join()), ...leavers.map((node) => node.leave())]);
    for (const { node, keys } of await Promise.all(leavers.map((leaver) => leaver.state()))) {
      if (keys > 0) throw new Error(`${node} has left, and still holds ${keys} keys`);
    }
    harness.note('the data has moved; kill -9 those that left');
    await Promise.all(leavers.map((node) => node.kill()));
  },
};

const crashJoin: Drill = {
  name: 'crash-join',
  summary: 'kill a joining node and a member while the data moves',
  nodes: 4,
  async run(harness) {
    const member = pick(harness.random, harness.members)!;
    const joiner = await newcomer(harness);
    await harness.busy();
    await joiner.join({ wait: false });
    harness.note(`${joiner.accessPoint} begins to join`);
    // The seed chooses the step of the join at which the crash comes.
    await sleep(harness.random.float() * 150);
    const { phase } = await joiner.state();
    harness.note(`kill -9 ${joiner.accessPoint} (${phase}) and ${member.accessPoint}`);
    await Promise.all([joiner.kill(), member.kill()]);
    await harness.busy(500);
    await startAgain(harness, joiner, member);
  },
};

const split: Drill = {
  name: 'split',
  summary: 'cut two nodes off from the other three, with clients on both sides',
  nodes: 5,
  ownIps: true,
  whyNotHere: whyNoSplit,
  async run(harness) {
    const few = sample(harness.random, harness.members, 2);
    const many = harness.members.filter((node) => !few.includes(node));
    const ips = (nodes: NodeProcess[]): string[] => nodes.map(({ plan }) => plan.address.host);
    await whileSplit(ips(few), ips(many), async () => {
      harness.note(`cut ${names(few)} off from the rest`);
      await Promise.all([harness.cluster.settled(few, many), harness.cluster.settled(many, few)]);
      harness.note('each side takes the other for down');
      // This step asks for fewer operations, because a request that reaches the smaller side first has to wait for its
      // refusal.
      await harness.busy(0, 100);
    });
    harness.note('the network is whole again');
  },
};

export const DRILLS: readonly Drill[] = [
  crashOwner,
  crashAll,
  rollingRestart,
  freeze,
  loseDisk,
  joinLeave,
  crashJoin,
  split,
  zoneDrill,
  backupDrill,
  countersDrill,
  bankDrill,
  lockDrill,
  everyPortDrill,
];
