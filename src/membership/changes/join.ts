import { compareAccessPoints, type AccessPoint } from '../../protocol/access-point.js';
import { isIn } from '../../protocol/membership-log.js';
import { whoeverIsAt, type NodeName } from '../../protocol/node-name.js';
import type { ChangeReport } from '../../protocol/reports.js';
import type { Clock } from '../../runtime/clock.js';
import { messageOf, StoreError } from '../../runtime/errors.js';
import { invariant } from '../../runtime/invariant.js';
import type { DataFolder } from '../../storage/data-folder.js';
import type { Discovery, Findings } from '../gossip/discovery.js';
import type { Gossip } from '../gossip/gossip.js';
import type { Multicast } from '../gossip/multicast.js';
import type { OtherFolders } from '../state/other-folders.js';
import type { FailureDetector } from '../gossip/failure-detector.js';
import type { Reachability } from '../gossip/reachability.js';
import type { LocalNode } from '../state/local-node-state.js';
import type { Release } from '../state/releases.js';
import type { ViewStore } from '../state/view-store.js';

const FINISH_LEAVING_MS = 20_000;

export interface JoinSettings {
  bootstrap?: number;
  tokens: number;
  zone?: string;
}

/**
 * Who asks for a join. Only an operator may give up a store of the cluster, and needs force if that could lose writes.
 */
export type Authority = 'automatic' | 'operator' | 'force';

export interface JoinParts {
  settings: JoinSettings;
  seeds: () => Promise<string[]>;
  release: Release;
  localNode: LocalNode<
    | 'storeId'
    | 'entry'
    | 'freshness'
    | 'isReplica'
    | 'isSound'
    | 'belongsTo'
    | 'ownsEntry'
    | 'isMember'
    | 'isLeaving'
    | 'diskProblem'
    | 'changes'
    | 'confirmCurrent'
  >;
  viewStore: ViewStore;
  folder: DataFolder;
  otherFolders: OtherFolders;
  discovery: Discovery;
  gossip: Pick<Gossip, 'mergeByForce'>;
  reachability: Reachability;
  multicast: Multicast;
  failureDetector: FailureDetector;
  clock: Clock;
}

/** Takes this node into the cluster: as a newcomer, as its founder, or in place of the store that it lost. */
export class Join {
  /** These fetch what a member must have before it serves, from the members that answered. What they throw ends the join. */
  readonly preparations: ((members: readonly AccessPoint[]) => Promise<void>)[] = [];
  /** These throw if replacing this node's store would lose something besides keys. A forced join passes them over. */
  readonly guards: ((members: readonly NodeName[]) => Promise<void>)[] = [];
  #underWay: Promise<ChangeReport> | undefined;

  constructor(private readonly parts: JoinParts) {}

  get isUnderWay(): boolean {
    return this.#underWay !== undefined;
  }

  /** First waits for any join that is under way. If that fails, this one runs, since it may have more authority. */
  async run(authority: Authority): Promise<ChangeReport> {
    const earlier = await this.#underWay?.catch(() => undefined);
    return earlier ?? (this.#underWay ??= this.#join(authority).finally(() => (this.#underWay = undefined)));
  }

  async #join(authority: Authority): Promise<ChangeReport> {
    const { localNode, viewStore } = this.parts;
    const force = authority === 'force';
    const isMember = (): boolean => localNode.isMember && viewStore.view.layouts.length > 0;
    if (isMember() && localNode.freshness === 'current') {
      const hasMerged = force && (await this.parts.gossip.mergeByForce());
      return { changed: hasMerged, notice: hasMerged ? 'Two clusters that formed apart have merged.' : null };
    }

    this.#refuseAnothersData();

    const seeds = (await this.parts.seeds()).filter((seed) => seed !== localNode.address);
    const findings = await this.parts.discovery.find(seeds, this.#nextCounter());
    const witnesses = findings.answered
      .slice(0, 3)
      .map((node) => viewStore.view.addresses.nameAt(node) ?? whoeverIsAt(node));
    await Promise.all(witnesses.map((node) => this.parts.failureDetector.probe(node)));
    if (isMember()) return { changed: false, notice: null };
    // The cluster's log may know better whose store this is.
    this.#refuseAnothersData();
    if (authority === 'automatic' && localNode.diskProblem) throw new StoreError('NOT_ALLOWED', localNode.diskProblem);
    if (!force && !localNode.ownsEntry) await this.#refuseBesideOldFolder(findings);
    await this.#refuseIfUnreachable(findings);
    for (const prepare of this.preparations) await prepare(findings.answered);
    if (!force && this.#replacedStores().length > 0) for (const guard of this.guards) await guard(witnesses);
    await this.#finishLeaving();

    const founds = findings.answered.length === 0 && !localNode.isReplica;
    if (founds && !force) this.#refuseToFoundBeside(seeds, findings);
    const replaced = this.#replacedStores();
    if (!force) this.#refuseToLose(replaced);

    // The new store must take the entry of the stores that it replaces, whatever name it would choose by itself.
    const { self, address } = localNode;
    const notices: string[] = [];
    if (this.#isUnusable()) {
      notices.push(
        `What was on its disk is now in ${await this.parts.folder.renew('keep')}; delete that when all is well.`,
      );
    }
    const entry = {
      node: self,
      counter: this.#nextCounter(self),
      storeId: localNode.storeId,
      tokens: this.parts.settings.tokens,
      zone: this.parts.settings.zone,
    };
    const isGivenUp = replaced.includes(entry.storeId) || localNode.view.lost.has(entry.storeId);
    invariant(!isGivenUp, 'a store that was given up never joins again');
    await (founds
      ? viewStore.found(entry, address, replaced, this.parts.release.level)
      : viewStore.join(entry, address, replaced));
    if (localNode.isSound) localNode.confirmCurrent();
    // Whoever forces a join, or asks for a bootstrap, means to found a cluster.
    if (founds && !force && seeds.length === 0) {
      notices.push(
        `Nobody answered, so ${address} founded a cluster of one. If there is one that multicast does not reach, start this node with --seed <a member>, and check that no firewall blocks its store port.`,
      );
    }
    this.parts.multicast.announce(entry);
    return { changed: true, notice: notices.join(' ') || null };
  }

  /** Whether the store is damaged, rolled back, declared lost, or left over from a member that another store has replaced. */
  #isUnusable(): boolean {
    const { isSound, view, storeId, ownsEntry } = this.parts.localNode;
    const isFromBefore = !ownsEntry && this.parts.folder.records.sections().length > 0;
    return !isSound || view.lost.has(storeId) || isFromBefore;
  }

  #nextCounter(name = this.parts.localNode.self): number {
    const entry = this.parts.localNode.view.log.entries.get(name);
    return entry ? entry.counter + (isIn(entry) ? 2 : 1) : 0;
  }

  /** A store that was out may have missed deletes that are purged by now, so it never comes back with its data. */
  async #finishLeaving(): Promise<void> {
    const { localNode } = this.parts;
    const isDone = (): boolean => !localNode.isLeaving && (localNode.ownsEntry || !localNode.isReplica);
    if (await localNode.changes.until(this.parts.clock, FINISH_LEAVING_MS, isDone)) return;
    const advice = `"testclient ${localNode.address} state" shows what it waits for. Join again afterwards.`;
    throw new StoreError('UNAVAILABLE', `${localNode.address} is still handing its data over. ${advice}`);
  }

  /** The stores that the cluster expects at this address, and that are not here or not usable. */
  #replacedStores(): string[] {
    const { self, view, storeId, isSound } = this.parts.localNode;
    const expected = [view.log, ...view.layouts.map(({ layout }) => layout)].map(({ entries }) => entries.get(self));
    const storeIds = new Set(expected.filter(isIn).map((entry) => entry!.storeId));
    return [...storeIds].filter((other) => !view.lost.has(other) && (other !== storeId || !isSound));
  }

  #refuseAnothersData(): void {
    const { belongsTo, diskProblem } = this.parts.localNode;
    if (belongsTo) throw new StoreError('NOT_ALLOWED', `join refused: ${diskProblem}`);
  }

  /**
   * A node that comes back on a new address finds no folder of that name, and must not pass for a newcomer. Where one
   * of the members in the data directory runs, the directory is simply shared by several nodes.
   */
  async #refuseBesideOldFolder({ answered }: Findings): Promise<void> {
    const { address, view } = this.parts.localNode;
    const folders = await this.parts.otherFolders
      .ofMembers(answered.length > 0 ? view : undefined)
      .catch((cause: unknown) => {
        const problem = `join failed: ${address} cannot read its data directory (${messageOf(cause)})`;
        throw new StoreError('UNAVAILABLE', `${problem}. Check that disk, and try again.`, { cause });
      });
    if (folders.length === 0 || folders.some(({ node }) => answered.includes(node))) return;
    if ((await Promise.all(folders.map(({ node }) => this.parts.discovery.isRunning(node)))).includes(true)) return;
    const named = folders.slice(0, 3).map(({ node, path }) => `the data in ${path} belongs to ${node}`);
    throw new StoreError(
      'NOT_ALLOWED',
      `join refused: ${address} has no data of its own, and ${named.join(', ')}, where no member runs. If this is that node, start it with --moved-from ${folders[0]!.node}. If it is a new one, start the other first, or use "join --force".`,
    );
  }

  /** One member that can connect to this node is enough. A fault on some links only is an ordinary network split. */
  async #refuseIfUnreachable({ answered, welcomed }: Findings): Promise<void> {
    if (welcomed || answered.length === 0) return;
    const members = answered.slice(0, 3);
    const tries = members.map(async (node) => {
      const failure = await this.parts.reachability.askToCallBack(node);
      if (failure !== null) throw new Error(this.parts.reachability.explain(node, failure));
    });
    await Promise.any(tries).catch(({ errors }: AggregateError) => {
      throw new StoreError('UNAVAILABLE', `join failed: ${messageOf(errors[0])}`);
    });
  }

  #refuseToFoundBeside(seeds: string[], { failures, outsiders, overheard, refused }: Findings): void {
    const { self, address, view } = this.parts.localNode;
    const { bootstrap } = this.parts.settings;
    if (refused) throw new StoreError('NOT_ALLOWED', `join refused: ${refused}`);
    const knowsNoMember = !overheard && view.log.members.every(({ node }) => node === self);
    if (knowsNoMember && bootstrap) {
      // A seed that is silent may be a member, and nodes that see the same seeds agree on the lowest.
      const areAllUp = seeds.length + 1 >= bootstrap && seeds.every((seed) => outsiders.includes(seed));
      const [founder] = [address, ...seeds].sort(compareAccessPoints);
      if (areAllUp && founder === address) return;
      const awaited = areAllUp
        ? `${founder} to found it`
        : `all its seeds, and at least ${bootstrap} nodes: ${outsiders.length + 1} are up`;
      throw new StoreError('UNAVAILABLE', `join failed: there is no cluster yet, and this node waits for ${awaited}.`);
    }
    if (knowsNoMember && seeds.length === 0) return;
    const heard = failures.length > 0 ? ` (${failures.slice(0, 3).join('; ')})` : '';
    const advice = 'Start a member or correct --seed; or, to found a new cluster here, use "join --force".';
    throw new StoreError('UNAVAILABLE', `join failed: no member answered${heard}. ${advice}`);
  }

  /** Refuses to declare stores lost if that could lose writes. Otherwise a forgotten mount could empty a cluster. */
  #refuseToLose(replaced: string[]): void {
    const { address, view } = this.parts.localNode;
    const layouts = view.layouts.length > 0 ? view.layouts.map(({ layout }) => layout) : [view.log];
    const isAtRisk = layouts.some(({ replicaSets }) =>
      replicaSets.some((replicas) => {
        const lost = replicas.filter(({ storeId }) => replaced.includes(storeId) || view.lost.has(storeId));
        return lost.some(({ storeId }) => replaced.includes(storeId)) && lost.length >= Math.min(2, replicas.length);
      }),
    );
    if (!isAtRisk) return;
    throw new StoreError(
      'NOT_ALLOWED',
      `join refused: giving up the data of ${address} would leave some partition short of two replicas, or of its only one, so acknowledged writes may be lost. Bring its disk back, or accept the loss with "join --force".`,
    );
  }
}
