import type { Release } from '../membership/state/releases.js';
import type { AccessPoint, Address } from '../protocol/access-point.js';

export interface Settings {
  /** The node's IP address and store port. */
  address: Address;
  /** The multicast group is absent where the network has no multicast. */
  group: Address | undefined;
  /** The name is one word of printable ASCII, of at most 128 characters. Nodes with another name are ignored. */
  cluster: string;
  /** `host:port` of nodes to ask for the cluster. */
  seeds: readonly string[];
  /** The node joins at its start, unless it is a member. It tries in the background until that works. */
  join: boolean;
  /** It founds the cluster if it has the lowest address of at least so many, and all its seeds say they are outside. */
  bootstrap?: number;
  /** Where its ports listen, if not at its own address. */
  listenIp?: string;
  dataDir: string;
  logDir: string;
  /** The node takes over the store of this earlier address, or with `auto` the only store in `dataDir`. */
  movedFrom?: AccessPoint;
  tokens: number;
  /** The rack, site or machine. Copies go to different zones. */
  zone?: string;
  /** A longer grace keeps more tombstones. It only has to outlast messages that are still on their way. */
  tombstoneGraceMs: number;
  /** A shorter wait restores three copies sooner, and moves data for nothing when a machine merely reboots. */
  evictAfterMs: number | undefined;
  /** A longer lease serves consistency `one` further into an outage, and removed users at a node that is cut off. */
  accessLeaseMs?: number;
  /**
   * The node serves from a disk that is older than the cluster remembers, as when all nodes are restored from
   * snapshots.
   */
  acceptRollback: boolean;
  /** Disk space set aside so that deletes still work on a full disk. The simulator's small disks keep less. */
  reserveBytes?: number;
  /** The length at which a segment is sealed. The simulator's are short. */
  segmentBytes?: number;
  /** The largest value that goes into a record. The simulator lowers it, so that its value files are cheap. */
  inlineValueBytes?: number;
  /** The simulator sets this to have a node pass for an older release. */
  release?: Release;
}
