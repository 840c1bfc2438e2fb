// A work queue whose jobs survive their worker's death. A worker claims a job with a key that expires.
//
//   node examples/work-queue.mjs 9001,9002,9003          in each of several terminals
//   echo hello | npx testclient 9001 put - --key queue/job/1
//   npx testclient 9001 get --key queue/result/1
import { randomUUID } from 'node:crypto';
import { EventEmitter, once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from 'ringstore';
import { retry } from './retry.mjs';

/** A job that takes longer may be begun again by another worker. Only one of them can finish it. */
const CLAIM_MS = 3000;
const store = await connect((process.argv[2] ?? '9001').split(','));

/** @type {Set<string>} */
const jobs = new Set();
/** @type {Set<string>} */
const claims = new Set();
const changes = new EventEmitter();

/**
 * Keeps `ids` equal to the keys under a prefix. A claim that expires comes as a delete.
 * @param {string} prefix
 * @param {Set<string>} ids
 */
async function mirror(prefix, ids) {
  for await (const event of store.watch(prefix, { prefix: true })) {
    if (event.type === 'put') ids.add(event.key.slice(prefix.length));
    if (event.type === 'delete') ids.delete(event.key.slice(prefix.length));
    changes.emit('change');
  }
}

/** @param {string} id */
async function attempt(id) {
  const [job, claim, token] = [`queue/job/${id}`, `queue/claim/${id}`, randomUUID()];
  const input = await retry(() =>
    store.transaction(async (tx) => {
      const [input, holder] = await Promise.all([tx.get(job), tx.get(claim)]);
      if (!input || (holder && String(holder) !== token)) return undefined;
      tx.put(claim, token, { ttlMs: CLAIM_MS });
      return input;
    }),
  );
  if (!input) return;
  console.log(`working on ${id}`);
  const result = await sleep(200, String(input).toUpperCase());
  await retry(() =>
    store.transaction(async (tx) => {
      if (String(await tx.get(claim)) !== token) return;
      tx.put(`queue/result/${id}`, result);
      tx.delete(job);
      tx.delete(claim);
    }),
  );
}

async function work() {
  for (;;) {
    const free = [...jobs].filter((id) => !claims.has(id));
    // A choice at random keeps the workers from all going for the same job.
    const id = free[Math.floor(Math.random() * free.length)];
    await (id === undefined ? once(changes, 'change') : attempt(id));
  }
}

await Promise.all([mirror('queue/job/', jobs), mirror('queue/claim/', claims), work()]);
