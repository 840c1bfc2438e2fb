import { setTimeout as sleep } from 'node:timers/promises';
import type { Requests } from '../../client/connection/requests.js';
import { formatAccessPoint, parseAddress, type AccessPoint } from '../../protocol/access-point.js';
import type { RingReport } from '../../protocol/reports.js';
import { codeOf, messageOf, StoreError } from '../../runtime/errors.js';

/** Each node has this long to answer before the next is asked as well, so a frozen one costs no more. */
const HEAD_START_MS = 200;

/** Reads `<node_ap>`, which may name several nodes with commas between them. */
export function parseNodes(text: string): AccessPoint[] {
  const named = text.split(',').map((one) => one.trim());
  const addresses = named.some(Boolean) ? named.filter(Boolean) : [text];
  return [...new Set(addresses.map((address) => formatAccessPoint(parseAddress(address))))];
}

/** The first of the nodes to answer as a member. A node that is in no cluster will do if no member answers. */
export async function chooseNode<Link extends Requests>(links: readonly Link[]): Promise<Link> {
  if (links.length === 1) return links[0]!;
  const chosen = new AbortController();
  let outsider: Link | undefined;
  const tries = links.map(async (link, place) => {
    await sleep(place * HEAD_START_MS, undefined, { signal: chosen.signal });
    if ((await link.json<RingReport>({ verb: 'RING' })).members.length > 0) return link;
    outsider ??= link;
    throw new StoreError('NOT_MEMBER', `${link.node} is not a member.`);
  });
  try {
    return await Promise.any(tries);
  } catch (error) {
    if (outsider) return outsider;
    const errors = (error as AggregateError).errors as Error[];
    // A refusal, such as of a wrong secret, says more than the nodes that are down.
    throw (
      errors.find((one) => codeOf(one) !== 'UNAVAILABLE') ??
      new StoreError('UNAVAILABLE', `None of the ${links.length} nodes answered. ${messageOf(errors[0])}`)
    );
  } finally {
    chosen.abort();
  }
}
