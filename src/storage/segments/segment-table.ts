import { StoreError } from '../../runtime/errors.js';
import { ENTRY_HEADER_BYTES, type Location, type Position } from './segment-format.js';

export interface SegmentUsage {
  size: number;
  /** The bytes of the records that the index points to. It chooses what is cleaned first, and never decides safety. */
  live: number;
}

const POSITION_BYTES = 8;
const SEGMENT_BYTES = 12;

/** The segments that a store consists of, and how much of each is still needed. */
export class SegmentTable {
  readonly segments = new Map<number, SegmentUsage>();

  /** Reads what `encode` wrote. */
  static decode(bytes: Buffer): { table: SegmentTable; covered: Position } {
    if (bytes.length % SEGMENT_BYTES !== POSITION_BYTES) {
      throw new StoreError('DAMAGED', 'its table of segments is not whole');
    }
    const table = new SegmentTable();
    for (let at = POSITION_BYTES; at < bytes.length; at += SEGMENT_BYTES) {
      table.segments.set(bytes.readUInt32BE(at), {
        size: bytes.readUInt32BE(at + 4),
        live: bytes.readUInt32BE(at + 8),
      });
    }
    return { table, covered: { segment: bytes.readUInt32BE(0), offset: bytes.readUInt32BE(4) } };
  }

  /** For a checkpoint, whose index rows cover the log up to `covered`. */
  encode(covered: Position): Buffer {
    const bytes = Buffer.allocUnsafe(POSITION_BYTES + this.segments.size * SEGMENT_BYTES);
    let at = bytes.writeUInt32BE(covered.offset, bytes.writeUInt32BE(covered.segment));
    for (const [segment, { size, live }] of this.segments) {
      at = bytes.writeUInt32BE(live, bytes.writeUInt32BE(size, bytes.writeUInt32BE(segment, at)));
    }
    return bytes;
  }

  setSize({ segment, offset }: Position): void {
    const usage = this.segments.get(segment);
    if (usage) usage.size = offset;
    else this.segments.set(segment, { size: offset, live: 0 });
  }

  /** The index has begun (1) or ceased (-1) to point to a record. */
  count(key: Buffer, { segment, length }: Location, sign: 1 | -1): void {
    const usage = this.segments.get(segment);
    if (usage) usage.live = Math.max(0, usage.live + sign * (ENTRY_HEADER_BYTES + key.length + length));
  }

  total(): SegmentUsage {
    const total = { size: 0, live: 0 };
    for (const { size, live } of this.segments.values()) {
      total.size += size;
      total.live += live;
    }
    return total;
  }
}
