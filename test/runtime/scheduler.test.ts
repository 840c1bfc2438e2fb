import { describe, expect, test } from 'vitest';
import { sleep } from '../../src/runtime/clock.js';
import { parseDuration } from '../../src/runtime/duration.js';
import { silentLogger } from '../../src/runtime/logger.js';
import { Scheduler } from '../../src/runtime/scheduler.js';
import { World } from '../sim/world/world.js';

function scheduled(work) {
  const world = new World();
  const scheduler = new Scheduler(world.clock, silentLogger);
  const starts = [];
  const run = async () => {
    starts.push(world.now);
    await work(world.clock);
  };
  const wake = scheduler.add({ name: 'work', intervalMs: 10_000, run });
  scheduler.start();
  return { world, scheduler, starts, wake };
}

describe('the scheduler', () => {
  test('runs a worker once more, not side by side, however often it is woken meanwhile', async () => {
    const { world, starts, wake } = scheduled((clock) => sleep(clock, 100));
    await world.pass(50);
    [1, 2, 3].forEach(wake);
    await world.pass(11_000);
    expect(starts).toEqual([0, 100, 10_200]);
  });

  test('tries failed work again with growing pauses, and shows the problem once it lasts', async () => {
    const { world, scheduler, starts } = scheduled(() => Promise.reject(new Error('stuck')));
    await world.pass(500);
    expect([scheduler.statuses()[0].problem, scheduler.lastingProblem('work')]).toEqual(['stuck', null]);
    await world.pass(3000);
    expect([starts, scheduler.lastingProblem('work')]).toEqual([[0, 100, 300, 700, 1500, 3100], 'stuck']);
  });

  test('slows work down only while clients are active', async () => {
    const { world, scheduler } = scheduled(() => {});
    await world.run(scheduler.pace(1e6));
    expect(world.now).toBe(0);
    scheduler.noteClient();
    await world.run(scheduler.pace(1e6));
    expect(world.now).toBeGreaterThan(10);
  });
});

test('times are read with their unit, or refused', () => {
  expect(['500ms', '2s', '1.5m', '1H', '7d'].map(parseDuration)).toEqual([500, 2000, 90_000, 3_600_000, 604_800_000]);
  for (const text of ['', '5', '0s', '-1s', '1w', 's']) expect(() => parseDuration(text)).toThrow('is not a time');
});
