// Puts one node into the real world: real sockets, disk and clock, its further ports, and signals.
import { join } from 'node:path';
import { fileNameOf } from '../protocol/access-point.js';
import { every, systemClock as clock } from '../runtime/clock.js';
import { budgetFor, descriptorLimit } from '../runtime/descriptors.js';
import { onHangup, releaseHangups } from '../runtime/hangup.js';
import type { Logger } from '../runtime/logger.js';
import { tuneMemory } from '../runtime/memory.js';
import { systemRandom as random } from '../runtime/random.js';
import { systemBusyMs } from '../runtime/standstill.js';
import { boundedDisk } from '../storage/engine/bounded-disk.js';
import { localDisk } from '../storage/engine/local-disk.js';
import type { Network } from '../transport/network.js';
import { SealedGroup } from '../transport/sealed-group.js';
import { SystemNetwork } from '../transport/system-network.js';
import type { Environment } from './environment.js';
import { createLogger, runUntilStopped, type Service } from './foreground.js';
import { NodeCredentials } from './node-credentials.js';
import { startNode } from './node.js';
import { createPrivately, makePrivate } from './private-files.js';
import type { Settings } from './settings.js';

/** Polling sees what a watch on the folder misses, such as a swapped link or a network file system. */
const RENEWAL_CHECK_MS = 5000;

/** These settings concern the process around a node, and so mean nothing to the simulator. */
export interface ProcessSettings {
  certs: string | undefined;
  httpPort: number | undefined;
  respPort: number | undefined;
  s3Port: number | undefined;
  /** The names that HTTP and S3 answer to without TLS. */
  hostNames: readonly string[];
  insecure: boolean;
  splitsTransactions: boolean;
  logLevel: string;
}

/** Returns once the node has been told to stop, and has. */
export async function runNode(settings: Settings, around: ProcessSettings): Promise<void> {
  createPrivately();
  tuneMemory();
  const logger = createLogger(around.logLevel);
  await runUntilStopped(logger, () => start(settings, around, logger));
}

async function start(settings: Settings, around: ProcessSettings, logger: Logger): Promise<Service> {
  const { host } = settings.address;
  const { certs, httpPort, respPort, s3Port } = around;
  const descriptors = budgetFor(descriptorLimit());
  const { accepted } = descriptors;
  const links = certs
    ? await secureNetwork(certs, settings, logger, accepted)
    : { network: plainNetwork(host, logger, accepted) };
  const environment = { clock, random, ...links, disk: boundedDisk(localDisk, descriptors), logger, descriptors };
  // Loading the ports' code holds up the process, and clients would take a node that serves by then for frozen.
  const further = (httpPort ?? respPort ?? s3Port) === undefined ? undefined : await import('./apis.js');
  if (httpPort !== undefined) await import('../api/http/api.js');
  if (s3Port !== undefined) await import('../api/s3/api.js');
  const node = await startNode(settings, environment);
  // Only now has a folder that was moved here its name.
  await makePrivate(join(settings.dataDir, fileNameOf(node.self)), logger);
  await makePrivate(join(settings.logDir, `${fileNameOf(node.self)}.log`), logger);
  node.admission.intake.watch(systemBusyMs());
  if (!further) return node;

  try {
    const apis = await further.openApis(
      {
        ...around,
        host: settings.listenIp ?? host,
        tombstoneGraceMs: settings.tombstoneGraceMs,
        encrypted: certs !== undefined,
      },
      node,
      environment,
    );
    const stop = async (): Promise<void> => {
      await node.retire();
      await apis.close().finally(() => node.stop());
    };
    return { self: node.self, stop };
  } catch (error) {
    await node.stop();
    throw error;
  }
}

function plainNetwork(ip: string, logger: Logger, mostAccepted: number): Network {
  // On a terminal SIGHUP means that the window was closed, and should end the node as it ends any program.
  if (process.stdout.isTTY) releaseHangups();
  else onHangup(() => logger.info({}, 'no certificates to load again'));
  return new SystemNetwork(ip, logger, undefined, mostAccepted);
}

async function secureNetwork(
  folder: string,
  { address, group }: Settings,
  logger: Logger,
  mostAccepted: number,
): Promise<Pick<Environment, 'network' | 'certificate'>> {
  const credentials = await NodeCredentials.open(folder, address.host, group !== undefined, logger);
  onHangup(() => void credentials.reload());
  every(clock, RENEWAL_CHECK_MS, () => void credentials.reloadIfChanged());

  const network = new SystemNetwork(address.host, logger, credentials.tls, mostAccepted);
  const sealed: Network = {
    enforce: network.enforce.bind(network),
    listen: network.listen.bind(network),
    connect: network.connect.bind(network),
    resolve: network.resolve.bind(network),
    joinGroup: (...joining) => SealedGroup.join({ network, clock, random, logger }, credentials.secret, ...joining),
  };
  return { network: sealed, certificate: credentials };
}
