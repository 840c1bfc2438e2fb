// The same random commands go to a cluster and to a real redis-server, and must get the same replies.
// FUZZ_SEED and FUZZ_FACTOR choose other seeds, and more of them.
import { expect, test } from 'vitest';
import { VALUE_COMMANDS } from '../../src/api/resp/values/table.js';
import { rawRedis } from '../ports/raw-redis.js';
import { fuzz } from '../fuzz.js';
import { sandbox } from '../support/sandbox.js';
import { realRedis } from './real-redis.js';
import { comparable, sequenceOf } from './redis-sequences.js';

const COMMANDS_A_SEED = 250;
const CLIENTS = 12;

test('random commands get the replies that Redis gives, in RESP2 and RESP3', async (context) => {
  const box = await sandbox();
  const port = await realRedis(context, box);
  // With one client on its keys, a node that splits transactions must give the same replies.
  const nodes = [
    await box.node({ apis: true }),
    await box.node({ apis: true }),
    await box.node({ apis: true, args: ['--resp-split-transactions'] }),
  ];
  await box.form(nodes);

  const { seed: first, numRuns } = fuzz(96);
  const seeds = Array.from({ length: numRuns }, (_, at) => first + at);
  const differences = [];
  const succeeded = new Set();
  async function client(_, at) {
    const protocol = 2 + (at % 2);
    const servers = await Promise.all([rawRedis(nodes[at % nodes.length].respPort), rawRedis(port)]);
    await Promise.all(servers.map((send) => send(['HELLO', protocol])));
    for (let seed; (seed = seeds.shift()) !== undefined;) {
      const commands = sequenceOf(seed, COMMANDS_A_SEED);
      const depth = [1, 8, COMMANDS_A_SEED][seed % 3];
      const [ours, theirs] = await Promise.all(
        servers.map(async (send) => {
          const replies = [];
          while (replies.length < commands.length)
            replies.push(...(await send(...commands.slice(replies.length, replies.length + depth))));
          return comparable(commands, replies);
        }),
      );
      const place = ours.findIndex((reply, place) => JSON.stringify(reply) !== JSON.stringify(theirs[place]));
      const upToIt = commands.slice(Math.max(place - 7, 0), place + 1).map((words) => JSON.stringify(words));
      if (place >= 0) differences.push({ seed, protocol, upToIt, ours: ours[place], theirs: theirs[place] });
      for (const [place, [name]] of commands.entries()) if (!/^(-|\+QUEUED)/.test(ours[place])) succeeded.add(name);
    }
  }
  await Promise.all(Array.from({ length: CLIENTS }, client));

  expect(differences.slice(0, 10)).toEqual([]);
  expect([...VALUE_COMMANDS.keys()].filter((name) => !succeeded.has(name))).toEqual([]);
});
