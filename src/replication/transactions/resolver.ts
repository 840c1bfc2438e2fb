// Rules 5 and 6 of docs/internals/transactions.md.
import type { TransactionIntent, Version } from '../../protocol/record.js';
import type { StoreError } from '../../runtime/errors.js';
import type { KeyQueues } from '../atomic/key-queues.js';
import type { EndTurn } from '../atomic/turns.js';
import type { Router } from '../router.js';
import type { Decisions } from './decisions.js';
import { intentOf, isIntentOf, RELEASE, type DecidedWrite } from './intent.js';
import type { IntentWait } from './intent-wait.js';
import type { KeyLines } from './key-lines.js';
import type { RunningTries } from './running-tries.js';
import { Unreleased } from './unreleased.js';

export interface ResolverParts {
  readonly router: Pick<Router, 'look'>;
  readonly queues: KeyQueues;
  readonly decisions: Decisions;
  readonly running: RunningTries;
  readonly lines: KeyLines;
}

/** Gets an intent out of the way, for whoever has met it. */
export class Resolver {
  constructor(private readonly parts: ResolverParts) {}

  /** A request that meets a second intent gets in line, or a stream of transactions would starve it. */
  waitAt(key: Buffer): IntentWait {
    let met = 0;
    let endTurn: EndTurn | undefined;
    return {
      past: async (intent) => {
        if (++met === 2) endTurn = await this.parts.lines.take(key);
        else await this.resolve(key, intent);
      },
      end: () => endTurn?.(),
    };
  }

  /** Afterwards the caller reads the key again. `rival` is its first try, if it is a transaction that holds keys. */
  async resolve(key: Buffer, intent: TransactionIntent, rival?: Version): Promise<void> {
    const { decisions, running } = this.parts;
    const id = intent.transaction;
    if (await running.awaitEnd(key, intent, rival)) return;
    // Most often the try has ended just now, and a read costs less than an abort.
    if (!(await this.isHeldBy(key, id))) return;
    const decision = await decisions.abortUnlessCommitted(id);
    const write = decision?.find((held) => held.key.equals(key))?.write;
    await this.release(key, id, write).catch(async (error: StoreError) => {
      // A decision is also missing once it is forgotten, but then no key has its intent.
      if (decision || (await this.isHeldBy(key, id))) throw new Unreleased(id, write, error);
    });
  }

  async isHeldBy(key: Buffer, id: Version): Promise<boolean> {
    const found = await this.parts.router.look(key, false);
    return typeof found !== 'number' && isIntentOf(id, intentOf(found));
  }

  async release(key: Buffer, id: Version, write: DecidedWrite): Promise<void> {
    await this.parts.queues.run({ key, operation: RELEASE, args: { id, write }, all: false });
  }
}
