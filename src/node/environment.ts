import type { NodeName } from '../protocol/node-name.js';
import type { Clock } from '../runtime/clock.js';
import type { Expiry } from '../runtime/credentials.js';
import type { DescriptorBudget } from '../runtime/descriptors.js';
import type { Logger } from '../runtime/logger.js';
import type { Random } from '../runtime/random.js';
import type { Disk } from '../storage/engine/disk.js';
import type { Network } from '../transport/network.js';

/** The certificate that a node's network shows. Only the node's store can tell whether it is the right one. */
export interface NodeCertificate {
  /** Throws unless it is for the node's address or for this name. It must be called before the node listens. */
  requireFor(name: NodeName): void;
  warnings(): string[];
  expiry(): Expiry;
}

/** The world outside a node: the real one, or the simulator's. Only the assembly sees it whole. */
export interface Environment {
  clock: Clock;
  random: Random;
  network: Network;
  disk: Disk;
  logger: Logger;
  /** It is absent where there is no TLS. */
  certificate?: NodeCertificate;
  /** If this is left out, file descriptors are taken to be plentiful. */
  descriptors?: DescriptorBudget;
}
