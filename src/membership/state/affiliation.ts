import { join } from 'node:path';
import { isIn } from '../../protocol/membership-log.js';
import { StoreError } from '../../runtime/errors.js';
import { readIfPresent, writeAtomically } from '../../storage/engine/atomic-write.js';
import type { Disk } from '../../storage/engine/disk.js';
import { View } from '../view/view.js';
import type { LocalNode } from './local-node-state.js';
import type { ViewStore } from './view-store.js';

const NAME_FILE = 'cluster';
const NAME_FILE_HEAD = 'ringstore cluster 1\n';

/**
 * Knows which cluster a node's folder is of. Views and user tables merge by union, so a node that kept those of a former
 * cluster would bring its members and users into the next.
 */
export class Affiliation {
  /** These drop what else the node remembers of its cluster. */
  readonly forgettings: (() => Promise<void>)[] = [];

  constructor(
    private readonly localNode: LocalNode<'entry' | 'storeId' | 'ownsEntry'>,
    private readonly viewStore: ViewStore,
  ) {}

  /** The node was once in the cluster of its view, and has none of that cluster's data. */
  get onlyRemembers(): boolean {
    const { entry, ownsEntry, view, storeId } = this.localNode;
    return entry !== undefined && !ownsEntry && !view.names(storeId);
  }

  /** Records the cluster's name in the folder. A folder of another name is refused, unless its node has left. */
  async claimFolder(disk: Disk, folder: string, cluster: string): Promise<void> {
    const path = join(folder, NAME_FILE);
    const wanted = `${NAME_FILE_HEAD}${cluster}\n`;
    const found = (await readIfPresent(disk, path))?.toString();
    if (found === wanted) return;
    if (found !== undefined) {
      if (!found.startsWith(NAME_FILE_HEAD)) {
        throw new StoreError(
          'DAMAGED',
          `${path} is damaged, or of a newer ringstore. Check --cluster, and delete the file.`,
        );
      }
      const { entry } = this.localNode;
      if (entry && (isIn(entry) || !this.onlyRemembers)) {
        const former = JSON.stringify(found.slice(NAME_FILE_HEAD.length, -1));
        throw new StoreError(
          'NOT_ALLOWED',
          `${folder} belongs to the cluster ${former}, and this node was started for ${JSON.stringify(cluster)}. Start it with --cluster ${former}; or move the folder away, and it starts empty. To rename a whole cluster, delete ${path} on each of its nodes.`,
        );
      }
      await this.startOver(View.EMPTY);
    }
    const writing = writeAtomically(disk, path, [Buffer.from(wanted)]);
    // A full disk must not keep a node from starting, but the name of a former cluster must not stay.
    await (found === undefined ? writing.catch(() => {}) : writing);
  }

  /** Forgets the cluster that the node has no data of, and takes this view instead. */
  async startOver(view: View): Promise<void> {
    const forget = (): Promise<unknown> => Promise.all(this.forgettings.map((step) => step()));
    // The view goes after the rest, so that a crash in between has all of this done again.
    await forget();
    await this.viewStore.replace(view, this.localNode.storeId);
    // Until now the former members could still be asked for it.
    await forget();
  }
}

/** Both views know of a cluster, and no store is in both. */
export function areUnrelated(ours: View, theirs: View): boolean {
  const [known, shown] = [ours.knownStores, [...theirs.knownStores]];
  return known.size > 0 && shown.length > 0 && !shown.some((storeId) => known.has(storeId));
}
