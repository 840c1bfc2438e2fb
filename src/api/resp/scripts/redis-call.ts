import { quote } from '../../../protocol/request.js';
import type { RespValue } from '../../../protocol/resp-value.js';
import type { Draft } from '../values/draft.js';
import { fitsArity, invalid, keywordOf, textOf } from '../values/operands.js';
import { keysOf, VALUE_COMMANDS } from '../values/table.js';
import type { ValueCommand } from '../values/value-command.js';
import type { ScriptCall } from './script.js';

const digits = (number: number): Buffer => Buffer.from(String(Math.floor(number)));

/** The commands without a key that a script may call. Its time stands still, as it does for the key's expiry. */
const KEYLESS = new Map<string, ValueCommand>([
  ['TIME', { arity: 1, evaluate: (_, { now }) => ({ reply: [digits(now / 1000), digits((now % 1000) * 1000)] }) }],
  ['PING', { arity: -1, evaluate: ([message]) => ({ reply: message ?? { status: 'PONG' } }) }],
  ['ECHO', { arity: 2, evaluate: ([message]) => ({ reply: message! }) }],
]);

/**
 * Runs one `redis.call`. An error that Redis would give too is the reply. What only this store refuses is thrown, and
 * undoes the whole script: its author has not planned for that error, so the script would be left half done.
 */
export function runCommand(words: Buffer[], { readOnly }: ScriptCall, draft: Draft): RespValue {
  const keyless = KEYLESS.get(keywordOf(words[0]));
  const command = keyless ?? VALUE_COMMANDS.get(keywordOf(words[0]));
  if (!command) {
    const what = `Unknown Redis command called from script: ${quote(textOf(words[0]))}`;
    throw invalid(`${what}. Scripts have the commands on strings, hashes and sets here. Nothing changed.`);
  }
  if (!fitsArity(command, words.length)) return { error: 'ERR Wrong number of args calling Redis command from script' };
  if (command.writes && readOnly) return { error: 'ERR Write commands are not allowed from read-only scripts.' };

  const operands = words.slice(1);
  const stranger = keyless ? undefined : keysOf(command, operands).find((key) => !draft.has(key));
  if (stranger) {
    const what = `The script used the key ${quote(textOf(stranger))}, which it has not declared, so nothing changed`;
    throw invalid(`${what}. Pass every key that it uses in KEYS.`);
  }
  return draft.run(command, operands);
}
