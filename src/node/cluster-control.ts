import type { ClusterControl, Obstacle } from '../api/operations/operations.js';
import type { ClusterBackups } from '../backup/cluster/cluster-backups.js';
import type { Membership } from '../membership/membership.js';
import { rebalanceProgressOf } from '../membership/changes/rebalance-progress.js';
import type { AccessPoint } from '../protocol/access-point.js';
import { clusterTokenOf } from '../protocol/cluster-token.js';
import type { NodeName } from '../protocol/node-name.js';
import type {
  AccessReport,
  ChangeReport,
  MovementReport,
  NodeReport,
  ReportedNode,
  RingReport,
} from '../protocol/reports.js';
import type { Replication } from '../replication/replication.js';
import { DEFAULT_KEYSPACE, UPLOAD_KEYSPACE } from '../ring/keyspace.js';
import { PARTITIONS } from '../ring/partition.js';
import type { Clock } from '../runtime/clock.js';
import { StoreError } from '../runtime/errors.js';
import type { Logger } from '../runtime/logger.js';
import type { Scheduler } from '../runtime/scheduler.js';
import type { Records } from '../storage/records/records.js';
import type { DiskSpaceGuard } from '../storage/disk-space-guard.js';
import { sectionOf } from '../storage/index/stored-key.js';
import type { Traffic } from '../transport/frame-batcher.js';
import type { NodeCertificate } from './environment.js';
import { HealthMonitor } from './health-monitor.js';

export interface ControlParts {
  cluster: string;
  membership: Membership;
  replication: Replication;
  records: Records;
  diskSpace: DiskSpaceGuard;
  scheduler: Scheduler;
  traffic: Traffic;
  access(): AccessReport;
  revokedKeys(): readonly string[];
  backups: Pick<ClusterBackups, 'isSalvaging' | 'refill' | 'health'>;
  certificate?: Pick<NodeCertificate, 'warnings' | 'expiry'>;
  clock: Clock;
  logger: Logger;
}

/** Carries out what operators ask of a node, and gathers the reports that they read. */
export class Control implements ClusterControl {
  readonly #health: HealthMonitor;

  constructor(private readonly parts: ControlParts) {
    const { membership, replication, scheduler, diskSpace, certificate, backups, clock, logger } = parts;
    membership.vitals.own = () => ({
      diskFull: diskSpace.full,
      diskFree: diskSpace.space.free,
      lacksRoom: replication.lacksRoom(),
      quarantined: parts.records.quarantine.partitions,
      certificate: certificate?.expiry(),
    });
    const stored = (): Pick<NodeReport, 'damaged' | 'backups'> => ({
      damaged: this.#damaged(),
      backups: backups.health,
    });
    this.#health = new HealthMonitor({ membership, scheduler, stored, clock, logger });
    scheduler.add(this.#health);
  }

  async join({ force }: { force: boolean }): Promise<ChangeReport> {
    const { localNode, join } = this.parts.membership;
    if (localNode.mistake) throw new StoreError('NOT_ALLOWED', `join refused: ${localNode.mistake}`);
    const report = await join.run(force ? 'force' : 'operator');
    // Only the log still knows of an earlier disk when the join is repeated, or when the node has come up empty.
    const wasInBefore = (localNode.entry?.counter ?? 0) > 0;
    this.parts.backups.refill.request({ replacesDisk: wasInBefore && !force });
    // "Already a member" alone would reassure an operator whose node is cut off, and may have been evicted.
    const obstacle = report.changed ? undefined : this.obstacle();
    return obstacle?.code === 'UNAVAILABLE' ? { ...report, notice: obstacle.detail ?? obstacle.reason } : report;
  }

  leave(): Promise<ChangeReport> {
    return this.parts.membership.leaveAndEvict.leave();
  }

  async evict(node: AccessPoint, { force }: { force: boolean }): Promise<ChangeReport> {
    const report = await this.parts.membership.leaveAndEvict.evict(node, force);
    this.parts.backups.refill.request({ replacesDisk: !force });
    return report;
  }

  movement(): MovementReport {
    const { localNode, liveness } = this.parts.membership;
    const movement = { ...rebalanceProgressOf(localNode, liveness), owed: this.parts.replication.refill.owed };
    // Operators delete what was moved aside once their join has returned, so the join lasts until its chunks are saved.
    if (movement.finished && localNode.isMember && this.parts.backups.isSalvaging) {
      return { ...movement, finished: false, blocked: this.parts.scheduler.lastingProblem('chunk salvage') };
    }
    // They go on to the next disk as well, so a join or an eviction also lasts until backups have their copies again.
    if (movement.finished && localNode.isMember) {
      const { phase, ...outcome } = this.parts.backups.refill.advance();
      return { ...movement, finished: phase === 'finished', blocked: null, copying: phase === 'copying', ...outcome };
    }
    const stuck = ['depart', 'drain', 'refill']
      .map((worker) => this.parts.scheduler.lastingProblem(worker))
      .find(Boolean);
    return { ...movement, blocked: movement.finished ? null : (movement.blocked ?? stuck ?? null) };
  }

  ring(): RingReport {
    const { localNode, liveness, failureDetector, levels } = this.parts.membership;
    // Clients go where the data is, which during a move is the settled layout.
    const serves = localNode.coordinates && !localNode.mistake;
    const members = serves ? localNode.view.layouts.find(({ settled }) => settled)!.layout.members : [];
    const all = members.map(({ node, tokens, zone }) => ({
      ...this.#describe(node),
      tokens,
      zone,
      up: node === localNode.self ? !localNode.diskFailure : liveness.isUp(node),
      distanceMs: failureDetector.distanceMsOf(node),
    }));
    // A member may have moved to the address of one that is down. A client knows a node by its address alone.
    const byAddress = new Map(all.toSorted((a, b) => Number(a.up) - Number(b.up)).map((one) => [one.node, one]));
    const revokedKeys = this.parts.revokedKeys();
    const upFirst = members.toSorted((a, b) => Number(liveness.isUp(b.node)) - Number(liveness.isUp(a.node)));
    const cluster = clusterTokenOf(upFirst.map(({ storeId }) => storeId));
    return {
      members: all.filter((one) => byAddress.get(one.node) === one),
      ...(revokedKeys.length > 0 && { revokedKeys }),
      ...(cluster && levels.allows('cluster tokens') && { cluster }),
    };
  }

  obstacle(): Obstacle | undefined {
    return this.#health.obstacle();
  }

  report(): NodeReport {
    const { membership, records, diskSpace } = this.parts;
    const { localNode, liveness, releases, levels } = membership;
    const { view, self, address } = localNode;
    const neighbours = view.log.ring.neighbours(self);
    const total = (sections: number[], of: 'values' | 'tombstones'): number =>
      sections.reduce((sum, section) => sum + records.sectionDigest(section)[of], 0);
    const held = localNode.isSound ? records.sections() : [];
    const inDefault = held.filter((section) => section < sectionOf(DEFAULT_KEYSPACE, PARTITIONS));
    const others = held.filter((section) => section >= sectionOf(DEFAULT_KEYSPACE, PARTITIONS));
    const [from, before] = [sectionOf(UPLOAD_KEYSPACE, 0), sectionOf(UPLOAD_KEYSPACE, PARTITIONS)];
    const inUploads = others.filter((section) => section >= from && section < before);
    const uploadRecords = total(inUploads, 'values');
    const strays = localNode.isSound ? this.parts.replication.repair.strays() : [];
    const isSettledIn = (storeId: string): boolean =>
      view.layouts.some(({ layout, settled }) => settled && layout.names(storeId));
    return {
      node: address,
      ...(self !== address && localNode.entry && { name: self }),
      cluster: this.parts.cluster,
      storeId: localNode.storeId,
      phase: membership.phase(),
      counter: localNode.entry?.counter ?? -1,
      settled: view.settled,
      health: this.#health.verdict(),
      problem: this.#problem(),
      warnings: [...membership.zone.warnings(), ...(this.parts.certificate?.warnings() ?? [])],
      members: view.log.members.map(({ node, counter, tokens, zone, storeId }) => ({
        ...this.#describe(node),
        counter,
        up: node === self ? !localNode.diskProblem && !localNode.diskFailure : liveness.isUp(node),
        tokens,
        zone: zone ?? null,
        joining: !isSettledIn(storeId),
        version: releases.of(storeId)?.version ?? null,
      })),
      level: { current: view.level, supported: releases.own.level, waitingFor: levels.nodesBelow(releases.own.level) },
      access: this.parts.access(),
      leaving: view
        .participants()
        .filter((node) => membership.storeIdOf(node) === undefined)
        .map((node) => localNode.addressOf(node)),
      neighbours: neighbours
        ? { previous: localNode.addressOf(neighbours.previous), next: localNode.addressOf(neighbours.next) }
        : null,
      waitingFor: rebalanceProgressOf(localNode, liveness).waitingFor,
      owed: this.parts.replication.refill.owed,
      keys: total(inDefault, 'values'),
      tombstones: total(inDefault, 'tombstones'),
      uploadRecords,
      internalRecords: total(others, 'values') + total(others, 'tombstones') - uploadRecords,
      strays: total(strays, 'values') + total(strays, 'tombstones'),
      damaged: this.#damaged(),
      backups: this.parts.backups.health,
      repairBacklog: this.parts.replication.repair.backlog,
      horizonAgeMs: this.parts.replication.horizon.ageMs,
      disk: { ...diskSpace.space, full: diskSpace.full },
      traffic: { ...this.parts.traffic },
      work: this.parts.scheduler.statuses(),
      events: [...membership.eventLog.events],
    };
  }

  #describe(name: NodeName): ReportedNode {
    const node = this.parts.membership.addressOf(name);
    return node === name ? { node } : { node, name };
  }

  #problem(): string | null {
    const problem = this.#health.problem();
    if (problem?.stopsServing || !this.parts.diskSpace.full) return problem?.message ?? null;
    return 'The disk is full, so this node takes only deletes. Delete something, or free space on it.';
  }

  #damaged(): number {
    return this.parts.records.quarantine.partitions.length + this.parts.replication.brokenFiles();
  }
}
