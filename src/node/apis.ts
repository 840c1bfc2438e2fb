import type { Admission } from '../api/connection/admission.js';
import type { Api } from '../api/connection/client-connection.js';
import { openApi } from '../api/api.js';
import type { BackupFigures } from '../api/http/metrics.js';
import type { Site } from '../api/http/origin.js';
import type { Callers } from '../api/operations/callers.js';
import { respApi } from '../api/resp/api.js';
import type { Clock } from '../runtime/clock.js';
import type { Listener } from '../transport/network.js';
import type { Environment } from './environment.js';

export interface ApiSettings {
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

/** Opens the further ports of a running node: all that are asked for, or none. */
export async function openApis(
  { host, httpPort, respPort, s3Port, encrypted, hostNames, ...redis }: ApiSettings,
  node: ServedNode,
  { network, clock }: Pick<Environment, 'network' | 'clock'>,
): Promise<Listener> {
  const listeners: Listener[] = [];
  const open = async (api: Api, port: number): Promise<void> => {
    listeners.push(await openApi(api, { host, port }, network, node.admission.connections));
  };
  const close = async (): Promise<void> => {
    await Promise.all(listeners.map((listener) => listener.close()));
  };
  try {
    if (httpPort !== undefined) await open(await loadHttpApi(node, clock, { encrypted, hostNames }), httpPort);
    if (respPort !== undefined) await open(respApi({ ...node, ...redis, clock }), respPort);
    if (s3Port !== undefined) {
      const { S3Api } = await import('../api/s3/api.js');
      await open(new S3Api({ ...node, clock, encrypted, hostNames }), s3Port);
    }
  } catch (error) {
    await close();
    throw error;
  }
  return { close };
}

/** A node without the HTTP port is spared the time and memory that its packages take. */
async function loadHttpApi({ callers, admission, backups }: ServedNode, clock: Clock, site: Site): Promise<Api> {
  const { httpApi } = await import('../api/http/api.js');
  return httpApi({ callers, admission, clock, ...site, backupFigures: () => backups.figures() });
}
