// A transaction is tried (`try.ts`) until it commits. A try puts intents on its keys (`intent.ts`), and commits by storing a
// decision (`decisions.ts`). Whoever meets an intent calls `resolver.ts`, and `recovery.ts` finishes what nobody meets.
import { LARGEST_SMALL_VALUE } from '../../protocol/record.js';
import { ByteBudget } from '../../runtime/byte-budget.js';
import { sleep } from '../../runtime/clock.js';
import { codeOf, messageOf, StoreError } from '../../runtime/errors.js';
import { KeyLocks } from '../../runtime/key-locks.js';
import { LIMITS } from '../../runtime/limits.js';
import type { Scheduler } from '../../runtime/scheduler.js';
import type { OperationCall } from '../atomic/batch.js';
import type { PutArgs, WriteResult } from '../atomic/built-in-operations.js';
import type { EndTurn, Turns } from '../atomic/turns.js';
import { putAnnounced } from './announced-put.js';
import { Decisions } from './decisions.js';
import { asOperation, evaluate } from './evaluation.js';
import { KeyLines } from './key-lines.js';
import { Resolver } from './resolver.js';
import { RunningTries, type RunningTriesParts } from './running-tries.js';
import { Shortcuts, type ShortcutsParts } from './shortcuts.js';
import { Recovery, type RecoveryParts } from './recovery.js';
import type { Transaction } from './transaction.js';
import { Try, type TryParts } from './try.js';

/** After so many tries, the keys that are only read get intents too, so that their writers must wait. */
const OPTIMISTIC_TRIES = 2;
/** Small and large values have a budget each, since a transaction waits for the second while it has the first. */
const BUDGET_BYTES = LIMITS.allTransactionsReadBytes / 2;

type TransactionsParts = Omit<
  TryParts & RecoveryParts,
  'resolver' | 'decisions' | 'shortcuts' | 'running' | 'lines' | 'loads'
> &
  Omit<RunningTriesParts, 'lines'> &
  ShortcutsParts & { readonly scheduler: Scheduler; readonly turns: Turns };

export function startTransactions(parts: TransactionsParts): {
  transactions: Transactions;
  resolver: Resolver;
  running: RunningTries;
} {
  const shortcuts = new Shortcuts(parts);
  const lines = new KeyLines(parts.turns);
  const running = new RunningTries({ ...parts, lines });
  const decisions = new Decisions({ ...parts, shortcuts });
  const resolver = new Resolver({ ...parts, decisions, running, lines });
  const loads = new ByteBudget(BUDGET_BYTES);
  parts.scheduler.add(new Recovery({ ...parts, resolver, decisions }));
  return {
    transactions: new Transactions({ ...parts, shortcuts, running, lines, decisions, resolver, loads }),
    resolver,
    running,
  };
}

export class Transactions {
  /** With these, only transactions of different nodes can meet at an intent. */
  readonly #locks = new KeyLocks();
  /** For the values that come with their keys. Their sizes are not known beforehand, so each counts as the largest. */
  readonly #readings = new ByteBudget(BUDGET_BYTES);

  constructor(private readonly parts: TryParts) {}

  /** Its keys are stored keys. */
  async run<Result>(transaction: Transaction<Result>, all: boolean): Promise<Result> {
    const { router, levels, clock } = this.parts;
    const [first, second] = transaction.keys;
    if (!first) return (await evaluate(this.parts, transaction, [], clock.wall())).result;
    if (!second)
      return router.apply({ key: first.key, operation: asOperation(this.parts, transaction), args: null, all });
    levels.require('transactions');
    return this.#untilDone(transaction, all).catch((error: unknown) => {
      if (codeOf(error) !== 'NO_ROOM' || !transaction.neverGrows) throw error;
      const advice = 'There is no room left to delete these keys in one step, so delete them one by one.';
      throw new StoreError('NO_ROOM', `${messageOf(error)} ${advice}`);
    });
  }

  async putAnnounced(call: OperationCall<PutArgs>): Promise<WriteResult> {
    this.parts.levels.require('transactions');
    return putAnnounced(this.parts, { requireTimely: this.parts.watchForStandstill(), ...call });
  }

  async #untilDone<Result>(transaction: Transaction<Result>, all: boolean): Promise<Result> {
    const { versions, running, lines, waits, clock } = this.parts;
    const firstTry = { time: versions.next(), writer: versions.writer };
    const deadline = clock.now() + waits.lineMs;
    const requireTimely = this.parts.watchForStandstill();
    const { ready, unlock } = this.#locks.lock(
      transaction.keys.flatMap(({ key, mayWrite }) => (mayWrite ? [key.toString('latin1')] : [])),
    );
    const overwritten = new Set<Buffer>();
    const turns: EndTurn[] = [];
    const endTurns = (): void => turns.splice(0).forEach((end) => end());
    let hasRoom = true;
    let last: Try<Result> | undefined;
    let giveBack: (() => void) | undefined;
    try {
      if (ready) await ready;
      // It has no turn or intent yet, so none of those that it waits for can be waiting for it.
      giveBack = await this.#readings.take(transaction.keys.length * LARGEST_SMALL_VALUE);
      for (let tries = 0; clock.now() < deadline; tries++) {
        const holdsAll = tries >= OPTIMISTIC_TRIES && hasRoom;
        const held = transaction.keys.flatMap(({ key, mayWrite }) => (holdsAll || mayWrite ? [key] : []));
        for (const key of lines.contendedAmong(held)) if (clock.now() < deadline) turns.push(await lines.take(key));
        if (tries === 0 && (ready || turns.length > 0) && transaction.isFutile) {
          const rehearsal = new Try(this.parts, {
            transaction: rehearsalOf(transaction),
            firstTry,
            all,
            deadline,
            holdsAll,
            requireTimely,
          });
          const refused = (await rehearsal.run())?.result;
          if (refused) return refused.result;
        }
        last = new Try(this.parts, { transaction, firstTry, all, deadline, holdsAll, requireTimely });
        for (const key of overwritten) running.reserve(key, last.id);
        // The puts that are past their first round finish meanwhile.
        if (overwritten.size > 0) await sleep(clock, waits.batchMs + waits.backOffMs(tries));
        const done = await last.run().catch((error: unknown) => {
          // On full disks a reader must do without intents.
          if (!holdsAll || codeOf(error) !== 'NO_ROOM') throw error;
          hasRoom = false;
          return undefined;
        });
        if (done) return done.result;
        for (const key of last.overwritten) overwritten.add(key);
        await last.ended;
        endTurns();
      }
    } finally {
      void Promise.resolve(last?.ended).then(endTurns).then(unlock).then(giveBack);
    }
    const reason = last ? 'other writes to its keys kept getting in the way' : 'it waited too long behind others';
    throw new StoreError('UNAVAILABLE', `The transaction failed, nothing was written: ${reason}. Try again.`);
  }
}

/**
 * Only reads the keys, and gives the transaction's result if it is futile. One that has waited for its keys mostly finds them
 * changed. Finding that out under intents would cost three syncs, and hold up every reader and the rest of the line.
 */
function rehearsalOf<Result>(transaction: Transaction<Result>): Transaction<{ result: Result } | undefined> {
  return {
    keys: transaction.keys.map(({ key }) => ({ key })),
    evaluate: async (inputs, now) => ({
      result: transaction.isFutile!(inputs) ? await transaction.evaluate(inputs, now) : undefined,
    }),
  };
}
