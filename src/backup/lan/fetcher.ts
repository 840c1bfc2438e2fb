import PQueue from 'p-queue';
import { chunkKey } from '../../protocol/lan-message.js';
import type { Channels } from './channels.js';
import type { DirectFetch } from './direct-fetch.js';
import type { OwnChunk } from './own-files.js';
import { CHUNKS_AT_ONCE } from './put-chunk.js';
import { hashOf } from './upload.js';

/** Asking sets the pace of the answers, which this peer's enlarged buffer takes a little faster than others' would. */
const ASK_QUIET_MS = 4;
/** After each GETCHUNK that nobody answers. With a tenth of all datagrams lost, one chunk in a million outlasts them. */
const WAITS_MS = [600, 600, 1000, 1000, 1000, 2000, 2000, 4000];
/** A holder with a bad copy silences the good ones whenever it is the quickest, so those rounds are counted apart. */
const MOST_BAD_ROUNDS = 30;

interface Wanted {
  chunk: OwnChunk;
  size: number;
  body?: Buffer;
  sawBadCopy: boolean;
}

export type Fetched = Buffer | 'missing' | 'damaged';

/** Gets this peer's own chunks back from their holders, and takes only what matches the recorded length and hash. */
export class Fetcher {
  readonly #queue = new PQueue({ concurrency: CHUNKS_AT_ONCE });
  readonly #wanted = new Map<string, Set<Wanted>>();

  /** `direct` is version 2.0's way, which is tried first. */
  constructor(
    private readonly channels: Channels,
    private readonly direct: DirectFetch | undefined,
  ) {
    channels.on('CHUNK', (message) => {
      for (const wanted of this.#wanted.get(chunkKey(message)) ?? []) accept(wanted, message.body);
    });
  }

  async fetch(chunk: OwnChunk, size: number): Promise<Fetched> {
    // There is a peer that confirms an empty chunk and never returns it.
    if (size === 0) return Buffer.alloc(0);
    return this.#queue.add(async () => {
      const key = chunkKey(chunk);
      const wanted: Wanted = { chunk, size, sawBadCopy: false };
      const alike = this.#wanted.get(key) ?? new Set();
      this.#wanted.set(key, alike.add(wanted));
      try {
        await this.direct?.fetch(chunk, (body) => accept(wanted, body));
        return await this.#ask(wanted);
      } finally {
        alike.delete(wanted);
        if (alike.size === 0) this.#wanted.delete(key);
      }
    });
  }

  async #ask(wanted: Wanted): Promise<Fetched> {
    const { fileId, no } = wanted.chunk;
    const arrived = (): boolean => wanted.body !== undefined;
    let silentRounds = 0;
    let badRounds = 0;
    while (!arrived() && silentRounds < WAITS_MS.length && badRounds < MOST_BAD_ROUNDS) {
      wanted.sawBadCopy = false;
      const pacing = { quietMs: ASK_QUIET_MS, wanted: () => !arrived() };
      await this.channels.sendPaced({ type: 'GETCHUNK', fileId, no }, pacing);
      await this.channels.until(WAITS_MS[silentRounds]!, arrived);
      if (wanted.sawBadCopy) badRounds++;
      else silentRounds++;
    }
    return wanted.body ?? (badRounds > 0 ? 'damaged' : 'missing');
  }
}

/** Returns whether the chunk is there now. */
function accept(wanted: Wanted, received: Buffer): boolean {
  if (wanted.body) return true;
  // There is a peer that pads a short chunk when it backs it up again.
  const body = received.subarray(0, wanted.size);
  if (hashOf(body) === wanted.chunk.hash) wanted.body = body;
  else wanted.sawBadCopy = true;
  return wanted.body !== undefined;
}
