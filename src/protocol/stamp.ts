// Versions and stamps: what orders the records of one key.

export const VERSION_BYTES = 14;

export const VALUE = 0;
export const FILE = 1;
export const TOMBSTONE = 2;
export type Kind = typeof VALUE | typeof FILE | typeof TOMBSTONE;

export interface Version {
  /** A hybrid logical clock reading, in microseconds. */
  readonly time: number;
  /** This names the coordinator's process, so that no two writes share a version. */
  readonly writer: number;
}

/** A stamp decides which of two records of one key wins. */
export interface Stamp extends Version {
  readonly kind: Kind;
  /** Milliseconds since 1970, or 0 for never. The tombstone of an expired value keeps it. */
  readonly expiry: number;
}

export function compareVersions(a: Version, b: Version): number {
  return a.time - b.time || a.writer - b.writer;
}

/** Returns a positive number if `a` replaces `b`. A tombstone wins a tie, so an expired value cannot come back. */
export function compareStamps(a: Stamp, b: Stamp): number {
  return compareVersions(a, b) || Number(a.kind === TOMBSTONE) - Number(b.kind === TOMBSTONE);
}

const versionBytes = Buffer.alloc(13);

/** Seven bytes of time and six of writer, in hex. `Number.toString(16)` takes four times as long for numbers this large. */
export function formatVersion({ time, writer }: Version): string {
  versionBytes.writeUIntBE(Math.floor(time / 2 ** 32), 0, 3);
  versionBytes.writeUInt32BE(time % 2 ** 32, 3);
  versionBytes.writeUIntBE(writer, 7, 6);
  return versionBytes.toString('hex');
}

/** The reverse of `formatVersion`. The `time` of a key's versions rises strictly, so it serves as a fencing token. */
export function parseVersion(version: string): Version {
  return { time: parseInt(version.slice(0, 14), 16), writer: parseInt(version.slice(14), 16) };
}

export function isLive({ kind, expiry }: Stamp, wall: number): boolean {
  return kind !== TOMBSTONE && (expiry === 0 || expiry > wall);
}

export function writeVersion(record: Buffer, { time, writer }: Version, at: number): void {
  record.writeUIntBE(writer, record.writeDoubleBE(time, at), 6);
}

export function readVersion(record: Buffer, at: number): Version {
  return { time: record.readDoubleBE(at), writer: record.readUIntBE(at + 8, 6) };
}

export function isCount(value: unknown): value is number {
  return Number.isSafeInteger(value) && (value as number) >= 0;
}

/** The writer in the version of a key without a record. Its time is a horizon, below which a delete may have been purged. */
export const NO_WRITER = 0;
export const hasWriter = ({ writer }: Version): boolean => writer !== NO_WRITER;
