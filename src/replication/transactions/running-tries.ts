// Who waits for whom. All of it is for speed and progress, and none for safety.
import { z } from 'zod';
import type { LocalNode } from '../../membership/state/local-node-state.js';
import type { Liveness } from '../../membership/state/liveness.js';
import { compareVersions, type TransactionIntent, type Version } from '../../protocol/record.js';
import { partitionOfKey } from '../../storage/index/stored-key.js';
import type { Calls, Method } from '../../transport/method.js';
import type { Waits } from '../atomic/waits.js';
import type { WatchedCalls } from '../atomic/watched-calls.js';
import { isStoredKey } from '../quorum/replica-rpc.js';
import type { KeyLines } from './key-lines.js';

/** Plain writes wait this long at most for a try that has reserved their key. */
const RESERVED_MS = 1000;

const keyShape = z.custom<Buffer>(isStoredKey);
const versionShape = z.object({ time: z.int().min(0), writer: z.int().min(0) });

/**
 * Stays open until the try has let go of its keys. The answer is false if the callee does not run it. `rival` is the first
 * try of a transaction that waits with intents of its own.
 */
const AWAIT_TRY: Method<{ id: Version; key: Buffer; rival: Version | null }, boolean> = {
  name: 'await-try',
  lane: 'quick',
  request: z.object({ id: versionShape, key: keyShape, rival: versionShape.nullable() }),
  response: z.boolean(),
};

/** Asks a replica to hold back the first round of plain writes to the key, until the caller's try is over. */
const RESERVE: Method<{ id: Version; key: Buffer }, null> = {
  name: 'reserve',
  lane: 'quick',
  request: z.object({ id: versionShape, key: keyShape }),
  response: z.null(),
};

/** A try as those who wait for it see it. */
export interface RunningTry {
  readonly id: Version;
  readonly firstTry: Version;
  readonly ended: Promise<void>;
  /** An older transaction waits for it, so it may not wait in turn. */
  stopWaiting(): void;
}

export interface RunningTriesParts {
  readonly localNode: LocalNode;
  readonly liveness: Pick<Liveness, 'isUp'>;
  readonly calls: Calls;
  readonly watched: WatchedCalls;
  readonly lines: KeyLines;
  readonly waits: Waits;
}

/** The tries that this node runs, and the way to wait for one on any node. */
export class RunningTries {
  /** By the time of the id. */
  readonly #own = new Map<number, RunningTry>();
  readonly #reserved = new Map<string, Promise<void>>();

  constructor(private readonly parts: RunningTriesParts) {
    parts.calls.serve(AWAIT_TRY, ({ id, key, rival }, from) => {
      const running = this.#own.get(id.time);
      if (running?.id.writer !== id.writer) return false;
      if (from !== parts.localNode.self) parts.lines.noteRival(key);
      if (rival && compareVersions(rival, running.firstTry) < 0) running.stopWaiting();
      return running.ended.then(() => true);
    });
    parts.calls.serve(RESERVE, ({ id, key }, from) => {
      const name = key.toString('latin1');
      if (this.#reserved.has(name)) return null;
      const over = parts.watched.call(from, AWAIT_TRY, { id, key, rival: null }, RESERVED_MS + parts.waits.patienceMs);
      this.#reserved.set(
        name,
        over.then(() => void this.#reserved.delete(name)),
      );
      return null;
    });
  }

  add(running: RunningTry): void {
    this.#own.set(running.id.time, running);
    void running.ended.then(() => this.#own.delete(running.id.time));
  }

  /** Resolves to true once the try has ended, and to false if its coordinator does not run it, is silent or is stuck. */
  async awaitEnd(key: Buffer, { coordinator, transaction: id }: TransactionIntent, rival?: Version): Promise<boolean> {
    const { localNode, liveness, lines, watched, waits } = this.parts;
    if (!liveness.isUp(coordinator)) return false;
    if (coordinator !== localNode.self) lines.noteRival(key);
    return (await watched.call(coordinator, AWAIT_TRY, { id, key, rival: rival ?? null }, waits.queueMs)) === true;
  }

  /** A put whose first round came before an intent replaces it, and in a stream of puts there always is one. */
  reserve(key: Buffer, id: Version): void {
    const { localNode, liveness, calls } = this.parts;
    for (const node of localNode.view.placement(partitionOfKey(key)).nodes)
      if (liveness.isUp(node)) calls.call(node, RESERVE, { id, key }).catch(() => {});
  }

  /** Gives a promise if plain writes to the key should wait for it. */
  reservationOf(key: Buffer): Promise<void> | undefined {
    return this.#reserved.size > 0 ? this.#reserved.get(key.toString('latin1')) : undefined;
  }
}
