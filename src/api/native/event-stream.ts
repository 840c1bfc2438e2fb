import { ALIVE, ALIVE_MS, encodeEnd, encodeEvent, weightOf } from '../../protocol/watch.js';
import type { Watcher } from '../../replication/watch/watcher.js';
import { every, type Clock, type Timer } from '../../runtime/clock.js';
import { StoreError, toStoreError } from '../../runtime/errors.js';
import type { Pipeline } from '../connection/pipeline.js';
import type { Caller } from '../operations/caller.js';
import { WATCH_BATCH_BYTES, watchEnded } from '../operations/watching.js';

interface OpenWatch {
  readonly id: number;
  readonly watcher: Watcher;
  /** The weight of the events that the client still has room for. */
  window: number;
}

/** The watches of one connection. Their events go out between the replies, one batch at a time. */
export class EventStream {
  readonly #watches = new Map<number, OpenWatch>();
  /** Those that may have events, in the order of their turns. */
  readonly #ready = new Set<OpenWatch>();
  #heartbeat: Timer | undefined;
  #isSending = false;
  #isClosed = false;

  constructor(
    private readonly pipeline: Pipeline,
    private readonly clock: Clock,
    private readonly caller: Pick<Caller, 'comparison'> | undefined,
  ) {}

  add(id: number, window: number, open: () => Watcher): void {
    if (this.#isClosed) throw watchEnded();
    if (this.#watches.has(id)) {
      throw new StoreError('MALFORMED', `This connection has a watch with id=${id} already. Give each its own.`);
    }
    const watch = { id, watcher: open(), window };
    this.#watches.set(id, watch);
    watch.watcher.onReady = () => this.#wake(watch);
    this.#heartbeat ??= every(this.clock, ALIVE_MS, () => this.#isSending || void this.#send([ALIVE]));
  }

  /** A watch may have ended while the request was on its way, so an unknown id is no error. */
  widen(id: number, weight: number): void {
    const watch = this.#watches.get(id);
    if (!watch) return;
    watch.window += weight;
    this.#wake(watch);
  }

  remove(id: number): void {
    const watch = this.#watches.get(id);
    if (!watch) return;
    watch.watcher.close();
    this.#watches.delete(id);
    this.#ready.delete(watch);
    if (this.#watches.size > 0) return;
    this.#heartbeat?.cancel();
    this.#heartbeat = undefined;
  }

  /** Ends every watch with this reason, and takes no more. */
  close(reason: StoreError): void {
    this.#isClosed = true;
    this.endAll(reason);
  }

  endAll(reason: StoreError): void {
    const ids = [...this.#watches.keys()];
    for (const id of ids) this.remove(id);
    if (ids.length > 0) this.pipeline.say(ids.map((id) => encodeEnd(id, reason)));
  }

  #wake(watch: OpenWatch): void {
    this.#ready.add(watch);
    if (!this.#isSending) void this.#send([]);
  }

  async #send(batch: (string | Buffer)[]): Promise<void> {
    this.#isSending = true;
    do {
      // A node that has stood still may have missed the removal of this user.
      await this.caller?.comparison();
      this.#fill(batch);
      if (batch.length === 0 || this.#isClosed) continue;
      this.pipeline.say(batch);
      batch = [];
      await this.pipeline.handedOn();
    } while (this.#ready.size > 0);
    this.#isSending = false;
  }

  #fill(batch: (string | Buffer)[]): void {
    let room = WATCH_BATCH_BYTES;
    for (const watch of this.#ready) {
      this.#ready.delete(watch);
      try {
        for (const event of watch.watcher.take(Math.min(room, watch.window))) {
          batch.push(...encodeEvent(watch.id, event));
          room -= weightOf(event);
          watch.window -= weightOf(event);
        }
      } catch (error) {
        batch.push(encodeEnd(watch.id, toStoreError(error, 'UNAVAILABLE')));
        this.remove(watch.id);
      }
      if (room <= 0) return;
    }
  }
}
