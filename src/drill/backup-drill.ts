import { createHash, hash } from 'node:crypto';
import fs from 'node:fs/promises';
import { join } from 'node:path';
import type { Backups } from '../client/backups/backups.js';
import { CHUNK_BYTES } from '../protocol/backup-chunks.js';
import { codeOf } from '../runtime/errors.js';
import { sample } from '../runtime/random.js';
import type { KeyRequest } from './history.js';
import { connectTo, type NodeProcess } from './node-process.js';
import type { Drill } from './run-drill.js';
import type { Harness } from './harness.js';
import type { Clients } from './workload.js';

const DEGREE = 2;
const NAMES = ['kept', 'changed', 'deleted'];
const SMALL_FILE_BYTES = 3_000_000;
/** Takes long enough to back up that a crash can come in the middle. */
const LARGE_FILE_BYTES = 24_000_000;

export const backupDrill: Drill = {
  name: 'backup',
  summary: 'back files up, restore and delete them while holders and the home node die',
  nodes: 5,
  async run(harness) {
    const [home, holder, reclaimer, other] = sample(harness.random, harness.members);
    const backups = new BackupWorkload(harness, home!);
    for (const name of NAMES) await backups.backUp(name, SMALL_FILE_BYTES);
    harness.note(`${NAMES.length} files are backed up at degree ${DEGREE}, with ${home!.accessPoint} as their home`);

    let crash: Promise<void> | undefined;
    await backups.backUp('changed', LARGE_FILE_BYTES, () => void (crash ??= holder!.kill()));
    await crash;
    harness.note(`kill -9 ${holder!.accessPoint} came during the backup of a changed file, which has finished`);
    await backups.delete('deleted');
    await backups.restoreAll(home!);
    await holder!.start();
    harness.note(`one backup is deleted and the others restore; ${holder!.accessPoint} started again`);

    await harness.cluster.settled(harness.members);
    harness.note(`kill -9 the home node`);
    await home!.kill();
    await backups.restoreAll(other!);
    await home!.start();
    harness.note('the backups restore without it; it started again');

    await harness.cluster.settled(harness.members);
    await through(reclaimer!, (backups) => backups.reclaim(0));
    harness.note(`${reclaimer!.accessPoint} has reclaimed all its space`);

    return async () => {
      await harness.cluster.until('every chunk is at its degree, and no other is left', () => backups.checkChunks());
      await backups.restoreAll(holder!);
    };
  },
};

async function through<T>(node: NodeProcess, use: (backups: Backups) => Promise<T>): Promise<T> {
  const store = await connectTo([node]);
  return use(store.backups).finally(() => store.close());
}

/** The drill's backups. In the history each name is a key, and the hash of the file its value. */
export class BackupWorkload {
  readonly #live = new Map<string, { id: string; size: number }>();
  /** Every name that was ever backed up, deleted or not. */
  readonly #names = new Set<string>();

  constructor(
    private readonly harness: Harness<Clients>,
    private readonly home: NodeProcess,
  ) {}

  /** A backup that is cut short is run again, as a user would. */
  async backUp(name: string, size: number, underWay?: () => void): Promise<void> {
    const { cluster, random } = this.harness;
    const [path, bytes] = [join(cluster.dir, `${name}.bin`), random.bytes(size)];
    await fs.writeFile(path, bytes);
    this.#names.add(name);
    const onProgress = (done: number): void => void (done > 0 && underWay?.());
    await this.#record({ kind: 'put', key: name, value: hash('sha256', bytes) }, async () => {
      const { id } = await cluster.until(`${name} is backed up`, () =>
        through(this.home, (backups) => backups.backup(path, DEGREE, { name, onProgress })),
      );
      this.#live.set(name, { id, size });
    });
  }

  async delete(name: string): Promise<void> {
    await this.#record({ kind: 'delete', key: name }, () => through(this.home, (backups) => backups.delete(name)));
    this.#live.delete(name);
  }

  async restoreAll(node: NodeProcess): Promise<void> {
    for (const name of this.#names) {
      await this.#record({ kind: 'get', key: name }, () => through(node, (backups) => hashOfRestored(backups, name)));
    }
  }

  /** Throws unless the nodes hold exactly the chunks of the live backups, and the home node none. */
  async checkChunks(): Promise<true> {
    const missing = new Map<string, number>();
    // A backup that fell short of its degree, as when a holder died, keeps the one before it.
    const listed = await through(this.home, (backups) => backups.list());
    const kept = listed.filter(({ keptFor }) => keptFor !== undefined && this.#live.has(keptFor));
    for (const { id, size } of [...this.#live.values(), ...kept]) {
      for (let no = 0; no <= size / CHUNK_BYTES; no++) missing.set(`${no} of ${id}`, DEGREE);
    }
    for (const node of this.harness.members) {
      const { backup } = await node.control((control) => control.state());
      for (const { fileId, no } of backup?.chunks ?? []) {
        const chunk = `${no} of ${fileId}`;
        if (node === this.home || !missing.has(chunk)) throw new Error(`${node.accessPoint} holds chunk ${chunk}`);
        missing.set(chunk, missing.get(chunk)! - 1);
      }
    }
    for (const [chunk, short] of missing)
      if (short !== 0) throw new Error(`chunk ${chunk} has ${DEGREE - short} copies`);
    return true;
  }

  async #record(request: KeyRequest, perform: () => Promise<unknown>): Promise<void> {
    const { error } = await this.harness.history.record({ ...request, key: `backup ${request.key}` }, perform);
    if (error) throw new Error(`${request.kind} of the backup "${request.key}" failed: ${error}`);
  }
}

async function hashOfRestored(backups: Backups, name: string): Promise<string | undefined> {
  const stream = await backups.restoreStream(name).catch((error: unknown) => {
    if (codeOf(error) !== 'NOT_FOUND') throw error;
  });
  if (!stream) return undefined;
  const digest = createHash('sha256');
  for await (const piece of stream.pieces) digest.update(piece);
  return digest.digest('hex');
}
