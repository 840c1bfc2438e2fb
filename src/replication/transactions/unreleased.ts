// Rule 9 of docs/internals/transactions.md.
import { isLive, type Version } from '../../protocol/record.js';
import { StoreError } from '../../runtime/errors.js';
import type { Found } from '../quorum/newest-vote.js';
import { intentOf, isIntentOf, releasedRecord, type DecidedWrite } from './intent.js';

/** A transaction's fate is known, but its intent could not be taken off a key, as on a full disk. Readers can go on. */
export class Unreleased extends StoreError {
  constructor(
    private readonly id: Version,
    private readonly write: DecidedWrite,
    { code, message, cause }: StoreError,
  ) {
    // What became of the release is no concern of the request that met the intent, which has changed nothing.
    const isUnknown = code === 'OUTCOME_UNKNOWN';
    const reason = isUnknown ? `${String(cause)}. Try again.` : message;
    super(isUnknown ? 'UNAVAILABLE' : code, `An earlier transaction could not let go of the key: ${reason}`);
  }

  /** What a record that was read after this failure will be once it is released. */
  asReleased(found: Found, wall: number): Found {
    if (!isIntentOf(this.id, intentOf(found))) return found;
    const released = releasedRecord(found, this.write, found.head);
    // Only a stored record makes an expiry final.
    if (!isLive(released.head, wall)) throw this;
    return released;
  }
}

export function ifUnreleased(error: unknown): Unreleased {
  if (error instanceof Unreleased) return error;
  throw error;
}
