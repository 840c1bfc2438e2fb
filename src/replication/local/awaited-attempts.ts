import type { Version } from '../../protocol/record.js';
import type { Clock } from '../../runtime/clock.js';

/** Only a coordinator that dies between its rounds leaves an entry behind. Forgetting all of them costs a duel at most. */
const MOST_AWAITED = 16_384;

/**
 * The ballots that this replica has promised, and whose attempts have had no vote yet. A rival's promise in that time
 * would undo the attempt, and a put just after would leave its outcome unknown. It is advice, and is not stored.
 */
export class AwaitedAttempts {
  readonly #byKey = new Map<string, { ballot: Version; since: number }>();

  constructor(private readonly clock: Clock) {}

  /** Returns false if the attempt of another process has been awaited for less than `yieldMs`. */
  begin(key: Buffer, ballot: Version, yieldMs: number): boolean {
    const name = key.toString('latin1');
    const rival = this.#byKey.get(name);
    const since = this.clock.now();
    if (rival && rival.ballot.writer !== ballot.writer && since - rival.since < yieldMs) return false;
    if (this.#byKey.size >= MOST_AWAITED) this.#byKey.clear();
    this.#byKey.set(name, { ballot, since });
    return true;
  }

  /** The attempt has had its vote, or will not come. */
  end(key: Buffer, { time, writer }: Version): void {
    const name = key.toString('latin1');
    const ballot = this.#byKey.get(name)?.ballot;
    if (ballot?.writer === writer && ballot.time <= time) this.#byKey.delete(name);
  }
}
