// Opens the store that a node runs on. With --moved-from that may be the store of an earlier address.
import { join } from 'node:path';
import { changeAddress } from '../membership/changes/change-of-address.js';
import { SERVES } from '../membership/gossip/reachability.js';
import { LogFile } from '../membership/state/log-file.js';
import { OtherFolders, type OtherFolder } from '../membership/state/other-folders.js';
import { StoreAddress } from '../membership/state/store-address.js';
import { ViewStore } from '../membership/state/view-store.js';
import { fileNameOf, formatAccessPoint, type AccessPoint } from '../protocol/access-point.js';
import { freeNameAt, type NodeName } from '../protocol/node-name.js';
import { StoreError } from '../runtime/errors.js';
import { DataFolder } from '../storage/data-folder.js';
import { DiskSpaceGuard } from '../storage/disk-space-guard.js';
import { Peers } from '../transport/peers.js';
import type { Environment } from './environment.js';
import { precedesDeletes } from './precedes-deletes.js';
import type { Settings } from './settings.js';

export interface LocalStore {
  folder: DataFolder;
  diskSpace: DiskSpaceGuard;
  address: StoreAddress;
  viewStore: ViewStore;
}

/** Finds a node's folder, opens it, and moves it to the node's address if it was told to. */
export class StoreOpener {
  readonly otherFolders: OtherFolders;
  readonly #own: AccessPoint;
  readonly #ownPath: string;
  #folder: DataFolder | undefined;

  constructor(
    private readonly settings: Settings,
    private readonly environment: Environment,
  ) {
    this.#own = formatAccessPoint(settings.address);
    this.#ownPath = join(settings.dataDir, fileNameOf(this.#own));
    this.otherFolders = new OtherFolders(this.#own, settings.dataDir, settings.logDir, environment.disk);
  }

  /** A store that may not move stays under its old name, so that its node can go back to the old address. */
  async open(): Promise<LocalStore> {
    const source = await this.#folderToTakeOver();
    let store = await this.#open(source?.node ?? this.#own);
    if (source && store.folder.damage) {
      const advice = `Move it away, start without --moved-from, join, and evict ${source.node}.`;
      throw new StoreError(
        'DAMAGED',
        `Cannot take over ${source.path}, which is damaged (${store.folder.damage}). ${advice}`,
      );
    }
    this.environment.certificate?.requireFor(store.address.nameIn(store.viewStore.view));

    const { movedFrom } = this.settings;
    const old = store.address.recorded?.address ?? store.address.elsewhere(store.viewStore.view) ?? this.#own;
    if (old !== this.#own && (source || movedFrom === 'auto' || movedFrom === old)) await this.#move(store, old);
    if (source && !store.address.refusal) store = await this.#rename(source);
    await store.viewStore.update((view) => store.address.claimIn(view, 0));
    return store;
  }

  async close(): Promise<void> {
    const folder = this.#folder;
    this.#folder = undefined;
    await folder?.close();
  }

  /** A store that is in use at this address always wins, so the option does nothing once the move is made. */
  async #folderToTakeOver(): Promise<OtherFolder | undefined> {
    const { movedFrom, dataDir } = this.settings;
    const { disk, logger } = this.environment;
    if (movedFrom === undefined || movedFrom === this.#own) return undefined;
    const hasOwn = (await disk.list(this.#ownPath)).length > 0;
    const found = (await this.otherFolders.all()).filter(({ node }) => movedFrom === 'auto' || movedFrom === node);
    if (found.length === 0) {
      if (movedFrom === 'auto' || hasOwn || (await disk.size(this.#logPathOf(this.#own))) !== undefined)
        return undefined;
      const advice =
        'Check the address and --data-dir, and that the disk is mounted. A new node needs no --moved-from.';
      throw new StoreError('LOCAL_FILE', `--moved-from: ${dataDir} has no folder ${fileNameOf(movedFrom)}. ${advice}`);
    }
    if (hasOwn && !(await this.#isOwnFolderUnused())) {
      if (movedFrom !== 'auto')
        logger.warn({ folder: this.#ownPath }, 'ignoring --moved-from, as this address has a store');
      return undefined;
    }
    const ofMembers = found.length > 1 ? await this.otherFolders.ofMembers(undefined) : found;
    if (ofMembers.length <= 1) return ofMembers[0];
    const nodes = ofMembers.map(({ node }) => node).join(', ');
    throw new StoreError(
      'MALFORMED',
      `--moved-from auto: ${dataDir} has the folders of ${nodes}. Name this node's old address instead.`,
    );
  }

  /** A start without the option leaves such a folder behind. That of a node which has left the cluster is no such folder. */
  async #isOwnFolderUnused(): Promise<boolean> {
    const { folder, viewStore } = await this.#open(this.#own);
    const { records } = folder;
    const isEmpty = !folder.damage && records.sections().length === 0 && records.quarantine.all().length === 0;
    const isUnused = isEmpty && viewStore.leftAt < 0 && viewStore.view.addresses.entriesOf(folder.storeId).length === 0;
    await this.close();
    return isUnused && !(await this.environment.disk.list(this.#ownPath)).some((name) => name.startsWith('aside-'));
  }

  /** Opens the folder and the log file that are named after an address. */
  async #open(node: AccessPoint): Promise<LocalStore> {
    const { dataDir, segmentBytes, reserveBytes } = this.settings;
    const { disk, clock, random, logger } = this.environment;
    const path = join(dataDir, fileNameOf(node));
    const folder = new DataFolder({ path, node: this.#own, disk, clock, random, segmentBytes });
    const diskSpace = new DiskSpaceGuard(this.#own, folder, disk, logger, precedesDeletes, reserveBytes);
    this.#folder = folder;
    await diskSpace.open();
    const address = new StoreAddress(this.#own, folder, disk);
    const viewStore = new ViewStore(folder, new LogFile(this.#logPathOf(node), disk));
    await viewStore.load();
    // A full disk must not keep the node from starting. Until the record is written, the view says whose store this is.
    const recordAddress = (): Promise<void> => address.record(viewStore.view).catch(() => {});
    await recordAddress();
    folder.afterRenewal.push(recordAddress);
    return { folder, diskSpace, address, viewStore };
  }

  async #move(store: LocalStore, old: AccessPoint): Promise<void> {
    store.address.refusal = await changeAddress(old, {
      ...store,
      servesAt: (address, name) => this.#servesAt(address, name, store.folder.storeId),
    });
    if (!store.address.refusal) this.environment.logger.info({ from: old }, 'the store has moved to this address');
  }

  async #servesAt(address: AccessPoint, name: NodeName, storeId: string): Promise<boolean> {
    const { network, clock } = this.environment;
    const peers = new Peers(this.#own, this.settings.cluster, network, clock);
    // A call to this node's own name would not leave the process.
    const self = freeNameAt(this.#own, (taken) => taken === name);
    peers.directory = { self, storeId, addressOf: () => address, storesOf: () => [storeId] };
    const serves = await peers.call(name, SERVES, null).catch(() => false);
    peers.close();
    return serves;
  }

  /** The move is on disk already, so after a crash the next start only does this again. */
  async #rename({ node, path }: OtherFolder): Promise<LocalStore> {
    const { disk } = this.environment;
    await this.close();
    // The log file is written again from the store.
    for (const obsolete of [this.#logPathOf(node), this.#logPathOf(this.#own), this.#ownPath])
      await disk.remove(obsolete);
    await disk.rename(path, this.#ownPath);
    await disk.syncFolder(this.settings.dataDir);
    return this.#open(this.#own);
  }

  #logPathOf(node: AccessPoint): string {
    return join(this.settings.logDir, `${fileNameOf(node)}.log`);
  }
}
