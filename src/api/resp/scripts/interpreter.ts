import fs from 'node:fs';
import { crc32 } from 'node:zlib';
import { LUA_MULTRET, LuaReturn, LuaType } from 'wasmoon';
import { errorText } from '../../../protocol/resp-reply.js';
import type { RespValue } from '../../../protocol/resp-value.js';
import { StoreError } from '../../../runtime/errors.js';
import { LIMITS } from '../../../runtime/limits.js';
import { Draft } from '../values/draft.js';
import { LuaMachine, OutOfMemory, type HostFunction, type LuaThread } from './lua-machine.js';
import { pushReply, ReplyReader } from './lua-replies.js';
import { translateLua51 } from './lua51-source.js';
import { runCommand } from './redis-call.js';
import { sha1Of, stopped, type ScriptJob, type ScriptOutcome } from './script.js';

/** The files in lua/ build on these. Those for files, processes and modules are never opened. */
const STANDARD_LIBRARIES = ['coroutine', 'debug', 'math', 'string', 'table', 'utf8'] as const;
const OWN_LIBRARIES = ['lua51', 'cjson', 'bit'];

interface Run {
  readonly job: ScriptJob;
  readonly draft: Draft | undefined;
  reply: RespValue;
  /** Once it is set, it is the reply and nothing is written, even if the script catches the error. */
  refusal?: StoreError;
}

/** Runs scripts, one at a time and each in a fresh copy of the same Lua state. It bounds their memory, but not their time. */
export class Interpreter {
  #run!: Run;

  /** Leaves the function that lua/sandbox.lua returns on the stack. */
  private constructor(private readonly machine: LuaMachine) {
    const { api, main } = machine;
    api.luaopen_base(main);
    for (const name of STANDARD_LIBRARIES) {
      api[`luaopen_${name}`](main);
      api.lua_setglobal(main, name);
    }
    api.lua_settop(main, 0);
    this.#load('sandbox');
    this.#pushHost();
    this.#check(api.lua_pcallk(main, 1, 1, 0, 0, null));
    machine.save();
  }

  static async start(): Promise<Interpreter> {
    return new Interpreter(await LuaMachine.start());
  }

  run(job: ScriptJob): ScriptOutcome {
    const run: Run = { job, draft: job.start && new Draft(job.start), reply: null };
    this.#run = run;
    try {
      const problem = this.#callSandbox(job);
      if (run.refusal) return { reply: { error: errorText(run.refusal) }, wasRefused: true };
      return problem ? { reply: { error: problem } } : { reply: run.reply, writes: run.draft?.writes };
    } catch (error) {
      if (error instanceof OutOfMemory)
        return stopped(`it needs more than ${LIMITS.scriptMemoryBytes} bytes of memory`);
      throw error;
    }
  }

  /** Returns the error of a script that did not come as far as a reply. */
  #callSandbox({ source, keys, args, start }: ScriptJob): string | undefined {
    const { machine } = this;
    const { api, main } = machine;
    machine.restore();
    machine.pushText(main, translateLua51(source.toString('latin1')));
    if (start) {
      machine.pushText(main, sha1Of(source));
      api.lua_pushinteger(main, BigInt(crc32(start.seed)));
      for (const list of [keys, args]) pushReply(machine, main, list);
    }
    const hasFailed = api.lua_pcallk(main, api.lua_gettop(main) - 1, 1, 0, 0, null) !== Number(LuaReturn.Ok);
    return hasFailed || api.lua_type(main, -1) === LuaType.String ? `ERR ${machine.textAt(main, -1)}` : undefined;
  }

  #hostFunctions(): Record<string, HostFunction> {
    const { machine } = this;
    const { api } = machine;
    const callUpvalue = machine.register((thread) => {
      api.lua_pushvalue(thread, api.lua_upvalueindex(1));
      api.lua_rotate(thread, 1, 1);
      api.lua_callk(thread, api.lua_gettop(thread) - 1, LUA_MULTRET, 0, null);
      return api.lua_gettop(thread);
    });
    const returning = (push: (thread: LuaThread) => void): HostFunction => {
      return (thread) => {
        push(thread);
        return 1;
      };
    };
    return {
      command: returning((thread) => {
        const words = Array.from({ length: api.lua_gettop(thread) }, (_, at) => machine.bytesAt(thread, at + 1));
        pushReply(machine, thread, runCommand(words, this.#run.job, this.#run.draft!));
      }),
      reply: (thread) => {
        this.#run.reply = new ReplyReader(machine, thread).pop();
        return 0;
      },
      sha1hex: returning((thread) => machine.pushText(thread, sha1Of(machine.bytesAt(thread, 1)))),
      translate: returning((thread) => machine.pushText(thread, translateLua51(machine.textAt(thread, 1)))),
      // A tail call to a C function keeps the caller's frame, so an error in `return redis.call(…)` can name its line.
      native: returning((thread) => api.lua_pushcclosure(thread, callUpvalue, 1)),
    };
  }

  #pushHost(): void {
    const { api, main } = this.machine;
    api.lua_createtable(main, 0, 0);
    for (const [name, run] of Object.entries(this.#hostFunctions())) {
      api.lua_pushcclosure(main, this.machine.register(this.#refusing(run)), 0);
      api.lua_setfield(main, -2, name);
    }
    for (const name of OWN_LIBRARIES) {
      this.#load(name);
      api.lua_setfield(main, -2, name);
    }
    api.lua_pushlightuserdata(main, 0);
    api.lua_setfield(main, -2, 'null');
  }

  /** Makes a StoreError the refusal of the run, and a Lua error. */
  #refusing(run: HostFunction): HostFunction {
    return (thread) => {
      try {
        return run(thread);
      } catch (error) {
        if (!(error instanceof StoreError)) throw error;
        this.#run.refusal ??= error;
        this.machine.pushText(thread, error.message);
        return this.machine.api.lua_error(thread);
      }
    };
  }

  /** Pushes a file of lua/ as a function. */
  #load(name: string): void {
    const { api, main } = this.machine;
    const source = fs.readFileSync(new URL(`lua/${name}.lua`, import.meta.url), 'utf8');
    this.#check(api.luaL_loadbufferx(main, source, Buffer.byteLength(source), `=${name}.lua`, 't'));
  }

  #check(status: number): void {
    if (status !== 0) throw new Error(`The sandbox does not load: ${this.machine.textAt(this.machine.main, -1)}`);
  }
}
