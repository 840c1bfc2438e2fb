// S3's five checksums. Each is known by its header, in which it is base64.
import { createHash } from 'node:crypto';
import { crc32 } from 'node:zlib';
import { createCRC32, createCRC64, type IHasher } from 'hash-wasm';
import type { Metadata } from '../../protocol/metadata.js';
import { quote } from '../../protocol/request.js';
import { notImplemented, S3Error } from './errors.js';
import type { Fields } from './xml.js';

interface Hasher {
  update(bytes: Buffer): unknown;
  digest(): Buffer;
}

export interface Algorithm {
  readonly name: string;
  readonly header: string;
  /** Its element in XML. */
  readonly field: string;
  readonly ofNothing: string;
  start(): Hasher;
}

export const CHECKSUM_TYPE = 'x-amz-checksum-type';

function startCrc32(): Hasher {
  let sum = 0;
  return {
    // zlib starts afresh when it is given no bytes.
    update: (bytes) => bytes.length > 0 && (sum = crc32(bytes, sum)),
    digest: () => Buffer.of(sum >>> 24, sum >>> 16, sum >>> 8, sum),
  };
}

/** An instance has its own memory, and is made asynchronously. So all requests share one, and each keeps its state. */
function sharing(hasher: IHasher): () => Hasher {
  const initial = hasher.init().save();
  return () => {
    let state = initial;
    return {
      update: (bytes) => (state = hasher.load(state).update(bytes).save()),
      digest: () => Buffer.from(hasher.load(state).digest('binary')),
    };
  };
}

export const ALGORITHMS: readonly Algorithm[] = Object.entries({
  CRC32: startCrc32,
  CRC32C: sharing(await createCRC32(0x82f63b78)),
  CRC64NVME: sharing(await createCRC64('9a6c9329ac4bc9b5')),
  SHA1: () => createHash('sha1'),
  SHA256: () => createHash('sha256'),
}).map(([name, start]: [string, () => Hasher]) => ({
  name,
  header: `x-amz-checksum-${name.toLowerCase()}`,
  field: `Checksum${name}`,
  ofNothing: start().digest().toString('base64'),
  start,
}));

export function algorithmNamed(name: string | undefined): Algorithm | undefined {
  const algorithm = ALGORITHMS.find((known) => known.name === name?.toUpperCase());
  if (algorithm || name === undefined) return algorithm;
  throw notImplemented(`the checksum ${quote(name)}, but only ${ALGORITHMS.map((known) => known.name).join(', ')}`);
}

export const algorithmIn = (metadata: Metadata): Algorithm | undefined =>
  ALGORITHMS.find(({ header }) => header in metadata);

/** The checksums among an object's or a part's metadata, as headers. */
export function checksumHeaders(metadata: Metadata): Record<string, string> {
  const names = [...ALGORITHMS.map(({ header }) => header), CHECKSUM_TYPE].filter((name) => name in metadata);
  return Object.fromEntries(names.map((name) => [name, metadata[name]!]));
}

export function checksumFields(metadata: Metadata): Fields {
  const sums = Object.fromEntries(ALGORITHMS.map(({ header, field }) => [field, metadata[header]]));
  return { ...sums, ChecksumType: metadata[CHECKSUM_TYPE] };
}

export function badDigest(name: string, claimed: string, actual: string | undefined): S3Error {
  const message = `Nothing was stored: the ${name} of what arrived is ${actual}, and not ${quote(claimed)}.`;
  return new S3Error('BadDigest', `${message} Send it again.`);
}

/** Works out the ETag and some checksums of the bytes that pass. */
export class Digests {
  readonly #md5 = createHash('md5');
  readonly #hashers = new Map<Algorithm, Hasher>();
  #result: Metadata | undefined;

  constructor(algorithms: (Algorithm | undefined)[]) {
    for (const algorithm of algorithms) if (algorithm) this.#hashers.set(algorithm, algorithm.start());
  }

  update(piece: Buffer): void {
    this.#md5.update(piece);
    for (const hasher of this.#hashers.values()) hasher.update(piece);
  }

  async *over(pieces: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
    for await (const piece of pieces) {
      this.update(piece);
      yield piece;
    }
  }

  /** Call it once all bytes have passed. */
  result(): Metadata {
    if (this.#result) return this.#result;
    const result: Record<string, string> = { etag: this.#md5.digest('hex') };
    for (const [{ header }, hasher] of this.#hashers) result[header] = hasher.digest().toString('base64');
    return (this.#result = result);
  }
}
