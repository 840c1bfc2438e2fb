import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { sleep } from '../../src/runtime/clock.js';
import { StoreError } from '../../src/runtime/errors.js';
import { LIMITS } from '../../src/runtime/limits.js';
import { Peers } from '../../src/transport/peers.js';
import { World } from '../sim/world/world.js';

const B = '10.0.0.2:1';
const WAIT = { name: 'wait', lane: 'quick', request: z.number(), response: z.number() };
const SIZE = { name: 'size', lane: 'bulk', request: z.any(), response: z.number() };

async function pair(clusterOfB = 'c') {
  const world = new World();
  const [a, b] = ['10.0.0.1', '10.0.0.2'].map((ip) => world.machine(ip));
  const caller = new Peers('10.0.0.1:1', 'c', a.environment.network, a.environment.clock);
  const callee = new Peers(B, clusterOfB, b.environment.network, b.environment.clock);
  callee.serve(SIZE, (bytes) => bytes.length);
  callee.serve(WAIT, async (ms) => {
    if (ms < 0) throw new StoreError('NO_ROOM', 'no time left');
    await sleep(b.environment.clock, ms);
    return ms;
  });
  const accept = (connection) => {
    const data = (bytes) => {
      const end = bytes.indexOf('\n') + 1;
      callee.accept(connection, bytes.toString('latin1', 0, end), bytes.subarray(end));
    };
    connection.attach({ data, drain() {}, close() {} });
  };
  await world.run(b.environment.network.listen({ host: b.ip, port: 1 }, accept));
  const lost = [];
  caller.lost.listen((node) => lost.push(node));
  return { world, a, b, caller, lost };
}

describe('calls between nodes', () => {
  test('that are made together share one write', async () => {
    const { world, a, caller } = await pair();
    await world.run(caller.call(B, WAIT, 0));
    const before = a.traffic.sent.messages;
    const waits = Array.from({ length: 100 }, (_, i) => 100 - i);
    expect(await world.run(Promise.all(waits.map((ms) => caller.call(B, WAIT, ms))))).toEqual(waits);
    expect(a.traffic.sent.messages - before).toBe(1);
  });

  test('are refused at once beyond the bound on open calls, and those within it are answered', async () => {
    const { world, caller } = await pair();
    const open = Array.from({ length: LIMITS.peerCalls }, () => caller.call(B, WAIT, 10));
    await expect(caller.call(B, WAIT, 10)).rejects.toThrow('too far behind');
    expect(new Set(await world.run(Promise.all(open)))).toEqual(new Set([10]));
  });

  test('carry error codes, and refuse what is malformed or unknown without dropping the link', async () => {
    const { world, caller, lost } = await pair();
    await expect(world.run(caller.call(B, WAIT, -1))).rejects.toMatchObject({
      code: 'NO_ROOM',
      message: 'no time left',
    });
    await expect(world.run(caller.call(B, WAIT, 'soon'))).rejects.toThrow('got a malformed wait call');
    await expect(world.run(caller.call(B, { ...WAIT, name: 'new' }, 1))).rejects.toThrow('does not know that call');
    expect(lost).toEqual([]);
  });

  test('tell a long job from a frozen peer', async () => {
    const { world, b, caller, lost } = await pair();
    expect(await world.run(caller.call(B, WAIT, 20_000))).toBe(20_000);
    await expect(world.run(caller.call(B, WAIT, 20_000, 1000))).rejects.toThrow('timed out');
    expect(lost).toEqual([]);
    b.freeze();
    await expect(world.run(caller.call(B, SIZE, Buffer.alloc(1)), { withinMs: 5000 })).rejects.toThrow('timed out');
    expect(lost).toContain(B);
  });

  test('do not blame the peer for the time that the caller was frozen', async () => {
    const { world, a, caller } = await pair();
    const call = caller.call(B, WAIT, 100);
    await world.pass(50);
    a.freeze();
    await world.pass(60_000);
    a.thaw();
    expect(await world.run(call)).toBe(100);
  });

  test('toward a peer that does not read are dropped rather than queued without bound', async () => {
    const { world, b, caller } = await pair();
    b.freeze();
    const failures = [];
    for (let i = 0; i < 30; i++) {
      caller.call(B, SIZE, Buffer.alloc(1e6)).catch(({ message }) => failures.push(message));
      await world.pass(1);
    }
    expect(new Set(failures)).toEqual(new Set([`${B} is too far behind`]));
  });

  test('are refused by a node of another cluster, which says so', async () => {
    const { world, caller } = await pair('other');
    await expect(world.run(caller.call(B, WAIT, 0))).rejects.toThrow('belongs to the cluster named other');
  });
});
