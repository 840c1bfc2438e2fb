import net from 'node:net';
import { text } from 'node:stream/consumers';
import { describe, expect, test } from 'vitest';
import { clusterWithShell } from './shell.js';

const { box, nodes, shell, store } = await clusterWithShell();
const NODE = '239.0.0.1 4777 127.0.0.1 9';
/** $A is "märz" in Latin-1, and $R is what Node makes of that, in sound UTF-8. */
const sh = (script) => shell(`A=$(printf 'm\\344rz'); R=$(printf 'm\\357\\277\\275rz'); ${script}`);

// Other systems have no such file names.
describe.runIf(process.platform === 'linux')('the commands', () => {
  test.each([
    ['t put - --key $A', 'The argument "m\ufffdrz"'],
    ['t get --key=$A', 'The argument "--key=m\ufffdrz"'],
    ['touch $A $R; t backup $A 1', 'The argument "m\ufffdrz"'],
    ['mkdir $A; cd $A; touch ledger; t backup ledger 1', 'Rename it, or give the backup a name'],
    ['export RINGSTORE_CERTS=$A; t state', 'The variable "RINGSTORE_CERTS=m\ufffdrz"'],
    ['store certs $A', 'The argument "m\ufffdrz"'],
    [`export RINGSTORE_CLUSTER=$A; store ${NODE}`, 'The variable "RINGSTORE_CLUSTER=m\ufffdrz"'],
    [`mkdir $A; cd $A; store ${NODE}`, '--data-dir: The path'],
    ['mkdir $A; cd $A; store cluster', 'Rename it, or give --dir'],
  ])('refuse `%s`', async (script, reason) => {
    const { out, err } = await sh(`${script}; echo $?`);
    expect([out, err]).toEqual(['2', expect.stringContaining(reason)]);
    expect(err).toContain('bytes that are not UTF-8');
  });

  test('work in a Latin-1 folder, and leave alone the files of the folder that Node takes it for', async () => {
    const { out, err } = await sh(`mkdir $A $R; echo a > $A/ledger; echo r > $R/ledger
      { cd $A; t backup ledger 1 --name mine; echo old > ledger; t restore mine -o ledger; } > /dev/null
      t delete ledger; cat ledger ../$R/ledger`);
    expect([out, err]).toEqual(['a\nr', expect.stringMatching(/^There is no backup named "ledger"/)]);
  });
});

test('the library refuses names with lone surrogates, and takes whole pairs', async () => {
  const file = box.file('file', 'x');
  await store.backups.backup(file, 1, { name: '😀' });
  const attempts = [
    () => store.put('a\ud83d', 'v'),
    () => store.get('a\ude00'),
    () => store.delete(`${'a'.repeat(500)}\ud83d`),
    () => store.list('\ud83d').next(),
    () => store.backups.backup(file, 1, { name: '\ud83d' }),
    () => store.backups.backup(`${file}\ud83d`, 1),
    () => store.backups.delete('\ud83d'),
    () => store.backups.restore('😀', `${file}\ud83d`),
  ];
  for (const attempt of attempts) {
    await expect(attempt()).rejects.toMatchObject({ code: 'MALFORMED', message: expect.stringMatching(/surrogate/) });
  }
  await store.put('😀', 'v');
  expect(String(await store.get(Buffer.from('😀')))).toBe('v');
});

test('keys that are not UTF-8 stay apart in lists', async () => {
  for (const key of ['list/\xe4', 'list/\xf6']) await store.put(Buffer.from(key, 'latin1'), '');
  const listed = [];
  for await (const key of store.list('list/')) listed.push(key);
  expect(listed.sort()).toEqual(['list/\udce4', 'list/\udcf6']);
  expect(JSON.parse(await box.must(nodes[0], 'list', 'list/', '--json')).sort()).toEqual(listed);
});

test("a node refuses a backup's name that is not UTF-8", async () => {
  const socket = net.connect(nodes[0].plan.address).end('BACKUP-DELETE 4\r\nm\xe4rz', 'latin1');
  expect(await text(socket)).toMatch(/^400 .*is not UTF-8/m);
});
