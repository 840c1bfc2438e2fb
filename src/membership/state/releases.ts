import { z } from 'zod';
import { Emitter } from '../../runtime/emitter.js';
import { LIMITS } from '../../runtime/limits.js';
import { VERSION } from '../../runtime/version.js';
import type { DataFolder } from '../../storage/data-folder.js';
import { levelShape, storeIdShape } from '../view/view-format.js';
import type { View } from '../view/view.js';
import type { LocalNode } from './local-node-state.js';

const NOTE = 'releases';
const NOTE_VERSION = 1;
const MOST_STORES = 2 * LIMITS.logEntries;

/** The ringstore that a node runs. */
export interface Release {
  readonly version: string;
  /** The highest cluster level that it supports. */
  readonly level: number;
}

export const THIS_RELEASE: Release = { version: VERSION, level: 3 };

const releaseShape = z.object({ version: z.string().regex(/^[\w.+-]{1,64}$/), level: levelShape });
/** Only version 1.0.0 does not say what it runs. It is named here so that its refusal can name it. */
export const senderReleaseShape = releaseShape.default({ version: '1.0.0', level: 1 });
export const releaseListShape = z.array(releaseShape.extend({ storeId: storeIdShape })).max(MOST_STORES);
export type ReleaseList = z.infer<typeof releaseListShape>;
const noteShape = z.object({ version: z.literal(NOTE_VERSION), releases: releaseListShape });

/**
 * The release that each store is known to run. Probes bring it at first hand, and swaps of views pass it on. It is no
 * part of the view, so a restart on another version changes no digest.
 */
export class Releases {
  readonly changes = new Emitter();
  readonly #byStore = new Map<string, Release>();

  constructor(
    readonly own: Release,
    private readonly localNode: LocalNode<'storeId'>,
    private readonly folder: DataFolder,
  ) {
    // The list can be learned again, so one in another format is passed over.
    const stored = folder.loadNote(NOTE, (json) => noteShape.safeParse(json).data?.releases);
    for (const { storeId, ...release } of stored ?? []) this.#byStore.set(storeId, release);
  }

  of(storeId: string): Release | undefined {
    return storeId === this.localNode.storeId ? this.own : this.#byStore.get(storeId);
  }

  /** A store that has not been heard from supports no level, for all that this node knows. */
  levelOf(storeId: string): number {
    return this.of(storeId)?.level ?? 0;
  }

  /** What this node knows of the stores in its view. */
  share(): ReleaseList {
    return [...storesIn(this.localNode.view)].slice(0, MOST_STORES).flatMap((storeId) => {
      const release = this.of(storeId);
      return release ? [{ storeId, ...release }] : [];
    });
  }

  /** Takes what a store says of itself, which replaces whatever was known. */
  hearFrom(storeId: string, { version, level }: Release): void {
    const known = this.of(storeId);
    if (known?.version !== version || known.level !== level) this.#learn([{ storeId, version, level }]);
  }

  /** Takes what another node knows. That may be out of date, so it counts only where it shows an upgrade. */
  hearOf(releases: ReleaseList): void {
    this.#learn(releases.filter(({ storeId, level }) => level > (this.of(storeId)?.level ?? 0)));
  }

  #learn(news: ReleaseList): void {
    if (news.length === 0) return;
    if (this.#byStore.size > MOST_STORES) {
      const inView = storesIn(this.localNode.view);
      for (const storeId of this.#byStore.keys()) if (!inView.has(storeId)) this.#byStore.delete(storeId);
    }
    for (const { storeId, ...release } of news) this.#byStore.set(storeId, release);
    this.#save().catch(() => {});
    this.changes.announce();
  }

  /** With the list on disk, a member that was upgraded and is down does not hold the level back after a restart. */
  async #save(): Promise<void> {
    if (this.folder.damage || this.localNode.view.layouts.length === 0) return;
    const releases = [...this.#byStore].slice(-MOST_STORES).map(([storeId, release]) => ({ storeId, ...release }));
    await this.folder.groupCommit.saveMeta(NOTE, Buffer.from(JSON.stringify({ version: NOTE_VERSION, releases })));
  }
}

function storesIn(view: View): Set<string> {
  return new Set([...view.namedEntries(), ...view.log.entries.values()].map(({ storeId }) => storeId));
}
