// A refusal for want of replicas suggests only a consistency level that the operation takes.
import { expect, test } from 'vitest';
import { Client } from '../client.js';
import { stage } from './stage.js';

async function withDead(count) {
  const { world, hosts } = await stage(3);
  const client = await new Client(world, '10.1.0.1').connect([hosts[0]]);
  for (const host of hosts.slice(3 - count)) host.kill();
  await world.pass(5000);
  return (work) =>
    client.ask(work).then(
      () => 'It worked.',
      ({ code, message }) => `${code} ${message}`,
    );
}

test('what needs a quorum does not suggest consistency one, and a plain read or write does', async () => {
  const refusalOf = await withDead(2);
  const large = Buffer.alloc(2_000_000);
  const needQuorum = {
    lock: (store) => store.lock('k'),
    update: (store) => store.update('k', () => 'v'),
    transaction: (store) => store.transaction((tx) => tx.get('k')),
    getMany: (store) => store.getMany(['a', 'b']),
    'conditional put': (store) => store.put('k', large, { ifAbsent: true }),
    backup: (store) => store.backups.backupStream([Buffer.from('v')], 1, { name: 'f' }),
    'delete of a backup': (store) => store.backups.delete('f'),
  };
  for (const [name, work] of Object.entries(needQuorum))
    expect(await refusalOf(work), name).toMatch(/^UNAVAILABLE .*Start one of them\.$/);
  for (const work of [(store) => store.get('k'), (store) => store.put('k', large), (store) => store.backups.list()])
    expect(await refusalOf(work)).toMatch(/^UNAVAILABLE .*or use --consistency one/);
});

test('a request for all replicas is pointed to a quorum', async () => {
  const refusalOf = await withDead(1);
  const all = { consistency: 'all' };
  for (const work of [(store) => store.get('k', all), (store) => store.list('', all).next()])
    expect(await refusalOf(work)).toMatch(/^UNAVAILABLE .*Start one of them, or use consistency quorum\.$/);
});
