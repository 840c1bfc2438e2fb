import { connect } from '../../client/store.js';
import { compareAndAdd } from '../counters-drill.js';
import type { Api } from './api.js';

export async function openLibraryApi(accessPoints: readonly string[]): Promise<Api> {
  const store = await connect(accessPoints);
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
