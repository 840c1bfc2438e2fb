import { randomBytes } from 'node:crypto';

export interface Random {
  /** Uniform in [0, 1). */
  float(): number;
  bytes(count: number): Buffer;
}

export const systemRandom: Random = { float: Math.random, bytes: randomBytes };

/** A repeatable stream (SplitMix32) for simulations and drills. Never for secrets. */
export function seededRandom(seed: number): Random {
  let state = seed | 0;
  const next = (): number => scramble((state = (state + 0x9e3779b9) | 0)) >>> 0;
  return {
    float: () => next() / 2 ** 32,
    bytes(count) {
      const bytes = Buffer.allocUnsafe(count + 3);
      for (let at = 0; at < count; at += 4) bytes.writeUInt32LE(next(), at);
      return bytes.subarray(0, count);
    },
  };
}

/** Maps 32 bits onto 32 bits so that every input bit affects every output bit. */
export function scramble(bits: number): number {
  bits = Math.imul(bits ^ (bits >>> 16), 0x21f0aaad);
  bits = Math.imul(bits ^ (bits >>> 15), 0x735a2d97);
  return bits ^ (bits >>> 15);
}

export function pick<T>(random: Random, items: readonly T[]): T | undefined {
  return items[Math.floor(random.float() * items.length)];
}

/** Up to `count` of the items, in random order. */
export function sample<T>(random: Random, items: readonly T[], count = items.length): T[] {
  const rest = [...items];
  const chosen: T[] = [];
  while (chosen.length < count && rest.length > 0) {
    const at = Math.floor(random.float() * rest.length);
    chosen.push(rest[at]!);
    rest[at] = rest.at(-1)!;
    rest.pop();
  }
  return chosen;
}
