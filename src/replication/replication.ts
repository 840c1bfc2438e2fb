// Replication keeps each key on its replicas. A request enters at `Coordinator`, which checks it. `Router` sends a get,
// put or delete to `quorum/register.ts`, and a read-modify-write to `atomic/key-queues.ts`, where it runs in a batch. Both
// run rounds (`quorum/rounds.ts`, `quorum/quorum-call.ts`), and each node answers those in `quorum/replica.ts`.
// `transactions/` builds operations on several keys from those.
// `watch/` tells clients of changes.
// `sync/` brings one node's records to another. `workers/` use it in the background, to repair replicas and to move data
// when members change, and they purge what was deleted. `local/` has what all of them need from this node: its version
// clock, its value files, its promises, and the guard that keeps purged records from coming back.
import type { Membership } from '../membership/membership.js';
import type { AccessPoint } from '../protocol/access-point.js';
import type { ViewStore } from '../membership/state/view-store.js';
import type { Stamp } from '../protocol/record.js';
import { LARGEST_INLINE_VALUE } from '../protocol/record.js';
import { DEFAULT_KEYSPACE, type Keyspace } from '../ring/keyspace.js';
import type { Clock } from '../runtime/clock.js';
import type { Logger } from '../runtime/logger.js';
import type { Random } from '../runtime/random.js';
import type { Scheduler } from '../runtime/scheduler.js';
import type { DataFolder } from '../storage/data-folder.js';
import type { DiskSpaceGuard } from '../storage/disk-space-guard.js';
import { keyspaceIdOfKey, SECTION_BYTES } from '../storage/index/stored-key.js';
import type { Peers } from '../transport/peers.js';
import { KeyQueues } from './atomic/key-queues.js';
import { TurnGiver } from './atomic/turn-giver.js';
import { Turns } from './atomic/turns.js';
import { Waits } from './atomic/waits.js';
import { WatchedCalls } from './atomic/watched-calls.js';
import { Router, type RouterParts } from './router.js';
import { Coordinator } from './coordinator.js';
import { Decommission } from './workers/decommission.js';
import { Drain } from './workers/drain.js';
import { SyncPuller } from './sync/puller.js';
import { SyncInitiator } from './sync/initiator.js';
import { serveSync } from './sync/server.js';
import { CorruptionRepair } from './workers/corruption-repair.js';
import { Expiry } from './workers/expiry.js';
import { Horizon } from './workers/horizon.js';
import { PurgeMarkPoll } from './local/purge-mark-poll.js';
import { PurgeGuard } from './local/purge-guard.js';
import type { KeyValues } from './key-values.js';
import { FileLeases } from './local/file-leases.js';
import { LargeRecords } from './local/large-records.js';
import { LargeValues } from './local/large-values.js';
import { Purge } from './workers/purge.js';
import { Refill } from './workers/refill.js';
import { Register } from './quorum/register.js';
import { AntiEntropy } from './workers/anti-entropy.js';
import { Replica } from './quorum/replica.js';
import { Rounds } from './quorum/rounds.js';
import { QuorumCalls } from './quorum/quorum-call.js';
import { Scan } from './quorum/scan.js';
import { Scrub } from './workers/scrub.js';
import type { IntentWait } from './transactions/intent-wait.js';
import { startTransactions } from './transactions/transactions.js';
import { Spools } from './local/spools.js';
import { VersionClock } from './local/version-clock.js';
import { HintServer } from './watch/hint-server.js';
import { Watches } from './watch/watches.js';

export interface ReplicationParts {
  membership: Membership;
  viewStore: ViewStore;
  folder: DataFolder;
  diskSpace: DiskSpaceGuard;
  peers: Peers;
  scheduler: Scheduler;
  clock: Clock;
  random: Random;
  logger: Logger;
  graceMs: number;
  watchForStandstill: RouterParts['watchForStandstill'];
  inlineValueBytes?: number | undefined;
}

export interface Replication {
  keyspace(keyspace: Keyspace): KeyValues;
  /**
   * Tells of each record of the keyspace that this node stores, whoever sent it. That is a hint to read the key: the write
   * may yet lose or be told of again, and the key is valid only during the call. Returns what unsubscribes.
   */
  onChange(keyspace: Keyspace, listener: (key: Buffer, stamp: Stamp) => void): () => void;
  /** Value files that are missing or damaged here. */
  brokenFiles(): number;
  /** Whether a large value that belongs here does not fit on the disk. */
  lacksRoom(): boolean;
  readonly watches: Watches;
  readonly repair: AntiEntropy;
  readonly refill: Refill;
  readonly horizon: Horizon;
  readonly decommission: Decommission;
}

/** Puts the replication of one node together, and says what wakes each of its workers. */
export function startReplication(parts: ReplicationParts): Replication {
  const { membership, viewStore, folder, diskSpace, peers, scheduler, clock, random, logger, graceMs } = parts;
  const { localNode, liveness, heartbeats, failureDetector, gossip, levels } = membership;
  const { records } = folder;

  const versions = new VersionClock(clock, random);
  heartbeats.versions = versions;
  const purgeGuard = new PurgeGuard(localNode, heartbeats, records, clock);
  const markPoll = new PurgeMarkPoll({ localNode, liveness, heartbeats, failureDetector, gossip });
  const { inlineValueBytes = LARGEST_INLINE_VALUE } = parts;
  const largeRecords = new LargeRecords({ localNode, liveness, levels, records, calls: peers, inlineValueBytes });
  const leases = new FileLeases({ files: folder.values, levels, calls: peers, clock });
  const largeValues = new LargeValues({
    largeRecords,
    leases,
    localNode,
    liveness,
    records,
    files: folder.values,
    diskSpace,
    calls: peers,
    clock,
    random,
  });
  const spools = new Spools({
    localNode,
    liveness,
    vitals: membership.vitals,
    levels,
    largeValues,
    files: folder.values,
    leases,
    diskSpace,
    calls: peers,
    clock,
    random,
  });
  const watched = new WatchedCalls(peers, clock);
  const turnGiver = new TurnGiver(peers, watched);
  new Replica({
    turnGiver,
    reservationOf: (key) => running.reservationOf(key),
    markPoll,
    localNode,
    heartbeats,
    records,
    purgeGuard,
    diskSpace,
    largeValues,
    scheduler,
    calls: peers,
    clock,
  });
  const quorumCalls = new QuorumCalls({ localNode, liveness, gossip, clock });
  const isFull = (node: AccessPoint): boolean =>
    node === localNode.self ? diskSpace.full : membership.vitals.saidFull(node);
  const onFull = (node: AccessPoint): void => membership.vitals.hearFull(node);
  const rounds = new Rounds({ localNode, liveness, heartbeats, peers, leases, isFull, onFull, clock });
  const register = new Register({
    largeRecords,
    localNode,
    liveness,
    gossip,
    quorumCalls,
    rounds,
    records,
    versions,
    clock,
  });

  const waits = new Waits(quorumCalls, random);
  const turns = new Turns({ localNode, liveness, calls: peers, watched, waits, clock });
  const waitAt = (key: Buffer): IntentWait => resolver.waitAt(key);
  const queues = new KeyQueues({
    waitAt,
    largeRecords,
    localNode,
    quorumCalls,
    rounds,
    records,
    largeValues,
    versions,
    turns,
    waits,
    clock,
  });
  const router = new Router({
    watchForStandstill: parts.watchForStandstill,
    waitAt,
    localNode,
    register,
    queues,
    turns,
    waits,
    versions,
    clock,
  });
  const { transactions, resolver, running } = startTransactions({
    watchForStandstill: parts.watchForStandstill,
    localNode,
    liveness,
    levels,
    records,
    largeValues,
    quorumCalls,
    rounds,
    queues,
    router,
    versions,
    turns,
    waits,
    watched,
    calls: peers,
    scheduler,
    clock,
  });
  const scan = new Scan({
    localNode,
    liveness,
    gossip,
    heartbeats,
    records,
    peers,
    clock,
    get: (...get) => router.read(...get),
  });

  serveSync(localNode, records, peers);
  const puller = new SyncPuller({
    markPoll,
    localNode,
    heartbeats,
    records,
    purgeGuard,
    diskSpace,
    largeValues,
    scheduler,
    calls: peers,
  });
  const initiator = new SyncInitiator({ localNode, liveness, heartbeats, gossip, records, calls: peers });
  const horizon = new Horizon({ localNode, liveness, heartbeats, versions, purgeGuard, clock, graceMs });
  const repair = new AntiEntropy({ localNode, records, initiator, horizon, scheduler, clock, graceMs });
  const refill = new Refill(localNode, viewStore, liveness, puller);
  const decommission = new Decommission({ localNode, viewStore, liveness, folder, initiator, logger });

  const wakeHorizon = scheduler.add(horizon);
  const wakeHeal = scheduler.add(
    new CorruptionRepair({
      localNode,
      liveness,
      heartbeats,
      folder,
      puller,
      largeValues,
      scheduler,
      calls: peers,
      logger,
    }),
  );
  const wakeMovers = [
    scheduler.add(new Drain(localNode, viewStore, liveness, records, initiator)),
    scheduler.add(decommission),
    scheduler.add(refill),
    wakeHeal,
  ];
  const wakeRepair = scheduler.add(repair);
  horizon.aged.listen(
    scheduler.add(new Purge({ localNode, heartbeats, horizon, versions, purgeGuard, records, initiator, scheduler })),
  );
  scheduler.add(
    new Expiry({ localNode, heartbeats, groupCommit: folder.groupCommit, records, scheduler, clock, graceMs }),
  );
  scheduler.add(new Scrub(folder, largeValues, scheduler, clock, random));

  let situation = '';
  let voted = false;
  localNode.changes.listen(() => {
    const { view, canVote, isLeaving } = localNode;
    // A new beat at once, so that a snapshot from before this start is soon told from the disk as it is now.
    if (canVote && !voted) wakeHorizon();
    voted = canVote;
    if (situation === (situation = `${view.fence} ${view.settled} ${canVote} ${isLeaving}`)) return;
    for (const wake of [...wakeMovers, wakeRepair]) wake();
  });
  liveness.changes.listen(({ up }) => {
    for (const wake of up ? [...wakeMovers, wakeRepair] : wakeMovers) wake();
  });
  records.quarantine.added.listen(wakeHeal);
  largeValues.foundBroken.listen(wakeHeal);

  const keyspace: Replication['keyspace'] = (keyspace) =>
    new Coordinator(keyspace, {
      largeRecords,
      localNode,
      liveness,
      levels,
      register,
      router,
      transactions,
      largeValues,
      spools,
      scan,
      calls: peers,
    });
  const onChange: Replication['onChange'] = ({ id }, listener) =>
    records.onStored((key, head) => keyspaceIdOfKey(key) === id && listener(key.subarray(SECTION_BYTES), head));

  const hintServer = new HintServer({
    localNode,
    calls: peers,
    clock,
    onChange: (listener) => onChange(DEFAULT_KEYSPACE, listener),
  });
  // A write that failed may show when the store is opened again, with no commit to tell of it.
  folder.groupCommit.attached.listen(() => hintServer.endSessions());
  const keys = keyspace(DEFAULT_KEYSPACE);
  const watches = new Watches({ localNode, levels, keys, register, largeValues, calls: peers, clock, random });

  return {
    keyspace,
    onChange,
    watches,
    brokenFiles: () => largeValues.broken.size,
    lacksRoom: () => largeValues.lacksRoom,
    repair,
    refill,
    horizon,
    decommission,
  };
}
