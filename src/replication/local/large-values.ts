import PQueue from 'p-queue';
import { z } from 'zod';
import type { Liveness } from '../../membership/state/liveness.js';
import type { LocalNode } from '../../membership/state/local-node-state.js';
import type { AccessPoint } from '../../protocol/access-point.js';
import { isLoan } from '../../protocol/loan.js';
import { compareStamps, inlineValueOf, isFileId, type Stamp, type ValueFile } from '../../protocol/record.js';
import type { Clock } from '../../runtime/clock.js';
import { Emitter } from '../../runtime/emitter.js';
import { codeOf, messageOf, StoreError } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import type { Random } from '../../runtime/random.js';
import type { StoredRecord, Records } from '../../storage/records/records.js';
import type { DiskSpaceGuard } from '../../storage/disk-space-guard.js';
import { partitionOfKey } from '../../storage/index/stored-key.js';
import type { ValueFiles } from '../../storage/values/value-files.js';
import { openSpan, sealSpans, SPAN_BYTES, spanCount } from '../../storage/values/value-format.js';
import type { Calls, Method } from '../../transport/method.js';
import type { FileLeases } from './file-leases.js';
import type { LargeRecords } from './large-records.js';

/** This many spans are asked for ahead. More would hide a longer round trip, and cost half a megabyte each. */
const READ_AHEAD = 3;
/**
 * A coordinator does not wait for the third replica, so nothing but these bounds holds back the copies on a slow one.
 */
const COPIES_AT_ONCE = 48;
const COPIES_WAITING = 1024;
const BROKEN_REMEMBERED = 10_000;
/** Background work that fails is tried again several times within this. */
const LACK_REMEMBERED_MS = 15_000;

export const bufferShape = z.custom<Buffer>((input) => Buffer.isBuffer(input));

export function requireValueSize(size: number): void {
  if (size > LIMITS.valueBytes) throw new StoreError('TOO_LARGE', `A value is at most ${LIMITS.valueBytes} bytes.`);
}

/** Returns one span of a value file as it is stored, or no bytes if the file is not there. The caller verifies it. */
const SPAN: Method<{ id: string; size: number; span: number }, { bytes: Buffer }> = {
  name: 'span',
  lane: 'bulk',
  request: z.object({ id: z.custom<string>(isFileId), size: z.int().min(0), span: z.int().min(0) }),
  response: z.object({ bytes: bufferShape }),
};

/** A value whose bytes are in a file on `holder`. */
export interface HeldFile extends ValueFile {
  readonly holder: AccessPoint;
}

type Pace = (bytes: number) => Promise<void>;

interface Span {
  stored: Buffer;
  blocks: Buffer[];
}

export interface LargeValuesParts {
  localNode: LocalNode;
  liveness: Liveness;
  records: Records;
  files: ValueFiles;
  leases: FileLeases;
  largeRecords: LargeRecords;
  diskSpace: DiskSpaceGuard;
  calls: Calls;
  clock: Clock;
  random: Random;
}

/**
 * Handles values too large for a record. A node that needs the bytes fetches them span by span, so it is never flooded.
 */
export class LargeValues {
  /** This maps the id of each file that is missing or damaged here to its key. */
  readonly broken = new Map<string, Buffer>();
  readonly foundBroken = new Emitter();
  readonly #copies = new Map<string, Promise<void>>();
  readonly #turns = new Map<string, Promise<void>>();
  readonly #forWrites = new PQueue({ concurrency: COPIES_AT_ONCE });
  #lackedRoomAt = -Infinity;

  constructor(private readonly parts: LargeValuesParts) {
    const { localNode, files, leases, calls } = parts;
    calls.serve(SPAN, async ({ span, ...file }, from) => {
      if (from !== localNode.self) leases.grant(file.id);
      return { bytes: await files.readSpan(file, span) };
    });
  }

  /** Whether a value that belongs here does not fit on the disk. */
  get lacksRoom(): boolean {
    return this.parts.clock.now() - this.#lackedRoomAt < LACK_REMEMBERED_MS;
  }

  lease({ id }: ValueFile): void {
    this.parts.leases.grant(id);
  }

  /** Keeps a file at `holder` for a reader that has yet to begin, until the returned function is called. */
  reserve(file: ValueFile, holder: AccessPoint): (() => void) | undefined {
    return isLoan(file) ? undefined : this.parts.leases.keep(file.id, holder, LIMITS.stalledTransferMs);
  }

  /** Writes a body to a new file, which is kept for as long as `use` runs and replicas go on fetching it. */
  async withNewFile<T>(
    body: AsyncIterable<Buffer> | Buffer[],
    use: (file: ValueFile) => Promise<T>,
    key?: Buffer,
  ): Promise<T> {
    const id = this.parts.random.bytes(16).toString('hex');
    let size = 0;
    let bodyFailure: unknown;
    const { diskSpace } = this.parts;
    async function* counted(): AsyncGenerator<Buffer> {
      try {
        for await (const piece of body) {
          requireValueSize((size += piece.length));
          diskSpace.require(0, key);
          diskSpace.noteWritten(piece.length);
          yield piece;
        }
      } catch (error) {
        throw (bodyFailure = error);
      }
    }
    const release = this.parts.files.hold(id);
    try {
      await this.parts.files.write(id, sealSpans(id, counted())).catch((error: unknown) => {
        if (error === bodyFailure) throw error;
        const failed = `put failed, nothing was written: the disk of ${this.parts.localNode.address} cannot take the value`;
        if (codeOf(error) === 'ENOSPC') throw new StoreError('NO_ROOM', `${failed}. Free space on it, or add a node.`);
        throw new StoreError('UNAVAILABLE', `${failed} (${messageOf(error)}). Try another node.`, { cause: error });
      });
      return await use({ id, size });
    } finally {
      release();
    }
  }

  /**
   * Runs `keep` with the record's file on this disk, unless a newer record makes the file needless. Background work
   * brings its `pace`; without one, the copy is for a client's write.
   */
  async withCopy<T>(entry: StoredRecord, sources: AccessPoint[], keep: () => Promise<T>, pace?: Pace): Promise<T> {
    const file = entry.head.file!;
    const release = this.parts.files.hold(file.id);
    const isNeeded = async (): Promise<boolean> => !this.#isReplaced(entry.key, entry.head) && this.#lacks(file);
    try {
      if (await isNeeded()) {
        const isUnderWay = this.#copies.has(file.id);
        if (!isUnderWay && !this.parts.diskSpace.fits(file.size)) this.#lackedRoomAt = this.parts.clock.now();
        const copy = (): Promise<void> => this.copy(entry.key, file, sources, pace);
        await (pace ? copy() : this.#inTurn(file, async () => ((await isNeeded()) ? copy() : undefined)));
      }
      return await keep();
    } finally {
      release();
    }
  }

  /** Fetches a file ahead of its record, and leases it to the caller. */
  async stage(key: Buffer, file: ValueFile, holder: AccessPoint): Promise<void> {
    const release = this.parts.files.hold(file.id);
    try {
      if (await this.#lacks(file)) await this.#inTurn(file, () => this.copy(key, file, [holder]));
      this.lease(file);
    } finally {
      release();
    }
  }

  /** Fetches a file that the caller holds. Fails with DAMAGED if no node that has it has it intact. */
  async copy(key: Buffer, file: ValueFile, sources: AccessPoint[], pace?: Pace): Promise<void> {
    let copy = this.#copies.get(file.id);
    if (!copy) {
      const { diskSpace } = this.parts;
      diskSpace.require(file.size, key);
      const spans = this.#spans(key, file, this.#sources(key, sources), 0, spanCount(file));
      const stored = (async function* () {
        for await (const span of spans) {
          diskSpace.require(0, key);
          diskSpace.noteWritten(span.stored.length);
          yield span.stored;
          await pace?.(span.stored.length);
        }
      })();
      copy = this.parts.files.write(file.id, stored).finally(() => this.#copies.delete(file.id));
      this.#copies.set(file.id, copy);
    }
    await copy.catch((error: unknown) => {
      // A disk that is out of inodes has free space by every measurement.
      if (codeOf(error) === 'ENOSPC') this.#lackedRoomAt = this.parts.clock.now();
      throw error;
    });
  }

  /** Yields the value's bytes from `start` up to `end`. It tries this disk first, then `holder`, then any replica. */
  async *read({ key, head }: StoredRecord, holder: AccessPoint, start: number, end: number): AsyncGenerator<Buffer> {
    const file = head.file!;
    if (isLoan(file)) {
      yield inlineValueOf(await this.parts.largeRecords.borrow(key, file, holder)).subarray(start, end);
      return;
    }
    const release = this.parts.files.hold(file.id);
    const endLease = this.parts.leases.keep(file.id, holder);
    try {
      // If this disk fails, the other copies serve.
      const isHere = await this.parts.files.has(file).catch(() => false);
      const sources = this.#sources(key, isHere ? [this.parts.localNode.self, holder] : [holder]);
      const first = Math.floor(start / SPAN_BYTES);
      let at = first * SPAN_BYTES;
      for await (const { blocks } of this.#spans(key, file, sources, first, Math.ceil(end / SPAN_BYTES))) {
        for (const block of blocks) {
          const wanted = block.subarray(Math.max(0, start - at), Math.max(0, end - at));
          at += block.length;
          if (wanted.length > 0) yield wanted;
        }
      }
    } catch (error) {
      if (codeOf(error) !== 'DAMAGED' || !this.#isReplaced(key, head)) throw error;
      throw new StoreError('UNAVAILABLE', 'The value was replaced while this read waited for its turn. Read it again.');
    } finally {
      endLease();
      release();
    }
  }

  /** Reads this node's copy through, and reports it if it is not intact. */
  async verify(key: Buffer, file: ValueFile, pace: Pace): Promise<void> {
    for (let span = 0; span < spanCount(file); span++) {
      const stored = await this.parts.files.readSpan(file, span);
      if (!openSpan(file, span, stored)) return this.reportBroken(key, file);
      await pace(stored.length);
    }
  }

  reportBroken(key: Buffer, { id }: ValueFile): void {
    if (this.broken.has(id) || this.broken.size >= BROKEN_REMEMBERED || this.parts.records.latest(key)?.file?.id !== id)
      return;
    this.broken.set(id, Buffer.from(key));
    this.foundBroken.announce();
  }

  /** A copy that is under way has its name before it is durable. */
  async #lacks(file: ValueFile): Promise<boolean> {
    return !(await this.parts.files.has(file)) || this.#copies.has(file.id);
  }

  #isReplaced(key: Buffer, stamp: Stamp): boolean {
    const latest = this.parts.records.latest(key);
    return latest !== undefined && compareStamps(latest, stamp) > 0;
  }

  /**
   * Queues one copy of a file however many ask for it, as every read that finds this replica behind writes the record
   * back.
   */
  #inTurn({ id }: ValueFile, copy: () => Promise<void>): Promise<void> {
    let turn = this.#turns.get(id);
    if (turn) return turn;
    if (this.#forWrites.size >= COPIES_WAITING)
      throw new StoreError('UNAVAILABLE', `${this.parts.localNode.address} is too far behind`);
    this.#turns.set(id, (turn = this.#forWrites.add(copy).finally(() => this.#turns.delete(id))));
    return turn;
  }

  #sources(key: Buffer, preferred: AccessPoint[]): AccessPoint[] {
    const replicas = this.parts.localNode.view.placement(partitionOfKey(key)).nodes;
    const up = replicas.filter((node) => this.parts.liveness.isUp(node));
    return [...new Set([...preferred, ...up, ...replicas])];
  }

  async *#spans(
    key: Buffer,
    file: ValueFile,
    sources: AccessPoint[],
    from: number,
    before: number,
  ): AsyncGenerator<Span> {
    const ahead: Promise<Span>[] = [];
    for (let next = from; next < before || ahead.length > 0;) {
      while (next < before && ahead.length < READ_AHEAD) {
        const span = this.#span(key, file, sources, next++);
        span.catch(() => {});
        ahead.push(span);
      }
      yield await ahead.shift()!;
    }
  }

  /** A source that fails goes to the back of `sources`, for the spans that follow too. */
  async #span(key: Buffer, file: ValueFile, sources: AccessPoint[], span: number): Promise<Span> {
    const unreachable: string[] = [];
    for (const node of [...sources]) {
      try {
        const { bytes: stored } = await this.parts.calls.call(node, SPAN, { ...file, span });
        const blocks = openSpan(file, span, stored);
        if (blocks) return { stored, blocks };
        if (node === this.parts.localNode.self) this.reportBroken(key, file);
      } catch (error) {
        unreachable.push(messageOf(error));
      }
      if (sources[0] === node) sources.push(sources.shift()!);
    }
    if (unreachable.length > 0) {
      throw new StoreError('UNAVAILABLE', `No intact copy of the value can be reached (${unreachable.join(', ')}).`);
    }
    throw new StoreError(
      'DAMAGED',
      'Every copy of the value is damaged. If a second read fails too, put it again or delete the key.',
    );
  }
}
