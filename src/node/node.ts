// This folder turns settings into a running node. `run.ts` gives it real sockets, a real disk and signals, and the
// simulator gives it imitations, both as an Environment. This file then builds the layers from the bottom up: storage,
// membership, replication, backups, users and the store port. They stop in the reverse order. `apis.ts` adds HTTP, S3 and the
// Redis protocol, `cluster-control.ts` answers operators, and `lan-peer.ts` assembles the LAN backup peer instead.
import { join } from 'node:path';
import { Admission } from '../api/connection/admission.js';
import { backupCommands } from '../api/native/backup-commands.js';
import { sessionCounts } from '../api/native/backup-sessions.js';
import { clusterCommands } from '../api/native/cluster-commands.js';
import type { Commands } from '../api/native/command.js';
import { NativeApi } from '../api/native/api.js';
import { userCommands } from '../api/native/user-commands.js';
import { watchCommands } from '../api/native/watch-commands.js';
import { Callers } from '../api/operations/callers.js';
import type { NodeOperations, Operations } from '../api/operations/operations.js';
import { ClusterBackups } from '../backup/cluster/cluster-backups.js';
import { Membership } from '../membership/membership.js';
import { formatAccessPoint, type AccessPoint } from '../protocol/access-point.js';
import { startReplication } from '../replication/replication.js';
import { BACKUP_KEYSPACE, DEFAULT_KEYSPACE, UPLOAD_KEYSPACE } from '../ring/keyspace.js';
import { sleep } from '../runtime/clock.js';
import { messageOf, StoreError } from '../runtime/errors.js';
import { Scheduler } from '../runtime/scheduler.js';
import { LAST_REQUESTS_MS, withTeardown, type AtStop } from '../runtime/teardown.js';
import { IndexCompactor } from '../storage/records/index-compactor.js';
import { KeyIndexBuilder } from '../storage/records/key-index-builder.js';
import { SegmentCleaner } from '../storage/records/segment-cleaner.js';
import { addressesOf } from '../transport/network.js';
import { Peers } from '../transport/peers.js';
import { Control } from './cluster-control.js';
import type { Environment } from './environment.js';
import { StoreOpener } from './store-opener.js';
import type { Settings } from './settings.js';
import { startUsers } from './user-service.js';

/** A restarted node is of most use once it may vote, but a member that is frozen must not hold up its start. */
const GREETING_MS = 1000;

export interface RunningNode {
  /** The address at which it listens. */
  readonly self: AccessPoint;
  readonly operations: NodeOperations;
  readonly callers: Callers;
  readonly backups: ClusterBackups;
  readonly admission: Admission;
  /** Tells peers and clients that the node stops, and finishes the requests that have begun. `stop` begins with this. */
  retire(): Promise<unknown>;
  /** Stops the node, which is still a member afterwards. */
  stop(): Promise<void>;
}

/** Assembles one node and opens its store port. It touches the world only through `environment`. */
export async function startNode(settings: Settings, environment: Environment): Promise<RunningNode> {
  try {
    return await withTeardown((atStop) => assemble(settings, environment, atStop));
  } catch (error) {
    if (error instanceof StoreError) throw error;
    const advice = 'Check that --data-dir and --log-dir name folders that this user can write to.';
    throw new StoreError('LOCAL_FILE', `Cannot use the node's files: ${messageOf(error)}. ${advice}`, { cause: error });
  }
}

async function assemble(
  settings: Settings,
  environment: Environment,
  atStop: AtStop,
): Promise<Omit<RunningNode, 'stop'>> {
  const { clock, random, network, disk, logger, descriptors, certificate } = environment;
  const self = formatAccessPoint(settings.address);
  const scheduler = new Scheduler(clock, logger);

  const opener = new StoreOpener(settings, environment);
  atStop(() => opener.close());
  const { folder, diskSpace, address, viewStore } = await opener.open();
  diskSpace.outdated.listen(scheduler.add(diskSpace));
  const { groupCommit, records } = folder;
  const wakeCleaner = scheduler.add(new SegmentCleaner({ groupCommit, records, diskSpace, scheduler }));
  groupCommit.committed.listen(({ beganSegment }) => beganSegment && wakeCleaner());
  scheduler.add(new KeyIndexBuilder(groupCommit, records, scheduler));
  scheduler.add(new IndexCompactor(groupCommit, clock));
  folder.values.littered.listen(scheduler.add(folder.values));

  const peers = new Peers(self, settings.cluster, network, clock);
  atStop(() => peers.close());
  const membership = new Membership({
    settings,
    viewStore,
    folder,
    address,
    otherFolders: opener.otherFolders,
    seeds: () => addressesOf(settings.seeds, network),
    peers,
    clock,
    random,
    logger,
  });
  atStop(() => membership.stop());
  for (const worker of membership.workers()) scheduler.add(worker);

  const admission = new Admission(clock, logger, descriptors);
  const graceMs = settings.tombstoneGraceMs;
  const replication = startReplication({
    membership,
    viewStore,
    folder,
    diskSpace,
    peers,
    scheduler,
    clock,
    random,
    logger,
    graceMs,
    watchForStandstill: () => admission.intake.watchForStandstill(),
    inlineValueBytes: settings.inlineValueBytes,
  });

  const backups = await ClusterBackups.open({
    clusterInfo: membership,
    records: replication.keyspace(BACKUP_KEYSPACE),
    calls: peers,
    scheduler,
    clock,
    random,
    disk,
    logger,
    chunkFolder: join(folder.current, 'chunks'),
    limitFile: join(folder.path, 'chunk-limit'),
    asideFolders: async () =>
      (await disk.list(folder.path))
        .filter((name) => name.startsWith('aside-'))
        .map((name) => join(folder.path, name, 'chunks')),
    abandonAfterMs: graceMs,
  });
  replication.decommission.handOvers.push(async (wasEvicted) => {
    if (!wasEvicted) return backups.handOver();
    // A node that is about to join need not wait for room: as a member it offers what it moved aside, also to itself.
    await backups.offerLastCopies().catch((error: unknown) => {
      if (!settings.join && !membership.join.isUnderWay) throw error;
    });
  });
  folder.afterRenewal.push(() => backups.reset());
  membership.join.guards.push((members) => backups.lastCopies.guardJoin(members));
  membership.leaveAndEvict.guards.push((node) => backups.lastCopies.guardEviction(node));

  const { file, gossip, check, users } = await startUsers({
    certificate,
    folder: folder.path,
    accessLeaseMs: settings.accessLeaseMs,
    membership,
    replication,
    calls: peers,
    scheduler,
    clock,
    random,
    network,
    disk,
    logger,
  });
  await membership.affiliation.claimFolder(disk, folder.path, settings.cluster);

  const operations: NodeOperations = {
    users,
    backups,
    keys: replication.keyspace(DEFAULT_KEYSPACE),
    objects: { uploads: replication.keyspace(UPLOAD_KEYSPACE), levels: membership.levels },
    watches: replication.watches,
    cluster: new Control({
      cluster: settings.cluster,
      membership,
      replication,
      records: folder.records,
      diskSpace,
      scheduler,
      traffic: peers.traffic,
      access: () => callers.report(),
      revokedKeys: () => file.table.content.revoked,
      backups,
      certificate,
      clock,
      logger,
    }),
  };
  const callers: Callers = new Callers({
    node: operations,
    users: file,
    currency: check,
    changesOver: () => users.changesOver(),
    clock,
    warn: (...warning) => admission.warn(...warning),
  });
  const sessions = sessionCounts();
  const commandsOver = (checked: Operations): Commands => ({
    ...clusterCommands(checked, () => checked.backups.state()),
    ...watchCommands(checked.watches),
    ...userCommands(checked.users),
    ...backupCommands(checked.backups, clock, random, sessions),
  });
  const api = new NativeApi({}, admission, clock, {
    access: { callers, commandsOver },
    onPeer: (...hello) => peers.accept(...hello),
    isOtherCluster: (token) => membership.localNode.coordinates && !membership.localNode.view.isNamedBy(token),
  });

  // Users are served only after this comparison, so the port opens once it is made, or is found to take long.
  if (certificate || file.table.users.length > 0) await Promise.race([check.comparison(), sleep(clock, GREETING_MS)]);
  await membership.open(network);
  const { host, port } = settings.address;
  const listener = await network.listen({ host: settings.listenIp ?? host, port }, (connection) =>
    api.accept(connection),
  );
  atStop(() => listener.close());
  scheduler.start();
  atStop(() => scheduler.stop());
  await Promise.race([Promise.all([membership.start(), gossip.catchUp()]), sleep(clock, GREETING_MS)]);
  let retiring: Promise<unknown> | undefined;
  const retire = (): Promise<unknown> =>
    (retiring ??= Promise.all([membership.failureDetector.announceStop(), admission.intake.stop(LAST_REQUESTS_MS)]));
  atStop(retire);
  return { self, operations, callers, backups, admission, retire };
}
