import type { NodeName } from '../../protocol/node-name.js';
import type { Calls } from '../../transport/method.js';
import { ASK_TURN, FORWARDED, GIVE_TURN } from './turn-rpc.js';
import type { WatchedCalls } from './watched-calls.js';

/** A holder that answers pings keeps its turn for this long, which is more than a batch takes to give up. */
const LONGEST_TURN_MS = 15_000;

interface Line {
  holder: NodeName;
  /** In order of asking, and each node once. The function answers its call. */
  readonly waiting: Map<NodeName, (wasShared: boolean) => void>;
}

/** Rule 12, at a key's first replica: gives the nodes that ask for the key a turn each. */
export class TurnGiver {
  readonly #lines = new Map<string, Line>();

  constructor(
    calls: Pick<Calls, 'serve'>,
    private readonly watched: WatchedCalls,
  ) {
    calls.serve(ASK_TURN, (key, from) => new Promise((answer) => this.#join(key, from, answer)));
    calls.serve(FORWARDED, () => null);
  }

  /** Whether another node than this one has a turn on the key, or waits for one. */
  hasRivalOf(node: NodeName, key: Buffer): boolean {
    const line = this.#lines.size > 0 && this.#lines.get(key.toString('latin1'));
    return line ? line.holder !== node || line.waiting.size > Number(line.waiting.has(node)) : false;
  }

  #join(key: Buffer, node: NodeName, answer: (wasShared: boolean) => void): void {
    const line = this.#lines.get(key.toString('latin1'));
    if (!line) return void this.#goRound(Buffer.from(key), { holder: node, waiting: new Map([[node, answer]]) });
    // A node asks twice only if it has given up its first call. It keeps its place.
    line.waiting.get(node)?.(true);
    line.waiting.set(node, answer);
  }

  async #goRound(key: Buffer, line: Line): Promise<void> {
    const name = key.toString('latin1');
    this.#lines.set(name, line);
    for (const [node, answer] of line.waiting) {
      const hasWaited = line.holder !== node;
      line.holder = node;
      line.waiting.delete(node);
      await this.watched.call(node, GIVE_TURN, key, LONGEST_TURN_MS);
      answer(hasWaited || this.hasRivalOf(node, key));
    }
    this.#lines.delete(name);
  }
}
