import type { ClusterInfo } from '../../membership/cluster-info.js';
import type { NodeName } from '../../protocol/node-name.js';
import { codeOf, messageOf, StoreError } from '../../runtime/errors.js';
import type { Calls } from '../../transport/method.js';
import type { ChunkStore } from '../chunks/chunk-store.js';
import { describeBackups, type BackupAudit } from './audit.js';
import type { Holder, HolderRecords } from './catalog/holder-records.js';
import { LAST_COPIES } from './copies/chunk-rpc.js';

const ANSWER_TIMEOUT_MS = 60_000;
const LOOKUPS_AT_ONCE = 16;
/** This many fit into one message, however long their names are. */
const MOST_NAMED = 200;

/**
 * Refuses to give up a store that has the last copy of some chunks. A copy on another node that is down does not count,
 * since that node's disk may be gone too.
 * It also refuses if nobody can list the backups, not even from single replicas.
 */
export class LastCopies {
  constructor(
    private readonly audit: BackupAudit,
    private readonly store: ChunkStore,
    private readonly holders: HolderRecords,
    private readonly clusterInfo: ClusterInfo,
    private readonly calls: Calls,
  ) {
    calls.serve(LAST_COPIES, (joiner) => this.#dependingOn(joiner));
  }

  async guardEviction(node: NodeName): Promise<void> {
    const backups = await this.#dependingOn(node).catch((cause: unknown) => {
      throw unchecked('evict', this.clusterInfo.addressOf(node), cause);
    });
    if (backups.length === 0) return;
    throw new StoreError(
      'NOT_ALLOWED',
      `evict refused: ${this.clusterInfo.addressOf(node)} has the last copy within reach of chunks of ${describeBackups(backups)}. ` +
        'Start it or another holder, back those files up again, or accept the loss with "evict --force".',
    );
  }

  /** This node is outside and cannot read the catalog, so it asks the first of `members` that can. */
  async guardJoin(members: readonly NodeName[]): Promise<void> {
    const { self } = this.clusterInfo;
    let failure: unknown;
    for (const member of members) {
      const missed = await this.calls.call(member, LAST_COPIES, self, ANSWER_TIMEOUT_MS).catch((error: unknown) => {
        // A member of version 1.1.0 does not know the call, and joins must work during an upgrade.
        if (codeOf(error) !== 'MALFORMED') failure = error;
      });
      if (missed === undefined) continue;
      // Chunks that lie beside a damaged database are given back after the join.
      const backups = missed.filter(({ id }) => !this.store.holds(id));
      if (backups.length === 0) return;
      throw new StoreError(
        'NOT_ALLOWED',
        `join refused: the old disk of ${this.clusterInfo.addressOf(self)} has the last copy within reach of chunks of ${describeBackups(backups)}. ` +
          'Bring it or another holder back, back those files up again, or accept the loss with "join --force".',
      );
    }
    if (failure) throw unchecked('join', `the old disk of ${this.clusterInfo.addressOf(self)}`, failure);
  }

  /** Finds the backups that have a run which is recorded on this member and found nowhere. */
  async #dependingOn(node: NodeName): Promise<{ id: string; name: string }[]> {
    const isThere = (holder: Holder): boolean => holder.node === node && this.holders.statusOf(holder) !== 'no member';
    const backups: { id: string; name: string }[] = [];
    for (const { backup, short } of await this.audit.known()) {
      const missing = short.filter(({ copies }) => copies === 0);
      for (let at = 0; at < missing.length; at += LOOKUPS_AT_ONCE) {
        const lookups = missing.slice(at, at + LOOKUPS_AT_ONCE).map((run) =>
          this.holders.of({ ...run, fileId: backup.id }).then(
            (recorded) => recorded.some(isThere),
            // Without its records, a missing run may well be on this member.
            () => true,
          ),
        );
        if (!(await Promise.all(lookups)).includes(true)) continue;
        if (backups.push({ id: backup.id, name: backup.name }) === MOST_NAMED) return backups;
        break;
      }
    }
    return backups;
  }
}

function unchecked(change: 'join' | 'evict', store: string, cause: unknown): StoreError {
  return new StoreError(
    'UNAVAILABLE',
    `${change} refused: ${store} may have the last copy of some chunks, as the backups cannot be listed (${messageOf(cause)}). ` +
      `Start the members that are down and try again, or accept the loss with "${change} --force".`,
    { cause },
  );
}
