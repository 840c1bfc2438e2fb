import { expect, test } from 'vitest';
import { ALL, stage } from './stage.js';

const READS = {
  get: async (host) => (await host.get('key')) !== undefined,
  listing: async (host) => (await host.list('key')).length === 1,
  'conditional put': (host) =>
    host.put('key', 'rival', { ifAbsent: true }).then(
      () => false,
      ({ code }) => code === 'CONFLICT',
    ),
};

test.each(Object.keys(READS))('a slow %s finds a key whose value was replaced before it expired', async (name) => {
  const { world, hosts } = await stage(3);
  const [reader, writer] = hosts;
  // The reader stands still at each point of its round in turn.
  for (const afterMs of [0.01, 0.1, 0.3, 0.6, 1, 2, 4]) {
    await writer.put('key', 'fleeting', { ...ALL, ttlMs: 600 });
    const isFound = READS[name](reader);
    await world.pass(afterMs);
    reader.machine.freeze();
    const replaced = writer.put('key', 'lasting');
    await world.pass(700);
    reader.machine.thaw();
    await replaced;
    expect(await isFound, `frozen after ${afterMs} ms`).toBe(true);
    await world.pass(2000);
  }
});
