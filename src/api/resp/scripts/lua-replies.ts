// Redis replies as Lua values and back, by the rules that Redis has for scripts.
import { LuaType } from 'wasmoon';
import { int64, itemsOf, type RespValue } from '../../../protocol/resp-value.js';
import { StoreError } from '../../../runtime/errors.js';
import { LIMITS } from '../../../runtime/limits.js';
import { checkReplyBytes } from '../values/draft.js';
import type { LuaMachine, LuaThread } from './lua-machine.js';

/** Encoders recurse into a reply, and a table may contain itself. */
const DEEPEST_REPLY = 100;
const ITEM_BYTES = 8;
/** Holds the strings of the latest reply. Copies of their own would pile up, as a worker seldom collects its garbage. */
const strings = Buffer.allocUnsafeSlow(LIMITS.respComputedReplyBytes);

export function pushReply(machine: LuaMachine, thread: LuaThread, reply: RespValue): void {
  const { api } = machine;
  if (reply === null) return api.lua_pushboolean(thread, 0);
  if (typeof reply === 'number') return api.lua_pushnumber(thread, reply);
  if (Buffer.isBuffer(reply)) return machine.pushBytes(thread, reply);
  if ('int64' in reply) return api.lua_pushnumber(thread, Number(reply.int64));

  const items = itemsOf(reply) ?? [];
  api.lua_createtable(thread, items.length, 0);
  for (const [at, item] of items.entries()) {
    pushReply(machine, thread, item);
    api.lua_rawseti(thread, -2, BigInt(at + 1));
  }
  if (!('status' in reply || 'error' in reply)) return;
  machine.pushText(thread, 'status' in reply ? reply.status : reply.error);
  api.lua_setfield(thread, -2, 'status' in reply ? 'ok' : 'err');
}

/** Makes one reply of what a script returned, which holds until the next is made. It calls no metamethods. */
export class ReplyReader {
  #bytes = 0;
  #depth = 0;

  constructor(
    private readonly machine: LuaMachine,
    private readonly thread: LuaThread,
  ) {}

  /** Takes the value off the top of the stack. */
  pop(): RespValue {
    this.#count(ITEM_BYTES);
    const reply = this.#top();
    this.machine.api.lua_pop(this.thread, 1);
    return reply;
  }

  #top(): RespValue {
    const { api } = this.machine;
    switch (api.lua_type(this.thread, -1)) {
      case LuaType.Boolean:
        return api.lua_toboolean(this.thread, -1) ? 1 : null;
      case LuaType.Number:
        return truncated(api.lua_tonumberx(this.thread, -1, null));
      case LuaType.String:
        return this.#string();
      case LuaType.Table:
        return this.#nested(() => this.#table());
      default:
        return null;
    }
  }

  #string(): Buffer {
    const [bytes, at] = [this.machine.viewAt(this.thread, -1), this.#bytes];
    this.#count(bytes.length);
    strings.set(bytes, at);
    return strings.subarray(at, this.#bytes);
  }

  #table(): RespValue {
    const line = (): string => this.#string().toString('latin1').split('\0', 1)[0]!;
    return (
      this.#field('err', LuaType.String, () => ({ error: line() })) ??
      this.#field('ok', LuaType.String, () => ({ status: line() })) ??
      this.#field('double', LuaType.Number, () => this.#double()) ??
      this.#field('map', LuaType.Table, () => ({ map: this.#entries().flat() })) ??
      this.#field('set', LuaType.Table, () => ({ set: this.#entries().map(([member]) => member) })) ??
      this.#list()
    );
  }

  #double(): Buffer {
    const number = this.machine.api.lua_tonumberx(this.thread, -1, null);
    return Number.isFinite(number) ? Buffer.from(String(number)) : this.#string();
  }

  /** Calls `read` with the table's field on top of the stack, if the field has that type. */
  #field(name: string, type: LuaType, read: () => RespValue): RespValue | undefined {
    const { api } = this.machine;
    this.machine.pushText(this.thread, name);
    api.lua_rawget(this.thread, -2);
    const reply = api.lua_type(this.thread, -1) === type ? read() : undefined;
    api.lua_pop(this.thread, 1);
    return reply;
  }

  /** A list ends at its first nil. */
  #list(): RespValue[] {
    const { api } = this.machine;
    const items: RespValue[] = [];
    while (api.lua_rawgeti(this.thread, -1, BigInt(items.length + 1)) !== LuaType.Nil) items.push(this.pop());
    api.lua_pop(this.thread, 1);
    return items;
  }

  #entries(): [RespValue, RespValue][] {
    const { api } = this.machine;
    const entries: [RespValue, RespValue][] = [];
    for (api.lua_pushnil(this.thread); api.lua_next(this.thread, -2) !== 0;) {
      const value = this.pop();
      api.lua_pushvalue(this.thread, -1);
      entries.push([this.pop(), value]);
    }
    return entries;
  }

  #nested(read: () => RespValue): RespValue {
    if (++this.#depth > DEEPEST_REPLY)
      throw new StoreError('TOO_LARGE', `A script's reply may be nested ${DEEPEST_REPLY} deep, so nothing changed.`);
    this.machine.api.luaL_checkstack(this.thread, 4, null);
    const reply = read();
    this.#depth--;
    return reply;
  }

  #count(bytes: number): void {
    checkReplyBytes((this.#bytes += bytes));
  }
}

/** What does not fit 64 bits becomes the lowest integer, as in Redis on x86. */
function truncated(number: number): RespValue {
  return int64(Math.abs(number) < 2 ** 63 ? BigInt(Math.trunc(number)) : -(2n ** 63n));
}
