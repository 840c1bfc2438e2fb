// What EXEC does: it turns the queued commands into steps, applies them together, and puts the replies together.
import { arrayHead, nothing, refusal } from '../../protocol/resp-reply.js';
import { encode, weightOf, type RespValue } from '../../protocol/resp-value.js';
import { toStoreError } from '../../runtime/errors.js';
import { sizeOf, type WholeReply } from '../connection/reply-queue.js';
import type { Client, KeyCommand, RespCommand, Step } from './command.js';
import { batches, KEYS_AT_ONCE, writeEach } from './each-key.js';
import { inItsTurn, LARGE_BYTES } from './large-work.js';
import { applySteps, readsBytes, writes, type Outcome } from './steps.js';
import { checkReplyBytes } from './values/draft.js';
import { invalid, nameOf } from './values/operands.js';
import type { Watched } from './watch.js';

/** Each key that goes by itself may bring a megabyte into memory before the bound on replies refuses it. */
const LOADS_AT_ONCE = 16;

export interface Queued {
  readonly command: RespCommand;
  readonly operands: Buffer[];
}

/** The reply to an EXEC whose watched key has changed. */
export const aborted = ({ version }: Pick<Client, 'version'>): string =>
  version === 2 ? arrayHead(-1) : nothing(version);

/** `keys` include the watched ones. `isSeparable` says that no key bears on another. */
export function execCommand(queued: Queued[], keys: Buffer[], watched: Watched[], isSeparable: boolean): KeyCommand {
  // A command without a plan is awaited before the steps begin, so later commands must wait.
  const runsAlone = !queued.every(({ command }) => 'plan' in command) || (isSeparable && keys.length > LOADS_AT_ONCE);
  return {
    operation: 'exec',
    arity: 1,
    writes: queued.some(({ command }) => 'run' in command && command.writes) || undefined,
    keys: runsAlone ? 'none' : () => keys,
    isSeparable,
    run: (_, client) => new Exec(client, watched, client.splits && isSeparable && keys.length > 1).run(queued),
  };
}

class Exec {
  readonly #steps: Step[] = [];
  readonly #replies = new Map<Step, RespValue>();
  /** What the queued commands change here counts only if the transaction takes effect. */
  readonly #session: Client;
  /** The replies so far, over all keys. */
  #bytes = 0;

  constructor(
    private readonly client: Client,
    private readonly watched: Watched[],
    private readonly isSplit: boolean,
  ) {
    this.#session = { ...client };
  }

  async run(queued: Queued[]): Promise<WholeReply> {
    const { name, version } = this.#session;
    const room = this.client.room();
    const makers: (() => WholeReply)[] = [];
    for (const { command, operands } of queued) {
      if ('run' in command && command.plan) {
        makers.push(this.#plan(command, operands));
        continue;
      }
      const reply = await this.#answer(command, operands);
      checkReplyBytes((this.#bytes += sizeOf(reply)));
      await room.wait(this.#bytes);
      makers.push(() => reply);
    }
    const failure = await (this.isSplit ? this.#applyEach() : this.#apply(this.#steps));
    if (failure !== undefined) return failure ? encode(failure, version) : aborted({ version });
    if (this.#session.name !== name) this.client.name = this.#session.name;
    const reply = (): WholeReply => [arrayHead(makers.length), ...makers.flatMap((make) => make())];
    return this.#bytes > LARGE_BYTES ? inItsTurn(reply) : reply();
  }

  #plan(command: KeyCommand, operands: Buffer[]): () => WholeReply {
    try {
      const plan = command.plan!(operands);
      for (const step of plan.steps) this.#steps.push(step);
      return () => encode(plan.merge(plan.steps.map((step) => this.#replies.get(step)!)), this.#session.version);
    } catch (error) {
      const reply = replyTo(error);
      return () => reply;
    }
  }

  async #answer(command: RespCommand, operands: Buffer[]): Promise<WholeReply> {
    try {
      if ('answer' in command) return command.answer(operands, this.#session);
      return (await command.run(operands, this.#session)) as WholeReply;
    } catch (error) {
      return replyTo(error);
    }
  }

  /** Resolves to `undefined` if every step has its reply. */
  async #apply(steps: Step[]): Promise<Exclude<Outcome, RespValue[]> | undefined> {
    if (steps.length + this.watched.length === 0) return undefined;
    let counted = 0;
    const weigh = (outcome: Outcome): number => {
      this.#bytes -= counted;
      checkReplyBytes((this.#bytes += counted = weightOf(outcome)));
      return counted;
    };
    const outcome = await applySteps(this.client, steps, { watched: this.watched, weigh });
    if (!Array.isArray(outcome)) return outcome;
    steps.forEach((step, at) => this.#replies.set(step, outcome[at]!));
    return undefined;
  }

  /** Applies the steps of each key by themselves. */
  async #applyEach(): Promise<undefined> {
    const byKey = new Map<string, Step[]>();
    for (const step of this.#steps) {
      const name = nameOf(step.keys[0]!);
      if (!byKey.get(name)?.push(step)) byKey.set(name, [step]);
    }
    const apply = async (steps: Step[]): Promise<void> => {
      const failure = await this.#apply(steps);
      if (failure) throw invalid(failure.error.replace(/^ERR /, ''));
    };
    const [parts, atOnce] = [[...byKey.values()], this.#steps.some(readsBytes) ? LOADS_AT_ONCE : KEYS_AT_ONCE];
    if (this.#steps.some(writes)) await writeEach(parts, apply, atOnce);
    else for (const batch of batches(parts, atOnce)) await Promise.all(batch.map(apply));
    return undefined;
  }
}

/** A mistake is one reply among the others, as in Redis. Any other failure is the whole transaction's. */
function replyTo(thrown: unknown): string {
  const error = toStoreError(thrown, 'MALFORMED');
  if (error.code !== 'MALFORMED') throw error;
  return refusal(error);
}
