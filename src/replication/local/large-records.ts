import { z } from 'zod';
import type { Levels } from '../../membership/levels.js';
import type { Liveness } from '../../membership/state/liveness.js';
import type { LocalNode } from '../../membership/state/local-node-state.js';
import type { AccessPoint } from '../../protocol/access-point.js';
import { loanIdOf } from '../../protocol/loan.js';
import { decodeRecord, isFileId, LARGEST_SMALL_VALUE, type ValueFile } from '../../protocol/record.js';
import { ByteBudget } from '../../runtime/byte-budget.js';
import { StoreError } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import { partitionOfKey } from '../../storage/index/stored-key.js';
import type { Records } from '../../storage/records/records.js';
import type { Calls, Method } from '../../transport/method.js';

/** Half of what may wait for one peer, so that the replicas which keep up never lose a write to that bound. */
const BYTES_ON_THEIR_WAY = LIMITS.peerQueueBytes / 2;

const bytesShape = z.custom<Buffer>((input) => Buffer.isBuffer(input));

/** Returns a record that some replica has lent, or null if this node no longer has it. */
const BORROW: Method<{ key: Buffer; id: string }, Buffer | null> = {
  name: 'borrow',
  lane: 'bulk',
  request: z.object({ key: bytesShape, id: z.custom<string>(isFileId) }),
  response: bytesShape.nullable(),
};

export interface LargeRecordsParts {
  readonly localNode: LocalNode;
  readonly liveness: Liveness;
  readonly levels: Levels;
  readonly records: Records;
  readonly calls: Calls;
  readonly inlineValueBytes: number;
}

/** Bounds the memory of values that are in their records and yet not small: few are sent at a time, and reads borrow them. */
export class LargeRecords {
  readonly #onTheirWay = new ByteBudget(BYTES_ON_THEIR_WAY);

  constructor(private readonly parts: LargeRecordsParts) {
    parts.calls.serve(BORROW, ({ key, id }) => parts.records.loans.fetch(key, id) ?? null);
  }

  /** The largest value that goes into a record at the cluster's level. */
  get largestValue(): number {
    return this.parts.levels.allows('large records') ? this.parts.inlineValueBytes : LARGEST_SMALL_VALUE;
  }

  /** Runs a round that sends a value of this size, once there is room for it. */
  send<T>(bytes: number, round: () => Promise<T>): Promise<T> {
    return bytes <= LARGEST_SMALL_VALUE ? round() : this.#onTheirWay.during(bytes, round);
  }

  /** Fetches the record that a stub stands for, from `holder` or else from any replica. */
  async borrow(key: Buffer, { id }: ValueFile, holder: AccessPoint): Promise<Buffer> {
    const { localNode, liveness, calls } = this.parts;
    const replicas = localNode.view.placement(partitionOfKey(key)).nodes.filter((node) => liveness.isUp(node));
    for (const node of new Set([holder, ...replicas])) {
      const record = await calls.call(node, BORROW, { key, id }).catch(() => null);
      // This node's own copy has just passed its checksum.
      if (record && node === localNode.self) return record;
      const head = record && decodeRecord(key, record);
      if (head && loanIdOf(head) === id) return record;
    }
    const reason = 'The value was replaced while this read waited for its turn, or its replicas cannot be reached.';
    throw new StoreError('UNAVAILABLE', `${reason} Read it again.`);
  }
}
