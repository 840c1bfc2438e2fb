import { expect, test } from 'vitest';
import { Group } from './group.js';

test('a peer that stops answers the request that has begun, and refuses the next', async () => {
  const { world, peers } = await Group.of(2, '1.0');
  const [owner, holder] = peers;
  await owner.backup('f', Buffer.from('some bytes'), 1);
  let replies = '';
  const { network } = world.machine('10.0.0.9').environment;
  const connection = network.connect('10.0.0.1:8000');
  connection.attach({ data: (bytes) => (replies += bytes), drain() {}, close() {} });
  connection.write(Buffer.from('BACKUP-DELETE 1 inline=1\r\nf'));
  await world.pass(50);
  const stopped = owner.running.stop();
  await world.pass(50);
  connection.write(Buffer.from('STATE\r\n'));
  await world.run(stopped);
  await world.pass(50);
  expect(replies).toMatch(/^200[^]*503 UNAVAILABLE Closing/);
  expect(await holder.held()).toEqual([]);
});
