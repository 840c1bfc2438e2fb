import { z } from 'zod';
import { invariant } from '../../runtime/invariant.js';
import type { Random } from '../../runtime/random.js';
import type { DataFolder } from '../../storage/data-folder.js';
import type { LocalNode } from './local-node-state.js';

/** On disk and on the wire, heartbeats are spelled `pulses`. */
const NOTE = 'pulses';
const FIELDS = 6;
/** One probe relays at most this many heartbeats of others, so that the idle cost does not grow with the cluster. */
const RELAYED = 24;

/** What a store publishes about itself every few seconds, once it is on its disk. */
export interface Heartbeat {
  /** This number rises with each heartbeat. A store that has a lower one than its peers remember was rolled back. */
  readonly beat: number;
  /** This random number tells the heartbeats of one process from those of an earlier one. */
  readonly run: number;
  /** The store coordinates no version below this, now or ever. */
  readonly floor: number;
  /**
   * Everything that the store holds below this version has reached every replica, under the layouts of `cleanFence`.
   */
  readonly clean: number;
  readonly cleanFence: number;
  readonly wall: number;
}

/**
 * How far repair and purging have come in the whole cluster. The two versions only rise, so any node may pass them on.
 */
export interface Watermarks {
  /** Every version below it has reached every replica. */
  readonly horizon: number;
  /** Tombstones below it may be gone. It trails the horizon by the grace. */
  readonly purged: number;
  /** Records that expired before this may be gone. It is a reading of wall clocks, so it falls when one is set back. */
  readonly expired: number;
}

const count = z.number().min(0).max(Number.MAX_SAFE_INTEGER);
export const watermarksShape = z.object({ horizon: count, purged: count, expired: count });
/** `numbers` holds six fields for each store id. `time` is the sender's version clock, and is not saved. */
export const heartbeatsShape = z
  .object({ storeIds: z.array(z.string()), numbers: z.array(count), marks: watermarksShape, time: count.optional() })
  .refine(({ storeIds, numbers }) => numbers.length === storeIds.length * FIELDS);
export type PlainHeartbeats = z.infer<typeof heartbeatsShape>;
const noteShape = z.object({ pulses: heartbeatsShape, rolledBack: z.boolean() });

const NO_HEARTBEAT: Heartbeat = { beat: 0, run: 0, floor: 0, clean: 0, cleanFence: 0, wall: 0 };
const NO_MARKS: Watermarks = { horizon: 0, purged: 0, expired: 0 };

/** Keeps the latest heartbeat of every store, and the watermarks. They travel on probes, and are saved to disk. */
export class Heartbeats {
  #marks = NO_MARKS;
  /**
   * The version clock's reading travels with the heartbeats, so that clocks that are ahead of real time stay together.
   */
  versions: { reading(): number; observe(time: number): void } | undefined;
  readonly #byStore = new Map<string, Heartbeat>();
  readonly #run: number;
  #storeId = '';
  /**
   * The beat that was on disk at the start. Unless the disk was rolled back, no earlier process published a higher one.
   */
  #firstBeat = 0;
  #lastBeat = 0;
  /** This store's newest heartbeat may still be on its way to the disk, and no other save may undo it. */
  #saved: [string, Heartbeat] | undefined;
  #relayedUpTo = 0;
  /** The stores whose marks this process has adopted while both had this fence. */
  #heard = { fence: 0, storeIds: new Set<string>() };

  constructor(
    private readonly localNode: LocalNode<'freshness' | 'isReplica' | 'noteRollback'>,
    private readonly folder: DataFolder,
    random: Random,
    private readonly acceptRollback: boolean,
  ) {
    this.#run = random.bytes(4).readUInt32BE();
    this.#load();
    folder.changes.listen(() => {
      if (folder.storeId === this.#storeId) return;
      this.#storeId = folder.storeId;
      this.#firstBeat = this.#lastBeat = 0;
    });
  }

  get marks(): Watermarks {
    return this.#marks;
  }

  get own(): Heartbeat {
    return this.of(this.#storeId);
  }

  of(storeId: string): Heartbeat {
    return this.#byStore.get(storeId) ?? NO_HEARTBEAT;
  }

  /** The horizon, as far as every member's heartbeat bears it out. One that came with a merge has waited for none of them. */
  get provenHorizon(): number {
    const cleans = this.localNode.view.namedEntries().map(({ storeId }) => this.of(storeId).clean);
    return Math.min(this.#marks.horizon, ...cleans);
  }

  async publish(news: Omit<Heartbeat, 'beat' | 'run'>): Promise<void> {
    const storeId = this.#storeId;
    invariant(news.floor >= this.own.floor, 'the floor that a store publishes never falls');
    invariant(news.clean >= this.own.clean, 'the clean version that a store publishes never falls');
    const heartbeat = { ...news, beat: ++this.#lastBeat, run: this.#run };
    for (const known of this.#byStore.keys()) if (!this.#matters(known)) this.#byStore.delete(known);
    this.#saved = [storeId, heartbeat];
    await this.save();
    this.#byStore.set(storeId, heartbeat);
  }

  /**
   * Takes only those watermarks that are higher than its own. A store that no layout names keeps its old ones, which
   * then show how long it has been out of touch.
   */
  adopt({ horizon, purged, expired }: Watermarks): void {
    if (!this.localNode.isReplica) return;
    const own = this.marks;
    const slowestWall = Math.min(...this.localNode.view.log.members.map(({ storeId }) => this.of(storeId).wall));
    this.#marks = {
      horizon: Math.max(own.horizon, horizon),
      purged: Math.max(own.purged, purged),
      expired: Math.min(Math.max(own.expired, expired), slowestWall),
    };
  }

  /** Returns this store's heartbeat, the one remembered of `peerStoreId`, and the next few of the rest in turn. */
  share(peerStoreId = ''): PlainHeartbeats {
    const all = [...this.#byStore.keys()];
    const relayed = Array.from({ length: Math.min(RELAYED, all.length) }, () => all[this.#relayedUpTo++ % all.length]!);
    const storeIds = new Set([this.#storeId, peerStoreId, ...relayed].filter((storeId) => this.#byStore.has(storeId)));
    return { ...this.#plain([...storeIds], this.#byStore), time: this.versions?.reading() };
  }

  hasMarksOf(storeId: string): boolean {
    return this.#heard.fence === this.localNode.view.fence && this.#heard.storeIds.has(storeId);
  }

  /** `sender` is the sender's store id, unless that store is unfit to serve. */
  hear(plain: PlainHeartbeats, fence: number, sender: string | undefined): void {
    const { view, isReplica } = this.localNode;
    if (fence === view.fence && isReplica) {
      this.adopt(plain.marks);
      if (this.#heard.fence !== fence) this.#heard = { fence, storeIds: new Set() };
      if (sender && view.names(sender)) this.#heard.storeIds.add(sender);
    }
    this.versions?.observe(Math.floor(plain.time ?? 0));
    for (const [storeId, heartbeat] of heartbeatsIn(plain)) {
      if (storeId === this.#storeId) this.#compareWithOwn(heartbeat);
      else if (heartbeat.beat > this.of(storeId).beat && this.#matters(storeId)) this.#byStore.set(storeId, heartbeat);
    }
  }

  #compareWithOwn({ beat, run }: Heartbeat): void {
    if (run === this.#run || beat <= this.#firstBeat) return;
    if (this.acceptRollback) this.#lastBeat = Math.max(this.#lastBeat, beat);
    else if (this.localNode.freshness !== 'rolled back') {
      this.localNode.noteRollback();
      this.save().catch(() => {});
    }
  }

  #matters(storeId: string): boolean {
    const { view } = this.localNode;
    return storeId === this.#storeId || view.names(storeId) || view.log.names(storeId);
  }

  #load(): void {
    this.#storeId = this.folder.storeId;
    const note = this.folder.loadNote(NOTE, (json) => noteShape.parse(json));
    if (!note) return;
    for (const [storeId, heartbeat] of heartbeatsIn(note.pulses)) this.#byStore.set(storeId, heartbeat);
    this.#marks = note.pulses.marks;
    this.#firstBeat = this.#lastBeat = this.own.beat;
    if (note.rolledBack && !this.acceptRollback) this.localNode.noteRollback();
  }

  /** Resolves once the heartbeats and watermarks are on disk. */
  async save(): Promise<void> {
    const byStore = new Map([...this.#byStore, ...(this.#saved ? [this.#saved] : [])]);
    const heartbeats = this.#plain([...byStore.keys()], byStore);
    const note = JSON.stringify({ pulses: heartbeats, rolledBack: this.localNode.freshness === 'rolled back' });
    await this.folder.groupCommit.saveMeta(NOTE, Buffer.from(note));
  }

  #plain(storeIds: string[], byStore: Map<string, Heartbeat>): PlainHeartbeats {
    const numbers = storeIds.flatMap((storeId) => {
      const { beat, run, floor, clean, cleanFence, wall } = byStore.get(storeId)!;
      return [beat, run, floor, clean, cleanFence, wall];
    });
    return { storeIds, numbers, marks: this.marks };
  }
}

/** The beat of the last heartbeat that the store in this folder has saved. */
export function lastBeatIn(folder: DataFolder): number {
  const note = folder.loadNote(NOTE, (json) => noteShape.parse(json));
  return (note && new Map(heartbeatsIn(note.pulses)).get(folder.storeId)?.beat) ?? 0;
}

function heartbeatsIn({ storeIds, numbers }: PlainHeartbeats): [string, Heartbeat][] {
  return storeIds.map((storeId, i) => {
    const [beat = 0, run = 0, floor = 0, clean = 0, cleanFence = 0, wall = 0] = numbers.slice(
      i * FIELDS,
      (i + 1) * FIELDS,
    );
    return [storeId, { beat, run, floor, clean, cleanFence, wall }];
  });
}
