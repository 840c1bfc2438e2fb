import PQueue from 'p-queue';
import type { Liveness } from '../../membership/state/liveness.js';
import type { Heartbeats } from '../../membership/state/heartbeats.js';
import type { LocalNode } from '../../membership/state/local-node-state.js';
import type { View } from '../../membership/view/view.js';
import type { AccessPoint } from '../../protocol/access-point.js';
import type { Head } from '../../protocol/record.js';
import { codeOf, messageOf } from '../../runtime/errors.js';
import type { Logger } from '../../runtime/logger.js';
import type { Progress, Scheduler, Worker } from '../../runtime/scheduler.js';
import type { DataFolder } from '../../storage/data-folder.js';
import { partitionOfSection } from '../../storage/index/stored-key.js';
import { emptySectionDigest, sameDigest, type Digest } from '../../storage/index/section-digests.js';
import type { Calls } from '../../transport/method.js';
import { digestAt } from '../sync/buckets.js';
import { DIGESTS, HOLDS, SECTIONS_AT_ONCE } from '../sync/rpc.js';
import type { SyncPuller } from '../sync/puller.js';
import type { LargeValues } from '../local/large-values.js';
import { isStoredKey } from '../quorum/replica-rpc.js';

const HEALED_AT_ONCE = 8;

/**
 * Another replica, and its digest of one section. There is no digest if that replica has the section in quarantine too.
 */
interface Witness {
  node: AccessPoint;
  digest: Digest | undefined;
}

export interface CorruptionRepairParts {
  localNode: LocalNode<'storeId' | 'isReplica' | 'canVote' | 'isLeaving'>;
  liveness: Liveness;
  heartbeats: Heartbeats;
  folder: DataFolder;
  puller: SyncPuller;
  largeValues: LargeValues;
  scheduler: Scheduler;
  calls: Calls;
  logger: Logger;
}

/** Fetches from the other replicas what this node's disk has lost or damaged. */
export class CorruptionRepair implements Worker {
  readonly name = 'heal';
  readonly intervalMs = 60_000;

  constructor(private readonly parts: CorruptionRepairParts) {}

  async run(progress: Progress): Promise<void> {
    const { view, canVote, isLeaving, isReplica } = this.parts.localNode;
    if (!canVote && (!isLeaving || isReplica)) return;
    const quarantine = this.parts.folder.records.quarantine.all();
    progress.total = quarantine.length;
    const problems: string[] = [];
    const outcomes = { repaired: new Set<number>(), lost: new Set<number>() };
    const note = (error: unknown): void => void (problems[0] = messageOf(error));

    for (let at = 0; at < quarantine.length; at += SECTIONS_AT_ONCE) {
      const witnessed = await this.#witnesses(view, quarantine.slice(at, at + SECTIONS_AT_ONCE), note);
      const queue = new PQueue({ concurrency: HEALED_AT_ONCE });
      const healed: number[] = [];
      for (const [section, witnesses] of witnessed) {
        const done = (isWhole: boolean): void => {
          healed.push(section);
          outcomes[isWhole ? 'repaired' : 'lost'].add(partitionOfSection(section));
        };
        void queue.add(() => this.#healSection(view, section, witnesses).then(done, note));
      }
      await queue.onIdle();
      if (view.fence !== this.parts.localNode.view.fence) throw new Error('the layouts have changed');
      if (healed.length > 0) this.parts.folder.records.quarantine.remove(healed);
      progress.done += healed.length;
    }
    this.#report(outcomes.repaired, outcomes.lost);
    for (const [id, key] of [...this.parts.largeValues.broken]) await this.#healFile(id, key).catch(note);
    if (problems.length > 0) throw new Error(problems[0]);
  }

  #report(repaired: Set<number>, lost: Set<number>): void {
    for (const partition of lost) repaired.delete(partition);
    if (repaired.size > 0) this.parts.logger.warn({ partitions: repaired.size }, 'damage on disk was repaired');
    if (lost.size > 0) {
      this.parts.logger.error(
        { partitions: lost.size },
        'damage on disk has no sound replica to be repaired from: writes may be lost',
      );
    }
  }

  /**
   * Returns only the sections for which every other replica has answered, since any of them may alone have the newest
   * copy.
   */
  async #witnesses(view: View, sections: number[], note: (error: unknown) => void): Promise<Map<number, Witness[]>> {
    const witnessed = new Map(sections.map((section) => [section, [] as Witness[]]));
    const replicas = (section: number): readonly AccessPoint[] => view.placement(partitionOfSection(section)).nodes;
    const others = new Set(sections.flatMap(replicas).filter((node) => node !== this.parts.localNode.self));
    const ask = async (node: AccessPoint): Promise<void> => {
      const shared = sections.filter((section) => replicas(section).includes(node));
      try {
        if (!this.parts.liveness.isUp(node))
          throw new Error(`${this.parts.localNode.view.addresses.addressOf(node)} is down`);
        const { digests, suspect } = await this.parts.calls.call(node, DIGESTS, {
          fence: view.fence,
          healing: true,
          sections: shared,
        });
        for (const [i, section] of shared.entries()) {
          witnessed.get(section)?.push({ node, digest: suspect.includes(section) ? undefined : digestAt(digests, i) });
        }
      } catch (error) {
        note(error);
        for (const section of shared) witnessed.delete(section);
      }
    };
    await Promise.all([...others].map(ask));
    return witnessed;
  }

  /**
   * Resolves to whether the section is known to be whole: a sound replica vouches for it, and nothing damaged is left.
   */
  async #healSection(view: View, section: number, witnesses: Witness[]): Promise<boolean> {
    const { records } = this.parts.folder;
    let damaged = false;
    const recount = (): ReturnType<typeof records.scans.recount> => {
      damaged = false;
      return records.scans.recount(section, (rows) => Promise.resolve(void (damaged ||= rows.damaged.length > 0)));
    };
    let count = await recount();
    const { actual } = count;
    // A digest counts heads, so it says nothing of a record that is damaged behind an intact one.
    const differing = witnesses.filter(({ digest }) => damaged || !digest || !sameDigest(digest, actual));

    if (damaged || differing.length > 0) {
      if (this.parts.localNode.view.places(partitionOfSection(section), this.parts.localNode.storeId)) {
        for (const { node } of differing)
          await this.parts.puller.pull(section, { source: node, fence: view.fence, healing: true });
      }
      await this.#dropLeftovers(view, section, witnesses);
      count = await recount();
    }
    const { error } = count;
    if (!sameDigest(error, emptySectionDigest()) || error.values !== 0 || error.tombstones !== 0)
      await records.correct(section, error);
    return !damaged && this.#hasSoundWitness(view, section, witnesses);
  }

  #hasSoundWitness(view: View, section: number, witnesses: Witness[]): boolean {
    return view.layouts.some(({ layout, settled }) => {
      const replicas = layout.replicas(partitionOfSection(section)).map(({ node }) => node);
      // A node that is still receiving the partition lacks records for that reason, so its lack of one proves nothing.
      const sharedIt = settled && (view.settled || replicas.includes(this.parts.localNode.self));
      return sharedIt && witnesses.some(({ node, digest }) => digest && replicas.includes(node));
    });
  }

  /**
   * Erases what no other replica has a trace of, if it is unreadable or older than the horizon. Such an old record had
   * reached them all, so it was deleted and purged, and shows here only because its tombstone was lost. An unreadable
   * stray goes in any case: left to anti-entropy it would count as lost, and use up the bounded memory of such keys.
   */
  async #dropLeftovers(view: View, section: number, witnesses: Witness[]): Promise<void> {
    const { records } = this.parts.folder;
    const { marks, own } = this.parts.heartbeats;
    // A purge mark that came with a merge may be above what this node has yet to deliver.
    const deliveredBelow = Math.min(marks.purged, own.clean);
    const trusted = this.#hasSoundWitness(view, section, witnesses);
    const isStray = !view.places(partitionOfSection(section), this.parts.localNode.storeId);
    for await (const { entries, damaged } of records.scans.section(section)) {
      const old = entries.filter(({ head }) => head.time < deliveredBelow);
      const doubtful: { key: Buffer; head?: Head }[] = [...old, ...damaged.map((key) => ({ key }))];
      const keys = doubtful.map(({ key }) => key).filter(isStoredKey);
      if (trusted && doubtful.length > 0) {
        const request = { fence: view.fence, healing: true, keys };
        const answers = await Promise.all(witnesses.map(({ node }) => this.parts.calls.call(node, HOLDS, request)));
        const elsewhere = new Set(keys.filter((_, i) => answers.some((holds) => holds[i] !== false)));
        for (const { key, head } of doubtful)
          if (!elsewhere.has(key) || (isStray && !head)) void records.erase(key, head);
      }
      for (const key of damaged) records.giveUpOn(key);
    }
    await records.flushed();
  }

  async #healFile(id: string, key: Buffer): Promise<void> {
    const release = this.parts.folder.values.hold(id);
    try {
      const file = this.parts.folder.records.latest(key)?.file;
      if (file?.id === id) {
        await this.parts.folder.values.reindex(id);
        await this.parts.largeValues.copy(key, file, [], (bytes) => this.parts.scheduler.pace(bytes));
      }
      this.parts.largeValues.broken.delete(id);
    } catch (error) {
      if (codeOf(error) !== 'DAMAGED') throw error;
      this.parts.logger.error({ file: id }, 'every copy of a value is damaged');
      this.parts.largeValues.broken.delete(id);
    } finally {
      release();
    }
  }
}
