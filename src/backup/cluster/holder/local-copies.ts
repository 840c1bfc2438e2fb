import { Emitter } from '../../../runtime/emitter.js';
import { StoreError } from '../../../runtime/errors.js';
import { runKey, type ChunkStore, type Copy, type FileRun } from '../../chunks/chunk-store.js';
import type { Holder, HolderRecords } from '../catalog/holder-records.js';
import type { RunPayload } from '../copies/placement.js';
import { sha256 } from '../catalog/record-codec.js';
import { KeyedMutex } from '../../../runtime/keyed-mutex.js';

/** A run that this node holds, and the SHA-256 that it should have. */
export interface ExpectedCopy {
  run: FileRun;
  hash: Buffer;
  /** The backup has no manifest yet, so the hash is only that of the copy when it was last read. */
  provisional?: boolean;
}

/**
 * Keeps this node's chunk store and its holder records in step, with one change to a run at a time.
 *
 * A record is written after its bytes and erased before them. So a crash can leave bytes without a record, which the
 * check at start finds, but never a record without bytes.
 */
export class LocalCopies {
  /** Announces runs that have arrived, or whose bytes or record may be wrong. */
  readonly toCheck = new Emitter<FileRun>();
  readonly #mutex = new KeyedMutex();
  readonly #dropping = new Set<string>();
  readonly #damaged = new WeakSet<FileRun>();

  constructor(
    private readonly store: ChunkStore,
    private readonly holders: HolderRecords,
  ) {}

  /** Resolves once every change begun so far is over. */
  idle(): Promise<void> {
    return this.#mutex.idle();
  }

  /** Returns whether an earlier read found this copy damaged. */
  isDamaged({ fileId, first }: FileRun): boolean {
    const held = this.store.find(fileId, first);
    return held !== undefined && this.#damaged.has(held);
  }

  /**
   * Stores and records a copy. It replaces other recorded bytes only with `repairing`, when `hash` comes from the
   * manifest.
   */
  async receive({ run, hash, bytes }: RunPayload, { repairing = false } = {}): Promise<'held' | 'full' | 'busy'> {
    // Waiting for the mutex here would deadlock two holders that each move their copy to the other.
    if (this.#dropping.has(runKey(run))) return 'busy';
    return this.#mutex.take(runKey(run), async () => {
      if (!sha256(bytes).equals(hash)) {
        throw new StoreError('DAMAGED', 'the chunks changed on their way, and do not match their hash');
      }
      if (this.#holds(run) && !repairing) {
        const own = (await this.holders.of(run)).find((holder) => this.holders.isOwn(holder));
        if (own && !own.hash.equals(hash)) {
          throw new StoreError('NOT_ALLOWED', 'it holds other chunks under the same file id');
        }
        // A record whose write failed may show later, and would then give the old bytes' hash for the new ones.
        if (!own) await this.holders.eraseOwn(run);
      }
      if (!(await this.store.put(run, bytes))) return 'full';
      await this.holders.writeOwn(run, hash, false).finally(() => this.toCheck.announce(run));
      return 'held';
    });
  }

  async read(run: FileRun): Promise<Copy | undefined> {
    const held = this.store.find(run.fileId, run.first);
    const copy = await this.store.read(run.fileId, run.first);
    if (held && copy?.damaged.length && !this.#damaged.has(held)) {
      this.#damaged.add(held);
      this.toCheck.announce(run);
    }
    return copy;
  }

  async vouch(run: FileRun, read: boolean): Promise<boolean> {
    if (read) await this.read(run);
    if (this.#dropping.has(runKey(run))) return false;
    if (this.#holds(run)) return !this.isDamaged(run);
    // The caller found a record of bytes that are gone, as when someone removed the file.
    await this.#mutex.take(runKey(run), async () => {
      if (!this.#holds(run)) await this.holders.eraseOwn(run);
    });
    return false;
  }

  /**
   * Makes sure that this node's copy is recorded and not marked as dropping. Resolves to false if its bytes do not
   * match `hash`, and must be replaced.
   */
  ensureRecorded(run: FileRun, hash: Buffer, holders: readonly Holder[]): Promise<boolean> {
    return this.#mutex.take(runKey(run), async () => {
      if (this.isDamaged(run)) return false;
      const own = holders.find((holder) => this.holders.isOwn(holder));
      if (own?.hash.equals(hash) && !own.dropping) return true;
      const copy = await this.read(run);
      if (!copy || copy.damaged.length > 0 || !sha256(copy.bytes).equals(hash)) return false;
      await this.holders.writeOwn(run, hash, false);
      return true;
    });
  }

  /**
   * Drops this node's copy if `othersSuffice` resolves to true. That function may make more copies before it answers.
   *
   * This node marks its own record before it reads the others, and leaves out marked ones. If two holders drop at once,
   * at least one therefore sees the other's mark, and they never both rely on each other.
   *
   * Resolves to false, without asking, if the copy has other bytes than `hash` stands for. Two uploads that share an id
   * can leave those. They are dropped unless the hash is `provisional`, since the manifest has then ruled them out.
   */
  release(
    { run, hash, provisional }: ExpectedCopy,
    othersSuffice: (others: Holder[]) => Promise<boolean>,
  ): Promise<boolean> {
    return this.#mutex.take(runKey(run), async () => {
      if (!this.#holds(run)) return true;
      this.#dropping.add(runKey(run));
      try {
        const copy = await this.read(run);
        if (copy?.damaged.length === 0 && !sha256(copy.bytes).equals(hash)) {
          if (!provisional) await this.#drop(run);
          return false;
        }
        await this.holders.writeOwn(run, hash, true);
        const counted = this.holders.counted(await this.holders.of(run), hash);
        if (await othersSuffice(counted.filter((holder) => !holder.dropping && !this.holders.isOwn(holder)))) {
          await this.#drop(run);
        } else {
          await this.holders.writeOwn(run, hash, false);
        }
        return true;
      } catch (error) {
        this.toCheck.announce(run);
        throw error;
      } finally {
        this.#dropping.delete(runKey(run));
      }
    });
  }

  /** Drops a copy without looking for others, because its backup is gone or the copy is useless. */
  free(run: FileRun): Promise<void> {
    return this.#mutex.take(runKey(run), () => this.#drop(run));
  }

  async #drop(run: FileRun): Promise<void> {
    await this.holders.eraseOwn(run);
    await this.store.remove([run]);
  }

  #holds({ fileId, first }: FileRun): boolean {
    return this.store.find(fileId, first) !== undefined;
  }
}
