import { hash } from 'node:crypto';
import PQueue from 'p-queue';
import { expect } from 'vitest';
import type { NodeProcess } from '../../src/drill/node-process.js';
import { until } from '../../src/drill/until.js';
import type { ReadOptions, Store } from '../../src/index.js';

export const sha256 = (bytes: string | Buffer) => hash('sha256', bytes, 'hex');

export const keysNamed = (prefix: string, count: number) => Array.from({ length: count }, (_, i) => `${prefix}/${i}`);

/** Differs for every key and edition, and does not compress. */
export const valueFor = (key: string, edition: string) => `${edition}:${hash('sha512', edition + key, 'base64')}`;

export function forEach<T>(items: T[], work: (item: T) => Promise<unknown>) {
  return new PQueue({ concurrency: 32 }).addAll(items.map((item) => () => work(item)));
}

export async function putAll(store: Store, keys: string[], edition: string, options?: ReadOptions) {
  await forEach(keys, (key) => store.put(key, valueFor(key, edition), options));
}

/** With `undefined` for the edition, expects the keys to be absent. */
export async function expectAll(store: Store, keys: string[], edition: string | undefined, options?: ReadOptions) {
  await forEach(keys, async (key) => {
    expect((await store.get(key, options))?.toString(), key).toBe(edition && valueFor(key, edition));
  });
}

/** Waits until the nodes hold three copies of `count` keys between them, and none where it does not belong. */
export async function threeCopies(nodes: NodeProcess[], count: number) {
  await until(`${count} keys have three copies each`, async () => {
    const reports = await Promise.all(nodes.map((node) => node.state()));
    const total = (field: 'keys' | 'strays' | 'damaged') => reports.reduce((sum, report) => sum + report[field], 0);
    expect([total('keys'), total('strays'), total('damaged')], 'keys, strays, damaged').toEqual([3 * count, 0, 0]);
    return true;
  });
}
