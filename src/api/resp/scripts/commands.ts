// EVAL, EVALSHA and SCRIPT at the port. docs/internals/scripts.md says how a script runs.
import { randomUUID } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { encode, type RespValue } from '../../../protocol/resp-value.js';
import type { Clock } from '../../../runtime/clock.js';
import { StoreError, withoutSecrets } from '../../../runtime/errors.js';
import { LIMITS } from '../../../runtime/limits.js';
import type { ReplyRoom } from '../../connection/reply-room.js';
import type { KeyCommand } from '../command.js';
import { applyOneStep } from '../steps.js';
import { integerOf, invalid, keywordOf, textOf, wrongArity } from '../values/operands.js';
import { OK } from '../values/value-command.js';
import type { FallbackGuard } from './fallback-guard.js';
import { flagsOf } from './lua51-source.js';
import { compile, luaIsReady, runScript } from './run.js';
import { NO_ROOM, sha1Of, type ScriptCall } from './script.js';

const NO_SCRIPT: RespValue = { error: 'NOSCRIPT No matching script. Please use EVAL.' };
/** What a cached script costs beyond its source, so that tiny scripts are bounded too. */
const ENTRY_BYTES = 512;

export function scriptCommands(clock: Clock, guard: FallbackGuard): Record<string, KeyCommand> {
  /** The sources by their SHA-1. Clients load again those that it has forgotten. */
  const cache = new LRUCache<string, Buffer>({
    maxSize: LIMITS.scriptCacheBytes,
    sizeCalculation: (source) => source.length + ENTRY_BYTES,
  });
  const now = (): number => Math.floor(clock.wall());
  const cached = (sha: Buffer): Buffer | undefined => cache.get(textOf(sha).toLowerCase());
  const remember = (source: Buffer): string => {
    const sha = sha1Of(source);
    // The source is a slice of a larger buffer, which the cache must not keep alive.
    if (!cache.get(sha)) cache.set(sha, Buffer.from(new Uint8Array(source).buffer));
    return sha;
  };
  const given = (source: Buffer): Buffer => {
    remember(checkSource(source));
    return source;
  };

  async function withoutKeys(script: ScriptCall, room: ReplyRoom): Promise<RespValue> {
    for (; ; await room.wait()) {
      await luaIsReady();
      const start = { values: [], now: now(), seed: randomUUID() };
      const outcome = await runScript(script, start, (bytes = 0) => room.take(bytes));
      if (outcome !== NO_ROOM) return outcome.reply;
    }
  }

  function evalCommand(sourceOf: (word: Buffer) => Buffer | undefined, readOnly: boolean): KeyCommand {
    /** It is `undefined` for a SHA-1 that this node does not know. */
    function callOf(operands: Buffer[]): ScriptCall | undefined {
      const keys = declaredKeys(operands);
      const source = sourceOf(operands[0]!);
      const args = operands.slice(2 + keys.length);
      return source && { source, keys, args, readOnly: readOnly || flagsOf(source).includes('no-writes') };
    }
    return {
      operation: 'script',
      arity: -3,
      writes: true,
      keys: declaredKeys,
      noteFailure: (operands, error) => declaredKeys(operands).forEach((key) => guard.noteFailedScript(key, error)),
      plan(operands) {
        const script = callOf(operands);
        return { steps: script ? [{ keys: script.keys, script }] : [], merge: ([reply = NO_SCRIPT]) => reply };
      },
      async run(operands, client) {
        const [script, { version }] = [callOf(operands), client];
        if (!script) return encode(NO_SCRIPT, version);
        const { keys } = script;
        if (keys.length === 0) return encode(await withoutKeys(script, client.room()), version);
        return applyOneStep(client, { keys, script }).catch((error: unknown) => {
          for (const key of keys) guard.noteFailedScript(key, error);
          throw error;
        });
      },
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
        return (await compile(checkSource(operands[0]!), now())) ?? Buffer.from(remember(operands[0]!));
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
        return { error: `ERR unknown subcommand '${withoutSecrets(textOf(subcommand))}'. Try SCRIPT HELP.` };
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
      isQueueable: true,
      run: async (operands, client) => encode(await script(operands), client.version),
    },
  };
}

function declaredKeys([, count, ...rest]: Buffer[]): Buffer[] {
  const number = integerOf(count);
  if (number > rest.length) throw invalid("Number of keys can't be greater than number of args");
  if (number < 0) throw invalid("Number of keys can't be negative");
  return rest.slice(0, Number(number));
}

function checkSource(source: Buffer): Buffer {
  if (source.length <= LIMITS.scriptSourceBytes) return source;
  throw new StoreError('TOO_LARGE', `A script may have ${LIMITS.scriptSourceBytes} bytes at most.`);
}
