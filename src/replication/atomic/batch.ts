// The numbers of rules are those of docs/internals/atomic.md.
import { encodeMetadata } from '../../protocol/metadata.js';
import {
  compareVersions,
  formatVersion,
  hasWriter,
  isCount,
  type TransactionIntent,
  type Version,
} from '../../protocol/record.js';
import { StoreError, toStoreError, UNKNOWN_OUTCOME_ADVICE } from '../../runtime/errors.js';
import { invariant } from '../../runtime/invariant.js';
import { LIMITS } from '../../runtime/limits.js';
import type { Found } from '../quorum/newest-vote.js';
import type { KeyState } from './key-state.js';
import { tooLargeToCompute } from './operation.js';
import type { Content, LargeContent, Operation, OperationInput, TypedValue } from './operation.js';

/** One call of an operation on a stored key. */
export interface OperationCall<Args = unknown, Result = unknown> {
  readonly key: Buffer;
  readonly operation: Operation<Args, Result>;
  readonly args: Args;
  readonly body?: Content | undefined;
  /** Whether every replica must answer, rather than a majority. */
  readonly all: boolean;
  /** The version under which a contested plain write has gone out already. */
  readonly sentAs?: Version | undefined;
  /** Throws if the call may no longer take effect. An attempt's ballot is drawn before, so it loses to later writes. */
  readonly requireTimely?: (() => void) | undefined;
}

export const fileOf = ({ body }: OperationCall): LargeContent | undefined => (Buffer.isBuffer(body) ? undefined : body);

/** A call that is `blockedBy` an intent has changed nothing, and is made again after the release. */
export type Answer =
  { readonly result: unknown } | { readonly error: StoreError } | { readonly blockedBy: TransactionIntent };

/** What an attempt stores, and what the batch answers if that record is chosen. */
export interface Proposal extends KeyState {
  readonly ballot: Version;
  readonly answers: readonly Answer[];
  /** The indexes of the calls that wrote. */
  readonly writers: readonly number[];
}

export interface ProposalInput {
  readonly base: KeyState;
  /** The record that `base` is from. */
  readonly found: Found | undefined;
  /** One for each call, ascending. The last is the ballot. */
  readonly versions: readonly Version[];
  readonly now: number;
  /** False if the horizon may have passed this batch's earlier attempts, so that their receipts may be gone. */
  readonly holdsFloor: boolean;
  readonly load: (content: LargeContent) => Promise<Buffer>;
}

interface SentWrite {
  readonly version: Version;
  /** What the call answers if this write took effect. */
  readonly answer: Answer;
}

export function unknownOutcome(reason: string): StoreError {
  return new StoreError(
    'OUTCOME_UNKNOWN',
    `The operation may or may not have taken effect: ${reason}. ${UNKNOWN_OUTCOME_ADVICE}`,
    { cause: reason },
  );
}

export function refusalOf({ operation }: OperationCall, reason: string): StoreError {
  const failed = operation.failsAsGet ? 'get failed' : 'The operation failed, nothing was written';
  return new StoreError('UNAVAILABLE', `${failed}: ${reason}. Try again.`);
}

/** The calls on one key that go into one record, and the memory of their attempts. It does no I/O of its own. */
export class Batch {
  /** By the time of each ballot that was sent, the answers that go with it. */
  readonly #answersOf = new Map<number, readonly Answer[]>();
  /** For each call, the versions under which a write of it went out, lowest first. */
  readonly #sent: SentWrite[][];
  readonly #final: (Answer | undefined)[] = [];

  constructor(readonly calls: readonly OperationCall[]) {
    this.#sent = calls.map(({ sentAs }) => (sentAs ? [{ version: sentAs, answer: { result: null } }] : []));
  }

  /** Whether some replica may hold a write of this batch. */
  get mayHaveWritten(): boolean {
    return this.#sent.some((writes) => writes.length > 0);
  }

  async propose(input: ProposalInput): Promise<Proposal> {
    const { base, versions } = input;
    const ballot = versions.at(-1)!;
    // Rule 6: the record descends from an attempt of this batch. It may not be chosen, so it is stored once more.
    const receipt = base.receipts.find(({ time, writer }) => writer === ballot.writer && this.#answersOf.has(time));
    if (receipt) return { ...base, ballot, answers: this.#answersOf.get(receipt.time)!, writers: [] };

    const evaluation = new Evaluation(input);
    const answers: Answer[] = [];
    for (const [at, call] of this.calls.entries()) {
      const answer = this.#settledAnswer(at, input) ?? (await evaluation.apply(call, at));
      if (evaluation.finals.has(at)) this.#final[at] = answer;
      answers.push(answer);
    }
    const { value, shown, intent, writers } = evaluation;
    const receipts = [...base.receipts.filter(({ writer }) => writer !== ballot.writer), ballot];
    return { value, shown, intent, origin: base.origin, receipts, ballot, answers, writers };
  }

  /** Call before any replica can get the proposal. */
  noteSent({ ballot, answers, writers }: Proposal): void {
    invariant(!this.#answersOf.has(ballot.time), 'a ballot is used for one attempt');
    this.#answersOf.set(ballot.time, answers);
    for (const at of writers) this.#sent[at]!.push({ version: ballot, answer: answers[at]! });
  }

  /** The answers of a batch that ends without a chosen record. `refusal` is for the calls that never wrote. */
  giveUp(refusal: (call: OperationCall) => StoreError, reason: string): Answer[] {
    return this.calls.map((call, at) => ({
      error: this.#sent[at]!.length > 0 ? unknownOutcome(reason) : refusal(call),
    }));
  }

  /** The answer of a call that must not be evaluated again, although the record has no receipt for it. */
  #settledAnswer(at: number, { base, holdsFloor }: ProposalInput): Answer | undefined {
    const sent = this.#sent[at]!;
    if (sent.length > 0 && !holdsFloor) return { error: unknownOutcome('this node is no member of the cluster') };
    // Rule 8: a plain write has wiped the receipts since, so each of these may have been seen and then overwritten.
    const overtaken = sent.filter(({ version }) => compareVersions(version, base.origin) <= 0);
    if (overtaken.length === 0) return this.#final[at];
    // Rule 14: a horizon that came with a merge has overwritten nothing.
    if (!hasWriter(base.origin)) return { error: unknownOutcome('its record is gone') };
    // Rule 10: a plain write is done either way.
    const isDone = this.calls[at]!.operation.isDoneIfOverwritten?.(overtaken.length);
    return isDone ? overtaken[0]!.answer : { error: unknownOutcome('a plain write overtook it') };
  }
}

/** One pass of a batch's calls over a key's value. */
class Evaluation {
  shown: Version;
  intent: TransactionIntent | undefined;
  readonly writers: number[] = [];
  readonly finals = new Set<number>();
  #value: TypedValue | undefined;
  #version: string;
  readonly #origin: string;
  /** Once a call has had to wait, the later ones wait behind it. */
  #blockedBy: TransactionIntent | undefined;
  #loaded: { bytes: Buffer; from: LargeContent } | undefined;

  constructor(private readonly input: ProposalInput) {
    this.#value = input.base.value;
    this.shown = input.base.shown;
    this.intent = input.base.intent;
    this.#version = formatVersion(this.shown);
    this.#origin = formatVersion(input.base.origin);
  }

  /** Bytes that were loaded and left as they were stay in their file. */
  get value(): TypedValue | undefined {
    const [value, loaded] = [this.#value, this.#loaded];
    return value && loaded && value.content === loaded.bytes ? { ...value, content: loaded.from } : value;
  }

  async apply({ operation, args, body, requireTimely }: OperationCall, at: number): Promise<Answer> {
    const { base, versions, now } = this.input;
    const { intent } = this;
    if (!operation.handlesIntents && (this.#blockedBy ??= intent)) return { blockedBy: this.#blockedBy };
    const found = (base.value ?? base.intent) && this.input.found;
    const nextVersion = formatVersion(versions[at]!);
    try {
      requireTimely?.();
      if (operation.readsBytes) await this.#load(operation);
      const input: OperationInput = {
        value: this.#value,
        version: this.#version,
        nextVersion,
        now,
        found,
        body,
        intent,
        origin: this.#origin,
        base: this.input.found ?? base.shown.time,
      };
      const output = await operation.evaluate(args, input);
      const { write } = output;
      if (write !== undefined) {
        this.#value = write ? storable(write, now, operation.largestWrite) : undefined;
        this.shown = intent?.next ?? versions[at]!;
        this.#version = intent ? formatVersion(intent.next) : nextVersion;
        this.writers.push(at);
      } else if (output.final) this.finals.add(at);
      if (output.intent !== undefined) this.intent = output.intent ?? undefined;
      if (output.intent === null && (this.#value?.expiresAt ?? Infinity) <= now) this.#value = undefined;
      return { result: output.result };
    } catch (error) {
      return { error: toStoreError(error, 'MALFORMED') };
    }
  }

  async #load(operation: OperationCall['operation']): Promise<void> {
    const value = this.#value;
    if (!value || Buffer.isBuffer(value.content) || value.content.size > LIMITS.computedValueBytes) return;
    if (operation.mayLoad?.(value.content.size) === false) return;
    this.#loaded = { bytes: await this.input.load(value.content), from: value.content };
    this.#value = { ...value, content: this.#loaded.bytes };
  }
}

/** Throws if no record can hold the value, and gives `undefined` if it has expired. */
export function storable(
  value: TypedValue,
  now: number,
  mostBytes: number = LIMITS.computedValueBytes,
): TypedValue | undefined {
  const { content, expiresAt, metadata } = value;
  if (metadata) encodeMetadata(metadata);
  if (Buffer.isBuffer(content) && content.length > mostBytes) throw tooLargeToCompute(content.length);
  if (expiresAt === undefined) return value;
  if (expiresAt <= now) return undefined;
  if (isCount(expiresAt)) return value;
  throw new StoreError('MALFORMED', 'An expiry is a whole number of milliseconds below 2^53. Nothing changed.');
}
