// A user's S3 key, as stories in the simulator.
import { expect, test } from 'vitest';
import { stage } from '../sim/faults/stage.js';
import { add, admitted, remove, request, visit } from './visitors.js';

const newKey = (host, name) => host.ask(({ operations }) => operations.users.newS3Key(name));

async function logIn(host, { accessKeyId, secretAccessKey }) {
  const visitor = await visit(host);
  const isSignedWith = (secret) => secret === secretAccessKey;
  const secret = await host.ask(() => visitor.caller.logInWithS3Key(accessKeyId, isSignedWith));
  return Object.assign(visitor, { secret });
}

async function withShop(size, settings?) {
  const staged = await stage(size, settings);
  await add(staged.hosts[0], 'root');
  await add(staged.hosts[0], 'shop', 'write', ['shop/']);
  return staged;
}

test("an S3 key has its user's rights at every node, outlasts a power cut, and is no password", async () => {
  const { hosts } = await withShop(3);
  const key = await newKey(hosts[0], 'shop');
  for (const host of hosts) host.crash();
  await hosts[2].start();
  await expect(logIn(hosts[2], key)).rejects.toMatchObject({ code: 'UNAVAILABLE' });
  await Promise.all([hosts[0].start(), hosts[1].start()]);

  for (const host of hosts) {
    const visitor = await logIn(host, key);
    expect(visitor.secret).toBe(key.secretAccessKey);
    const get = (name) => request(host, visitor, ({ keys }) => keys.get(Buffer.from(name)));
    expect(await get('shop/a')).toBeUndefined();
    await expect(get('bank/a')).rejects.toMatchObject({ reason: 'permission' });
  }
  await expect(logIn(hosts[0], { ...key, secretAccessKey: 'wrong' })).rejects.toMatchObject({ reason: 'secret' });
  expect(await admitted(hosts, key.secretAccessKey)).toEqual([false, false, false]);
  const shown = JSON.stringify([hosts[0].report, await hosts[0].ask(({ operations }) => operations.users.list())]);
  for (const part of Object.values(key)) expect(shown).not.toContain(part);
});

test('a key ends with the next one and with its user, and a node that was away does not bring it back', async () => {
  const { hosts } = await withShop(3);
  const first = await newKey(hosts[0], 'shop');
  const visitor = await logIn(hosts[1], first);
  await hosts[2].stop();
  const second = await newKey(hosts[0], 'shop');
  expect(visitor.caller.isStranger).toBe(true);
  await hosts[2].start();
  for (const host of hosts) {
    await expect(logIn(host, first)).rejects.toMatchObject({ reason: 'login' });
    await logIn(host, second);
  }
  await remove(hosts[0], 'shop');
  await expect(newKey(hosts[0], 'shop')).rejects.toMatchObject({ code: 'NOT_FOUND' });
  await add(hosts[0], 'shop', 'write');
  for (const host of hosts) {
    await expect(logIn(host, second)).rejects.toMatchObject({ reason: 'login' });
    expect(host.machine.drive.find(`${host.folder}/users`).bytes.includes(second.secretAccessKey)).toBe(false);
  }
});

test('of keys that are made at once, the same one works at every node', async () => {
  const { hosts } = await withShop(3);
  const outcomes = await Promise.allSettled(hosts.map((host) => newKey(host, 'shop')));
  const keys = outcomes.flatMap(({ value }) => value ?? []);
  expect(keys).toHaveLength(1);
  for (const host of hosts) await logIn(host, keys[0]);
});

test('S3 keys wait for level 3', async () => {
  const { hosts } = await withShop(2, { release: { version: '1.1.0', level: 2 } });
  await hosts[0].stop();
  await hosts[0].start({ release: undefined });
  await expect(newKey(hosts[0], 'shop')).rejects.toThrow(`Upgrade ringstore on ${hosts[1].name}`);
});
