import { hasWriter, parseVersion } from '../../protocol/record.js';
import type { Operation, OperationInput } from '../../replication/atomic/operation.js';
import type { KeyValues } from '../../replication/key-values.js';
import type { Clock } from '../../runtime/clock.js';

export interface Watched {
  readonly key: Buffer;
  /** Tells whether the key has been written or has expired since it was watched. */
  readonly hasChanged: (now: Pick<OperationInput, 'value' | 'version'>) => boolean;
}

export interface WatchParts {
  readonly clock: Clock;
  readonly tombstoneGraceMs: number;
}

/** Unlike a get it sees the version of a delete, which tells of a key that was absent, set and deleted again. */
const LOOK: Operation<null, { version: string; existed: boolean }> = {
  neverGrows: true,
  onlyReads: () => true,
  evaluate: (_, { value, version }) => ({ result: { version, existed: value !== undefined } }),
};

export async function watch(
  keys: KeyValues,
  key: Buffer,
  { clock, tombstoneGraceMs }: WatchParts,
): Promise<Watched['hasChanged']> {
  const since = clock.now();
  const seen = await keys.apply(key, LOOK, null);
  return ({ value, version }) => {
    if (seen.existed && !value) return true;
    // A key of which nothing is stored has a version without a writer. Only after the grace can that hide a delete.
    return hasWriter(parseVersion(version)) ? version !== seen.version : clock.now() - since >= tombstoneGraceMs;
  };
}
