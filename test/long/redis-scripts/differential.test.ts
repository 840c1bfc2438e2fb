// The same scripts go to a node and to a real redis-server, and must get the same replies and leave the same value.
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { rawRedis } from '../../ports/raw-redis.js';
import { fuzz } from '../../fuzz.js';
import { sandbox } from '../../support/sandbox.js';
import { realRedis } from '../real-redis.js';
import { EXAMPLES } from './examples.js';
import { script } from './generated.js';

const ONE = 'e0e1f9fabfc9d4800c877a703b823ac0578ff8db';
const COMMANDS = [
  ['EVALSHA', ONE, 0],
  ['SCRIPT', 'LOAD', 'return 1'],
  ['EVALSHA', ONE.toUpperCase(), 1, 'k'],
  ['EVALSHA_RO', ONE, 0],
  ['SCRIPT', 'EXISTS', ONE, 'short'],
  ['SCRIPT', 'FLUSH', 'ASYNC'],
  ['EVALSHA', ONE, 1, 'k'],
  ['EVAL', 'return 1', 1, 'k'],
  ['EVALSHA', ONE, 1, 'k'],
  ['SCRIPT', 'LOAD', 'return ='],
  ['EVAL', 'return {KEYS, ARGV}', 2, 'k', 'k', '', '\0\xff'],
  ['EVAL_RO', "return redis.call('set', KEYS[1], 1)", 1, 'k'],
  ['EVAL', "#!lua flags=no-writes\nreturn redis.call('del', KEYS[1])", 1, 'k'],
  ['EVAL', "#!lua\nreturn redis.call('del', KEYS[1])", 1, 'k'],
  ...['', ' x', ' -1', ' 1', ' 1.0 k'].map((rest) => `EVAL return${rest}`),
  ...['', ' LOAD', ' LOAD a b', ' EXISTS', ' FLUSH now', ' KILL', ' KILL 1', ' nothing'].map((rest) => `SCRIPT${rest}`),
  'MULTI',
  'SET k 20',
  ['EVAL', "return redis.call('incr', KEYS[1]) * 2", 1, 'k'],
  ['EVAL', "redis.call('incr', KEYS[1]) error('late')", 1, 'k'],
  ['EVALSHA', '0'.repeat(40), 1, 'k'],
  'SCRIPT FLUSH',
  ['EVALSHA', ONE, 1, 'k'],
  ['SCRIPT', 'LOAD', 'return 1'],
  ['SCRIPT', 'LOAD', 'return ='],
  ['EVALSHA', ONE, 1, 'k'],
  'GET k',
  'EXEC',
];

/** Lua's own complaints have the wording of 5.4 here. */
const withoutLuaWording = (replies) => JSON.stringify(replies).replace(/(bad argument #\d to '\w+') \(.*?\)/g, '$1');

test.for([2, 3])('scripts get the replies that Redis gives, in RESP%i', async (protocol, context) => {
  const box = await sandbox();
  const port = await realRedis(context, box);
  const [node] = await box.cluster(1, { apis: true });
  const servers = await Promise.all([node.respPort, port].map(rawRedis));
  await Promise.all(servers.map((send) => send(['HELLO', protocol])));

  const differences = [];
  async function compare(...commands) {
    const [ours, theirs] = await Promise.all(servers.map(async (send) => withoutLuaWording(await send(...commands))));
    if (ours !== theirs) differences.push({ sent: commands[0], ours, theirs });
  }
  for (const command of COMMANDS) await compare(command);

  const { seed, numRuns } = fuzz(600);
  const sources = [...Object.values(EXAMPLES).flat(), ...fc.sample(script, { seed: 2 * seed + protocol, numRuns })];
  const someAtOnce = async () => {
    for (let source; (source = sources.pop()) !== undefined;) {
      const key = `key:${sources.length}`;
      await compare(['EVAL', source, 1, key, 10, 2.5, 'x'], ['GET', key]);
    }
  };
  await Promise.all(Array.from({ length: 8 }, someAtOnce));
  expect(differences.slice(0, 40)).toEqual([]);
});
