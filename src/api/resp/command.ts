import { checkKey } from '../../protocol/key.js';
import type { RespVersion } from '../../protocol/resp-reply.js';
import type { RespValue } from '../../protocol/resp-value.js';
import { StoreError } from '../../runtime/errors.js';
import type { Operations } from '../operations/operations.js';
import type { OrderedKeys } from '../operations/ordered-keys.js';
import type { Reply, WholeReply } from '../connection/pipeline.js';
import type { ReplyRoom } from '../connection/reply-room.js';
import type { ScriptCall } from './scripts/script.js';
import { keysAt } from './values/operands.js';
import type { DataCommand, KeyPlaces, Signature } from './values/value-command.js';

/** What a connection remembers from one command to the next. */
export interface Client {
  readonly id: number;
  /** Whether the node runs with --resp-split-transactions. */
  readonly splits: boolean;
  /** The operations of whoever is logged in. A login replaces these and `keys`. */
  operations: Operations;
  keys: OrderedKeys;
  version: RespVersion;
  name: string;
  /** Room for a reply that may be large. Call it before any await, unless the command runs alone. */
  room(): ReplyRoom;
}

/** A command or a script, with its keys. */
export type Step = { readonly keys: readonly Buffer[] } & (
  { readonly command: DataCommand; readonly operands: Buffer[] } | { readonly script: ScriptCall }
);

/** What a command is in a transaction: steps, and the way from their replies to its own. */
export interface Plan {
  readonly steps: Step[];
  merge(replies: RespValue[]): RespValue;
}

/** A command that the node answers by itself, at once. */
export interface LocalCommand extends Signature {
  /** It changes how later commands are served, so it cannot wait in a transaction. */
  readonly changesSession?: true;
  answer(operands: Buffer[], client: Client): WholeReply;
}

/** A command on the cluster's keys. What it throws becomes the reply. */
export interface KeyCommand extends Signature {
  /** Its name in the metrics, which is the same at every port. */
  readonly operation: string;
  readonly writes?: true | undefined;
  /** Which operands are keys. A command without any runs alone: after all earlier ones, and before any later one. */
  readonly keys: KeyPlaces | ((operands: Buffer[]) => Buffer[]);
  run(operands: Buffer[], client: Client): Promise<Reply>;
  /** Is told of a failure that `run` does not see. */
  noteFailure?(operands: Buffer[], error: StoreError): void;
  plan?(operands: Buffer[]): Plan;
  /** Whether, outside MULTI, its plan cannot stand for `run` just now. */
  needsRun?(operands: Buffer[]): boolean;
  /** Its keys do not bear on each other, so on a node that splits transactions each goes by itself. */
  readonly isSeparable?: boolean;
  /** It has no plan, but touches no key and has a whole reply, so a transaction can simply run it. */
  readonly isQueueable?: true;
}

export type RespCommand = LocalCommand | KeyCommand;

/** All keys are checked first, so that one that is bad or not permitted does not leave a command half done. */
export function checkedKeysOf({ keys: places, writes }: KeyCommand, operands: Buffer[], client: Client): Buffer[] {
  const keys = keysAt(places, operands);
  keys.forEach(checkKey);
  client.operations.permit(writes ? 'write' : 'read', keys);
  return keys;
}

export function wrongUsage(usage: string): StoreError {
  return new StoreError('MALFORMED', `syntax error. Write ${usage}`);
}
