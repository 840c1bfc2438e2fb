import { createHash } from 'node:crypto';
import { expect, test } from 'vitest';
import { BACKUP_KEYSPACE, DEFAULT_KEYSPACE } from '../../src/ring/keyspace.js';
import { Ring } from '../../src/ring/ring.js';

const sha256 = (text) => createHash('sha256').update(text).digest('hex');
const members = (count, tokens = 128) =>
  Array.from({ length: count }, (_, i) => ({ node: `10.0.0.${i + 1}:9000`, tokens }));
const partitions = Array.from({ length: 4096 }, (_, partition) => partition);
const shareOf = (ring, node) => partitions.filter((partition) => ring.replicas(partition).includes(node)).length;

test('a key is in the partition of the first 12 bits of its SHA-256', () => {
  expect(DEFAULT_KEYSPACE.partitionOf(Buffer.from('abc'))).toBe(0xba7);
  expect(['abc', 'abc\0', 'abc\0more'].map((key) => BACKUP_KEYSPACE.partitionOf(Buffer.from(key)))).toEqual([
    0xba7, 0xba7, 0xba7,
  ]);
});

test('the replicas are the first three distinct nodes at or after the end of the partition', () => {
  const five = members(5, 16);
  const tokens = five
    .flatMap(({ node }) => Array.from({ length: 16 }, (_, i) => ({ node, at: sha256(i ? `${node}#${i}` : node) })))
    .sort((a, b) => (a.at < b.at ? -1 : 1));
  const expected = partitions.map((partition) => {
    const after = tokens.filter(({ at }) => parseInt(at.slice(0, 3), 16) > partition);
    return [...new Set([...after, ...tokens].map(({ node }) => node))];
  });
  const ring = new Ring(five);
  expect(partitions.map((partition) => ring.replicas(partition))).toEqual(expected.map((nodes) => nodes.slice(0, 3)));
  expect(partitions.map((partition) => [...ring.walk(partition)])).toEqual(expected);
});

test('with fewer than three members all are replicas', () => {
  expect([0, 1, 2].map((count) => new Ring(members(count)).replicas(7).length)).toEqual([0, 1, 2]);
});

test('a join moves partitions only to the new node', () => {
  const [before, after] = [new Ring(members(9)), new Ring(members(10))];
  const gains = partitions.flatMap((partition) =>
    after.replicas(partition).filter((node) => !before.replicas(partition).includes(node)),
  );
  expect(new Set(gains)).toEqual(new Set(['10.0.0.10:9000']));
});

test('shares are even, and follow the tokens', () => {
  const even = new Ring(members(10));
  expect(Math.max(...members(10).map(({ node }) => shareOf(even, node))) / ((3 * 4096) / 10)).toBeLessThan(1.15);
  const uneven = new Ring([...members(20), { node: 'big', tokens: 256 }]);
  expect(shareOf(uneven, 'big') / ((3 * 4096) / 22)).toBeCloseTo(2, 0);
});
