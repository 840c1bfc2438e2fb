import type { SegmentFiles } from './segment-files.js';
import type { PlacedEntry, Position } from './segment-format.js';
import { isSeal } from './segment-reader.js';
import type { SegmentTable } from './segment-table.js';

export interface ReplayParts {
  files: SegmentFiles;
  /** As of the last checkpoint. The replay brings it up to date. */
  table: SegmentTable;
  /** How far the last checkpoint covers the log. */
  covered: Position;
  /**
   * Where the log ended when a write of this process failed. The page cache may show the failed frame although the disk
   * does not have it, and no later sync would write it, so it must not be believed.
   */
  syncedEnd: Position | undefined;
  apply: (entry: PlacedEntry, segment: number) => void;
}

export interface Replayed {
  /** Where the next frame goes. A torn frame lies beyond it. */
  end: Position;
  /** A segment is missing, or something that had been synced is unreadable. There is no telling which keys it held. */
  lostWrites: boolean;
}

/** Applies what was committed after the last checkpoint. It changes no file that could still hold a record. */
export async function replay({ files, table, covered, syncedEnd, apply }: ReplayParts): Promise<Replayed> {
  const present = await files.list();
  let lostWrites = await reconcile(files, table, present, covered);
  let end = covered;
  /** The segment that must follow: the checkpoint's at first, then the one after each seal. */
  let expected: number | undefined = covered.segment;
  let lastWritten: Position | undefined;

  for (const segment of present.filter((one) => one >= covered.segment)) {
    const size = Math.min(await files.size(segment), segment === syncedEnd?.segment ? syncedEnd.offset : Infinity);
    // A crash came between making this segment and sealing the one before.
    if (size === 0 && expected === undefined) continue;
    end = { segment, offset: segment === covered.segment ? covered.offset : 0 };
    lostWrites ||= segment !== expected || size < end.offset;
    expected = undefined;
    table.setSize({ segment, offset: size });
    if (size > 0) lastWritten = { segment, offset: size };
    for await (const frame of files.frames(end, size)) {
      if (frame.state === 'torn') break;
      lostWrites ||= frame.state === 'damaged';
      for (const entry of frame.entries) apply(entry, segment);
      expected = isSeal(frame) ? segment + 1 : undefined;
      end = { segment, offset: frame.end };
    }
  }

  lostWrites ||= expected !== undefined;
  // After damage the log goes on in a new segment, so that nothing which was found is cut off.
  if (lostWrites) end = { segment: Math.max(expected ?? 0, present.at(-1) ?? 0, end.segment) + 1, offset: 0 };
  // A process that was killed may have left its last frame, such as a seal, in the page cache alone. The writer syncs
  // only the segment that it opens, and a power cut would then leave a gap before it.
  if (lastWritten && lastWritten.segment < end.segment) await files.syncUpTo(lastWritten);
  return { end, lostWrites };
}

/** Removes the segments that were cleaned before a crash, and resolves to whether any other is missing. */
async function reconcile(
  files: SegmentFiles,
  { segments }: SegmentTable,
  present: number[],
  covered: Position,
): Promise<boolean> {
  for (const segment of present) if (segment < covered.segment && !segments.has(segment)) await files.remove(segment);
  const found = new Set(present);
  const missing = [...segments.keys()].filter((segment) => !found.has(segment));
  for (const segment of missing) segments.delete(segment);
  return missing.length > 0;
}
