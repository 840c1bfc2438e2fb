import type { NodeName } from '../../protocol/node-name.js';
import type { Stamp } from '../../protocol/record.js';
import { sleep, type Clock } from '../../runtime/clock.js';
import { messageOf } from '../../runtime/errors.js';
import type { Random } from '../../runtime/random.js';
import { isTimeout, type Calls } from '../../transport/method.js';
import { MOST_PER_CALL, POLL_HINTS, POLL_MS, SUBSCRIBE, type Hint } from './hint-rpc.js';
import { Ranges, type KeyName, type RangeName } from './ranges.js';

const RETRY_MS = 250;

export interface Subscriber {
  readonly name: RangeName;
  /** From now on the link brings a hint of every record that this store commits in the range. */
  linked(link: HintLink, storeId: string): void;
  /** The link may have missed some. If it `wasSilent`, the replica has been waited for already. */
  unlinked(link: HintLink, wasSilent: boolean): void;
  hinted(key: KeyName, stamp: Stamp): void;
}

export interface HintLinkParts {
  readonly calls: Pick<Calls, 'call'>;
  readonly clock: Clock;
  readonly random: Random;
}

/** This node's subscriptions at one replica. It keeps a session there for as long as it has any. */
export class HintLink {
  /** Why the last session ended, until there is a new one. */
  problem: string | undefined;
  /** A range has one, unless users with different prefixes watch it. */
  readonly #subscribers = new Ranges<readonly Subscriber[]>();
  /** The ranges whose coming or going the replica has yet to be told of. */
  #untold = new Set<RangeName>();
  #wake: (() => void) | undefined;
  #isRunning = false;

  constructor(
    readonly node: NodeName,
    private readonly parts: HintLinkParts,
  ) {}

  add(subscriber: Subscriber): void {
    const { name } = subscriber;
    this.#subscribers.set(name, this.#subscribers.get(name)?.concat(subscriber) ?? [subscriber]);
    this.#tell(name);
    if (!this.#isRunning) void this.#run();
  }

  remove(subscriber: Subscriber): void {
    const { name } = subscriber;
    const others = this.#subscribers.get(name)?.filter((other) => other !== subscriber) ?? [];
    if (others.length > 0) this.#subscribers.set(name, others);
    else if (this.#subscribers.delete(name)) this.#tell(name);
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
        for (const one of [...this.#subscribers.values()].flat()) one.unlinked(this, isTimeout(error));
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
        for (const hint of hints) this.#passOn(hint);
      }
    };
    this.#untold = new Set(this.#subscribers.names());
    try {
      for (let isNew = true; ; isNew = false) {
        while (this.#untold.size === 0 && !polling.failure) await new Promise<void>((wake) => (this.#wake = wake));
        if (polling.failure) throw polling.failure;
        const { add, remove } = this.#takeUntold();
        const isLast = this.#subscribers.size === 0 && this.#untold.size === 0;
        const added = add.flatMap((range) => this.#subscribers.get(range)!);
        const storeId = await calls.call(this.node, SUBSCRIBE, { session, isNew, add, remove }, POLL_MS);
        if (isLast) return;
        this.problem = undefined;
        for (const one of added) if (this.#subscribers.get(one.name)?.includes(one)) one.linked(this, storeId);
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

  #passOn([key, time, writer, kind]: Hint): void {
    for (const all of this.#subscribers.around(key)) {
      for (const one of all) one.hinted(key, { time, writer, kind, expiry: 0 });
    }
  }

  #takeUntold(): { add: RangeName[]; remove: RangeName[] } {
    const add: RangeName[] = [];
    const remove: RangeName[] = [];
    for (const range of this.#untold) {
      this.#untold.delete(range);
      (this.#subscribers.get(range) ? add : remove).push(range);
      if (add.length + remove.length === MOST_PER_CALL) break;
    }
    return { add, remove };
  }
}
