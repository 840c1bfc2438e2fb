// Shares out the process's file descriptors, so that no number of clients can leave storage or other nodes without.

/** The most that each use may have open at once. */
export interface DescriptorBudget {
  /** What the system allows the process. */
  readonly limit: number;
  /** Files being read, and as many again being written. */
  readonly files: number;
  /** Segments that are kept open for reading. */
  readonly segments: number;
  /** Clients at all ports together. */
  readonly clients: number;
  /** Connections beyond those: being refused, or yet to show that they come from a node. */
  readonly spare: number;
  /** All accepted sockets: clients, spare ones, other nodes, and TLS handshakes in what those leave free. */
  readonly accepted: number;
}

/** Node.js itself, listeners, multicast sockets, and the open segment, and LevelDB's lock, logs and compactions. Its tables are mapped, and hold none. */
const FIXED = 48;
/** That is 32 GB of segments. Reading from any other costs an open and a close as well. */
const MOST_SEGMENTS = 1000;
/** More than the requests and copies that a node runs at once can use. */
const MOST_FILES = 1536;
/** Each other node takes two in each direction. */
const MOST_PEER_SOCKETS = 2048;
const MOST_SPARE = 256;
const FEWEST = 4;

export function budgetFor(limit: number): DescriptorBudget {
  const share = (parts: number, most: number): number => Math.max(Math.min(Math.floor(limit / parts), most), FEWEST);
  const segments = share(5, MOST_SEGMENTS);
  const files = share(12, MOST_FILES);
  const peersEachWay = share(12, MOST_PEER_SOCKETS);
  const spare = share(16, MOST_SPARE);
  const clients = Math.max(limit - FIXED - segments - 2 * files - 2 * peersEachWay - spare, FEWEST);
  return { limit, files, segments, clients, spare, accepted: clients + spare + peersEachWay };
}

export const AMPLE_DESCRIPTORS = budgetFor(Infinity);

/** Node.js has raised the soft limit to the hard one by now. Windows has none. Call it before sockets are open. */
export function descriptorLimit(): number {
  const { userLimits } = process.report.getReport() as { userLimits?: { open_files?: { soft?: unknown } } };
  const soft = userLimits?.open_files?.soft;
  return typeof soft === 'number' ? soft : Infinity;
}
