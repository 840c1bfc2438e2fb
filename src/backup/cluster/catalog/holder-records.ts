import { z } from 'zod';
import type { ClusterInfo } from '../../../membership/cluster-info.js';
import type { AccessPoint } from '../../../protocol/access-point.js';
import type { KeyValues, ReadOptions } from '../../../replication/key-values.js';
import { runKey, type FileRun } from '../../chunks/chunk-store.js';
import { decodeRecord, encodeRecord, recordsUnder } from './record-codec.js';

/** A holder record says that one node holds a run. */
export interface Holder {
  readonly node: AccessPoint;
  readonly storeId: string;
  /** The SHA-256 of the bytes that it took. */
  readonly hash: Buffer;
  /** The node may drop its copy at any moment, so others must not rely on it. */
  readonly dropping: boolean;
}

const holderShape = z.object({ node: z.string(), storeId: z.string(), dropping: z.boolean() });

/**
 * Records who holds each run. There is one record for each run and holder, and only that holder writes it. The records
 * of one run share a partition.
 */
export class HolderRecords {
  constructor(
    private readonly records: KeyValues,
    private readonly clusterInfo: ClusterInfo,
  ) {}

  /** Returns every recorded holder, including nodes that have left the cluster. */
  async of(run: FileRun, options?: ReadOptions): Promise<Holder[]> {
    const holders: Holder[] = [];
    for await (const { value } of recordsUnder(this.records, groupOf(run), options)) {
      const { fields, tail } = await decodeRecord(value, holderShape);
      holders.push({ ...fields, hash: tail });
    }
    return holders;
  }

  isOwn({ node, storeId }: Holder): boolean {
    return node === this.clusterInfo.self && storeId === this.clusterInfo.storeId();
  }

  /** A node that came back empty under its old address has another store id, and its old records do not count. */
  statusOf({ node, storeId }: Holder): 'up' | 'down' | 'no member' {
    if (this.clusterInfo.storeIdOf(node) !== storeId) return 'no member';
    return this.clusterInfo.isUp(node) ? 'up' : 'down';
  }

  /** The holders that count toward the degree. */
  counted(holders: readonly Holder[], hash: Buffer): Holder[] {
    return holders.filter((holder) => this.statusOf(holder) !== 'no member' && holder.hash.equals(hash));
  }

  async writeOwn(run: FileRun, hash: Buffer, dropping: boolean): Promise<void> {
    const own = { node: this.clusterInfo.self, storeId: this.clusterInfo.storeId(), dropping };
    await this.records.put(keyOf(run, own), encodeRecord(own, hash));
  }

  eraseOwn(run: FileRun): Promise<void> {
    return this.erase(run, { node: this.clusterInfo.self, storeId: this.clusterInfo.storeId() });
  }

  /** Another node's record may be erased only once its store has left the cluster or the backup is gone. */
  async erase(run: FileRun, holder: Pick<Holder, 'node' | 'storeId'>): Promise<void> {
    await this.records.delete(keyOf(run, holder));
  }
}

const PREFIX = 'r';

export const isHolderKey = (key: Buffer): boolean => key.toString('latin1', 0, PREFIX.length) === PREFIX;

function groupOf(run: FileRun): string {
  return `${PREFIX}${runKey(run)}\0`;
}

function keyOf(run: FileRun, { node, storeId }: Pick<Holder, 'node' | 'storeId'>): Buffer {
  return Buffer.from(`${groupOf(run)}${node} ${storeId}`);
}
