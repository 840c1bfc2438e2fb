import { connect } from '../../client/store.js';
import { compareAndAdd } from '../counters-drill.js';
import type { Door } from './door.js';

export async function openLibraryDoor(accessPoints: readonly string[]): Promise<Door> {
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
