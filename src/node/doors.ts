import type { Admission } from '../api/connection/admission.js';
import type { Door } from '../api/connection/client-connection.js';
import { openDoor } from '../api/door.js';
import type { BackupFigures } from '../api/http/metrics.js';
import type { Site } from '../api/http/origin.js';
import type { Callers } from '../api/operations/callers.js';
import { respDoor } from '../api/resp/door.js';
import type { Clock } from '../runtime/clock.js';
import type { Listener } from '../transport/network.js';
import type { Environment } from './environment.js';

export interface DoorSettings {
  host: string;
  httpPort: number | undefined;
  respPort: number | undefined;
  s3Port: number | undefined;
  /** Whether the node runs with certificates. */
  encrypted: boolean;
  hostNames: readonly string[];
  insecure: boolean;
  splitsTransactions: boolean;
  tombstoneGraceMs: number;
}

interface ServedNode {
  callers: Callers;
  admission: Admission;
  backups: { figures(): BackupFigures };
}

/** Opens the further front doors of a running node: all that are asked for, or none. */
export async function openDoors(
  { host, httpPort, respPort, s3Port, encrypted, hostNames, ...redis }: DoorSettings,
  node: ServedNode,
  { network, clock }: Pick<Environment, 'network' | 'clock'>,
): Promise<Listener> {
  const listeners: Listener[] = [];
  const open = async (door: Door, port: number): Promise<void> => {
    listeners.push(await openDoor(door, { host, port }, network, node.admission.connections));
  };
  const close = async (): Promise<void> => {
    await Promise.all(listeners.map((listener) => listener.close()));
  };
  try {
    if (httpPort !== undefined) await open(await loadHttpDoor(node, clock, { encrypted, hostNames }), httpPort);
    if (respPort !== undefined) await open(respDoor({ ...node, ...redis, clock }), respPort);
    if (s3Port !== undefined) {
      const { S3Door } = await import('../api/s3/door.js');
      await open(new S3Door({ ...node, clock, encrypted, hostNames }), s3Port);
    }
  } catch (error) {
    await close();
    throw error;
  }
  return { close };
}

/** A node without the HTTP door is spared the time and memory that its packages take. */
async function loadHttpDoor({ callers, admission, backups }: ServedNode, clock: Clock, site: Site): Promise<Door> {
  const { httpDoor } = await import('../api/http/door.js');
  return httpDoor({ callers, admission, clock, ...site, backupFigures: () => backups.figures() });
}
