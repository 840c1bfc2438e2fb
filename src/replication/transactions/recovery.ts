// Rule 7 of docs/internals/transactions.md.
import type { LocalNode } from '../../membership/state/local-node-state.js';
import { hasIntent, TOMBSTONE, type Head } from '../../protocol/record.js';
import { DECISION_KEYSPACE } from '../../ring/keyspace.js';
import { PARTITIONS } from '../../ring/partition.js';
import type { Clock } from '../../runtime/clock.js';
import { forEachConcurrent } from '../../runtime/for-each-concurrent.js';
import type { Progress, Scheduler, Worker } from '../../runtime/scheduler.js';
import { isDecisionKey, keyInSection, sectionOf } from '../../storage/index/stored-key.js';
import type { Records } from '../../storage/records/records.js';
import { hasPromises } from '../local/promises.js';
import type { VersionClock } from '../local/version-clock.js';
import type { Router } from '../router.js';
import { idOfDecisionKey } from './decision.js';
import type { Decisions } from './decisions.js';
import { forEachKey } from './for-each-key.js';
import type { Resolver } from './resolver.js';

const INTENT_AGE_MS = 2000;
/** Rule 8: until then the coordinator may still be finding out whether it has committed. */
const DECISION_AGE_MS = 15_000;
const REMEMBERED = 100_000;
const AT_ONCE = 16;
/** What one key costs, in the bytes by which background work is paced. */
const KEY_COST_BYTES = 200;

export interface RecoveryParts {
  readonly localNode: LocalNode<'coordinates'>;
  readonly records: Records;
  readonly router: Router;
  readonly resolver: Resolver;
  readonly decisions: Decisions;
  readonly versions: VersionClock;
  readonly scheduler: Pick<Scheduler, 'pace'>;
  readonly clock: Clock;
}

const isUnfinished = (key: Buffer, head: Head): boolean =>
  hasIntent(head) || (isDecisionKey(key) && head.kind !== TOMBSTONE);

/** Finishes the intents and decisions that have lain on this disk for a while, since their coordinators may be dead. */
export class Recovery implements Worker {
  readonly name = 'transactions';
  readonly intervalMs = 1000;
  /** When each is due, by the monotonic clock. */
  readonly #unfinished = new Map<string, number>();
  /** The disk may have some that the map lacks. */
  #mustSearch = true;

  constructor(private readonly parts: RecoveryParts) {
    parts.records.onStored((key, head) => {
      if (isUnfinished(key, head)) this.#note(key);
      else if (this.#unfinished.size > 0) this.#unfinished.delete(key.toString('latin1'));
    });
  }

  async run(progress: Progress): Promise<void> {
    const { localNode, clock } = this.parts;
    if (!localNode.coordinates) return;
    if (this.#mustSearch && this.#unfinished.size < REMEMBERED / 2) await this.#search();
    const due = [...this.#unfinished].filter(([, at]) => at <= clock.now());
    progress.total = this.#unfinished.size;
    const failures: unknown[] = [];
    await forEachConcurrent(due, AT_ONCE, async ([name, at]) => {
      try {
        this.#unfinished.delete(name);
        await this.#finish(Buffer.from(name, 'latin1'));
        progress.done++;
      } catch (error) {
        // One key without a quorum must not hold up the others.
        failures.push(error);
        this.#unfinished.set(name, at);
      }
      await this.parts.scheduler.pace(KEY_COST_BYTES);
    });
    if (failures.length > 0) throw failures[0];
  }

  async #finish(key: Buffer): Promise<void> {
    const { records, router, resolver, decisions, versions } = this.parts;
    const head = records.latest(key);
    if (!head || !isUnfinished(key, head)) return;
    // A get resolves whatever intent it meets. Unlike an atomic operation, it stores no decision above another's tombstone.
    const found = await router.read(key, 'quorum');
    if (!found || !isDecisionKey(key)) return;
    const id = idOfDecisionKey(key);
    await forEachKey(await decisions.open(found), async (held) => {
      // A needless release would store the value again. On a full disk that fails, and its promise then blocks reads.
      if (await resolver.isHeldBy(held.key, id)) await resolver.release(held.key, id, held.write);
    });
    versions.observe(found.head.time);
    await decisions.forget(id);
  }

  #note(key: Buffer): void {
    if (this.#unfinished.size >= REMEMBERED) return void (this.#mustSearch = true);
    const ageMs = isDecisionKey(key) ? DECISION_AGE_MS : INTENT_AGE_MS;
    const name = key.toString('latin1');
    // A record is stored again whenever it is moved or read under a ballot, and gets no younger by that.
    if (!this.#unfinished.has(name)) this.#unfinished.set(name, this.parts.clock.now() + ageMs);
  }

  /** Intents are in the index of what may need collecting, so this reads no other live key. */
  async #search(): Promise<void> {
    const { records, scheduler } = this.parts;
    const [from, before] = [0, PARTITIONS].map((partition) => keyInSection(sectionOf(DECISION_KEYSPACE, partition)));
    this.#mustSearch = false;
    try {
      for await (const keys of records.scans.gcCandidates()) {
        for (const key of keys) {
          const head = hasPromises(key) && records.latest(key);
          if (head && hasIntent(head)) this.#note(key);
        }
        await scheduler.pace(keys.length * KEY_COST_BYTES);
      }
      for await (const { entries, bytes } of records.scans.heads(from!, before!)) {
        for (const { key, head } of entries) if (isUnfinished(key, head)) this.#note(key);
        await scheduler.pace(bytes);
      }
    } catch (error) {
      this.#mustSearch = true;
      throw error;
    }
  }
}
