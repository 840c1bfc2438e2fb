// The one judgement of the cluster. `state`, the page, the metrics, the log and the ports' checks all show its result.
import type { Obstacle } from '../api/operations/operations.js';
import type { NodeVitals } from '../membership/state/vitals.js';
import type { Availability } from '../membership/view/availability.js';
import type { AccessPoint } from '../protocol/access-point.js';
import type { BackupHealth } from '../protocol/backup-reports.js';
import { HEALTH_STATUSES, type Condition, type Finding, type HealthReport } from '../protocol/health.js';
import type { Phase } from '../protocol/reports.js';
import { counted, listNodes } from '../runtime/text.js';

/** Clocks under NTP agree far better than this. Beyond it, keys and locks expire noticeably early. */
const CLOCK_SPREAD_MS = 1000;
const OUT_OF_TOUCH = 'is not in touch with its cluster';

/** What decides whether this node can serve. It is cheap to gather, since every Redis PING asks. */
export interface ServingFacts {
  self: AccessPoint;
  phase: Phase;
  isStopping: boolean;
  /** The wall clock. */
  now: number;
  /** Trouble of this node's own, with the next step. `gist` follows "the node", and anybody may read it. */
  problem: { message: string; stopsServing: boolean; gist?: string } | null;
  /** Of the nodes that hold data, this one reaches fewer than half. */
  inMinority: boolean;
  reads: Availability;
  certificateExpiresAt: number | null;
}

export interface Facts extends ServingFacts {
  /** Whether this node is in a cluster, and so can judge one. */
  inCluster: boolean;
  down: AccessPoint[];
  /** The data of a store that was given up has yet to be copied to its new replicas. */
  isRebuilding: boolean;
  /** Of this node, and of the others that are up and have told. */
  vitals: (NodeVitals & { node: AccessPoint })[];
  writes: Availability;
  damaged: number;
  backups: BackupHealth | null;
}

export function judge(facts: Facts): HealthReport {
  const rank = ({ status }: Finding): number => HEALTH_STATUSES.indexOf(status);
  const ofCluster = facts.inCluster ? [quorums, rebuilding, disks, damage, backups, clocks] : [];
  const findings = [ownState, ...ofCluster, certificates]
    .flatMap((check) => check(facts))
    .sort((a, b) => rank(b) - rank(a));
  const status = findings[0]?.status ?? 'healthy';
  return {
    status,
    summary: summaryOf(facts, findings[0]),
    findings,
    serving: !obstacleOf(facts),
    failuresTolerated: facts.writes.spare,
    unavailableShare: facts.reads.lostShare,
    unwritableShare: facts.writes.lostShare,
    clockSpreadMs: clockExtremes(facts).spreadMs,
    certificateExpiresAt: facts.certificateExpiresAt,
  };
}

/**
 * Why clients should go to another node. Trouble that all nodes share is no reason while they serve something, because
 * a load balancer would drop them all. Nor is a full disk: reads and deletes go on, which is how users make room.
 */
export function obstacleOf(facts: ServingFacts): Obstacle | undefined {
  const { self, phase, now, problem, inMinority, reads, certificateExpiresAt } = facts;
  const detail = problem?.message;
  if (facts.isStopping) return { code: 'UNAVAILABLE', reason: 'The node is stopping. Use another.' };
  if (phase === 'outside') return { code: 'NOT_MEMBER', reason: `Not a member. Run: testclient ${self} join`, detail };
  // A joiner serves nothing until it has found the cluster, and a leaver is about to stop.
  if (phase !== 'member') return { code: 'NOT_MEMBER', reason: `The node is ${phase}. Use another.`, detail };
  const unavailable = (reason: string): Obstacle => ({ code: 'UNAVAILABLE', reason: `${reason} "state" says more.` });
  if (problem?.stopsServing) return { ...unavailable(`The node ${problem.gist ?? OUT_OF_TOUCH}.`), detail };
  if (reads.lostShare === 1 || (reads.lostShare > 0 && inMinority))
    return unavailable(`The node reaches no quorum for ${shareOfKeys(reads.lostShare)}.`);
  if (now > (certificateExpiresAt ?? Infinity)) return unavailable("The node's certificate has expired.");
  return undefined;
}

const degraded = (condition: Condition, message: string): Finding => ({ condition, status: 'degraded', message });
const failing = (condition: Condition, message: string): Finding => ({ condition, status: 'failing', message });

function summaryOf({ inCluster, reads, writes, problem }: Facts, worst: Finding | undefined): string {
  if (!inCluster) return 'this node is in no cluster';
  if (reads.lostShare > 0) return `requests fail for ${shareOfKeys(reads.lostShare)}`;
  if (writes.lostShare > 0) return `writes fail for ${shareOfKeys(writes.lostShare)}`;
  if (worst?.condition === 'backups_unrestorable') return 'backups cannot be restored';
  if (worst?.condition === 'certificate_expired') return 'new connections fail';
  if (worst?.status === 'failing') return `this node ${problem?.gist ?? OUT_OF_TOUCH}`;
  if (writes.spare > 0) return `can take ${counted(writes.spare, worst ? 'more failure' : 'failure')}`;
  return worst ? 'can take no more failures' : 'too few nodes to take a failure';
}

function ownState({ self, phase, inCluster, problem }: Facts): Finding[] {
  if (inCluster) return problem ? [(problem.stopsServing ? failing : degraded)('node_problem', problem.message)] : [];
  const plain =
    phase === 'joining'
      ? 'This node is looking for its cluster. Wait a few seconds.'
      : `This node waits to be told to join. Run "testclient ${self} join".`;
  return [failing('outside', problem?.message ?? plain)];
}

function quorums({ down, reads }: Facts): Finding[] {
  const noQuorum = (step: string): Finding =>
    failing(
      'no_quorum',
      `Too few replicas answer for ${shareOfKeys(reads.lostShare)}. ${step} Until then, --consistency one uses the copies that are left.`,
    );
  if (down.length === 0) return reads.lostShare > 0 ? [noQuorum('Wait for the damage to be repaired.')] : [];
  const [are, them] = down.length === 1 ? ['is', 'it'] : ['are', 'them'];
  const cause = `${listNodes(down)} ${are} down or out of reach`;
  const step = `Start ${them}, or run "state" there. Evict a node that is gone for good.`;
  const members = degraded('members_down', `${cause}. ${step}`);
  return reads.lostShare > 0 ? [noQuorum('Bring nodes back.'), members] : [members];
}

function rebuilding({ isRebuilding }: Facts): Finding[] {
  const message = 'The copies of a lost node are being made again. Stop no node until the cluster has settled.';
  return isRebuilding ? [degraded('rebuilding', message)] : [];
}

function disks({ vitals, reads, writes }: Facts): Finding[] {
  const full = vitals.filter(({ diskFull }) => diskFull).map(({ node }) => node);
  const tight = vitals.filter(({ lacksRoom }) => lacksRoom).map(({ node }) => node);
  if (full.length === 0) {
    if (tight.length === 0) return [];
    const cause = `A large value lacks a copy, since it does not fit on ${listNodes(tight)}.`;
    const effect = 'While another of its replicas is down, it cannot be read.';
    return [degraded('disk_full', `${cause} ${effect} Delete something, or free space or inodes there.`)];
  }
  const cause = `The disk is full on ${listNodes(full)}, where only reads and deletes go on.`;
  const effect = 'Large values that it has missed cannot be read while another of their replicas is down.';
  const message = `${cause} ${effect} Delete something, free space, or add a node.`;
  return [(writes.lostShare > reads.lostShare ? failing : degraded)('disk_full', message)];
}

function damage({ self, damaged, vitals }: Facts): Finding[] {
  const others = vitals.filter(({ node, quarantined }) => node !== self && quarantined?.length).map(({ node }) => node);
  const causes = [
    damaged > 0 && `This node has found damage in ${counted(damaged, 'place')} on its disk, and fetches good copies.`,
    others.length > 0 && `Damage is being repaired on ${listNodes(others)}.`,
  ].filter(Boolean);
  const step = 'That needs the other replicas up. If it lasts or recurs, replace the disk.';
  return causes.length > 0 ? [degraded('damage', `${causes.join(' ')} ${step}`)] : [];
}

function backups({ backups: figures }: Facts): Finding[] {
  const { belowDegree = 0, unrestorable = 0 } = figures ?? {};
  const lost =
    `${counted(unrestorable, 'backup')} cannot be restored, as some chunks have no copy within reach; "backups" ` +
    'shows which. Start the nodes that are down, or back up again.';
  const thin =
    `Copies are missing of ${counted(belowDegree - unrestorable, 'backup')}; "backups" shows which. If that lasts, ` +
    'start or evict the nodes that are down, join another, or raise a limit with reclaim.';
  return [
    ...(unrestorable > 0 ? [failing('backups_unrestorable', lost)] : []),
    ...(belowDegree > unrestorable ? [degraded('backups_below_degree', thin)] : []),
  ];
}

function clocks(facts: Facts): Finding[] {
  const { first, last, spreadMs } = clockExtremes(facts);
  if (spreadMs <= CLOCK_SPREAD_MS) return [];
  const cause = `The clock of ${last} is ${Math.round(spreadMs / 1000)} s ahead of that of ${first}`;
  return [degraded('clocks_disagree', `${cause}, so keys and locks may expire early. Check NTP on both.`)];
}

function clockExtremes({ vitals }: Facts): { first: AccessPoint; last: AccessPoint; spreadMs: number } {
  const sorted = vitals.toSorted((a, b) => a.clockOffsetMs - b.clockOffsetMs);
  const [first, last] = [sorted[0]!, sorted.at(-1)!];
  return { first: first.node, last: last.node, spreadMs: Math.round(last.clockOffsetMs - first.clockOffsetMs) };
}

function certificates({ vitals, now }: Facts): Finding[] {
  const due = vitals
    .flatMap(({ node, certificate }) => (certificate && now >= certificate.renewAt ? { node, ...certificate } : []))
    .sort((a, b) => a.expiresAt - b.expiresAt);
  const describe = (group: typeof due, ends: string): string => {
    const { expiresAt, isAuthority } = group[0]!;
    const step = isAuthority
      ? 'That is the end of the authority, so change the authority.'
      : 'Renew with "store certs <dir> --renew", and copy the files into each node\'s --certs folder.';
    const nodes = listNodes(group.map(({ node }) => node));
    return `The certificate on ${nodes} ${ends} ${new Date(expiresAt).toISOString().slice(0, 19)}Z. ${step}`;
  };
  const [expired, expiring] = [due.filter((one) => now > one.expiresAt), due.filter((one) => now <= one.expiresAt)];
  return [
    ...(expired.length > 0 ? [failing('certificate_expired', describe(expired, 'has been invalid since'))] : []),
    ...(expiring.length > 0 ? [degraded('certificate_expiring', describe(expiring, 'expires as early as'))] : []),
  ];
}

/** Rounding never turns some keys into none or all. */
function shareOfKeys(share: number): string {
  if (share === 1) return 'all keys';
  return `${share < 0.01 ? 'under 1' : Math.min(99, Math.round(share * 100))}% of the keys`;
}
