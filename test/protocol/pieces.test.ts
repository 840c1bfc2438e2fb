import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { withPeeked } from '../../src/replication/peek-body.js';

test('a body that comes a byte at a time is held in few pieces', async () => {
  const bytes = randomBytes(5000);
  async function* trickle() {
    for (const byte of bytes) yield* [Buffer.of(byte), Buffer.alloc(0)];
  }
  expect(await withPeeked(trickle(), bytes.length, async (body) => body)).toEqual(bytes);
  const pieces = [];
  await withPeeked(trickle(), bytes.length - 1, async (body) => {
    for await (const piece of body as AsyncIterable<Buffer>) pieces.push(piece);
  });
  expect(Buffer.concat(pieces)).toEqual(bytes);
  expect(pieces.length).toBeLessThan(10);
});

test('a body that is refused after a peek is closed, though nobody has read on', async () => {
  let isOpen = true;
  async function* endless() {
    try {
      for (;;) yield Buffer.alloc(10);
    } finally {
      isOpen = false;
    }
  }
  await expect(withPeeked(endless(), 15, () => Promise.reject(new Error('Full.')))).rejects.toThrow('Full.');
  expect(isOpen).toBe(false);
});
