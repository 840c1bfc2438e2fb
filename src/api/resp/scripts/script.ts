// What the node and the workers that run its scripts say to each other.
import { createHash } from 'node:crypto';
import type { RespValue } from '../../../protocol/resp-value.js';
import type { DraftStart } from '../values/draft.js';
import type { KeyedWrite } from '../values/value-command.js';

export interface ScriptCall {
  readonly source: Buffer;
  /** KEYS. */
  readonly keys: Buffer[];
  /** ARGV. */
  readonly args: Buffer[];
  readonly readOnly: boolean;
}

/** Without `start` the source is only compiled. */
export interface ScriptJob extends ScriptCall {
  readonly start?: DraftStart;
}

export interface ScriptOutcome {
  readonly reply: RespValue;
  readonly writes?: readonly KeyedWrite[] | undefined;
  /** Set if it has failed where Redis would not have. The commands around it in a transaction count on it, so they fail too. */
  readonly wasRefused?: true;
  /** Set if the script was stopped at a bound. Its worker runs no other. */
  readonly wasStopped?: true;
}

/** The outcome of a script whose reply has no room. It is run again when there is some. */
export const NO_ROOM: ScriptOutcome = { reply: { error: 'ERR The script did not run.' }, wasRefused: true };

export const sha1Of = (bytes: Buffer): string => createHash('sha1').update(bytes).digest('hex');

export function stopped(reason: string): ScriptOutcome {
  return {
    reply: { error: `ERR The script was stopped, and nothing changed: ${reason}.` },
    wasRefused: true,
    wasStopped: true,
  };
}
