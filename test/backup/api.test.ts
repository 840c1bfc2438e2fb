// The backup verbs, for clients other than ours.
import { expect, test } from 'vitest';
import { backupCommands } from '../../src/api/native/backup-commands.js';
import { NativeRequest } from '../../src/api/native/command.js';
import { World } from '../sim/world/world.js';

const HASH = 'ab'.repeat(32);
const BEGIN = 'BACKUP 1 size=70000 mode=420 mtime=1.5 degree=2';

function api() {
  const world = new World();
  const told = [];
  const upload = { id: 'id', resumed: false, put: async (index) => told.push(index), close: () => told.push('close') };
  const commands = backupCommands({ backup: async () => upload }, world.clock, world.random);
  const ask = async (line, body = 'n') => {
    const words = line.split(' ');
    const request = Object.assign(new NativeRequest(words, commands[words[0]]), { body: Buffer.from(body) });
    const reply = await commands[words[0]].run(request);
    return Array.isArray(reply) ? JSON.parse(reply[1]) : reply;
  };
  return { world, told, ask };
}

test('a session lasts while it is used, and ends once when it is left idle', async () => {
  const { world, told, ask } = api();
  const { session } = await ask(BEGIN);
  for (let i = 0; i < 5; i++) {
    await world.pass(20_000);
    await ask(`SESSION-PROGRESS ${session}`);
  }
  await ask(`BACKUP-PUT ${session} 1 ${HASH} 6000`, Buffer.alloc(6000));
  await world.pass(31_000);
  await expect(ask(`BACKUP-FINISH ${session}`)).rejects.toMatchObject({ code: 'NOT_FOUND' });
  await ask(`SESSION-END ${session}`);
  expect(told).toEqual([1, 'close']);
});

test('the 65th backup at once is turned away, and let in when one has ended', async () => {
  const { ask } = api();
  const [{ session }] = await Promise.all(Array.from({ length: 64 }, () => ask(BEGIN)));
  await expect(ask(BEGIN)).rejects.toMatchObject({ code: 'UNAVAILABLE' });
  await ask(`SESSION-END ${session}`);
  expect(await ask(BEGIN)).toMatchObject({ id: 'id' });
});

test.each([
  ['BACKUP 1 size=5 mode=420 degree=2', /modification time/],
  ['BACKUP 1 size=5 mode=420 mtime=1 degree=10', /from 1 to 9/],
  ['BACKUP 1 size=64000000000 mode=420 mtime=1 degree=1', /a million/],
  ['BACKUP 1 kind=tape mode=420 mtime=1 degree=1', /stream or folder/],
  ['BACKUP 1 kind=stream size=5 mode=420 mtime=1 degree=1', /goes with BACKUP-FINISH/],
  [`BACKUP-PUT SESSION 2 ${HASH} 0`, /runs 0 to 1 only/],
  [`BACKUP-PUT SESSION 1 ${HASH} 5`, /has 6000 bytes/],
  ['BACKUP-PUT SESSION 1 abc 6000', /64 hex digits/],
  ['RECLAIM -1', /0 or more/],
])('%s is refused before it reaches the service', async (line, reason) => {
  const { told, ask } = api();
  const { session } = await ask(BEGIN);
  await expect(ask(line.replace('SESSION', session))).rejects.toThrow(reason);
  expect(told).toEqual([]);
});
