import type { NodeName } from '../../protocol/node-name.js';
import { sleep, type Clock } from '../../runtime/clock.js';
import { messageOf } from '../../runtime/errors.js';
import type { Random } from '../../runtime/random.js';
import type { Calls } from '../../transport/method.js';
import { MOST_PER_CALL, POLL_HINTS, POLL_MS, SUBSCRIBE, type Hint } from './hint-rpc.js';
import type { RangeName } from './ranges.js';

const RETRY_MS = 250;

export interface Subscriber {
  readonly name: RangeName;
  /** From now on the link brings a hint of every record that this store commits in the range. */
  linked(link: HintLink, storeId: string): void;
  /** The link may have missed some. */
  unlinked(link: HintLink): void;
}

export interface HintLinkParts {
  readonly calls: Pick<Calls, 'call'>;
  readonly clock: Clock;
  readonly random: Random;
  onHint(hint: Hint): void;
}

/** This node's subscriptions at one replica. It keeps a session there for as long as it has any. */
export class HintLink {
  /** Why the last session ended, until there is a new one. */
  problem: string | undefined;
  readonly #subscribers = new Map<RangeName, Subscriber>();
  /** The ranges whose coming or going the replica has yet to be told of. */
  #untold = new Set<RangeName>();
  #wake: (() => void) | undefined;
  #isRunning = false;

  constructor(
    readonly node: NodeName,
    private readonly parts: HintLinkParts,
  ) {}

  add(subscriber: Subscriber): void {
    this.#subscribers.set(subscriber.name, subscriber);
    this.#tell(subscriber.name);
    if (!this.#isRunning) void this.#run();
  }

  remove({ name }: Subscriber): void {
    this.#subscribers.delete(name);
    this.#tell(name);
  }

  #tell(range: RangeName): void {
    this.#untold.add(range);
    this.#wake?.();
  }

  async #run(): Promise<void> {
    this.#isRunning = true;
    while (this.#subscribers.size > 0) {
      try {
        await this.#keepSession();
      } catch (error) {
        this.problem = messageOf(error);
        for (const subscriber of [...this.#subscribers.values()]) subscriber.unlinked(this);
        await sleep(this.parts.clock, RETRY_MS);
      }
    }
    this.#isRunning = false;
  }

  /** Resolves once the replica has been told that no range is left. */
  async #keepSession(): Promise<void> {
    const { calls, random } = this.parts;
    const session = Math.floor(random.float() * Number.MAX_SAFE_INTEGER);
    const polling: { isOver: boolean; failure?: Error } = { isOver: false };
    const poll = async (): Promise<void> => {
      while (!polling.isOver) {
        const hints = await calls.call(this.node, POLL_HINTS, session, 2 * POLL_MS);
        for (const hint of hints) this.parts.onHint(hint);
      }
    };
    this.#untold = new Set(this.#subscribers.keys());
    try {
      for (let isNew = true; ; isNew = false) {
        while (this.#untold.size === 0 && !polling.failure) await new Promise<void>((wake) => (this.#wake = wake));
        if (polling.failure) throw polling.failure;
        const { added, remove } = this.#takeUntold();
        const isLast = this.#subscribers.size === 0 && this.#untold.size === 0;
        const add = added.map(({ name }) => name);
        const storeId = await calls.call(this.node, SUBSCRIBE, { session, isNew, add, remove }, POLL_MS);
        if (isLast) return;
        this.problem = undefined;
        for (const one of added) if (this.#subscribers.get(one.name) === one) one.linked(this, storeId);
        if (!isNew) continue;
        poll().catch((error: Error) => {
          polling.failure = error;
          this.#wake?.();
        });
      }
    } finally {
      polling.isOver = true;
    }
  }

  #takeUntold(): { added: Subscriber[]; remove: RangeName[] } {
    const added: Subscriber[] = [];
    const remove: RangeName[] = [];
    for (const range of this.#untold) {
      this.#untold.delete(range);
      const subscriber = this.#subscribers.get(range);
      if (subscriber) added.push(subscriber);
      else remove.push(range);
      if (added.length + remove.length === MOST_PER_CALL) break;
    }
    return { added, remove };
  }
}
