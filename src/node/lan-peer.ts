// Assembles, starts and stops one peer of the LAN backup protocol.
import { join } from 'node:path';
import { Admission } from '../api/connection/admission.js';
import { backupCommands } from '../api/native/backup-commands.js';
import { jsonReply, type Command } from '../api/native/command.js';
import { NativeApi } from '../api/native/api.js';
import { ChunkStore } from '../backup/chunks/chunk-store.js';
import { Channels } from '../backup/lan/wire/channels.js';
import { GetchunkHandler } from '../backup/lan/holder/getchunk-handler.js';
import { Deletions, holdingReports } from '../backup/lan/owner/deletions.js';
import { RecentRemovedCache } from '../backup/lan/wire/recent-removed-cache.js';
import { TcpRestoreClient } from '../backup/lan/owner/tcp-restore-client.js';
import { TcpRestoreServer } from '../backup/lan/holder/tcp-restore-server.js';
import { Fetcher } from '../backup/lan/owner/fetcher.js';
import { HeldChunks } from '../backup/lan/holder/held-chunks.js';
import { PutchunkHandler } from '../backup/lan/holder/putchunk-handler.js';
import { lanBackups } from '../backup/lan/lan-backups.js';
import { MetadataDb } from '../backup/lan/db/metadata-db.js';
import { BackupSender } from '../backup/lan/owner/backup-sender.js';
import { RecentStoredCache } from '../backup/lan/holder/recent-stored-cache.js';
import { OwnFiles } from '../backup/lan/owner/own-files.js';
import { LanChunkReplicator } from '../backup/lan/holder/chunk-replicator.js';
import { LanReclaim } from '../backup/lan/holder/reclaim.js';
import { Spellings } from '../backup/lan/wire/spellings.js';
import type { BackupOperations } from '../backup/operations.js';
import { formatAccessPoint, type AccessPoint, type Address } from '../protocol/access-point.js';
import type { Channel, LanVersion, Spelling } from '../protocol/lan-message.js';
import { haltable, systemClock } from '../runtime/clock.js';
import { budgetFor, descriptorLimit } from '../runtime/descriptors.js';
import { systemRandom } from '../runtime/random.js';
import { Scheduler } from '../runtime/scheduler.js';
import { LAST_REQUESTS_MS, withTeardown, type AtStop } from '../runtime/teardown.js';
import { boundedDisk } from '../storage/engine/bounded-disk.js';
import { localDisk } from '../storage/engine/local-disk.js';
import { SystemNetwork } from '../transport/system-network.js';
import type { Environment } from './environment.js';
import { createLogger, runUntilStopped } from './foreground.js';
import { createPrivately, makePrivate } from './private-files.js';

const OTHER_VERBS = 'This is a LAN backup peer, which only does backup, restore, delete, backups, reclaim and state.';

export interface LanPeerSettings {
  version: LanVersion;
  /** The id must be unique in the group. */
  id: number;
  /** Where clients reach the peer. */
  address: Address;
  /** Its IP address among the other peers: the one that `environment.network` multicasts from. */
  groupIp: string;
  channels: Record<Channel, Address>;
  /** Its requests start with this spelling until it has learned which one works. */
  firstSpelling: Spelling;
  dataDir: string;
}

export interface RunningLanPeer {
  self: AccessPoint;
  backups: BackupOperations;
  stop(): Promise<void>;
}

/** Runs a peer in the real world. Returns once it has been told to stop, and has. */
export async function runLanPeer(settings: LanPeerSettings, logLevel: string): Promise<void> {
  const logger = createLogger(logLevel);
  createPrivately();
  await makePrivate(folderOf(settings), logger);
  const descriptors = budgetFor(descriptorLimit());
  const network = new SystemNetwork(settings.groupIp, logger, undefined, descriptors.accepted);
  const disk = boundedDisk(localDisk, descriptors);
  const environment = { clock: systemClock, random: systemRandom, network, disk, logger, descriptors };
  await runUntilStopped(logger, () => startLanPeer(settings, environment));
}

const folderOf = ({ dataDir, id }: LanPeerSettings): string => join(dataDir, `peer-${id}`);

export function startLanPeer(settings: LanPeerSettings, environment: Environment): Promise<RunningLanPeer> {
  return withTeardown(async (atStop) => {
    // Once its clients have their replies, a stop ends the peer's waits where they stand, as a crash would. A retry that ran on with the channels closed
    // would take their silence for the group's, and give up work that the next start is to finish.
    const { clock, halt } = haltable(environment.clock);
    const { retire, ...running } = await assemble(settings, { ...environment, clock }, atStop);
    atStop(halt);
    atStop(retire);
    return running;
  });
}

async function assemble(
  settings: LanPeerSettings,
  { clock, random, network, disk, logger, descriptors }: Environment,
  atStop: AtStop,
): Promise<Omit<RunningLanPeer, 'stop'> & { retire: () => Promise<void> }> {
  const { version, id } = settings;
  const self = formatAccessPoint(settings.address);
  const folder = folderOf(settings);

  // The database comes first, because its lock and its format stand for the whole folder.
  const db = await MetadataDb.open(disk, join(folder, 'ledger'), clock, logger);
  atStop(() => db.close());
  const store = await ChunkStore.open(disk, join(folder, 'chunks'), join(folder, 'chunk-limit'));
  const outbox = await ChunkStore.open(disk, join(folder, 'outbox'), join(folder, 'outbox-limit'));

  const spellings = new Spellings(settings.firstSpelling, db, clock);
  const channels = new Channels(id, spellings, clock, random, logger);
  const recentRemoved = new RecentRemovedCache(channels, clock);
  const deletions = new Deletions(version, channels, db, clock, random);
  const files = new OwnFiles(db, channels, deletions, recentRemoved);
  const backupSender = new BackupSender(outbox, files, channels, db, logger);
  const tcpClient = version === '2.0' ? new TcpRestoreClient(channels, network, clock) : undefined;
  const fetcher = new Fetcher(channels, files.chunks, tcpClient);
  // HeldChunks counts a STORED or REMOVED before the parts after it act on the count.
  const heldChunks = new HeldChunks(store, db, channels, logger);
  const reclaim = new LanReclaim(channels, heldChunks, store);
  const replicator = new LanChunkReplicator(channels, heldChunks);
  const recentStored = new RecentStoredCache(channels, clock);
  const isOwn = (fileId: string): boolean => files.isOwn(fileId);
  new PutchunkHandler({ version, channels, heldChunks, recentStored, recentRemoved, isOwn });
  new GetchunkHandler(channels, heldChunks);
  await Promise.all([spellings.load(), deletions.load(), files.load(), heldChunks.load()]);
  await backupSender.clearAbandoned();

  const scheduler = new Scheduler(clock, logger);
  for (const worker of [backupSender, deletions, heldChunks, replicator, reclaim]) scheduler.add(worker);
  if (version === '2.0') {
    scheduler.add(holdingReports(channels, heldChunks, clock));
    const listener = await new TcpRestoreServer(channels, heldChunks, clock).listen(network, settings.groupIp, random);
    atStop(() => listener.close());
  }
  atStop(() => channels.close());
  await channels.open(network, settings.channels);

  const backups = lanBackups(version, self, { files, backupSender, fetcher, heldChunks, reclaim }, random);
  const STATE: Command = {
    run: async () => jsonReply({ node: self, peer: { id, version }, backup: await backups.state() }),
  };
  const commands = { ...backupCommands(backups, clock, random), STATE };
  const admission = new Admission(clock, logger, descriptors);
  const api = new NativeApi(commands, admission, clock, { otherVerbs: OTHER_VERBS });
  const listener = await network.listen(settings.address, (connection) => api.accept(connection));
  atStop(() => listener.close());

  logger.info({ id, version, interface: settings.groupIp, folder }, 'joined the channels');
  scheduler.start();
  atStop(() => scheduler.stop());
  return { self, backups, retire: () => admission.intake.stop(LAST_REQUESTS_MS) };
}
