import type { LanVersion, Received } from '../../protocol/lan-message.js';
import { sleep, type Clock } from '../../runtime/clock.js';
import { sample, type Random } from '../../runtime/random.js';
import type { Worker } from '../../runtime/scheduler.js';
import type { Channels } from './channels.js';
import type { Holdings } from './holdings.js';
import type { Ledger } from './ledger.js';

const TABLE = 'deleted';
/** Nothing answers DELETE or HOLDING, so each is said this often. */
const SENDS = 3;
const PAUSE_MS = 250;
const MOST_DELETIONS = 10_000;
/** Bounds the traffic that holders which never come back can cause. */
const REMINDERS_PER_RUN = 100;

interface Deletion {
  fileId: string;
  /** By the wall clock. It only decides which deletion is forgotten first. */
  at: number;
  /** Its DELETEs have all gone out. */
  sent: boolean;
  /** Holders that have not been heard from since, and so may have been off. Always empty in version 1.0. */
  silent: number[];
}

/**
 * The files that this peer has deleted. In version 2.0 it repeats a DELETE when a holder that may have missed it is
 * heard again, or anyone shows that it still has the file, and from time to time for holders that never speak.
 */
export class Deletions implements Worker {
  readonly name = 'repeat deletes';
  readonly intervalMs = 60_000;
  /** Oldest first. */
  readonly #deletions = new Map<string, Deletion>();
  readonly #sending = new Map<Deletion, Promise<void>>();
  readonly #silent = new Set<number>();
  #justStarted = true;

  constructor(
    private readonly version: LanVersion,
    private readonly channels: Channels,
    private readonly ledger: Ledger,
    private readonly clock: Clock,
    private readonly random: Random,
  ) {
    if (version === '1.0') return;
    for (const type of ['PUTCHUNK', 'STORED', 'GETCHUNK', 'CHUNK', 'DELETE', 'REMOVED', 'HOLDING'] as const) {
      channels.on(type, (message) => this.#heard(message));
    }
  }

  async load(): Promise<void> {
    const deletions = await this.ledger.load<Deletion>(TABLE);
    for (const deletion of deletions.sort((a, b) => a.at - b.at)) this.#index(deletion);
  }

  has(fileId: string): boolean {
    return this.#deletions.has(fileId.toLowerCase());
  }

  /** Resolves once the deletion is on disk and its DELETEs have gone out. */
  async add(fileId: string, holders: number[]): Promise<void> {
    const deletion = { fileId, at: this.clock.wall(), sent: false, silent: this.version === '1.0' ? [] : holders };
    this.#index(deletion);
    this.#update(deletion, {});
    if (this.#deletions.size > MOST_DELETIONS) {
      const [oldest] = this.#deletions.keys();
      this.#deletions.delete(oldest!);
      this.ledger.write(TABLE, oldest!, undefined);
    }
    await this.#announce(deletion);
  }

  async run(): Promise<void> {
    const all = [...this.#deletions.values()];
    const open = all.filter(({ sent, silent }) => !sent || (this.version === '2.0' && silent.length > 0));
    const due = this.#justStarted ? open : sample(this.random, open, REMINDERS_PER_RUN);
    this.#justStarted = false;
    await Promise.all(due.map((deletion) => this.#announce(deletion)));
  }

  async #heard({ type, sender, fileId }: Received): Promise<void> {
    const named = this.#deletions.get(fileId.toLowerCase());
    const due = named && type !== 'DELETE' ? [named] : [];
    if (this.#silent.delete(sender)) {
      for (const deletion of this.#deletions.values()) {
        if (!deletion.silent.includes(sender)) continue;
        this.#update(deletion, { sent: false, silent: deletion.silent.filter((holder) => holder !== sender) });
        due.push(deletion);
      }
    }
    await Promise.all(due.map((deletion) => this.#announce(deletion)));
  }

  /** Joins a round that is under way, which always has a send still to come. */
  #announce(deletion: Deletion): Promise<void> {
    const round = this.#sending.get(deletion) ?? this.#send(deletion);
    this.#sending.set(deletion, round);
    return round;
  }

  async #send(deletion: Deletion): Promise<void> {
    try {
      // Chunks must outlive every record that promises them, whenever the power fails.
      await this.ledger.sync();
      await repeat(this.clock, () => this.channels.sendPaced({ type: 'DELETE', fileId: deletion.fileId }));
      if (!deletion.sent) this.#update(deletion, { sent: true });
    } finally {
      this.#sending.delete(deletion);
    }
  }

  #index(deletion: Deletion): void {
    this.#deletions.set(deletion.fileId.toLowerCase(), deletion);
    for (const holder of deletion.silent) this.#silent.add(holder);
  }

  #update(deletion: Deletion, changes: Partial<Deletion>): void {
    Object.assign(deletion, changes);
    if (this.has(deletion.fileId)) this.ledger.write(TABLE, deletion.fileId.toLowerCase(), deletion);
  }
}

/** The holder's half, in version 2.0: it names the files that it has chunks of, so that their owners can object. */
export function holdingReports(channels: Channels, holdings: Holdings, clock: Clock): Worker {
  const report = async (): Promise<void> => {
    for (const { fileId } of holdings.files()) await channels.sendPaced({ type: 'HOLDING', fileId });
  };
  return { name: 'report holdings', intervalMs: 600_000, run: () => repeat(clock, report) };
}

async function repeat(clock: Clock, send: () => Promise<unknown>): Promise<void> {
  for (let sent = 0; sent < SENDS; sent++) {
    if (sent > 0) await sleep(clock, PAUSE_MS);
    await send();
  }
}
