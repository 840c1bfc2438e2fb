import type { Metadata } from '../protocol/metadata.js';
import {
  formatVersion,
  inlineValueOf,
  metadataOf,
  shownVersionOf,
  typeOf,
  type ValueType,
} from '../protocol/record.js';
import type { Value } from './key-values.js';
import type { LargeValues } from './local/large-values.js';
import type { Found } from './quorum/newest-vote.js';

/** A live record as its reader sees it. */
export class FoundValue implements Value {
  readonly bytes: Buffer | undefined;
  readonly size: number;
  readonly #endReservation: (() => void) | undefined;

  constructor(
    private readonly found: Found,
    private readonly largeValues: LargeValues,
  ) {
    const { file } = found.head;
    this.bytes = file ? undefined : inlineValueOf(found.record);
    this.size = file ? file.size : this.bytes!.length;
    this.#endReservation = file && largeValues.reserve(file, found.holder);
  }

  get type(): ValueType {
    return typeOf(this.found.record);
  }

  get version(): string {
    return formatVersion(shownVersionOf(this.found.head, this.found.record));
  }

  get expiresAt(): number | undefined {
    return this.found.head.expiry || undefined;
  }

  get metadata(): Metadata | undefined {
    return metadataOf(this.found.record);
  }

  async *stream(start = 0, end = this.size): AsyncGenerator<Buffer> {
    const { head, holder } = this.found;
    end = Math.min(end, this.size);
    this.#endReservation?.();
    if (start >= end) return;
    if (head.file) yield* this.largeValues.read(this.found, holder, start, end);
    else yield this.bytes!.subarray(start, end);
  }
}
