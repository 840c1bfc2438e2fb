// A decision's key and bytes. docs/internals/formats.md describes them.
import { Packr } from 'msgpackr';
import { z } from 'zod';
import { decodeMetadata, encodeMetadata } from '../../protocol/metadata.js';
import { formatVersion, parseVersion, VALUE_TYPES, type Version } from '../../protocol/record.js';
import { DECISION_KEYSPACE } from '../../ring/keyspace.js';
import { StoreError } from '../../runtime/errors.js';
import { keyInSection, SECTION_BYTES, sectionOf } from '../../storage/index/stored-key.js';
import { bufferShape } from '../local/large-values.js';
import { isStoredKey } from '../quorum/replica-rpc.js';
import type { DecidedWrite } from './intent.js';

const FORMAT = 1;
const [KEEP, DELETE] = [0, 1];
const packr = new Packr({ useRecords: false });

/** Every stored key that a committed transaction holds, and what becomes of it. */
export type Decision = readonly { readonly key: Buffer; readonly write: DecidedWrite }[];

const valueShape = z.tuple([z.enum(VALUE_TYPES), bufferShape.nullable(), z.int().min(0), bufferShape.nullable()]);
const entryShape = z.tuple([z.custom<Buffer>(isStoredKey), z.union([z.literal([KEEP, DELETE]), valueShape])]);
const decisionShape = z.tuple([z.literal(FORMAT), z.array(entryShape)]);

export function decisionKeyOf(id: Version): Buffer {
  const name = Buffer.from(formatVersion(id), 'latin1');
  return keyInSection(sectionOf(DECISION_KEYSPACE, DECISION_KEYSPACE.partitionOf(name)), name);
}

export const idOfDecisionKey = (key: Buffer): Version => parseVersion(key.toString('latin1', SECTION_BYTES));

export function encodeDecision(decision: Decision): Buffer {
  const entries = decision.map(({ key, write }) => {
    if (!write) return [key, write === null ? DELETE : KEEP];
    const { type, content, expiresAt, metadata } = write;
    return [key, [type, content ?? null, expiresAt ?? 0, (metadata && encodeMetadata(metadata)) ?? null]];
  });
  return packr.pack([FORMAT, entries]);
}

export function decodeDecision(bytes: Buffer): Decision {
  const parsed = decisionShape.safeParse(packr.unpack(bytes));
  if (!parsed.success) throw new StoreError('DAMAGED', "A transaction's decision has a format that this node lacks.");
  return parsed.data[1].map(([key, write]) => {
    if (typeof write === 'number') return { key, write: write === DELETE ? null : undefined };
    const [type, content, expiry, described] = write;
    const metadata = described ? decodeMetadata(described) : undefined;
    return { key, write: { type, content: content ?? undefined, expiresAt: expiry || undefined, metadata } };
  });
}
