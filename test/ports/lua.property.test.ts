// The interpreter of scripts, in this process and without a node.
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Interpreter } from '../../src/api/resp/scripts/interpreter.js';
import { translateLua51 } from '../../src/api/resp/scripts/lua51-source.js';
import { ScriptWorkers } from '../../src/api/resp/scripts/script-workers.js';
import { LIMITS } from '../../src/runtime/limits.js';
import { fuzz } from '../fuzz.js';

const interpreter = await Interpreter.start();

function run(source: string, args: Buffer[] = [], seed = 'seed', lua = interpreter) {
  const start = { values: [[Buffer.from('k'), undefined]], now: 1_700_000_000_123, seed };
  return lua.run({ source: Buffer.from(source), keys: [Buffer.from('k')], args, readOnly: false, start }).reply;
}

test('a script can name nothing that reaches files, processes, modules or the host', () => {
  const names = 'io os package require dofile loadfile load debug print warn host getfenv utf8'.split(' ');
  for (const name of names) {
    for (const source of [`return ${name}`, `return loadstring('return ${name}')()`])
      expect(run(source)).toEqual({ error: expect.stringContaining(`nonexistent global variable '${name}'`) });
  }
  expect(run("return {string.dump == nil, ('').dump == nil, getmetatable(_G) == false}")).toEqual([1, 1, 1]);
  expect(String(run("return select(2, loadstring('\\27Lua'))"))).toMatch(/attempt to load a binary chunk/);
});

test('nothing that a script does to Lua outlasts its run', () => {
  const look =
    "return {rawget(_G, 'left') or 0, ('a'):upper(), redis.call('ping'), cjson.encode(1), collectgarbage('count')}";
  const before = run(look);
  const meddle = `rawset(_G, 'left', 1) string.upper, redis.call, cjson.encode = nil
    getmetatable('').__index = nil collectgarbage('stop') return #string.rep('x', 1e6)`;
  expect(run(meddle)).toBe(1e6);
  expect(run(look)).toEqual(before);
  expect(before.slice(0, 2)).toEqual([0, Buffer.from('A')]);
});

test('time and chance come from the attempt', () => {
  expect(run("return redis.call('time')").map(String)).toEqual(['1700000000', '123000']);
  const draw = (seed) => run('return math.random(1e9)', [], seed);
  expect(draw('a')).toBe(draw('a'));
  expect(draw('a')).not.toBe(draw('b'));
});

test.for([
  "local function f() return (('x'):gsub('x', f)) end return f()",
  'local function f() return coroutine.wrap(f)() end return f()',
  `return ${'('.repeat(1000)}1${')'.repeat(1000)}`,
])('endless recursion ends with an error, and the next script runs: %#', (source) => {
  expect(run(source)).toEqual({ error: expect.stringMatching(/overflow/) });
  expect(run('return 1')).toBe(1);
});

test.for([
  'local function f() return 1 + f() end return f()',
  "local t = {} for i = 1, 100 do pcall(function() t[i] = ('x'):rep(1024):rep(1024) end) end",
])('a script that keeps growing is stopped, even if it catches errors: %#', async (source) => {
  expect(run(source, [], 'seed', await Interpreter.start()).error).toMatch(/stopped.*67108864 bytes of memory/);
});

test('any bytes pass through a script unchanged', () => {
  const source = "redis.call('set', KEYS[1], ARGV[1]) return cjson.decode(cjson.encode(redis.call('get', KEYS[1])))";
  const roundTrip = (bytes) => void expect(run(source, [Buffer.from(bytes)])).toEqual(Buffer.from(bytes));
  fc.assert(fc.property(fc.uint8Array(), roundTrip), fuzz());
});

test('cjson reads what JSON.stringify writes, and writes what JSON.parse reads', () => {
  // cjson prints 14 digits, and takes an empty array for an object.
  const asCjson = (_, value) =>
    typeof value === 'number' ? Math.round(value % 1e9) + 0.5 : Array.isArray(value) && value.length === 0 ? {} : value;
  fc.assert(
    fc.property(fc.jsonValue({ stringUnit: 'binary' }), (value) => {
      const text = JSON.stringify(value, asCjson, 1);
      const again = run('return cjson.encode(cjson.decode(ARGV[1]))', [Buffer.from(text)]);
      expect(JSON.parse(String(again))).toEqual(JSON.parse(text));
    }),
    fuzz(),
  );
});

test('cjson refuses broken text with a message of its own', () => {
  const pieces = fc.constantFrom(...'{}[]:,"\\ -.e1', 'u', 'd83d', 'true', 'nul', '\0');
  fc.assert(
    fc.property(fc.string({ unit: pieces }), (text) => {
      const reply = run('cjson.decode(ARGV[1]) return 1', [Buffer.from(text)]);
      if (reply !== 1) expect(reply.error).toMatch(/^ERR user_script:1: Expected .* at character \d+ script/);
    }),
    fuzz(500),
  );
});

test('the translation from Lua 5.1 leaves the digits in strings, comments and names alone', () => {
  const text = fc.string({ unit: fc.constantFrom(...'12 .-[=ex"') });
  fc.assert(
    fc.property(text, fc.nat(), (inner, number) => {
      const source = (n) => `local a1 = '${inner}' .. [===[${inner}]===] --[[${inner}]] .. ${n} -- ${inner}\n`;
      expect(translateLua51(source(number))).toBe(source(`${number}.0`));
    }),
    fuzz(),
  );
});

test('a script that has waited too long behind others is refused unrun', async () => {
  const job = { source: Buffer.from('return 1'), keys: [], args: [], readOnly: false };
  const refused = new ScriptWorkers().run(job, Date.now() - LIMITS.scriptWaitMs - 1);
  await expect(refused).rejects.toMatchObject({ code: 'UNAVAILABLE', message: expect.stringMatching(/took too long/) });
});
