// What EXEC does: it turns the queued commands into steps, runs each key's as one atomic operation, and puts the replies together.
import { arrayHead, nothing, refusal } from '../../protocol/resp-reply.js';
import { encode, weightOf, type RespValue } from '../../protocol/resp-value.js';
import { toStoreError } from '../../runtime/errors.js';
import { sizeOf, type WholeReply } from '../connection/reply-queue.js';
import type { Client, KeyCommand, RespCommand, Step } from './command.js';
import { batches, writeEach } from './each-key.js';
import { inItsTurn, LARGE_BYTES } from './large-work.js';
import { applySteps, writes, type Outcome } from './steps.js';
import { checkReplyBytes } from './values/draft.js';
import { invalid } from './values/operands.js';
import type { HasChanged } from './watch.js';

export interface Queued {
  readonly command: RespCommand;
  readonly operands: Buffer[];
}

export interface Watched {
  readonly key: Buffer;
  readonly hasChanged: HasChanged;
}

/** The reply to an EXEC whose watched key has changed. */
export const aborted = ({ version }: Pick<Client, 'version'>): string =>
  version === 2 ? arrayHead(-1) : nothing(version);

/** The caller has checked that a watched key is the only one. */
export function execCommand(queued: Queued[], keys: Buffer[], watched: Watched | undefined): KeyCommand {
  // A command without a plan is awaited before the steps begin, so later commands must wait.
  const runsAlone = !queued.every(({ command }) => 'plan' in command);
  return {
    operation: 'exec',
    arity: 1,
    keys: runsAlone ? 'none' : () => keys,
    run: (_, client) => new Exec(client, watched).run(queued),
  };
}

class Exec {
  readonly #stepsByKey = new Map<string, { key: Buffer; steps: Step[] }>();
  readonly #replies = new Map<Step, RespValue>();
  /** What the queued commands change here counts only if the transaction takes effect. */
  readonly #session: Client;
  /** The replies so far, over all keys. */
  #bytes = 0;

  constructor(
    private readonly client: Client,
    private readonly watched: Watched | undefined,
  ) {
    this.#session = { ...client };
    if (watched) this.#stepsOf(watched.key);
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
    const failure = await this.#applyAll();
    if (failure !== undefined) return failure ? encode(failure, version) : aborted({ version });
    if (this.#session.name !== name) this.client.name = this.#session.name;
    const reply = (): WholeReply => [arrayHead(makers.length), ...makers.flatMap((make) => make())];
    return this.#bytes > LARGE_BYTES ? inItsTurn(reply) : reply();
  }

  #plan(command: KeyCommand, operands: Buffer[]): () => WholeReply {
    try {
      const plan = command.plan!(operands);
      for (const step of plan.steps) this.#stepsOf(step.key).push(step);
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
  async #applyAll(): Promise<Exclude<Outcome, RespValue[]> | undefined> {
    const parts = [...this.#stepsByKey.values()];
    const apply = async ({ key, steps }: { key: Buffer; steps: Step[] }): Promise<Outcome> => {
      let counted = 0;
      const weigh = (outcome: Outcome): number => {
        this.#bytes -= counted;
        checkReplyBytes((this.#bytes += counted = weightOf(outcome)));
        return counted;
      };
      const outcome = await applySteps(this.client, key, steps, { hasChanged: this.watched?.hasChanged, weigh });
      if (Array.isArray(outcome)) steps.forEach((step, at) => this.#replies.set(step, outcome[at]!));
      else if (outcome && parts.length > 1) throw invalid(outcome.error.replace(/^ERR /, ''));
      return outcome;
    };
    if (parts.length === 1) {
      const outcome = await apply(parts[0]!);
      return Array.isArray(outcome) ? undefined : outcome;
    }
    if (parts.some(({ steps }) => steps.some(writes))) await writeEach(parts, apply);
    else for (const batch of batches(parts)) await Promise.all(batch.map(apply));
    return undefined;
  }

  #stepsOf(key: Buffer): Step[] {
    const name = key.toString('latin1');
    if (!this.#stepsByKey.has(name)) this.#stepsByKey.set(name, { key, steps: [] });
    return this.#stepsByKey.get(name)!.steps;
  }
}

/** A mistake is one reply among the others, as in Redis. Any other failure is the whole transaction's. */
function replyTo(thrown: unknown): string {
  const error = toStoreError(thrown, 'MALFORMED');
  if (error.code !== 'MALFORMED') throw error;
  return refusal(error);
}
