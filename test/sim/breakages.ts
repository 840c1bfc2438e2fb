import { ATOMIC_BREAKAGES } from './atomic/breakages.js';
import { TRANSACTION_BREAKAGES } from './transactions/breakages.js';
import { WATCH_BREAKAGES } from './watch/breakages.js';

/** Small segments and many overwrites keep the cleaner busy. */
const CLEANING = { settings: { segmentBytes: 2000 }, atomic: 'dense' };
/** A long storm in which clients do little else than backups. */
const BACKUPS = {
  size: 3,
  backups: true,
  atomic: false,
  transactions: false,
  library: false,
  stormMs: 10_000,
  episodes: 14,
};

/**
 * Bugs to plant, to show that the simulator can fail. Each replaces one piece of source text, or a list of them, in a
 * temporary copy, and takes away one rule that the promises rest on. Its `needs` are forced into the plan of every seed
 * that tries it, and its `seed` is tried first. One with a `story` is tried on that alone.
 */
export const BREAKAGES = {
  // Without proposals the log itself says where the data is.
  propose: {
    file: 'src/membership/view/view.ts',
    find: 'this.#mark({ layout: this.log, settled: false, drained: NOBODY })',
    put: 'this.#mark({ layout: this.log, settled: true, drained: NOBODY })',
  },
  // A round needs a quorum in the highest layouts only.
  'every-layout': {
    file: 'src/membership/view/view.ts',
    find: 'const quorums = this.layouts.map(',
    put: 'const quorums = this.layouts.filter((a) => !this.layouts.some((b) => a.layout.isBelow(b.layout))).map(',
  },
  // A replica answers requests that were sent under other layouts.
  fence: {
    file: 'src/replication/quorum/replica.ts',
    find: 'if (fence !== localNode.view.fence) return false;',
    put: '',
    needs: { size: 3, spares: 4, fewest: 1, faults: ['moveUnseen', 'evictAcrossSplit'] },
  },
  // A node marks itself drained without bringing its data along.
  drain: {
    file: 'src/replication/workers/drain.ts',
    find: 'this.initiator.deliver(view, moving,',
    put: 'this.initiator.deliver(view, [],',
  },
  // One drained replica of a partition is enough to settle.
  settle: {
    file: 'src/membership/view/view.ts',
    find: 'if (isMet(quorum, ({ storeId }) => drained.has(storeId))) continue;',
    put: 'if (quorum.replicas.some(({ storeId }) => drained.has(storeId))) continue;',
  },
  // A layout is dropped as soon as there is a higher one that two nodes have drained for.
  prune: {
    file: 'src/membership/view/view.ts',
    find: 'const settled = all.filter((active) => active.settled);',
    put: 'const settled = all.filter((active) => active.settled || active.drained.size > 1);',
  },
  // A read that saw disagreement answers at once.
  'write-back': {
    file: 'src/replication/quorum/register.ts',
    find: 'const isChosen = agreed && !expired;',
    put: 'const isChosen = !expired;',
  },
  // A replica confirms a write that is still on its way to the disk.
  sync: {
    file: 'src/replication/quorum/replica.ts',
    find: 'return records.keep(entry).then(vote, mayBeOnDisk);',
    put: 'void records.keep(entry); return Promise.resolve(vote());',
  },
  // The cache of heads misses some commits, so that a record does not show to everything at once.
  visibility: {
    file: 'src/storage/index/record-index.ts',
    find: 'this.#cache.set(key, entry ?? null);\n    this.digests',
    put: 'if (Math.abs(now?.checksum ?? 0) % 4 > 0) this.#cache.set(key, entry ?? null);\n    this.digests',
  },
  // A start ignores the records that came after the last checkpoint.
  replay: {
    file: 'src/storage/segments/replay.ts',
    find: 'for (const entry of frame.entries) apply(entry, segment);',
    put: 'for (const entry of frame.entries) if (entry.type !== 1) apply(entry, segment);',
    needs: { faults: ['crashAll'] },
  },
  // A write that a power cut tore counts as damage.
  'torn-tail': {
    file: 'src/storage/segments/replay.ts',
    find: "if (frame.state === 'torn') break;",
    put: "lostWrites ||= frame.state === 'torn';",
    needs: { harms: false, faults: ['crashInSync'] },
  },
  // The cleaner deletes a segment without copying what is live in it.
  'clean-copy': {
    file: 'src/storage/records/segment-cleaner.ts',
    find: 'if (type === RECORD) records.relocate(key, body, { segment, offset });',
    put: '',
    needs: CLEANING,
  },
  // The cleaner also copies records that have been replaced, over their successors.
  'clean-dead': {
    file: 'src/storage/records/records.ts',
    find: ' || entry.segment !== segment || entry.offset !== offset) return;',
    put: ') return;',
    needs: CLEANING,
  },
  // A segment is deleted before a checkpoint has the new places of its records.
  'clean-early': {
    file: 'src/storage/records/log-store.ts',
    find: 'await this.checkpoint();\n    // The folder',
    put: '// The folder',
    needs: { ...CLEANING, harms: false, faults: ['killAfterCleaning'] },
  },
  // An I/O error at the opening counts as damage, so the store is given up.
  'failed-open': {
    file: 'src/storage/data-folder.ts',
    find: 'if (isDamage(error)) return this.declareDamaged(error);',
    put: "if (isDamage(error) || codeOf(error) === 'EIO') return this.declareDamaged(error);",
    needs: { faults: ['ioError'] },
  },
  // A tombstone goes when it is older than the grace, whoever is away.
  horizon: {
    file: 'src/replication/workers/purge.ts',
    find: 'const { view, canVote } = this.parts.localNode;',
    put: `const { view, canVote } = this.parts.localNode;
      const { clock, graceMs } = this.parts.horizon.parts;
      for await (const keys of this.parts.records.scans.gcCandidates()) {
        for (const key of keys) {
          const head = this.parts.records.latest(key);
          if (head?.kind === 2 && head.time / 1000 < clock.wall() - graceMs) void this.parts.records.erase(key, head);
        }
      }`,
    needs: { size: 3, atomic: false, stormMs: 8000, faults: ['longAbsence'] },
  },
  // A purge takes every record with a ttl, expired or not.
  'early-purge': {
    file: 'src/replication/local/late-records.ts',
    find: 'expiry < marks.expired',
    put: 'true',
    needs: { ttls: true },
  },
  // The mark for expired records only rises, and is trusted without a look at the present.
  'expired-mark': {
    file: 'src/replication/local/purge-guard.ts',
    find: 'Math.min(expired, this.clock.wall())',
    put: '(this.highestMark = Math.max(this.highestMark ?? 0, expired))',
    needs: { ttls: true, faults: ['wrongDateOnAll'] },
  },
  // A member publishes a clean version of 0 when it has yet to hear the floor of a new one.
  'clean-falls': {
    file: 'src/replication/workers/horizon.ts',
    find: 'if (time < this.#clean.time) return undefined;',
    put: '',
    needs: { faults: ['join'] },
  },
  // A write takes its version from the coordinator's clock alone.
  'query-first': {
    file: 'src/replication/quorum/register.ts',
    find: "if (consistency === 'one') newest = this.#localStamp(key);",
    put: 'if (consistency) newest = this.#localStamp(key);',
  },
  // A backup is finished on the word of holders that may have gone since.
  'away-holders': {
    file: 'src/backup/cluster/placed-runs.ts',
    find: 'await this.#askHolders(backup);',
    put: '',
    needs: { ...BACKUPS, faults: ['crash', 'freeze'] },
  },
  // An incomplete backup of a folder replaces a complete one without force.
  'incomplete-wins': {
    file: 'src/backup/cluster/stream-upload.ts',
    find: 'backup.missed && !end.force &&',
    put: 'false &&',
    needs: { size: 3, backups: true },
  },
  // An uploader writes its manifest whatever another has claimed or written.
  'one-manifest': {
    file: 'src/backup/cluster/catalog/commit-protocol.ts',
    find: "if (isOurs && !written) await this.catalog.write('manifest', backup, hashes);",
    put: "if (await this.catalog.write('manifest', backup, hashes).then(() => true)) return true;",
    needs: { size: 3, backups: true, atomic: false },
  },
  // A backup through another node goes on under the old id, and so with the old home.
  'new-home': {
    file: 'src/backup/cluster/catalog/commit-protocol.ts',
    find: 'alike.filter((one) => one.backup.home === home).reverse()',
    put: 'alike.reverse()',
    needs: { ...BACKUPS, faults: ['reset'] },
  },
  // A node that returns after its eviction offers none of its chunks.
  salvage: {
    file: 'src/backup/cluster/holder/salvage.ts',
    find: 'const ids = store.fileIds();',
    put: 'const ids = [];',
    needs: { size: 3, fewest: 1, backups: true, stormMs: 10_000, faults: ['evict'] },
  },
  // A sorted listing checks the quorums of two partitions only.
  'sorted-quorum': {
    file: 'src/replication/quorum/scan.ts',
    find: 'sectionOf(keyspace, PARTITIONS - 1)]',
    put: 'sectionOf(keyspace, 1)]',
    needs: { size: 6, scans: true },
  },
  // The library sends a write of unknown outcome to another node.
  resend: {
    file: 'src/client/routing/retry-policy.ts',
    find: "if (error.code === 'OUTCOME_UNKNOWN') return !changes;",
    put: "if (error.code === 'OUTCOME_UNKNOWN') return true;",
    needs: { library: true },
  },
  // Of the puts that a port folds into one, it stores the first.
  fold: {
    file: 'src/api/operations/folding.ts',
    find: 'run.findLast(isPut)',
    put: 'run.find(isPut)',
    needs: { library: true },
  },
  // The replicas of a partition are chosen as if there were no zones.
  'zone-replicas': {
    file: 'src/membership/view/layout.ts',
    find: 'new Ring(this.members)',
    put: 'new Ring(this.members.map(({ node, tokens }) => ({ node, tokens })))',
    needs: { zones: ['a', 'b', 'c'], size: 4 },
  },
  // Copies of a chunk that share a zone stay where they are.
  'zone-chunks': {
    file: 'src/backup/cluster/holder/chunk-replicator.ts',
    find: 'if (missing === 0) return [];',
    put: 'if (missing >= 0) return [];',
    needs: { zones: ['a', 'a', 'b'], size: 5, backups: true, faults: ['changeZone'] },
  },
  // A node answers calls that were meant for the store which had its address before.
  'expected-store': {
    file: 'src/transport/peers.ts',
    find: 'hello.expected.length > 0 && !hello.expected.includes(this.directory.storeId)',
    put: 'false',
    needs: { size: 3, faults: ['swapAddresses', 'newAddress', 'newcomerAtOldAddress'] },
  },
  ...ATOMIC_BREAKAGES,
  ...TRANSACTION_BREAKAGES,
  ...WATCH_BREAKAGES,
};

export function broken(name, source) {
  const { file, find, put } = BREAKAGES[name];
  return [find].flat().reduce((text, piece, at) => {
    const around = text.split(piece);
    if (around.length === 2) return around.join([put].flat()[at]);
    throw new Error(`The breakage "${name}" needs this once in ${file}. Update its entry under test/sim.\n  ${piece}`);
  }, source);
}
