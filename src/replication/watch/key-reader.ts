import { isLive, lineageOf, TOMBSTONE, type Stamp } from '../../protocol/record.js';
import { DEFAULT_KEYSPACE } from '../../ring/keyspace.js';
import type { Clock } from '../../runtime/clock.js';
import { LIMITS } from '../../runtime/limits.js';
import { keyInSection, sectionOf } from '../../storage/index/stored-key.js';
import { FoundValue } from '../found-value.js';
import type { KeyValues, Value } from '../key-values.js';
import type { LargeValues } from '../local/large-values.js';
import { CONTESTED, type Register } from '../quorum/register.js';

/** What a get would have returned. */
export interface Reading {
  readonly value: Pick<Value, 'version' | 'size' | 'expiresAt'> | undefined;
  /** The value's bytes, if an event carries them. */
  readonly bytes: Buffer | undefined;
  /** The reading accounts for every record up to this one. */
  readonly stamp: Stamp | undefined;
}

export interface KeyReaderParts {
  readonly keys: Pick<KeyValues, 'get'>;
  readonly register: Pick<Register, 'readChosen'>;
  readonly largeValues: LargeValues;
  readonly clock: Clock;
}

/** A get that also tells which record it saw, tombstones included. Only that shows whether a hint's write has been read. */
export async function readKey({ keys, register, largeValues, clock }: KeyReaderParts, key: Buffer): Promise<Reading> {
  const stored = keyInSection(sectionOf(DEFAULT_KEYSPACE, DEFAULT_KEYSPACE.partitionOf(key)), key);
  const chosen = await register.readChosen(stored, 'quorum');
  if (chosen === CONTESTED) return readingOf(await keys.get(key), undefined);
  // The horizon is no stamp for a key without a record. After a merge, a write below it may still come.
  if (typeof chosen === 'number') return readingOf(undefined, undefined);
  if (chosen.head.kind === TOMBSTONE) return readingOf(undefined, chosen.head);
  const { head, record } = chosen;
  // A get knows what to do about a transaction's intent, and makes an expiry final.
  const isPlain = isLive(head, clock.wall()) && !lineageOf(head, record).intent;
  return readingOf(isPlain ? new FoundValue(chosen, largeValues) : await keys.get(key), head);
}

async function readingOf(value: Value | undefined, stamp: Stamp | undefined): Promise<Reading> {
  if (value?.type !== 'string' || value.size > LIMITS.watchedValueBytes) return { value, bytes: undefined, stamp };
  if (value.bytes) return { value, bytes: value.bytes, stamp };
  const pieces: Buffer[] = [];
  for await (const piece of value.stream()) pieces.push(piece);
  return { value, bytes: Buffer.concat(pieces), stamp };
}
