// Rules 4, 5, 7 and 8 of docs/internals/transactions.md: the one key on which a transaction's fate is settled.
import { buffer } from 'node:stream/consumers';
import { encodeRecord, formatVersion, LARGEST_SMALL_VALUE, TOMBSTONE, type Version } from '../../protocol/record.js';
import { messageOf, type StoreError } from '../../runtime/errors.js';
import { unknownOutcome } from '../atomic/batch.js';
import type { KeyQueues } from '../atomic/key-queues.js';
import { recordOf } from '../atomic/key-state.js';
import type { Operation } from '../atomic/operation.js';
import { FoundValue } from '../found-value.js';
import type { LargeValues } from '../local/large-values.js';
import type { VersionClock } from '../local/version-clock.js';
import type { Found } from '../quorum/newest-vote.js';
import type { Router } from '../router.js';
import { decisionKeyOf, decodeDecision, encodeDecision, type Decision } from './decision.js';
import type { Shortcuts } from './shortcuts.js';

const NEVER: Version = { time: 0, writer: 0 };

/** `gone` is a decision that was finished and forgotten, or an abort that has been purged. */
type Fate = { is: 'committed'; found: Found | undefined } | { is: 'aborted' | 'gone' };

/** On a key that has never been written it stores the decision, or without one the tombstone that is the abort. */
const DECIDE: Operation<{ id: string; decision?: Buffer }, Fate> = {
  largestWrite: Infinity,
  evaluate({ id, decision }, { value, version, origin, found }) {
    if (value) return { result: { is: 'committed', found } };
    // Only `forget` writes the key plainly, and so only it and a purge move the origin.
    if (version >= id) return { result: { is: origin! < id ? 'aborted' : 'gone' } };
    if (!decision) return { result: { is: 'aborted' }, write: null };
    const write = { type: 'string', content: decision, expiresAt: undefined } as const;
    return { result: { is: 'committed', found: undefined }, write };
  },
};
/** An abort, or the commit of a transaction that only deletes. */
const DECIDE_IF_FULL: typeof DECIDE = { ...DECIDE, neverGrows: true };

export interface DecisionsParts {
  readonly router: Pick<Router, 'look'>;
  readonly queues: KeyQueues;
  readonly shortcuts: Shortcuts;
  readonly largeValues: LargeValues;
  readonly versions: VersionClock;
}

export class Decisions {
  /** All who meet one transaction's intents share one look at its decision, which may have megabytes. */
  readonly #settling = new Map<string, Promise<Decision | undefined>>();

  constructor(private readonly parts: DecisionsParts) {}

  /**
   * Resolves to true if the transaction has committed. If it never will, it resolves to false, or to the error that kept
   * it from that. It rejects only if the outcome is unknown.
   */
  async commit(id: Version, decision: Decision, all: boolean): Promise<boolean | StoreError> {
    const [key, content] = [decisionKeyOf(id), encodeDecision(decision)];
    const onlyDeletes = decision.every(({ write }) => !write);
    if (content.length <= LARGEST_SMALL_VALUE) {
      // Whoever aborts does so above the id, so the id is the key's first ballot, and needs no prepare.
      const value = { type: 'string', content, expiresAt: undefined } as const;
      const record = recordOf(key, id, { value, shown: id, origin: NEVER, receipts: [] });
      if (await this.parts.shortcuts.attempt(key, record, id, { all, mayUseReserve: onlyDeletes })) return true;
    }
    let failure: StoreError | undefined;
    const fate = await this.#decide(onlyDeletes ? DECIDE_IF_FULL : DECIDE, id, content, all)
      .catch((error: StoreError) => {
        failure = error;
        return this.#decide(DECIDE_IF_FULL, id);
      })
      .catch((error: unknown) => Promise.reject(unknownOutcome(`its commit was not confirmed (${messageOf(error)})`)));
    if (fate.is === 'gone') throw unknownOutcome('this node stood still, and others have finished or undone it');
    return fate.is === 'committed' || (failure && failure.code !== 'OUTCOME_UNKNOWN' ? failure : false);
  }

  /** Resolves to the decision. If there is none, there never will be, or else no key has the intent any more. */
  abortUnlessCommitted(id: Version): Promise<Decision | undefined> {
    const name = formatVersion(id);
    let settled = this.#settling.get(name);
    if (!settled) this.#settling.set(name, (settled = this.#settle(id).finally(() => this.#settling.delete(name))));
    return settled;
  }

  /** Call it only once every key is released. If the tombstone loses, the worker finds the decision again. */
  async forget(id: Version): Promise<void> {
    const { shortcuts, versions } = this.parts;
    const key = decisionKeyOf(id);
    versions.observe(id.time);
    await shortcuts.write(key, ({ time, writer }) => encodeRecord(key, { time, writer, expiry: 0 }, undefined));
  }

  async open(found: Found): Promise<Decision> {
    const value = new FoundValue(found, this.parts.largeValues);
    return decodeDecision(value.bytes ?? (await buffer(value.stream())));
  }

  async #settle(id: Version): Promise<Decision | undefined> {
    // An atomic operation would store the decision once more, and a full disk may have no room for that.
    const chosen = await this.parts.router.look(decisionKeyOf(id), false);
    if (typeof chosen !== 'number' && chosen.head.kind !== TOMBSTONE) return this.open(chosen);
    const fate = await this.#decide(DECIDE_IF_FULL, id);
    if (fate.is !== 'committed') return undefined;
    // This node's own commit was in the same batch.
    return fate.found ? this.open(fate.found) : this.#settle(id);
  }

  #decide(operation: typeof DECIDE, id: Version, decision?: Buffer, all = false): Promise<Fate> {
    this.parts.versions.observe(id.time);
    return this.parts.queues.run({ key: decisionKeyOf(id), operation, args: { id: formatVersion(id), decision }, all });
  }
}
