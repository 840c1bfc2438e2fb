import { expect, test } from 'vitest';
import { bytesOf, outcome, sdk } from '../s3/sdk.js';
import { sandbox } from '../support/sandbox.js';

const [CLIENTS, KILLS, RACES_AT_ONCE] = [20, 6, 6];

test('of 20 clients that create one object, exactly one wins, also while nodes are killed', async () => {
  const box = await sandbox();
  const nodes = await box.cluster(3, { s3: true });
  const clients = Array.from({ length: CLIENTS }, (_, i) => {
    const client = sdk(box, nodes[0], { maxAttempts: 12 });
    // Each try goes to the next node, as behind a load balancer. The repeating is the SDK's own.
    const balance = (next) => (args) => {
      const attempt = Number(/attempt=(\d+)/.exec(args.request.headers['amz-sdk-request'])[1]);
      args.request.port = nodes[(i + attempt) % nodes.length].s3Port;
      return next(args);
    };
    client.middlewareStack.add(balance, { step: 'deserialize' });
    return client;
  });
  const Bucket = 'locks';
  await clients[0].createBucket({ Bucket });

  let races = 0;
  async function race(Key) {
    const create = (client, i) => outcome(client.putObject({ Bucket, Key, Body: `${i}`, IfNoneMatch: '*' }));
    const outcomes = await Promise.all(clients.map(create));
    expect(outcomes.toSorted()).toEqual([...Array(CLIENTS - 1).fill('412 PreconditionFailed'), 'ok']);
    expect(String(await bytesOf(clients[0].getObject({ Bucket, Key })))).toBe(`${outcomes.indexOf('ok')}`);
  }
  for (let kill = 0; kill < KILLS; kill++) {
    const victim = nodes[kill % nodes.length];
    const running = Array.from({ length: RACES_AT_ONCE }, () => race(`lock-${races++}`));
    await Promise.race(running);
    await Promise.all([victim.kill(), ...running]);
    await victim.start();
    await box.settled(nodes);
  }
});
