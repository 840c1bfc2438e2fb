// How a file is cut up. Stored manifests depend on these rules, so they never change.
import { StoreError } from '../runtime/errors.js';
import { checkWellFormed } from '../runtime/text.js';

export const CHUNK_BYTES = 64_000;
export const MOST_CHUNKS = 1_000_000;
export const HIGHEST_DEGREE = 9;
export const NAME_BYTES = 4608;
/** The longest run is just under a mebibyte, so it travels as one inline body. */
export const LONGEST_RUN = 16;
export const RUN_BYTES = LONGEST_RUN * CHUNK_BYTES;
/** Small files get shorter runs, so that they too spread over the nodes and fit into small limits. */
const FEWEST_RUNS = 8;

/** Consecutive chunks of one file. All but the last are full. */
export interface Run {
  /** The number of its first chunk. */
  readonly first: number;
  readonly count: number;
  readonly size: number;
}

/** A stream is backed up before its size is known. A folder is a stream too, in the tar format. */
export const STREAM_KINDS = ['stream', 'folder'] as const;
export type StreamKind = (typeof STREAM_KINDS)[number];

/** All that decides how a backup is cut into runs. */
export interface Extent {
  /** A stream's size is 0 until it has ended. */
  size: number;
  /** An ordinary file has none. */
  kind?: StreamKind;
}

/** What a backup keeps of a file besides its bytes. */
export interface FileDescription extends Extent {
  name: string;
  /** The permission and set-id bits. */
  mode: number;
  mtimeMs: number;
  /** A stream has no owner and group, and nor has a backup of version 1.1.0. */
  uid?: number;
  gid?: number;
  degree: number;
}

/** A folder's backup remembers so many mount points. They have to fit into a request line. */
export const MOST_MOUNTS = 100;

/** What a client knows of a stream only at its end. */
export interface StreamEnd {
  size: number;
  /** So many files of a folder could not be read whole. Above 0, the backup is incomplete. */
  missed: number;
  /** A folder has so many files and links. */
  files?: number;
  /** A tag for each mount point inside a folder. */
  mounts?: readonly string[];
  /** An incomplete backup may replace a complete one, and a much smaller one a larger. */
  force: boolean;
}

/** The last chunk is always short, so a file of a whole number of chunks ends with an empty one. */
function chunkCountOf(size: number): number {
  return Math.floor(size / CHUNK_BYTES) + 1;
}

function runLengthOf({ size, kind }: Extent): number {
  return kind ? LONGEST_RUN : Math.min(LONGEST_RUN, Math.ceil(chunkCountOf(size) / FEWEST_RUNS));
}

export function runCountOf(file: Extent): number {
  return Math.ceil(chunkCountOf(file.size) / runLengthOf(file));
}

/** The position among the file's runs of the one that has chunk `no`. */
export function runIndexOf(file: Extent, no: number): number {
  return Math.floor(no / runLengthOf(file));
}

export function runAt(file: Extent, index: number): Run {
  const { size } = file;
  if (!Number.isInteger(index) || index < 0 || index >= runCountOf(file)) {
    throw new StoreError('MALFORMED', `A file of ${size} bytes has runs 0 to ${runCountOf(file) - 1} only.`);
  }
  const first = index * runLengthOf(file);
  const count = Math.min(runLengthOf(file), chunkCountOf(size) - first);
  return { first, count, size: Math.min(count * CHUNK_BYTES, size - first * CHUNK_BYTES) };
}

/** The run at `index` of a stream whose end may be still to come. All but the last have `RUN_BYTES`. */
export function streamRunAt(index: number, size: number): Run {
  if (!(Number.isInteger(index) && index >= 0 && size <= RUN_BYTES)) {
    throw new StoreError('MALFORMED', `A stream's runs count from 0, and have up to ${RUN_BYTES} bytes.`);
  }
  const soFar = index * RUN_BYTES + size;
  checkStreamSize(soFar);
  return runAt({ size: soFar, kind: 'stream' }, index);
}

export function runsOf(file: Extent): Run[] {
  return Array.from({ length: runCountOf(file) }, (_, index) => runAt(file, index));
}

/** The chunks in a run's bytes, not copied. */
export function chunksOf(run: Run, bytes: Buffer): Buffer[] {
  return Array.from({ length: run.count }, (_, i) => bytes.subarray(i * CHUNK_BYTES, (i + 1) * CHUNK_BYTES));
}

export function checkName(name: string): void {
  if (typeof name !== 'string') throw new StoreError('MALFORMED', "A backup's name is a string.");
  checkWellFormed(name, "The backup's name", 'Choose another.');
  if (name.length > 0 && Buffer.byteLength(name) <= NAME_BYTES) return;
  throw new StoreError(name ? 'TOO_LARGE' : 'MALFORMED', `A backup's name is 1 to ${NAME_BYTES} bytes long.`);
}

export function checkDegree(degree: number): void {
  if (Number.isInteger(degree) && degree >= 1 && degree <= HIGHEST_DEGREE) return;
  throw new StoreError('MALFORMED', `The degree is the number of copies: a whole number from 1 to ${HIGHEST_DEGREE}.`);
}

export function checkDescription({ name, size, mode, mtimeMs, degree }: FileDescription): void {
  checkName(name);
  checkDegree(degree);
  if (!(Number.isInteger(size) && size >= 0 && mode === (mode & 0o7777) && Number.isFinite(mtimeMs))) {
    throw new StoreError('MALFORMED', 'A backup needs the size, mode and modification time of its file.');
  }
  if (chunkCountOf(size) > MOST_CHUNKS) {
    throw new StoreError(
      'TOO_LARGE',
      `The file has ${chunkCountOf(size)} chunks and a backup takes a million, just under 64 GB. Split the file.`,
    );
  }
}

export function checkStreamSize(size: number): void {
  if (chunkCountOf(size) <= MOST_CHUNKS) return;
  throw new StoreError('TOO_LARGE', 'A backup takes just under 64 GB, and this one is larger. Back it up in parts.');
}

export function checkCapacity(bytes: number): void {
  if (Number.isSafeInteger(bytes) && bytes >= 0) return;
  throw new StoreError('MALFORMED', 'The limit for chunks is a size of 0 or more, in whole bytes.');
}
