// Whether a replica may take a record that comes late. Purging forgets tombstones and promises, and each rule here keeps
// out a record that one of those would have overruled. docs/internals/purging.md has the argument and a worked failure.
import { compareVersions, isAttempt, TOMBSTONE, type Stamp } from '../../protocol/record.js';
import { invariant } from '../../runtime/invariant.js';

/** A listing in a sync does not tell a record's format. */
export type Described = Stamp & { readonly format?: number };

/** A record, and what the receiver has in its place. */
export interface Arrival {
  readonly record: Described;
  readonly held: Described | undefined;
  /** The receiver has something under the key that it cannot read, or may have lost it. */
  readonly replacesDamage: boolean;
  /** No active layout makes the receiver a replica of the key. */
  readonly isStray: boolean;
}

export interface Sender {
  /** The first three are the second round of a quorum operation. */
  readonly via: 'write' | 'write-back' | 'attempt' | 'sync';
  /** A horizon from before the sender read the record. Every tombstone below it had reached the sender by then. */
  readonly horizon: number;
  /** The cluster has done without the sender, so no horizon has waited for it. */
  readonly isFormer: boolean;
}

/** How far the receiver has come. All but `expired` are times of versions. */
export interface Marks {
  /** Tombstones and promises below it may be gone. */
  readonly purged: number;
  /** Every version below it has reached every replica. */
  readonly horizon: number;
  /** The horizon, or the highest floor that a repair of the receiver has begun with if that is higher. */
  readonly attemptFloor: number;
  /** The receiver has said, or is about to say, that it holds no stray below it under the present layouts. */
  readonly noStrays: number;
  /** Records that expired before this time of the wall clock may be gone. */
  readonly expired: number;
  /** No data is moving between layouts. */
  readonly settled: boolean;
}

export type Refusal =
  | 'it is due to be purged'
  | 'a repair may have passed it by'
  | 'the promise that beat it may be purged'
  | 'its key may have been deleted and purged'
  | 'the purge mark rose during the sync'
  | 'it would be a stray that no repair hands back';

/** Returns why the record may not be taken, or undefined if it may. Of those that may, the highest version is kept. */
export function refusalOf(arrival: Arrival, sender: Sender, marks: Marks): Refusal | undefined {
  const { record, held, replacesDamage, isStray } = arrival;
  const { via, isFormer } = sender;
  invariant(marks.purged <= marks.horizon, 'the purge mark trails the horizon');
  invariant(Math.max(marks.horizon, marks.noStrays) <= marks.attemptFloor, 'no mark is above the floor for attempts');

  // Taking it would only undo a purge. But while data moves an older value may follow it, and damage needs replacing.
  if (via === 'sync' && !held && !replacesDamage && marks.settled && isPurgeable(record, marks))
    return 'it is due to be purged';

  // An attempt that missed the repair behind the horizon could outlive the promise which shows that it lost.
  const countsAsAttempt = via === 'attempt' || (isFormer && isAttempt(record));
  if (countsAsAttempt && record.time < marks.attemptFloor) return 'a repair may have passed it by';

  // The receiver has purged what the sender may never have seen.
  if (record.time < marks.purged && (isFormer || sender.horizon < marks.purged)) {
    // A plain write can have lost only to an attempt. Below another plain write it is merely overwritten.
    const mayHaveLost = via === 'write-back' || (via === 'write' && held !== undefined && isAttempt(held));
    if (held && mayHaveLost && compareVersions(held, record) !== 0) return 'the promise that beat it may be purged';
    if (!held && record.kind !== TOMBSTONE) {
      // A replica may really lack a member's record, so that sync has to be run again under the new horizon.
      const mayBeOwed = via === 'sync' && !isFormer && !isStray;
      return mayBeOwed ? 'the purge mark rose during the sync' : 'its key may have been deleted and purged';
    }
  }

  return isStray && record.time < marks.noStrays ? 'it would be a stray that no repair hands back' : undefined;
}

/** Whether it is a tombstone or an expired value that has been below the horizon for the grace. */
export function isPurgeable({ kind, time, expiry }: Stamp, marks: Pick<Marks, 'purged' | 'expired'>): boolean {
  return time < marks.purged && (expiry > 0 ? expiry < marks.expired : kind === TOMBSTONE);
}
