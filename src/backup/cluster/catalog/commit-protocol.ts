// A backup from its first record to its last. The upload record decides the race between an uploader and the garbage
// collector:
//
//   the uploader   writes the manifest,        then confirms it, in a transaction that must find the upload record
//   the collector  deletes the upload record,  then looks for the manifest,      and frees only if it is not there
//
// Reads are linearizable, so at least one of them sees the other. The upload record is written once and an id is never
// used again, so a backup that was found gone stays gone. Until a backup is confirmed, the previous one restores.
//
// Two uploaders share an id when their files look alike, and the bytes may differ all the same. Each writes a claim and
// then reads the other's, so only one content ever gets a manifest under an id, and holders may keep what they read.
import type { AccessPoint } from '../../../protocol/access-point.js';
import { runCountOf, type FileDescription } from '../../../protocol/backup-chunks.js';
import type { BackupSummary } from '../../../protocol/backup-reports.js';
import type { ReadOptions, Value } from '../../../replication/key-values.js';
import { Emitter } from '../../../runtime/emitter.js';
import type { Clock } from '../../../runtime/clock.js';
import { messageOf, StoreError } from '../../../runtime/errors.js';
import { invariant } from '../../../runtime/invariant.js';
import type { Random } from '../../../runtime/random.js';
import type { Lookup } from '../../operations.js';
import { claimsOf, isFinished, nextFileId, type Catalog, type Claim, type CatalogEntry } from './catalog.js';
import { decodeClaim, decodeManifest, decodeSummary, HASH_BYTES, sha256, type Manifest } from './record-codec.js';
import { isRemnant, KEPT_MARK, refuseIfShrunk, retained } from './retention.js';

export interface UploadStart {
  backup: BackupSummary;
  resumed: boolean;
  /** These are set if the resumed backup already has a manifest. */
  hashes?: Buffer;
  /**
   * This is a backup of what looks like the same file, begun on another node. The client need not send its chunks
   * again.
   */
  predecessor?: BackupSummary;
  /** This is the backup that a new upload is to replace. */
  present?: BackupSummary;
}

/** Describes a backup whose chunks must be kept. */
export interface BackupStatus {
  backup: BackupSummary;
  /** These are set once the backup has a manifest. */
  hashes?: Buffer;
  /**
   * This names the step that the backup is waiting for, if any. Its value keeps changing while an uploader is alive.
   */
  pending?: string;
}

export class CommitProtocol {
  /** Announces the id of each backup that this node removes. */
  readonly removed = new Emitter<string>();

  constructor(
    private readonly catalog: Catalog,
    private readonly clock: Clock,
    private readonly random: Random,
    /** The garbage collector takes over a backup whose `pending` has not changed for this long. */
    readonly abandonAfterMs: number,
  ) {}

  /**
   * Resumes the name's newest backup if it may be of the same file, and otherwise opens one under a new id. Chunks are
   * never kept on their home node, so a backup from another home gets another id. A stream's size is judged at its end.
   */
  async begin(file: FileDescription, home: AccessPoint, fresh: boolean, force = false): Promise<UploadStart> {
    const entries = await this.catalog.named(file.name);
    const { current: present } = await retainedOf(entries);
    if (present && !file.kind && !force && isRemnant(file, present)) refuseIfShrunk(file, present);
    // A backup that is older than the newest manifest is not resumed. That manifest may still be confirmed, which would
    // remove the older backup.
    const lastManifest = entries.findLastIndex((entry) => entry.manifest);
    const alike: { entry: CatalogEntry; backup: BackupSummary }[] = [];
    for (const entry of fresh ? [] : entries.slice(Math.max(0, lastManifest))) {
      const backup = await summaryOf(entry);
      if (backup && looksLike(backup, file)) alike.push({ entry, backup });
    }
    const predecessor = alike.find(({ backup }) => backup.home !== home)?.backup;
    for (const { entry, backup } of alike.filter((one) => one.backup.home === home).reverse()) {
      const hashes = entry.manifest && (await decodeManifest(entry.manifest)).hashes;
      if (isFinished(entry)) return { backup, hashes, resumed: true };
      await this.beat(backup);
      if (await this.catalog.read(entry.id, 'upload')) return { backup, hashes, predecessor, resumed: true };
    }
    const backup = { ...file, home, id: nextFileId(file.name, entries, this.clock.wall(), this.random.bytes(10)) };
    invariant(
      entries.every(({ id }) => id < backup.id),
      'a new backup sorts after the earlier ones of its name',
    );
    await this.catalog.write('upload', backup);
    return { backup, predecessor, present, resumed: predecessor !== undefined };
  }

  beat(backup: BackupSummary): Promise<void> {
    return this.catalog.write('beat', backup);
  }

  /**
   * Commits an upload of which every run has a recorded copy. Resolves to false if it must begin again under a new id.
   */
  async commit({ backup, hashes }: Manifest): Promise<boolean> {
    if (await this.catalog.read(backup.id, 'upload')) {
      if (await this.#writeManifest({ backup, hashes })) await this.#confirm(backup);
    }
    // An upload record that is gone may also mean that the backup was finished before, or by a second client.
    const manifest = await this.#finished(backup.id);
    if (!manifest?.hashes.equals(hashes)) return false;
    // The backup is committed by this point, so a failed clean-up does not fail it. The garbage collector finishes the
    // clean-up.
    await this.#tidy(backup).catch(() => {});
    return true;
  }

  /** Gives up an upload that nobody can resume, and for which `commit` has not been called. */
  abandon(backup: BackupSummary): Promise<void> {
    return this.#remove({ id: backup.id }, backup);
  }

  /**
   * Returns whether the name has another backup that is complete, or is about to have one. If not, no older upload can
   * become one afterwards, to be removed when this one is committed: they are called off, as the collector would do it.
   */
  async hasCompleteSibling({ id }: BackupSummary): Promise<boolean> {
    const isComplete = async (manifest?: Value): Promise<boolean> =>
      manifest !== undefined && !(await decodeSummary(manifest)).missed;
    const siblings = await this.catalog.siblingsOf(id);
    const others = siblings.slice(Math.max(0, siblings.findLastIndex(isFinished))).filter((entry) => entry.id !== id);
    for (const { manifest } of others) if (await isComplete(manifest)) return true;
    for (const entry of others.filter(({ manifest }) => !manifest)) {
      if (entry.id < id) await this.catalog.erase(entry.id, 'upload');
      if (await isComplete(await this.catalog.read(entry.id, 'manifest'))) return true;
    }
    return false;
  }

  /** Returns the manifest of the name's newest finished backup. */
  async current(name: string, options?: ReadOptions): Promise<Manifest | undefined> {
    // A listing is no snapshot. While one backup replaces another it can miss both, so an empty result is checked
    // again.
    const find = async (): Promise<CatalogEntry | undefined> =>
      (await this.catalog.named(name, options)).findLast(isFinished);
    const entry = (await find()) ?? (await find());
    return entry?.manifest && decodeManifest(entry.manifest);
  }

  /** Returns the manifest of the backup that is listed under this name, which may be a kept one. */
  async listedAs(name: string, options: Lookup = {}): Promise<Manifest> {
    const read = { consistency: options.consistency };
    const current = await this.current(name, read);
    if (current) return current;
    const kept = await this.#keptAs(name, options);
    const manifest = kept && (await this.catalog.read(kept.id, 'manifest', read));
    if (!manifest) throw noSuchBackup(name);
    return { ...(await decodeManifest(manifest)), backup: kept };
  }

  /**
   * Removes every backup and upload of the name, or the kept backup that is listed under it. The oldest goes first, so
   * that an interrupted delete never makes an earlier backup the current or the kept one.
   */
  async delete(name: string, options: Lookup = {}): Promise<void> {
    let entries = await this.catalog.named(name);
    const kept = entries.some(isFinished) ? undefined : await this.#keptAs(name, options);
    if (kept) entries = [...(await this.catalog.siblingsOf(kept.id)).filter(({ id }) => id <= kept.id), ...entries];
    if (entries.length === 0) throw noSuchBackup(name);
    try {
      for (const entry of entries) await this.#remove(entry);
    } catch (cause) {
      throw new StoreError('OUTCOME_UNKNOWN', `The delete was cut short, so run it again: ${messageOf(cause)}`, {
        cause,
      });
    }
  }

  /**
   * Resolves to `undefined` only if the backup is gone for good, so that its chunks may be freed. A failed look-up
   * throws.
   */
  async statusOf(id: string): Promise<BackupStatus | undefined> {
    const siblings = await this.catalog.siblingsOf(id);
    const entry = siblings.find((sibling) => sibling.id === id);
    if (entry && isFinished(entry)) {
      const { current, kept } = await retainedOf(siblings);
      const replaced = id !== current?.id && id !== kept?.id;
      return { ...(await decodeManifest(entry.manifest)), pending: replaced || entry.upload ? 'tidying' : undefined };
    }
    // The upload record must be read before the manifest, as the top of this file explains.
    const upload = await this.catalog.read(id, 'upload');
    if (upload) return { backup: await decodeSummary(upload), pending: `upload ${entry?.beat?.version}` };
    const manifest = await this.catalog.read(id, 'manifest');
    if (manifest) return { ...(await decodeManifest(manifest)), pending: 'confirmation' };
    if (entry) await this.#remove(entry);
    return undefined;
  }

  /** Takes the next step of a backup that has been `pending` in the same way for `abandonAfterMs`. */
  async takeOver({ backup, pending }: BackupStatus): Promise<void> {
    const { id } = backup;
    if (pending === 'tidying') {
      const newest = (await this.catalog.siblingsOf(id)).findLast(isFinished);
      const manifest = newest && (await this.#finished(newest.id));
      if (manifest) await this.#tidy(manifest.backup);
    } else if (pending === 'confirmation') {
      // The upload was abandoned, so nobody can confirm the manifest any more.
      if (!(await this.catalog.read(id, 'confirmed'))) await this.#remove({ id }, backup);
    } else {
      // Only the manifest has the size of a stream.
      const manifest = await this.catalog.read(id, 'manifest');
      await (manifest ? this.#confirm(await decodeSummary(manifest)) : this.catalog.erase(id, 'upload'));
    }
  }

  /** Resolves to false if another uploader has written, or may write, a manifest of other bytes under this id. */
  async #writeManifest({ backup, hashes }: Manifest): Promise<boolean> {
    const { id } = backup;
    invariant(hashes.length === runCountOf(backup) * HASH_BYTES, 'a manifest has one hash for each run');
    const claim: Claim = `claim-${this.random.bytes(8).toString('hex')}`;
    const digest = sha256(hashes).toString('hex');
    await this.catalog.claim(id, claim, digest);
    const entry = (await this.catalog.siblingsOf(id)).find((sibling) => sibling.id === id);
    const digests = await Promise.all(claimsOf(entry).map(([, value]) => decodeClaim(value)));
    // Another uploader erases its claim only after it has written its manifest, so the manifest is read after the
    // claims.
    const written = await this.catalog.read(id, 'manifest');
    const isOurs = written
      ? (await decodeManifest(written)).hashes.equals(hashes)
      : digests.every((one) => one === digest);
    // If this fails the claim stays, as the write may yet take effect.
    if (isOurs && !written) await this.catalog.write('manifest', backup, hashes);
    // A claim that cannot be erased here is removed together with the backup.
    await this.catalog.erase(id, claim).catch(() => {});
    return isOurs;
  }

  /** Confirms a backup whose manifest is written, unless its upload was abandoned. */
  async #confirm(backup: BackupSummary): Promise<void> {
    const transaction = this.catalog.confirmIfUploading(backup);
    if (transaction) return transaction;
    // Until the last node of 1.1.0 is upgraded, a deadline takes the place of the transaction.
    const lookedAt = this.clock.now();
    if (!(await this.catalog.read(backup.id, 'upload'))) return;
    await this.catalog.write('confirmed', backup);
    // If this node froze between the read and the write, the garbage collector may be removing the manifest as
    // unconfirmed.
    if (this.clock.now() - lookedAt > this.abandonAfterMs / 2) {
      throw new StoreError('OUTCOME_UNKNOWN', 'The node stalled while it finished the backup. Run it again.');
    }
  }

  async #finished(id: string): Promise<Manifest | undefined> {
    const manifest = (await this.catalog.read(id, 'confirmed')) && (await this.catalog.read(id, 'manifest'));
    return manifest && decodeManifest(manifest);
  }

  /** The name of a kept backup depends on which other names are taken, so it is looked for in the whole listing. */
  async #keptAs(name: string, { consistency, mayUse = () => true }: Lookup): Promise<BackupSummary | undefined> {
    if (!name.endsWith(KEPT_MARK)) return undefined;
    const listed = (await this.catalog.all({ consistency })).find((backup) => backup.name === name);
    return listed?.keptFor !== undefined && mayUse(listed.keptFor) ? listed : undefined;
  }

  /**
   * Removes the backups that a finished one replaces, but for the one that is kept. Only older ones go, so of two
   * concurrent backups the later stays.
   */
  async #tidy(finished: BackupSummary): Promise<void> {
    await this.catalog.index(finished);
    const siblings = await this.catalog.siblingsOf(finished.id);
    // A concurrent delete or a later backup may have run before the index row was written, and left that row behind.
    if (siblings.findLast(isFinished)?.id !== finished.id) await this.catalog.unindex(finished);
    const upToIt = siblings.filter(({ id }) => id <= finished.id);
    const { current, kept } = await retainedOf(upToIt);
    // The backup has been deleted or replaced meanwhile, and whoever did that removes the older ones.
    if (current?.id !== finished.id) return this.catalog.erase(finished.id, 'upload');
    if (kept) await this.catalog.unindex(kept);
    for (const entry of upToIt) {
      if (entry.id !== finished.id && entry.id !== kept?.id) await this.#remove(entry);
      else for (const kind of ['beat', 'upload'] as const) if (entry[kind]) await this.catalog.erase(entry.id, kind);
    }
  }

  /** The upload record goes first, so that a manifest written after this is never confirmed. */
  async #remove(entry: CatalogEntry, known?: BackupSummary): Promise<void> {
    const backup = known ?? (await summaryOf(entry));
    await this.catalog.erase(entry.id, 'upload');
    await this.catalog.erase(entry.id, 'manifest');
    if (backup) await this.catalog.unindex(backup);
    const rest = ['confirmed' as const, 'beat' as const, ...claimsOf(entry).map(([claim]) => claim)];
    await Promise.all(rest.map((kind) => this.catalog.erase(entry.id, kind)));
    if (known ?? entry.upload ?? entry.manifest) this.removed.announce(entry.id);
  }
}

async function summaryOf({ upload, confirmed, manifest }: CatalogEntry): Promise<BackupSummary | undefined> {
  const value = upload ?? confirmed ?? manifest;
  return value && decodeSummary(value);
}

async function retainedOf(entries: readonly CatalogEntry[]): Promise<ReturnType<typeof retained>> {
  return retained(await Promise.all(entries.filter(isFinished).map(({ confirmed }) => decodeSummary(confirmed))));
}

/** Compares metadata only. The hashes of the runs decide whether the files are the same. A stream is like no other. */
function looksLike(a: FileDescription, b: FileDescription): boolean {
  if (a.kind ?? b.kind) return false;
  return (['size', 'mtimeMs', 'mode', 'uid', 'gid', 'degree'] as const).every((field) => a[field] === b[field]);
}

function noSuchBackup(name: string): StoreError {
  return new StoreError('NOT_FOUND', `There is no backup named ${JSON.stringify(name)}. "backups" lists them.`);
}
