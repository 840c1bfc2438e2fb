import type { AccessPoint } from '../../protocol/access-point.js';
import type { NodeName } from '../../protocol/node-name.js';
import type { DataFolder } from '../../storage/data-folder.js';
import { lastBeatIn } from '../state/heartbeats.js';
import type { StoreAddress } from '../state/store-address.js';
import type { ViewStore } from '../state/view-store.js';

export interface ChangeOfAddressParts {
  folder: DataFolder;
  viewStore: ViewStore;
  address: StoreAddress;
  /** Asks the node at an address whether it serves this store. One that cannot be reached does not. */
  servesAt(old: AccessPoint, name: NodeName): Promise<boolean>;
}

/**
 * Moves a store from its old address to this node's, before the node starts. It resolves to the reason if the store
 * may not move, and has then changed nothing. Gossip spreads the move once the node runs.
 */
export async function changeAddress(old: AccessPoint, parts: ChangeOfAddressParts): Promise<string | undefined> {
  const { folder, viewStore, address } = parts;
  const { addresses } = viewStore.view;
  const refusal = await findObstacle(old, parts);
  if (refusal) return refusal;

  if (addresses.entriesOf(folder.storeId).length === 0) {
    // Machines that were cloned from one image must not join with one store id.
    if (folder.records.sections().length === 0) await folder.renew('erase');
    await address.moveHere(0);
    await viewStore.save();
    return undefined;
  }
  // The number follows the heartbeats, so that a move of an old copy ranks below the store that has gone on since.
  await address.moveHere(
    Math.max(lastBeatIn(folder), addresses.numberOf(folder.storeId), address.recorded?.number ?? 0) + 1,
  );
  return undefined;
}

async function findObstacle(old: AccessPoint, parts: ChangeOfAddressParts): Promise<string | undefined> {
  const { folder, viewStore, address } = parts;
  const { addresses } = viewStore.view;
  const [entry] = addresses.entriesOf(folder.storeId);
  if (!entry) return undefined;

  const startEmpty = `To add ${address.own} as a new node, move that folder away.`;
  const latest = addresses.addressOfEntry(entry);
  const hasMovedOn = latest !== old && addresses.numberOf(folder.storeId) >= (address.recorded?.number ?? 0);
  // The record of its own last move may be among the writes that a store has lost. It answers for nothing until repaired.
  if (hasMovedOn && !folder.records.quarantine.isTotal) {
    return `the data in ${folder.path} is an old copy of the store that has moved to ${latest}. ${startEmpty}`;
  }
  const last = hasMovedOn ? latest : old;
  if (last !== address.own && (await parts.servesAt(last, entry.node))) {
    return `the data in ${folder.path} is a copy: ${last} still serves that store. To move the node, stop it there first, and bring its folder as it is then. ${startEmpty}`;
  }
  return undefined;
}
