import { LuaWasm } from 'wasmoon';
import { invariant } from '../../../runtime/invariant.js';
import { LIMITS } from '../../../runtime/limits.js';

/** The address of a Lua thread, which every function of the C API takes first. */
export type LuaThread = number;

/** A function that Lua can call. It finds its arguments on the thread's stack, and returns how many results it pushed. */
export type HostFunction = (thread: LuaThread) => number;

/** wasmoon's own versions of these two take text, and Lua's strings are bytes. */
interface StringExports {
  _lua_pushlstring(thread: LuaThread, address: number, length: number): number;
  _lua_tolstring(thread: LuaThread, index: number, lengthAddress: number): number;
}

/** It unwinds Lua from outside, so that no `pcall` can catch it. The machine is of no use afterwards. */
export class OutOfMemory extends Error {}

/** Lua 5.4 adds ".0" to a printed float that has only these characters. */
const LOOKS_WHOLE = Buffer.from('-0123456789\0');

/**
 * Lua 5.4 in WebAssembly, through its C API. wasmoon's engine stays unused, because it hands JavaScript objects to Lua.
 * All of Lua's state is in one block of memory, so putting back a copy of that block forgets all that a script did.
 */
export class LuaMachine {
  readonly main: LuaThread;
  readonly #module: LuaWasm['module'] & StringExports;
  readonly #lengthAddress: number;
  #saved = new Uint8Array();

  private constructor(readonly api: LuaWasm) {
    this.#module = api.module as LuaWasm['module'] & StringExports;
    this.#lengthAddress = this.#module._malloc(4);
    this.#printFloatsAsLua51();
    const allocate = (_data: number, address: number, _oldSize: number, size: number): number => {
      if (size !== 0) return this.#allocate(address, size >>> 0);
      if (address !== 0) this.#module._free(address);
      return 0;
    };
    this.main = api.lua_newstate(this.#module.addFunction(allocate, 'iiiii'), null);
  }

  static async start(): Promise<LuaMachine> {
    return new LuaMachine(await LuaWasm.initialize());
  }

  save(): void {
    // The allocator keeps the size of the free rest behind the last block, so all beyond the last word that is set is unused.
    const memory = this.#module.HEAPU32;
    let usedWords = memory.length;
    while (memory[usedWords - 1] === 0) usedWords--;
    this.#saved = this.#module.HEAPU8.slice(0, 4 * usedWords);
  }

  restore(): void {
    this.#module.HEAPU8.set(this.#saved);
  }

  /** The address of a C function, for `lua_pushcclosure`. */
  register(run: HostFunction): number {
    return this.#module.addFunction(run, 'ii');
  }

  pushBytes(thread: LuaThread, bytes: Buffer): void {
    const address = this.#allocate(0, bytes.length + 1);
    this.#module.HEAPU8.set(bytes, address);
    this.#module._lua_pushlstring(thread, address, bytes.length);
    this.#module._free(address);
  }

  pushText(thread: LuaThread, text: string): void {
    this.pushBytes(thread, Buffer.from(text, 'latin1'));
  }

  /** The string or number at `index`, until Lua is next called. Any other value gives no bytes. */
  viewAt(thread: LuaThread, index: number): Uint8Array {
    const address = this.#module._lua_tolstring(thread, index, this.#lengthAddress);
    const length = this.#module.HEAPU32[this.#lengthAddress / 4]!;
    return this.#module.HEAPU8.subarray(address, address + length);
  }

  bytesAt(thread: LuaThread, index: number): Buffer {
    return Buffer.from(this.viewAt(thread, index));
  }

  textAt(thread: LuaThread, index: number): string {
    return this.bytesAt(thread, index).toString('latin1');
  }

  /** The bound is on addresses, so that it also covers the gaps between blocks. */
  #allocate(address: number, size: number): number {
    const block = size > LIMITS.scriptMemoryBytes ? 0 : this.#module._realloc(address, size);
    if (block === 0 || block + size > LIMITS.scriptMemoryBytes) throw new OutOfMemory();
    return block;
  }

  /**
   * Scripts expect `10 / 2 .. ''` to be "5", and no metamethod or library function sees that conversion. Emptying the
   * constant changes it everywhere at once. This is why wasmoon's version is pinned.
   */
  #printFloatsAsLua51(): void {
    const memory = Buffer.from(this.#module.HEAPU8.buffer);
    const at = memory.indexOf(LOOKS_WHOLE);
    invariant(at >= 0 && at === memory.lastIndexOf(LOOKS_WHOLE), 'Lua has one constant for floats that look whole');
    memory[at] = 0;
  }
}
