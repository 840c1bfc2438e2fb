import { expect, onTestFinished, test, vi } from 'vitest';
import * as wiring from '../../../src/replication/replication.js';
import { BACKUP_KEYSPACE, DECISION_KEYSPACE, DEFAULT_KEYSPACE, KEYSPACES } from '../../../src/ring/keyspace.js';
import { ALL, stage } from './stage.js';

/** It is outside the catalog's groups, so the backups' own workers pass it over. */
const KEY = Buffer.from('counter');

/** A cluster, and a way to reach the replication of each of its nodes. */
async function stageWithReplication(settings = {}) {
  const spy = vi.spyOn(wiring, 'startReplication');
  onTestFinished(() => spy.mockRestore());
  const staged = await stage(3, settings);
  function replicationOf({ name }) {
    const at = spy.mock.calls.findLastIndex(([{ membership }]) => membership.localNode.address === name);
    return spy.mock.results[at].value;
  }
  const increment = (host, keyspace) => host.ask(() => replicationOf(host).keyspace(keyspace).increment(KEY, 1n));
  return { ...staged, replicationOf, increment };
}

test('no two keyspaces share an id', () => {
  expect(new Set(KEYSPACES.map(({ id }) => id)).size).toBe(KEYSPACES.length);
});

test('the atomic operations of two keyspaces are apart', async () => {
  const { hosts, increment } = await stageWithReplication();
  const sumsIn = (keyspace) => Promise.all([...hosts, ...hosts].map((host) => increment(host, keyspace)));
  for (const sums of await Promise.all([DEFAULT_KEYSPACE, DECISION_KEYSPACE].map(sumsIn)))
    expect(sums.sort()).toEqual([1n, 2n, 3n, 4n, 5n, 6n]);
});

test('atomic operations on decisions wait for level 3', async () => {
  const { hosts, increment } = await stageWithReplication({ release: { version: '1.1.0', level: 2 } });
  expect(await increment(hosts[0], DEFAULT_KEYSPACE)).toBe(1n);
  await expect(increment(hosts[0], DECISION_KEYSPACE)).rejects.toThrow('transactions need cluster level 3');
});

test('a replica tells of the records of one keyspace, until the listener leaves', async () => {
  const { hosts, replicationOf, increment } = await stageWithReplication();
  const [a, b] = hosts;
  const heard = [];
  const leave = replicationOf(b).onChange(DEFAULT_KEYSPACE, (key) => heard.push(String(key)));
  await a.put('put', 'v', ALL);
  await a.ask(() => replicationOf(a).keyspace(BACKUP_KEYSPACE).put(KEY, Buffer.from('v'), ALL));
  await increment(a, DEFAULT_KEYSPACE);
  await a.delete('put', ALL);
  leave();
  await a.put('later', 'v', ALL);
  expect(heard).toEqual(['put', 'counter', 'put']);
});
