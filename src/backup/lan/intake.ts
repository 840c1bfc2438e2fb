import { chunkKey, type LanVersion, type Received } from '../../protocol/lan-message.js';
import { Turns } from '../turns.js';
import type { Channels } from './channels.js';
import type { Holdings } from './holdings.js';
import type { Overheard } from './overheard.js';

/** Each has its body in memory: 64 MB in all. Senders repeat what is dropped beyond that. */
const MOST_ARRIVALS = 1024;

interface Arrival {
  message: Received<'PUTCHUNK'>;
  /** A DELETE for its file came while it waited. */
  deleted: boolean;
}

/** Answers PUTCHUNK. STORED is said only of a chunk that is on disk. */
export class Intake {
  readonly #arrivals = new Set<Arrival>();
  readonly #turns = new Turns();

  constructor(
    private readonly version: LanVersion,
    private readonly channels: Channels,
    private readonly holdings: Holdings,
    private readonly overheard: Overheard,
    isOwn: (fileId: string) => boolean,
  ) {
    channels.on('PUTCHUNK', async (message) => {
      if (!isOwn(message.fileId) && this.#arrivals.size < MOST_ARRIVALS) await this.#answer(message);
    });
    channels.on('DELETE', ({ fileId }) => {
      const id = fileId.toLowerCase();
      for (const arrival of this.#arrivals) arrival.deleted ||= arrival.message.fileId.toLowerCase() === id;
    });
  }

  async #answer(message: Received<'PUTCHUNK'>): Promise<void> {
    const { fileId, no, order } = message;
    const arrival = { message, deleted: false };
    this.#arrivals.add(arrival);
    try {
      const wait = this.channels.randomWait();
      if (this.version === '2.0') await wait;
      await this.#turns.take(chunkKey(message), () => this.#store(arrival));
      await wait;
      if (this.holdings.keeps(message)) this.channels.send({ type: 'STORED', fileId, no }, order);
    } finally {
      this.#arrivals.delete(arrival);
    }
  }

  async #store(arrival: Arrival): Promise<void> {
    const { message } = arrival;
    const { degree, body } = message;
    if (await this.holdings.read(message)) {
      const held = this.holdings.find(message);
      if (held && held.degree !== degree) this.holdings.table.update(held, { degree });
      return;
    }
    const holders = (): number[] => this.overheard.holdersOf(message);
    const needless = (others: number[]): boolean =>
      arrival.deleted || (this.version === '2.0' && others.length >= degree);
    if (needless(holders())) return;
    const chunk = await this.holdings.add(message, degree, body, holders);
    // Others may have answered while the disk was at work. Nobody has heard of this copy, so it can go in silence.
    if (chunk && needless(chunk.holders)) await this.holdings.remove([chunk]);
  }
}
