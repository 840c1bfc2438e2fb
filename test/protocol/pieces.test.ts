import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { peek } from '../../src/replication/peek-body.js';

test('a body that comes a byte at a time is held in few pieces', async () => {
  const bytes = randomBytes(5000);
  async function* trickle() {
    for (const byte of bytes) yield* [Buffer.of(byte), Buffer.alloc(0)];
  }
  expect(await peek(trickle(), bytes.length)).toEqual(bytes);
  const pieces = [];
  for await (const piece of (await peek(trickle(), bytes.length - 1)) as AsyncIterable<Buffer>) pieces.push(piece);
  expect(Buffer.concat(pieces)).toEqual(bytes);
  expect(pieces.length).toBeLessThan(10);
});
