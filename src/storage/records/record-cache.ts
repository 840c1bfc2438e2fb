import { scramble } from '../../runtime/random.js';
import type { Location } from '../segments/segment-format.js';

const BLOCK_BYTES = 256 * 1024;
/** That makes 36 MiB, which are allocated as they fill. */
const BLOCKS = 144;
/** Beside copying a longer record, the system call hardly counts. */
const LONGEST_RECORD = 4096;
/** Four slots for each record of 1 kB, so that few push each other out. */
const SLOTS = 2 ** 17;
/** A slot has a record's segment and offset, and its place: how many bytes went into the ring before it. */
const [SEGMENT, OFFSET, PLACE, FIELDS] = [0, 1, 2, 3];

const slotOf = ({ segment, offset }: Location): number =>
  (scramble(Math.imul(segment, 0x9e3779b1) ^ offset) & (SLOTS - 1)) * FIELDS;

/**
 * Small records that were lately read from segments, in a ring that overwrites the oldest. An open store never writes
 * to one location twice, so nothing here goes out of date.
 */
export class RecordCache {
  readonly #blocks: Buffer[] = [];
  #slots: Float64Array | undefined;
  #end = 0;

  constructor(private readonly blocks = BLOCKS) {}

  /** A copy, since the ring may come round while the caller has it. */
  get(location: Location): Buffer | undefined {
    const slots = this.#slots;
    const slot = slotOf(location);
    if (slots?.[slot + SEGMENT] !== location.segment || slots[slot + OFFSET] !== location.offset) return undefined;
    const place = slots[slot + PLACE]!;
    if (this.#end - place > this.blocks * BLOCK_BYTES) return undefined;
    const record = Buffer.allocUnsafe(location.length);
    const start = place % BLOCK_BYTES;
    this.#blockAt(place).copy(record, 0, start, start + record.length);
    return record;
  }

  add(location: Location, record: Buffer): void {
    if (record.length > LONGEST_RECORD) return;
    const room = BLOCK_BYTES - (this.#end % BLOCK_BYTES);
    const place = record.length <= room ? this.#end : this.#end + room;
    this.#blockAt(place).set(record, place % BLOCK_BYTES);
    this.#end = place + record.length;

    const slots = (this.#slots ??= new Float64Array(SLOTS * FIELDS));
    const slot = slotOf(location);
    slots[slot + SEGMENT] = location.segment;
    slots[slot + OFFSET] = location.offset;
    slots[slot + PLACE] = place;
  }

  clear(): void {
    this.#slots = undefined;
  }

  #blockAt(place: number): Buffer {
    return (this.#blocks[Math.floor(place / BLOCK_BYTES) % this.blocks] ??= Buffer.allocUnsafeSlow(BLOCK_BYTES));
  }
}
