import { z } from 'zod';
import type { AccessPoint } from '../../protocol/access-point.js';
import { formatLog, parseLog } from '../../protocol/membership-log.js';
import { whoeverIsAt } from '../../protocol/node-name.js';
import { Emitter } from '../../runtime/emitter.js';
import type { Clock } from '../../runtime/clock.js';
import { codeOf, messageOf } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import { sample, type Random } from '../../runtime/random.js';
import { isRefusal, type Calls, type Method } from '../../transport/method.js';
import type { Gossip } from './gossip.js';
import type { Multicast } from './multicast.js';
import type { Reachability } from './reachability.js';
import { areUnrelated, type Affiliation } from '../state/affiliation.js';
import type { LocalNode } from '../state/local-node-state.js';
import { accessPointShape } from '../view/view-format.js';
import type { ViewStore } from '../state/view-store.js';

const TRIES = 3;
const TRY_MS = 1000;
const ENOUGH_ANSWERS = 3;
const REMEMBERED_ASKERS = 256;

const answerShape = z.object({
  node: accessPointShape,
  members: z.array(accessPointShape).max(LIMITS.logEntries),
  latest: z.string(),
});
type Answer = z.infer<typeof answerShape>;

/** A member's answer to a JOIN datagram. */
const WELCOME: Method<Answer, null> = { name: 'welcome', lane: 'quick', request: answerShape, response: z.null() };
/** Asks over TCP what a JOIN datagram asks. A node that is in no cluster answers null. */
const ASK: Method<null, Answer | null> = {
  name: 'ask',
  lane: 'quick',
  request: z.null(),
  response: answerShape.nullable(),
};

export interface Findings {
  /** The members that answered, and whose views this node has merged. */
  answered: AccessPoint[];
  /** The seeds and known members that were asked in vain, each with what happened. */
  failures: string[];
  /** Those that said that they are in no cluster. */
  outsiders: string[];
  /** A member has connected to this node. */
  welcomed: boolean;
  /** Nobody answered the questions, but members were heard broadcasting. */
  overheard: boolean;
  /** Why a member that answered would not swap views with this node, as when their levels differ. */
  refused: string | undefined;
}

export interface DiscoveryParts {
  localNode: LocalNode<'isReplica' | 'isMember' | 'diskProblem'>;
  viewStore: ViewStore;
  affiliation: Pick<Affiliation, 'onlyRemembers'>;
  multicast: Multicast;
  gossip: Gossip;
  reachability: Reachability;
  calls: Calls;
  clock: Clock;
  random: Random;
}

/**
 * Finds the cluster for a joiner, and answers other joiners once this node is a member. It goes by addresses, since a
 * joiner has yet to learn the names.
 */
export class Discovery {
  readonly #arrivals = new Emitter();
  /** The answers so far. It is set only while this node is asking. */
  #answers: Map<AccessPoint, Answer> | undefined;
  #welcomed = false;
  /** For each asker, this holds the attempt that was answered and the log at the time. */
  readonly #answered = new Map<AccessPoint, string>();

  constructor(private readonly parts: DiscoveryParts) {
    const { multicast, reachability, calls } = parts;
    calls.serve(ASK, (_, from) => {
      const answer = this.#answer();
      if (answer) reachability.requireInScope(parts.viewStore.view.addresses.addressOf(from));
      return answer;
    });
    calls.serve(WELCOME, (answer) => {
      this.#take(answer);
      this.#welcomed = true;
      return null;
    });
    multicast.asked.listen(({ node, attempt }) => this.#welcome(node, attempt));
  }

  /** Asks up to three times, and merges the views of those who answer. */
  async find(seeds: readonly string[], counter: number): Promise<Findings> {
    const answers = (this.#answers = new Map<AccessPoint, Answer>());
    const failures = new Map<string, string>();
    const outsiders = new Set<string>();
    const broadcasters = new Set<AccessPoint>();
    const stopListening = this.parts.multicast.overheard.listen(
      (node) => broadcasters.size < ENOUGH_ANSWERS && broadcasters.add(node),
    );
    this.#welcomed = false;
    const attempt = this.parts.random.bytes(4).readUInt32BE();
    const named = (): AccessPoint[] => {
      const { view } = this.parts.viewStore;
      const known =
        answers.size > 0
          ? [...answers.values()].flatMap(({ members }) => members)
          : view.participants().map((node) => view.addresses.addressOf(node));
      return [...new Set(known)].filter((node) => node !== this.parts.localNode.address);
    };
    const enough = (): boolean =>
      answers.size >= ENOUGH_ANSWERS || (answers.size > 0 && named().every((node) => answers.has(node)));
    const asked = new Set<string>();
    const askOne = async (node: string): Promise<void> => {
      try {
        const answer = await this.parts.calls.call(whoeverIsAt(node), ASK, null, TRY_MS * TRIES);
        if (answer) this.#take(answer);
        else {
          outsiders.add(node);
          failures.set(node, `${node} is not a member`);
        }
      } catch (error) {
        outsiders.delete(node);
        failures.set(node, messageOf(error));
      }
    };
    const ask = (nodes: readonly string[]): void => {
      for (const node of nodes.filter((one) => !asked.has(one) && !answers.has(one))) {
        asked.add(node);
        void askOne(node).then(
          () => answers.size > 0 && !enough() && ask(sample(this.parts.random, named(), ENOUGH_ANSWERS)),
        );
      }
    };

    for (let tries = 0; tries < TRIES && !enough(); tries++) {
      asked.clear();
      // The seeds may be those of another cluster than the node remembers, so they get the first word.
      const seedsOnly = tries === 0 && seeds.length > 0 && this.parts.affiliation.onlyRemembers;
      const nodes = [...seeds, ...sample(this.parts.random, seedsOnly ? [] : named(), ENOUGH_ANSWERS)];
      if (nodes.length === 0 && !this.parts.multicast.isOpen) break;
      this.parts.multicast.ask(counter, attempt);
      ask(nodes);
      await this.#arrivals.until(this.parts.clock, TRY_MS, enough);
    }
    stopListening();
    // Their answers may have been stopped by this machine's firewall. A cluster must not be founded beside theirs.
    const overheard = answers.size === 0 && broadcasters.size > 0;
    if (overheard) await Promise.all([...broadcasters].map(askOne));
    this.#answers = undefined;
    const { answered, refused } = await this.#learnFrom([...answers.values()], failures);
    return {
      answered,
      failures: [...failures.values()],
      outsiders: [...outsiders],
      welcomed: this.#welcomed,
      overheard,
      refused,
    };
  }

  /** Whether a member runs at this address, of this cluster or of one that turns this node away. */
  isRunning(node: AccessPoint): Promise<boolean> {
    return this.parts.calls
      .call(whoeverIsAt(node), ASK, null, TRY_MS * TRIES)
      .then((answer) => answer !== null, isRefusal);
  }

  async #learnFrom(answers: Answer[], failures: Map<string, string>): Promise<Pick<Findings, 'answered' | 'refused'>> {
    const answered: AccessPoint[] = [];
    let refused: string | undefined;
    const { viewStore } = this.parts;
    const before = viewStore.view;
    const isOfFormerCluster = (node: AccessPoint): boolean =>
      areUnrelated(before, viewStore.view) && !viewStore.view.addresses.nameAt(node);
    for (const { node, latest } of answers) {
      if (before.addresses.nameAt(node) && isOfFormerCluster(node)) continue;
      try {
        // One whole view will do, unless another answer shows entries that it lacks. A node that would replace a store
        // takes every view, since one of them may know that the store has only moved.
        const mayReplace = this.parts.localNode.diskProblem !== undefined;
        if (answered.length === 0 || mayReplace || this.parts.viewStore.view.log.news(parseLog(latest)).length > 0)
          await this.parts.gossip.swap(whoeverIsAt(node));
        answered.push(node);
      } catch (error) {
        failures.set(node, messageOf(error));
        if (codeOf(error) === 'NOT_ALLOWED') refused = messageOf(error);
      }
    }
    return { answered: answered.filter((node) => !isOfFormerCluster(node)), refused };
  }

  #take(answer: Answer): void {
    if (!answer.members.includes(this.parts.localNode.address)) this.parts.reachability.requireInScope(answer.node);
    if (answer.node !== this.parts.localNode.address) this.#answers?.set(answer.node, answer);
    this.#arrivals.announce();
  }

  /** The last leaver answers too, so that its data finds a new home. */
  #answer(): Answer | null {
    const { address, view, isMember, isReplica } = this.parts.localNode;
    if (!isMember && !isReplica) return null;
    return {
      node: address,
      members: view.log.members.map((entry) => view.addresses.addressOfEntry(entry)),
      latest: formatLog(this.parts.viewStore.latest),
    };
  }

  #welcome(node: AccessPoint, attempt: string): void {
    const occasion = `${attempt} ${this.parts.viewStore.view.log.id}`;
    if (this.#answered.get(node) === occasion) return;
    if (this.#answered.size >= REMEMBERED_ASKERS) this.#answered.clear();
    this.#answered.set(node, occasion);
    this.parts.clock.after(this.parts.multicast.penalty.answerDelayMs, () => {
      const answer = this.#answer();
      if (answer) this.parts.calls.call(whoeverIsAt(node), WELCOME, answer).catch(() => this.#answered.delete(node));
    });
  }
}
