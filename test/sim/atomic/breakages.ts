import { STORIES } from './stories.js';

const ATTEMPTS = 'src/replication/atomic/attempts.ts';
const BATCH = 'src/replication/atomic/batch.ts';
const INDEX = 'src/storage/index/record-index.ts';
const LATE = 'src/replication/local/late-records.ts';
const REGISTER = 'src/replication/quorum/register.ts';
const REPLICA = 'src/replication/quorum/replica.ts';
const SCAN = 'src/replication/quorum/scan.ts';
const SURELY_EXPIRED = 'row.expiry > 0 && !isLive(row, wall) && row.time < horizon && !hasOlder';

/** A short run that has little else than contention for one atomic key, on rough calls. */
const DENSE = {
  size: 3,
  spares: 0,
  atomic: 'dense',
  transactions: false,
  stormMs: 1500,
  episodes: 0,
  network: {},
  skewMs: 0,
  slowestSyncMs: 5,
  harms: false,
  largeValues: false,
  backups: false,
  library: false,
  loose: false,
};

/** Each takes away a rule of docs/internals/atomic.md, whose number stands above it. */
const WITHOUT_A_RULE = {
  // 1: a restart forgets promises.
  'promise-on-disk': {
    file: REPLICA,
    find: ['await records.keep(promiseRecord(', 'const promise = promiseAbove(this.parts.records, key, head);'],
    put: [
      '(this.promised ??= new Set()).add(String(key)); await records.keep(promiseRecord(',
      'const promise = !this.promised?.has(String(key)) ? undefined : promiseAbove(this.parts.records, key, head);',
    ],
  },
  // 1: promises stay on the replicas that made them.
  'promise-moves': {
    file: 'src/replication/sync/initiator.ts',
    find: 'const shares = new Map',
    put: 'sections = sections.filter((section) => section >> 12 !== 2); const shares = new Map',
  },
  // 1: a replica answers a prepare that was sent under other layouts.
  'prepare-fenced': {
    file: REPLICA,
    find: 'if (records.reopening) await records.reopening;',
    put: 'fence = this.parts.localNode.view.fence;',
  },
  // 2: a replica looks for a promise before it has synced the record.
  'sync-then-look': {
    file: REPLICA,
    find: 'const vote = (): WriteReply => this.#voteOnStored(entry, storeId, newer);',
    put: 'const early = this.#voteOnStored(entry, storeId, newer); const vote = () => early;',
  },
  // 2: a replica that may have lost a promise votes all the same.
  'cannot-vouch': {
    file: 'src/replication/local/promises.ts',
    find: 'if (records.quarantine.has(section)) return CANNOT_VOUCH;',
    put: '',
  },
  // 3: an attempt may be below the record that it read.
  'ballot-above': {
    file: ATTEMPTS,
    find: ['if (stamp && stamp.time >= first.time) {', 'invariant(!newest ||'],
    put: ['if (false) {', 'invariant(true ||'],
  },
  // 4: a contested attempt counts as chosen.
  'attempt-contested': {
    file: ATTEMPTS,
    find: 'return hasQuorum(outcome, this.#all, isUncontested);',
    put: 'return true;',
  },
  // 5: a batch that changes nothing answers without an attempt.
  'store-unchanged': {
    file: ATTEMPTS,
    find: 'const isChosen = await',
    put: 'const isChosen = (proposal.writers.length === 0 && !this.batch.mayHaveWritten) || await',
  },
  // 6: a batch ignores its receipt.
  receipt: { file: BATCH, find: 'if (receipt) return', put: 'if (false) return' },
  // 6: a batch that finds its receipt answers without storing the record again.
  'store-again': {
    file: ATTEMPTS,
    find: 'const isChosen = await',
    put: 'const isChosen = !proposal.receipts.includes(proposal.ballot) || await',
  },
  // 7: a process runs several batches on one key at once.
  'one-batch': { file: 'src/replication/atomic/key-queues.ts', find: 'if (!queue) void', put: 'if (true) void' },
  // 8: an operation whose receipt a plain write may have wiped is applied afresh.
  'origin-unknown': {
    file: BATCH,
    find: "{ error: unknownOutcome('a plain write overtook it') }",
    put: 'undefined',
  },
  // 9: a read ignores the promises that its query shows.
  'read-contested': { file: REGISTER, find: 'if (isContested(outcome.votes, stamp)) return CONTESTED;', put: '' },
  // 9: a read ignores the promises that its write-back shows.
  'write-back-contested': { file: REGISTER, find: 'if (isContested(votes, stamp)) return CONTESTED;', put: '' },
  // 9: a scan trusts the newest row.
  'scan-contested': {
    file: SCAN,
    find: '&& mayHaveLost(',
    put: '&& false && mayHaveLost(',
  },
  // 9: the tombstone of an attempt leaves the sorted index before it is chosen.
  'lost-delete-listed': {
    file: INDEX,
    find: [' || isAttempt(head)', 'if (!isMoved && '],
    put: ['', 'if (head.kind === TOMBSTONE && isAttempt(head)) this.keys.remove(key, false); else if (!isMoved && '],
  },
  // 9: a scan shows a value that one replica lists, although the others have left out its tombstone.
  'listed-alone': { file: SCAN, find: SURELY_EXPIRED, put: 'isLive(row, wall)' },
  // 9: a plain delete takes its key out of the sorted index before it is chosen.
  'plain-delete-listed': {
    file: INDEX,
    find: 'if (!isMoved && isListedKey(key)',
    put: 'if (!this.#needsListing(key, head)) this.keys.remove(key, false); else if (!isMoved && isListedKey(key)',
  },
  // 9: a put that arrives after a newer delete leaves its key out of the sorted index.
  'late-put-listed': { file: 'src/storage/records/records.ts', find: 'newer.kind !== TOMBSTONE', put: 'true' },
  // 9: a scan trusts a plain tombstone that only one replica has.
  'plain-delete-exported': { file: SCAN, find: SURELY_EXPIRED, put: '!isLive(row, wall)' },
  // 9: a scan trusts an expired value that only one replica has.
  'expired-put-listed': { file: SCAN, find: ' && row.time < horizon && !hasOlder', put: '' },
  // 10: a contested plain write counts as done.
  'write-contested': { file: REGISTER, find: 'isContested: isContested(votes, version)', put: 'isContested: false' },
  // 10: a contested plain write starts again even if it took effect.
  'origin-done': {
    file: 'src/replication/router.ts',
    find: 'if (compareVersions(sent.version,',
    put: 'if (false && compareVersions(sent.version,',
  },
  // 12: the vote of a replica that yielded to a rival counts as a promise.
  'yield-is-no-promise': {
    file: REPLICA,
    find: 'return [0, this.#look(key, FOR_PUT, NO_VALUE), true, true];',
    put: 'return [0, this.#look(key, FOR_READ, 0), true, false];',
  },
  // 13: the tombstone of an expired value passes for a delete.
  'expiry-keeps-origin': {
    file: 'src/protocol/record.ts',
    find: 'isAttempt(head) ? lineageOf(head, record) : undefined);',
    put: 'undefined);',
  },
  // 14: the horizon passes an operation that is under way.
  'hold-floor': {
    file: 'src/replication/atomic/floor-hold.ts',
    find: 'this.#epoch = versions.begin();',
    put: 'this.#epoch = { open: 1 };',
  },
  // 14: the horizon of a cluster that merges drops the receipt of an operation that is under way.
  'merged-receipt': { file: 'src/replication/quorum/rounds.ts', find: ' && time < heartbeats.provenHorizon', put: '' },
  // 14: that horizon passes for a plain write.
  'merged-origin': { file: 'src/replication/router.ts', find: '!hasWriter(origin)', put: 'false' },
  // 15: a replica takes an attempt however late it comes.
  'late-attempt': { file: LATE, find: "via === 'attempt' ||", put: '' },
  // 15: a replica takes a write-back however late it comes.
  'late-write-back': { file: LATE, find: "via === 'write-back' ||", put: '' },
  // 15: a replica takes a plain write however late it comes.
  'late-write': { file: LATE, find: 'held !== undefined && isAttempt(held)', put: 'false' },
  // 15: a replica takes the attempts that an evicted node brings back.
  'former-attempt': { file: LATE, find: 'isFormer && isAttempt(', put: 'false && isAttempt(' },
  // A client is shown the ballot as the version, so a failed condition changes it.
  'shown-version': {
    file: ATTEMPTS,
    find: '...proposal,',
    put: '...proposal, shown: ballot,',
  },
};

export const ATOMIC_BREAKAGES = Object.fromEntries(
  Object.entries(WITHOUT_A_RULE).map(([name, breakage]) => [
    name,
    { ...breakage, needs: DENSE, story: name in STORIES ? name : undefined },
  ]),
);
