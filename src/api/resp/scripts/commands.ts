// EVAL, EVALSHA and SCRIPT at the door. docs/internals/scripts.md says how a script runs.
import { randomUUID } from 'node:crypto';
import { errorText } from '../../../protocol/resp-reply.js';
import { encode, type RespValue } from '../../../protocol/resp-value.js';
import type { Clock } from '../../../runtime/clock.js';
import { StoreError } from '../../../runtime/errors.js';
import { LIMITS } from '../../../runtime/limits.js';
import type { Client, KeyCommand } from '../command.js';
import { integerOf, invalid, keywordOf, textOf, wrongArity } from '../values/operands.js';
import { OK } from '../values/value-command.js';
import { flagsOf } from './lua51-source.js';
import { compile, EVAL, runWithoutKey } from './operation.js';
import { ScriptCache } from './script-cache.js';
import type { ScriptCall } from './script.js';

export const NO_SCRIPT: RespValue = { error: 'NOSCRIPT No matching script. Please use EVAL.' };

/** The scripts of django-redis, with one space for each run of white space. */
const DJANGO_INCREMENTS = [
  " return redis.call('INCRBY', KEYS[1], ARGV[1]) ",
  " local exists = redis.call('EXISTS', KEYS[1]) if (exists == 1) then return redis.call('INCRBY', KEYS[1], ARGV[1]) else return false end ",
];

interface EvalCommand extends KeyCommand {
  /** It is `undefined` for a SHA-1 that this node does not know. */
  callOf(operands: Buffer[]): ScriptCall | undefined;
}

export const isEval = (command: KeyCommand): command is EvalCommand => 'callOf' in command;

export function scriptCommands(clock: Clock): Record<string, KeyCommand> {
  const cache = new ScriptCache();
  const now = (): number => Math.floor(clock.wall());
  const given = (source: Buffer): Buffer => {
    cache.add(checkSource(source));
    return source;
  };
  const cached = (sha: Buffer): Buffer | undefined => cache.get(textOf(sha).toLowerCase());

  function evalCommand(sourceOf: (word: Buffer) => Buffer | undefined, readOnly: boolean): EvalCommand {
    function callOf(operands: Buffer[]): ScriptCall | undefined {
      const keys = declaredKeys(operands);
      const source = sourceOf(operands[0]!);
      const args = operands.slice(2 + keys.length);
      return source && { source, keys, args, readOnly: readOnly || flagsOf(source).includes('no-writes') };
    }
    function evaluate(call: ScriptCall | undefined, client: Client): Promise<RespValue> {
      if (!call) return Promise.resolve(NO_SCRIPT);
      const [key] = call.keys;
      return key
        ? client.keys.apply(key, EVAL, call).catch((error: unknown) => asConnectionError(error, call))
        : runWithoutKey(call, now(), randomUUID());
    }
    return {
      operation: 'script',
      arity: -3,
      writes: true,
      keys: (operands) => declaredKeys(operands).slice(0, 1),
      callOf,
      run: async (operands, client) => encode(await evaluate(callOf(operands), client), client.version),
    };
  }

  async function script([subcommand, ...operands]: Buffer[]): Promise<RespValue> {
    const name = keywordOf(subcommand);
    const needs = (fits: boolean): void => {
      if (!fits) throw wrongArity(`script|${name}`);
    };
    switch (name) {
      case 'LOAD':
        needs(operands.length === 1);
        return (await compile(checkSource(operands[0]!), now())) ?? Buffer.from(cache.add(operands[0]!));
      case 'EXISTS':
        needs(operands.length > 0);
        return operands.map((sha) => (cached(sha) ? 1 : 0));
      case 'FLUSH':
        if (!['', 'SYNC', 'ASYNC'].includes(operands.map(keywordOf).join()))
          throw invalid('SCRIPT FLUSH only support SYNC|ASYNC option');
        cache.clear();
        return OK;
      case 'KILL':
        needs(operands.length === 0);
        return { error: 'NOTBUSY No scripts in execution right now.' };
      case 'HELP':
        return ['SCRIPT LOAD script', 'SCRIPT EXISTS sha1 [sha1 ...]', 'SCRIPT FLUSH'].map((status) => ({ status }));
      default:
        return { error: `ERR unknown subcommand '${textOf(subcommand)}'. Try SCRIPT HELP.` };
    }
  }

  return {
    EVAL: evalCommand(given, false),
    EVAL_RO: evalCommand(given, true),
    EVALSHA: evalCommand(cached, false),
    EVALSHA_RO: evalCommand(cached, true),
    SCRIPT: {
      operation: 'script',
      arity: -2,
      writes: true,
      keys: 'none',
      run: async (operands, client) => encode(await script(operands), client.version),
    },
  };
}

function declaredKeys([, count, ...rest]: Buffer[]): Buffer[] {
  const number = integerOf(count);
  if (number > rest.length) throw invalid("Number of keys can't be greater than number of args");
  if (number < 0) throw invalid("Number of keys can't be negative");
  const keys = rest.slice(0, Number(number));
  if (keys.every((key) => key.equals(keys[0]!))) return keys;
  throw invalid('ringstore is atomic on one key at a time, and this script declares several. Nothing was written.');
}

function checkSource(source: Buffer): Buffer {
  if (source.length <= LIMITS.scriptSourceBytes) return source;
  throw new StoreError('TOO_LARGE', `A script may have ${LIMITS.scriptSourceBytes} bytes at most.`);
}

/**
 * django-redis takes any error reply to its script for "not a number", and increments by GET and SET, which loses counts.
 * redis-py raises LOADING as a ConnectionError, so with that word in front the application hears of the failure. But
 * go-redis and others repeat a command after LOADING, so no other script that may have taken effect gets the word.
 */
function asConnectionError(error: unknown, { source }: ScriptCall): RespValue {
  if (!(error instanceof StoreError)) throw error;
  const { code } = error;
  if (code !== 'UNAVAILABLE' && !(code === 'OUTCOME_UNKNOWN' && isDjangoIncrement(source))) throw error;
  return { error: `LOADING ${Buffer.from(errorText(error)).toString('latin1')}` };
}

function isDjangoIncrement(source: Buffer): boolean {
  return DJANGO_INCREMENTS.includes(source.toString('latin1').replace(/\s+/g, ' '));
}
