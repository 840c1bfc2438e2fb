import type { ClusterInfo } from '../../../membership/cluster-info.js';
import type { NodeName } from '../../../protocol/node-name.js';
import type { Calls } from '../../../transport/method.js';
import { CENSUS, CENSUS_FILES } from './chunk-rpc.js';

/** `state` must answer promptly, so it leaves out the copies of a node that takes longer than this. */
export const CENSUS_TIMEOUT_MS = 1000;

/** The number of copies of the run that begins with chunk `first`. */
export type CopyCounts = (fileId: string, first: number) => number;

/** This node, and the members that are up. */
export function reachableNodes(clusterInfo: ClusterInfo): NodeName[] {
  const members = clusterInfo.phase() === 'outside' ? [] : clusterInfo.ring().members.map(({ node }) => node);
  return [...new Set([clusterInfo.self, ...members.filter((node) => clusterInfo.isUp(node))])];
}

/** Counts the copies on the members that are up and answer promptly. */
export async function countCopies(
  clusterInfo: ClusterInfo,
  calls: Calls,
  fileIds: readonly string[],
): Promise<CopyCounts> {
  return (await takeCensus(calls, reachableNodes(clusterInfo), fileIds, CENSUS_TIMEOUT_MS)).copies;
}

/**
 * Counts copies by asking each node. That costs one call for each node, whereas reading the holder records would cost
 * one for each run. `holding` has the nodes that reported any.
 */
export async function takeCensus(
  calls: Calls,
  nodes: readonly NodeName[],
  fileIds: readonly string[],
  timeoutMs: number,
): Promise<{ copies: CopyCounts; holding: Set<NodeName> }> {
  const counts = new Map(fileIds.map((id) => [id, new Map<number, number>()]));
  const ids = [...counts.keys()];
  const holding = new Set<NodeName>();
  await Promise.allSettled(
    [...new Set(nodes)].map(async (node) => {
      for (let at = 0; at < ids.length; at += CENSUS_FILES) {
        const page = ids.slice(at, at + CENSUS_FILES);
        const held = await calls.call(node, CENSUS, page, timeoutMs);
        if (held.some(({ length }) => length > 0)) holding.add(node);
        for (const [i, id] of page.entries()) {
          const ofFile = counts.get(id)!;
          for (const first of held[i] ?? []) ofFile.set(first, (ofFile.get(first) ?? 0) + 1);
        }
      }
    }),
  );
  return { copies: (fileId, first) => counts.get(fileId)?.get(first) ?? 0, holding };
}
