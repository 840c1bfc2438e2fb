// What a listing says of a value. The sorted index and the nodes' answers hold it in the same bytes.
import { decodeMetadata, type Metadata } from './metadata.js';
import { formatVersion, inlineValueOf, metadataBytesOf, shownVersionOf, typeOf, VALUE_TYPES } from './record.js';
import { HEAD_BYTES, readVersion, writeVersion, type Head, type ValueType, type Version } from './record.js';

const [SHOWN_AT, TYPE_AT, METADATA_AT] = [8, 22, 23];

export interface Summary {
  readonly type: ValueType;
  readonly size: number;
  readonly version: string;
  readonly metadata: Metadata | undefined;
}

export function summaryOf(head: Head, record: Buffer): Buffer {
  const size = head.file?.size ?? inlineValueOf(record).length;
  return encode(size, shownVersionOf(head, record), typeOf(record), metadataBytesOf(record));
}

/** For a record of format 1, whose head and length say it all. */
export function plainSummaryOf(head: Head, recordBytes: number): Buffer {
  return encode(head.file?.size ?? recordBytes - HEAD_BYTES, head, 'string', undefined);
}

export const withoutMetadata = (summary: Buffer): Buffer => summary.subarray(0, METADATA_AT);
export const isSummary = (bytes: unknown): bytes is Buffer => Buffer.isBuffer(bytes) && bytes.length >= METADATA_AT;

export function decodeSummary(summary: Buffer): Summary {
  return {
    type: VALUE_TYPES[summary[TYPE_AT]!]!,
    size: summary.readDoubleBE(0),
    version: formatVersion(readVersion(summary, SHOWN_AT)),
    metadata: summary.length > METADATA_AT ? decodeMetadata(summary.subarray(METADATA_AT)) : undefined,
  };
}

function encode(size: number, shown: Version, type: ValueType, metadata: Buffer | undefined): Buffer {
  const summary = Buffer.allocUnsafe(METADATA_AT + (metadata?.length ?? 0));
  summary.writeDoubleBE(size, 0);
  writeVersion(summary, shown, SHOWN_AT);
  summary[TYPE_AT] = VALUE_TYPES.indexOf(type);
  metadata?.copy(summary, METADATA_AT);
  return summary;
}
