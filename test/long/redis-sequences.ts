// Random sequences of Redis commands whose replies depend neither on the clock nor on chance, once `comparable` has been over them.
import { pick, seededRandom } from '../../src/runtime/random.js';

const NOT_INTEGERS = [
  '',
  ' 1',
  '1 ',
  '+1',
  '01',
  '-0',
  '1.0',
  '1e3',
  'x',
  '0x10',
  '9223372036854775808',
  '-9223372036854775809',
];
const EXTREMES = [
  '9223372036854775807',
  '-9223372036854775808',
  '9223372036854775806',
  '-9223372036854775807',
  '9007199254740993',
];
const FLOATS =
  `0.1 0.2 -0.3 10.50 5.0e3 .5 5. -.5e-1 1e-17 4e-18 -1e-20 1e18 1e30 123456789.123456789 3.141592653589793238462643
  0x1.8p1 -0X.Ap-2 0x 1e 1e+ . inf -Infinity nan 1e4932 1.2e4932 1e5000 1e-4940 1e-5000 0e99999 1,5`.split(/\s+/);
const TEXTS = ['', 'a', 'b', 'hello world', 'line\r\nbreak', '\0\xff\x80', 'NX'];
const NAMES = ['', 'a', 'b', 'c', 'ab', '1', '2', '\xff\0'];
const JUNK = ['junk', '', 'nx', 'GET', 'EX', 'persist', '-1', '0', 'withvalues', 'COUNT'];
const SET_ALGEBRA = ['SUNION', 'SINTER', 'SDIFF'];
/** A further word would be a key that other sequences have too. */
const SEVERAL_KEYS = [
  'DEL',
  'UNLINK',
  'EXISTS',
  'TOUCH',
  'MGET',
  'MSET',
  'MSETNX',
  'SINTERCARD',
  ...SET_ALGEBRA.flatMap((name) => [name, `${name}STORE`]),
];
const SWAP = `local a, b = redis.pcall('GET', KEYS[1]), redis.pcall('GET', KEYS[2])
  if type(a) == 'string' and type(b) == 'string' then redis.call('MSET', KEYS[1], b, KEYS[2], a) end
  return {redis.call('EXISTS', KEYS[1], KEYS[2]), redis.pcall('SINTERCARD', 2, KEYS[1], KEYS[2]) == 0}`;
/** Every absolute expiry is later than this, in seconds, and every relative one ends before it. */
const FAR = 40_000_000_000;

export function sequenceOf(seed, length) {
  const random = seededRandom(seed);
  const chance = (odds) => random.float() < odds;
  const between = (low, high) => low + Math.floor(random.float() * (high - low + 1));
  const any = (...items) => pick(random, items);
  const some = (least, most, make) => Array.from({ length: between(least, most) }, make).flat();
  const keys = ['a', 'b', '\xfe c'].map((name) => `${seed}:${name}`);

  const odd = (usual, others = []) => (chance(0.12) ? any(...NOT_INTEGERS, ...others) : usual);
  const integer = () => odd(between(-9, 9), [...EXTREMES, ...EXTREMES]);
  const float = () => any(any(...FLOATS), integer(), (random.float() * 2000 - 1000).toFixed(between(0, 20)));
  const value = () => any(any(...TEXTS), integer(), integer(), float());
  const name = () => any(...NAMES);
  const count = () => odd(between(-4, 4), ['-9223372036854775808', '9223372036854775807']);
  const scanOptions = () =>
    some(0, 2, () =>
      any(['MATCH', any('*', 'a*', '?', '[a-b]', '[^a]*')], ['count', odd(1000, [0, -1])], ['TYPE', 'x']),
    );
  // No two relative times are alike, or GT and LT would depend on whether the clock has ticked between them.
  const spans = Array.from({ length: 8 * length }, (_, at) => 100_000 * (at + 1));
  const time = (form) => {
    const unit = form[0] === 'P' ? 1000 : 1;
    const seconds = form.endsWith('AT')
      ? any(1000, FAR + 1, FAR + 2, FAR + 3)
      : spans.splice(between(0, spans.length - 1), 1)[0];
    const overflowing = form === 'PXAT' ? [] : ['9223372036854775807'];
    return odd(seconds * unit + any(0, unit >> 1), [0, 0, -1, -1, '-9223372036854775808', ...overflowing]);
  };
  const expiry = () => ((form) => [form, time(form)])(any('EX', 'PX', 'EXAT', 'PXAT'));
  const expire = (form) => () => [time(form), ...some(0, 2, () => any('NX', 'XX', 'gt', 'LT'))];
  const none = () => [];

  /** For each command, what follows its first key. `key` gives a further one. */
  const families = [
    {
      SET: () => [value(), ...some(0, 3, () => any('NX', 'xx', 'GET', 'KEEPTTL', expiry(), expiry()))],
      SETNX: () => [value()],
      SETEX: () => [time('EX'), value()],
      PSETEX: () => [time('PX'), value()],
      MSET: (key) => [value(), ...some(0, 2, () => [key(), value()])],
      MSETNX: (key) => [value(), ...some(0, 2, () => [key(), value()])],
      GETSET: () => [value()],
      GETEX: () => some(0, 2, () => any('PERSIST', expiry())),
      MGET: (key) => some(0, 2, key),
      APPEND: () => [value()],
      GETRANGE: () => [integer(), integer()],
      SUBSTR: () => [integer(), integer()],
      SETRANGE: () => [odd(between(-1, 12), ['536870912', '536870913']), value()],
      GETBIT: () => [odd(between(-1, 90), ['4294967295', '4294967296'])],
      SETBIT: () => [odd(between(-1, 90), ['4294967296']), odd(between(0, 1), [2, -1])],
      ...{ GET: none, GETDEL: none, STRLEN: none },
    },
    { INCR: none, DECR: none, INCRBY: () => [integer()], DECRBY: () => [integer()], INCRBYFLOAT: () => [float()] },
    {
      HSET: () => some(1, 3, () => [name(), value()]),
      HMSET: () => some(1, 2, () => [name(), value()]),
      HSETNX: () => [name(), value()],
      HINCRBY: () => [name(), integer()],
      HINCRBYFLOAT: () => [name(), float()],
      HRANDFIELD: () => any([], [count()], [count(), 'WITHVALUES']),
      HSCAN: () => [any(0, 0, 0, 'x', '1.5'), ...scanOptions()],
      ...{ HDEL: () => some(1, 4, name), HMGET: () => some(1, 3, name) },
      ...{ HGET: () => [name()], HEXISTS: () => [name()], HSTRLEN: () => [name()] },
      ...{ HGETALL: none, HKEYS: none, HVALS: none, HLEN: none },
    },
    {
      ...{ SADD: () => some(1, 4, name), SREM: () => some(1, 4, name), SMISMEMBER: () => some(1, 3, name) },
      SISMEMBER: () => [name()],
      SPOP: () => any([], [count()]),
      SRANDMEMBER: () => any([], [count()]),
      SSCAN: () => [any(0, 0, 0, 'x'), ...scanOptions()],
      ...{ SMEMBERS: none, SCARD: none },
      SMOVE: (key) => [key(), name()],
      SINTERCARD: (key) => [...some(0, 1, key), ...some(0, 1, () => ['LIMIT', odd(between(-1, 2))])],
      ...Object.fromEntries(
        SET_ALGEBRA.flatMap((name) => [
          [name, (key) => some(0, 2, key)],
          [`${name}STORE`, (key) => some(1, 3, key)],
        ]),
      ),
    },
  ];
  const anyType = {
    ...{ EXPIRE: expire('EX'), PEXPIRE: expire('PX'), EXPIREAT: expire('EXAT'), PEXPIREAT: expire('PXAT') },
    ...{ TTL: none, PTTL: none, EXPIRETIME: none, PEXPIRETIME: none, PERSIST: none, TYPE: none },
    ...{ RENAME: (key) => [key()], RENAMENX: (key) => [key()] },
    COPY: (key) => [key(), ...some(0, 2, () => any('REPLACE', 'replace', ['DB', any(0, 0, 99, 'x')]))],
    ...Object.fromEntries(SEVERAL_KEYS.slice(0, 4).map((command) => [command, (key) => some(0, 2, key)])),
  };
  const keyless = ['PING', 'PING a b', 'ECHO a', 'SELECT 0', 'NOSUCH a b', 'FUNCTION FLUSH', 'FUNCTION FLUSH x'];
  // Each key is mostly used as one type, or nearly every reply would be WRONGTYPE.
  // Sets meet sets only if all keys have them.
  const familyOf = new Map(keys.map((key) => [key, seed % 5 === 0 ? families.at(-1) : any(...families)]));

  function step(key) {
    if (chance(0.02)) return [['EVAL', SWAP, 2, key(), key()]];
    if (chance(0.02)) return [any(...keyless).split(' ')];
    const first = key();
    const family = chance(0.25) ? anyType : chance(0.08) ? any(...families) : familyOf.get(first);
    const command = any(...Object.keys(family));
    const words = [chance(0.1) ? command.toLowerCase() : command, first, ...family[command](key)];
    if (command === 'SINTERCARD') words.splice(1, 0, odd(words.filter((word) => keys.includes(word)).length, [0, 9]));
    const isCutShort = chance(0.03);
    if (isCutShort) words.length = between(1, words.length);
    else if (chance(0.03) && !SEVERAL_KEYS.includes(command)) words.push(any(...JUNK));
    // The servers may pop different members, so the rest is only counted.
    return command === 'SPOP' ? [words, ['SCARD', first], ['DEL', first]] : [words];
  }

  function transaction() {
    const only = any(...keys);
    const watches = chance(0.6);
    const key = chance(0.3) ? () => only : () => any(...keys);
    const stray = () => (chance(0.06) ? [any(['MULTI'], ['WATCH', only], ['UNWATCH'], ['WATCH'], ['MULTI', 'x'])] : []);
    return [
      ...(watches
        ? [
            ['WATCH', only, ...some(0, 1, key)],
            ...some(0, 2, () => step(key)),
            ...(chance(0.1) ? [any(['UNWATCH'], ['WATCH', key()], ['EXEC'])] : []),
          ]
        : []),
      ['MULTI'],
      ...some(0, 4, () => [...stray(), ...step(key)]),
      chance(0.9) ? ['EXEC'] : any(['DISCARD'], ['EXEC', 'x']),
    ];
  }

  const commands = [];
  while (commands.length < length) {
    if (chance(0.01)) commands.push(any(['KEYS', `${seed}:${any('*', '?', '[ab]')}`], ['EXEC'], ['DISCARD']));
    else commands.push(...(chance(0.15) ? transaction() : step(() => any(...keys))));
  }
  const contents = keys.flatMap((key) =>
    ['GET', 'HGETALL', 'SMEMBERS', 'PEXPIRETIME'].map((command) => [command, key]),
  );
  return [...commands, ...contents].map((words) => words.map(String));
}

const sorted = (reply) => (Array.isArray(reply) ? [reply[0], ...reply.slice(1).sort()] : reply);
const masked = (reply) => (Array.isArray(reply) ? reply.map(masked) : reply.replace(/^\$.*/s, '$'));
/** To the nearest 50,000 seconds, which is far more than a run takes. */
const rounded = (unit, since) => (reply) => {
  const seconds = Number(reply.slice(1)) / unit;
  if (!/^:\d/.test(reply) || (since > 0 && seconds > FAR)) return reply;
  return seconds > FAR / 2 ? 'far' : `about ${Math.round((seconds - since) / 50_000)}`;
};
const START = Date.now() / 1000;
const NORMALISERS = {
  ...{ TTL: rounded(1, 0), PTTL: rounded(1000, 0), EXPIRETIME: rounded(1, START), PEXPIRETIME: rounded(1000, START) },
  ...{ SPOP: masked, SRANDMEMBER: masked, HRANDFIELD: masked, SMEMBERS: sorted, KEYS: sorted },
  ...Object.fromEntries(SET_ALGEBRA.map((name) => [name, sorted])),
  // Redis repeats the operands, which may be a secret.
  NOSUCH: (reply) => reply.replace(/, with args.*/, ''),
  SSCAN: (reply) => (Array.isArray(reply) ? reply.with(2, sorted(reply[2])) : reply),
};

/** Takes out of the replies what Redis leaves open: the order of a set, random picks, and the time that has passed. */
export function comparable(commands, replies) {
  const normal = ([name], reply) => NORMALISERS[name.toUpperCase()]?.(reply) ?? reply;
  let queued = [];
  return replies.map((reply, at) => {
    const words = commands[at];
    if (words[0] === 'MULTI' && reply === '+OK') queued = [];
    if (reply === '+QUEUED') queued.push(words);
    if (words[0] !== 'EXEC' || !Array.isArray(reply)) return normal(words, reply);
    return reply.map((item, place) => (place === 0 ? item : normal(queued[place - 1], item)));
  });
}
