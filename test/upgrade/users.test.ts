// The user table in a cluster that has nodes of the last release.
import fs from 'node:fs';
import path from 'node:path';
import { expect, test } from 'vitest';
import { sandbox } from '../support/sandbox.js';
import { LAST, libraryOf, NEW, nodesOf, testclientOf, untilRaised, upgrade } from './releases.js';

test('a removal reaches nodes of both releases, and S3 keys wait for the last upgrade', async () => {
  const box = await sandbox();
  const certs = box.file('certs');
  await box.store('certs', certs, '127.0.0.2', '127.0.0.3', '127.0.0.4');
  const trust = path.dirname(box.file('trust/ca.pem', fs.readFileSync(path.join(certs, 'client/ca.pem'))));
  const nodes = await nodesOf(box, LAST, 3, { certs, ownIp: true });
  await Promise.all(nodes.map((node) => node.start()));
  for (const node of nodes) await node.join();
  const [early, old, last] = nodes;
  const user = (node, ...args) => testclientOf(box, node === old ? LAST : NEW, node)('user', ...args);
  const readAt = async (node, password) => (await libraryOf(box, NEW, [node], { certs: trust, password })).get('k');
  const [shop, eve] = [
    await user(old, 'add', 'shop', '--role', 'read'),
    await user(old, 'add', 'eve', '--role', 'read'),
  ];

  await early.stop();
  await user(old, 'remove', 'eve');
  early.script = NEW.store;
  await early.start();
  const brief = await user(early, 'add', 'brief', '--role', 'read');
  await readAt(old, brief);
  await user(early, 'remove', 'brief');
  for (const node of [early, old]) {
    await readAt(node, shop);
    for (const gone of [eve, brief]) await expect(readAt(node, gone)).rejects.toMatchObject({ code: 'NOT_ALLOWED' });
  }
  const refusal = await box.testclient(early, 'user', 's3-key', 'shop');
  expect(refusal).toMatchObject({ code: 4, err: expect.stringContaining(old.accessPoint) });

  for (const node of [old, last]) await upgrade(node);
  await untilRaised(nodes);
  expect(await user(early, 's3-key', 'shop')).toMatch(/^\w{20} \w{64}$/);
  await readAt(last, shop);
});
