import { onTestFinished } from 'vitest';
import { connect } from '../../src/index.js';
import { partitionOf } from '../../src/ring/partition.js';
import { Ring } from '../../src/ring/ring.js';
import { memoryNode } from '../api/memory-node.js';

/** Ports on real ports that share one Map, and redirect by a real ring. */
export async function memoryCluster(size) {
  const nodes = await Promise.all(Array.from({ length: size }, () => memoryNode()));
  let ring;
  const cluster = {
    nodes,
    records: nodes[0].records,
    redirects: 0,
    setMembers: (members) =>
      (ring = new Ring(members.map(({ node, zone }) => ({ node, tokens: 128, zone, up: true })))),
    replicasOf: (key) => ring.replicas(partitionOf(key)).map((name) => nodes.find(({ node }) => node === name)),
    /** The operations that reached any node, in no order. */
    calls: (operation) => nodes.flatMap(({ calls }) => calls.filter((call) => call.operation === operation)),
    async connect(options?, seeds = nodes) {
      const store = await connect(
        seeds.map(({ node }) => node),
        options,
      );
      onTestFinished(() => store.close());
      return store;
    },
  };
  cluster.setMembers(nodes);
  for (const node of nodes) {
    node.records = cluster.records;
    node.cluster.ring = () => ({ members: ring.members });
    node.keys.redirectFor = (key) => {
      const replicas = cluster.replicasOf(key);
      return replicas.includes(node) ? undefined : (cluster.redirects++, replicas[0].node);
    };
  }
  return cluster;
}
