// Watches, as docs/internals/watch.md explains them. A `Topic` is one watched key or prefix at the watchers' node. Its
// `Coverage` subscribes at the replicas, over one `HintLink` to each, and their `HintServer`s say which keys they have
// stored. `Rereads` reads those keys, the topic enters what is new in its `Picture`, and each `Watcher` is a place in that.
import PQueue from 'p-queue';
import type { Levels } from '../../membership/levels.js';
import type { LocalNode } from '../../membership/state/local-node-state.js';
import { checkKey } from '../../protocol/key.js';
import { checkBound } from '../../protocol/listing.js';
import type { NodeName } from '../../protocol/node-name.js';
import { DIGEST_BYTES, type WatchedRange } from '../../protocol/watch.js';
import type { Random } from '../../runtime/random.js';
import { StoreError } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import type { Calls } from '../../transport/method.js';
import type { KeyValues } from '../key-values.js';
import { Comparisons } from './comparisons.js';
import { HintLink } from './hint-link.js';
import { readKey, type KeyReaderParts } from './key-reader.js';
import { Listings } from './listings.js';
import { nameOfRange } from './ranges.js';
import { Topic, type TopicParts } from './topic.js';
import { ValueCache } from './value-cache.js';
import type { Watcher, WatchOptions } from './watcher.js';

const READS_AT_ONCE = 128;
/** What the watchers that have yet to reach their mark may hold together, before further ones are refused. */
const OPENING_BYTES = 64 * 1024 * 1024;

export interface WatchesParts extends KeyReaderParts {
  readonly keys: Pick<KeyValues, 'get' | 'list'>;
  readonly localNode: LocalNode<'coordinates' | 'refusal' | 'changes'>;
  readonly levels: Levels;
  readonly calls: Calls;
  readonly random: Random;
}

/** The watches of this node's clients. */
export class Watches {
  readonly #topics = new Map<string, Topic>();
  readonly #links = new Map<NodeName, HintLink>();
  readonly #shared: TopicParts;
  #openingBytes = { counted: 0, at: -Infinity };

  constructor(private readonly parts: WatchesParts) {
    const { localNode, keys, clock } = parts;
    const reads = new PQueue({ concurrency: READS_AT_ONCE });
    this.#shared = {
      localNode,
      clock,
      totals: { keys: 0, watchers: 0 },
      values: new ValueCache(),
      comparisons: new Comparisons(clock),
      read: (key) => reads.add(() => readKey(parts, Buffer.from(key, 'latin1'))),
      listings: new Listings(keys, clock),
      linkTo: (node) => this.#linkTo(node),
      hasRoom: () => this.#hasRoom(),
      onClose: ({ name }) => this.#topics.delete(name),
    };
    let { fence } = localNode.view;
    localNode.changes.listen(() => {
      const hasMoved = fence !== localNode.view.fence;
      fence = localNode.view.fence;
      if (!this.#serves) for (const topic of this.#topics.values()) topic.fail(this.#notMember());
      else if (hasMoved) for (const topic of this.#topics.values()) topic.coverage.place();
    });
  }

  /** Throws if the watch cannot begin. Whoever gets the watcher must close it. */
  open(range: WatchedRange, options: WatchOptions = {}): Watcher {
    if (range.isPrefix) checkBound(range.key, 'A prefix');
    else checkKey(range.key);
    if ((options.known?.length ?? 0) % DIGEST_BYTES !== 0) {
      throw new StoreError('MALFORMED', `The body must be digests of ${DIGEST_BYTES} bytes each.`);
    }
    if (!this.#serves) throw this.#notMember();
    this.parts.levels.require('watch');
    this.#admit(options);
    const within = options.within?.map((prefix) => prefix.toString('latin1'));
    const name = within ? JSON.stringify([nameOfRange(range), within]) : nameOfRange(range);
    const shared = this.#topics.get(name);
    if (shared) return shared.join(options);
    const topic = new Topic(name, range, within, this.#shared);
    this.#topics.set(name, topic);
    topic.coverage.place();
    return topic.join(options);
  }

  #admit({ known }: WatchOptions): void {
    if (this.#shared.totals.watchers >= LIMITS.watchers) {
      const limit = `This node has ${LIMITS.watchers} watchers, which is its limit.`;
      throw new StoreError('UNAVAILABLE', `${limit} End some, or watch at another node.`);
    }
    // Counting goes through all watchers, so a burst of new ones shares one count.
    const now = this.parts.clock.now();
    if (now - this.#openingBytes.at > 100) {
      let counted = 0;
      for (const { watchers } of this.#topics.values()) for (const one of watchers) counted += one.openingBytes;
      this.#openingBytes = { counted, at: now };
    }
    if (this.#openingBytes.counted > OPENING_BYTES) {
      throw new StoreError('UNAVAILABLE', 'Too many watchers of this node have yet to read their keys. Try again.');
    }
    this.#openingBytes.counted += known?.length ?? 0;
  }

  /** Watchers that leave deletes unread give way before anybody is refused. */
  #hasRoom(): boolean {
    const hasRoom = (): boolean => this.#shared.totals.keys < LIMITS.allWatchedKeys;
    if (!hasRoom()) for (const topic of this.#topics.values()) topic.shed(false);
    if (!hasRoom()) for (const topic of this.#topics.values()) topic.shed(true);
    return hasRoom();
  }

  #linkTo(node: NodeName): HintLink {
    let link = this.#links.get(node);
    if (!link) this.#links.set(node, (link = new HintLink(node, this.parts)));
    return link;
  }

  get #serves(): boolean {
    return this.parts.localNode.coordinates && !this.parts.localNode.refusal;
  }

  #notMember(): StoreError {
    const { address, refusal } = this.parts.localNode;
    return new StoreError('NOT_MEMBER', refusal ?? `${address} is not a member. Watch at a node that is.`);
  }
}
