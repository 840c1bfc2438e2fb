import { compareAndAdd } from '../counters-drill.js';
import { connectTo, type NodeProcess } from '../node-process.js';
import type { Api } from './api.js';

export async function openLibraryApi(nodes: readonly NodeProcess[]): Promise<Api> {
  const store = await connectTo(nodes);
  return {
    get: (key) => store.get(key),
    put: (key, value, ttlMs) => store.put(key, value, { ttlMs }),
    delete: (key) => store.delete(key),
    increment: async (key) => Number(await store.increment(key)),
    compareAndAdd: (key) => compareAndAdd(store, key),
    async list(prefix) {
      const keys: string[] = [];
      for await (const key of store.list(prefix)) keys.push(key);
      return keys;
    },
    close: () => store.close(),
  };
}
