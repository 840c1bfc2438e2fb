import { expect } from 'vitest';
import { Cluster } from '../cluster.js';
import { File } from '../world/drive.js';
import { World } from '../world/world.js';

export const ONE = { consistency: 'one' };
export const ALL = { consistency: 'all' };
export const HOUR_MS = 3_600_000;

/** A settled cluster for one story. Set TRANSCRIPT=1 to read along. */
export async function stage(
  size,
  { spares = 0, seed = 1, print = process.env.TRANSCRIPT ? console.log : undefined, ...settings } = {},
) {
  const world = new World(seed, { print });
  const cluster = await Cluster.form(world, size, { tokens: 16, ...settings }, spares);
  return { world, cluster, hosts: cluster.hosts, network: world.network };
}

/** Writes so many keys to all their replicas, and returns them with their values. */
export async function fill(host, count, prefix = 'key') {
  const contents = Object.fromEntries(Array.from({ length: count }, (_, i) => [`${prefix}-${i}`, `value ${i}`]));
  await Promise.all(Object.entries(contents).map(([key, value]) => host.put(key, value, ALL)));
  return contents;
}

/** Once the cluster is at rest it holds these keys and no others, each on exactly its replicas. */
export async function expectContents(cluster, contents) {
  await cluster.rest();
  const members = cluster.members();
  const keys = [...new Set(members.flatMap((host) => [...host.stored().keys()]))];
  const entries = await Promise.all(keys.map(async (key, i) => [key, await members[i % members.length].get(key)]));
  expect(Object.fromEntries(entries)).toEqual(contents);
}

/** Another program takes all but a little of a small disk. */
export function fillDisk({ machine: { drive } }) {
  drive.find('/').entries.set('foreign', Object.assign(new File(), { size: 10_000_000 }));
  drive.fill(50_000);
}

export function keyWhere(holds) {
  for (let i = 0; i < 10_000; i++) if (holds(`key-${i}`)) return `key-${i}`;
  throw new Error(`no key such that ${holds}`);
}

export const memberNames = (host) => host.report.members.map(({ node }) => node);
export const namesOf = (hosts) => hosts.map(({ name }) => name);

export function untilSeenDown(observer, ...hosts) {
  const isDown = ({ name }) => observer.report.members.some(({ node, up }) => node === name && !up);
  return observer.world.until(() => hosts.every(isDown), { everyMs: 100 });
}
