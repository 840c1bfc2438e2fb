/**
 * The cluster level that each feature waits for. A feature is listed here if a node of a lower level would misread its
 * records or messages.
 */
export const FEATURE_LEVELS = {
  'S3 keys': 3,
  'S3 objects': 3,
  metadata: 3,
  transactions: 3,
  'large records': 3,
  'renewed leases': 3,
  spools: 3,
  watch: 3,
  'cluster tokens': 3,
} as const;

export type Feature = keyof typeof FEATURE_LEVELS;

/**
 * Says which features the cluster may use. The level is part of the fence, so a request that is sent once a feature is
 * allowed is served only by nodes that support it. The level of a cluster never falls.
 */
export interface Levels {
  allows(feature: Feature): boolean;
  /**
   * Throws unless the feature is allowed: NOT_ALLOWED with the nodes to upgrade, or UNAVAILABLE if they have all been
   * upgraded and the level is about to rise.
   */
  require(feature: Feature): void;
}
