// Scripts whose replies must be Redis's, byte for byte. Each line is one, and runs with a fresh KEYS[1] and ARGV 10, 2.5, x.
const lines = (text: TemplateStringsArray) => text.raw[0].trim().split('\n');

export const EXAMPLES = {
  replies: lines`
return
return nil
return true
return false
return 3.99
return -3.99
return 2^53 + 2
return 2^63
return 0/0
return 'a\0b\255'
return {}
return {1, 'two', {3, {false, true}}, nil, 5}
return {1, name = 'dropped'}
return 1, 2
return function() end
return {ok = 'fine'}
return {ok = 'two\r\nlines'}
return {ok = 1}
return {err = 'MINE went wrong'}
return {err = 'bare'}
return {1, {err = 'INNER error'}, {ok = 'inner'}}
return {map = {a = 1}}
return {set = {a = true}}
return setmetatable({}, {__index = function() return 1 end})
return redis.status_reply('PONG')
return redis.status_reply()
return redis.error_reply('MINE went wrong')
return redis.error_reply('bare')
return redis.error_reply('-DASH in front\r\n')
return redis.error_reply('')
return redis.error_reply(1)
return {KEYS[1] == nil, #KEYS, ARGV, type(ARGV[1])}
`,
  numbers: lines`
return {10 / 2 .. '', tostring(2^10), 1e3 .. '', 7 / 2 .. '', 1 / 3 .. '', -0.5 .. '', .5 .. '', 3. .. ''}
return {1e14 .. '', 1e15 .. '', 123456789012345678 .. '', 1700000000123 .. '', 0xff .. '', 1e-7 .. ''}
return {1 / 0 .. '', -1 / 0 .. '', tostring(1 % 0 ~= 1 % 0), -7 % 3 .. '', 7 % -3 .. '', 5.5 % 2 .. ''}
return 4294967296 * 4294967296 .. ''
local n = 1 for i = 1, 25 do n = n * i end return n .. ''
return {ARGV[1] + ARGV[1] .. '', ARGV[1] * ARGV[2] .. '', -ARGV[1] .. '', '9007199254740993' * '1024' .. ''}
return {tonumber('0x10'), tonumber(' 5 '), tonumber('1e2'), tonumber('z', 36), tonumber(11, 2), tonumber('7', 10)}
return {tonumber('') == nil, tonumber('5x') == nil, tonumber(nil) == nil, tonumber(false) == nil, tonumber('-inf') .. ''}
return tonumber('9223372036854775807') + 1 .. ''
return {tonumber('0x1F', 16), tonumber(' 0Xff ', 16), tonumber('+11', 2), tonumber('0x', 16) == nil, tonumber('8', 8) == nil}
return {tonumber('ffffffffffffffff', 16) .. '', tonumber('-ff', 16) .. '', tonumber(redis.sha1hex(''), 16) .. ''}
return {tonumber('8000000000000001', 16) .. '', tonumber('-0', 16) .. '', tonumber('1.5', '10') .. '', tonumber('', 16) == nil}
return {math.floor(-2.5) .. '', math.ceil(2.1) .. '', math.floor(1e15) .. '', math.floor(ARGV[2]), math.abs(ARGV[1])}
return {math.max(ARGV[1], '9'), math.min(ARGV[1], 11), math.pow(2, 10) .. '', math.fmod(-7, 3), math.mod(7, 3)}
return {math.sqrt(16) .. '', math.log10(1000) .. '', math.ldexp(3, 4), math.modf(3.7), math.huge .. '', math.pi .. ''}
local n = math.random(3, 5) return {n >= 3 and n <= 5 and n % 1 == 0, math.random() < 1, math.random(1.5)}
return table.concat({1, 4 / 2, 2.5}, ',')
local t = {} t[4 / 2] = 'x' t[1] = 'y' return t
`,
  strings: lines`
return string.format('%d %5.2f %s %x %05d %% %g %c %i', 3.7, 2.5, 6 / 2, 255, -4.2, 1e20, 65, ARGV[1])
return string.format('%q', 'a"b\\')
return {('hello'):sub(2.9, 4), ('ab'):rep(2.5), ('abc'):byte(2), string.char(72, 105.5), ('abc'):find('b', 1.5)}
return {string.len(10 / 2), ('Ab'):upper(), ('Ab'):lower(), ('abc'):reverse(), ('k=v'):match('(%w)=(%w)')}
return {('a b c'):gsub(' ', 4 / 2), ('a b c'):gsub('%a', string.upper, 2)}
local t = {} for w in ('a,,b'):gmatch('[^,]*') do t[#t + 1] = w end return t
local t = {} for k, v in string.gfind('a=1 b=2', '(%w)=(%w)') do t[#t + 1] = k .. v end return t
local t = {} for at in ('^a^'):gmatch('^()') do t[#t + 1] = at end return t
return {('a\0b'):find('%z')}
return {(('a-b'):gsub('%-', '%-%.%%%0')), (('a-b'):gsub('(-)', '%%%1%a')), (('ab'):gsub('a', 'x%'))}
return {'\.\-\x41\z', "\65\\1\"", '1 + 2', [[1 \. 2]], [==[]]3]==]} -- 4 "
local a1, _2 = 1, 2 --[[ it's 3 ]] return a1 .. _2 .. 3
`,
  tables: lines`
return {unpack({1, 2, 3})}
return {unpack({1, 2, 3}, 2, 3)}
local t = {1} table.insert(t, 5, 'far') table.insert(t, 2.5, 'next') table.insert(t, '1', 0) return {t[1], t[2], t[3], t[5]}
local t = {1, 2} table.insert(t, 0, 'before') return {t[0], t[1] == nil, t[2], t[3]}
return {table.getn({1, 2}), table.maxn({[7] = 1}), select('#', unpack(ARGV)), select(2, 'a', 'b')}
local t = {3, 1, 2} table.sort(t, function(a, b) return a > b end) table.insert(t, 1, 9) table.insert(t, 0) return t
local t = {1, 2, 3} return {table.remove(t), table.remove(t, 1), select('#', table.remove(t, 7)), table.remove({}), t}
local sum = 0 table.foreach({a = 1, b = 2}, function(_, n) sum = sum + n end) return sum
local next = coroutine.wrap(function() coroutine.yield(1) coroutine.yield(2) end) return {next(), next(), _VERSION}
return loadstring('return 6 / 2 .. ARGV[3]')()
`,
  commands: lines`
return {redis.call('get', KEYS[1]) == false, redis.call('set', KEYS[1], 10 / 2), redis.call('get', KEYS[1])}
redis.call('set', KEYS[1], 0.1) return redis.call('get', KEYS[1])
redis.call('set', KEYS[1], 1e17) return redis.call('get', KEYS[1])
redis.call('set', KEYS[1], 'v', 'EX', ARGV[1] * 1000) return redis.call('ttl', KEYS[1]) > 9000
return redis.call('set', KEYS[1], 'v').ok
return redis.call('incrby', KEYS[1], '9007199254740993')
return redis.call('incrbyfloat', KEYS[1], ARGV[2])
redis.call('hset', KEYS[1], 'a', 1) return {redis.call('hgetall', KEYS[1]), redis.call('hmget', KEYS[1], 'a', 'b')}
redis.call('sadd', KEYS[1], 'a') return {redis.call('smembers', KEYS[1]), redis.call('type', KEYS[1])}
redis.call('mset', KEYS[1], 1, KEYS[1], 2) return {redis.call('mget', KEYS[1], KEYS[1]), redis.call('del', KEYS[1], KEYS[1])}
return {redis.call('ping'), redis.call('echo', 'x'), #redis.call('time'), redis.call('time')[1] + 0 > 1.7e9}
return {redis.sha1hex(''), redis.sha1hex(6 / 2), redis.replicate_commands(), redis.LOG_WARNING}
redis.log(redis.LOG_DEBUG, 'x') redis.setresp(2) redis.set_repl(redis.REPL_ALL)
`,
  errors: lines`
redis.call('set', KEYS[1], 'kept') return redis.call('incr', KEYS[1])
redis.call('set', KEYS[1], 'kept') error('oops')
redis.call('sadd', KEYS[1], 'a') return redis.pcall('get', KEYS[1])
redis.call('sadd', KEYS[1], 'a') return {pcall(redis.call, 'get', KEYS[1])}
return redis.pcall('incrby', KEYS[1], 'x').err
return redis.call()
return redis.call('get')
return redis.pcall('get', KEYS[1], 'more')
return redis.call('set', KEYS[1], nil)
return redis.call('set', KEYS[1], {})
return redis.sha1hex()
error({err = 'MINE went wrong'})
error(redis.error_reply('MINE went wrong'))
error('no position', 0)
error()
assert(false, 'not so')
return {pcall(error, 'x')}
return {xpcall(function() error('x') end, function(message) return message .. '!' end)}
return missing
created = 1
function helper() end
redis = nil
return {pcall(function() return io end)}
return require('os')
return dofile('x')
return print('x')
return debug
return {math.max(1, nil)}
return {string.rep()}
return = 1
`,
  cjson: lines`
return cjson.encode({1, 2.5, 'a', true, false, cjson.null, {}, {a = {6 / 2}}, 1e15, -0.1})
return cjson.encode('"\\/\b\f\n\r\t\0\31\127\200')
return {cjson.encode(nil), cjson.encode({[2] = 1}), cjson.encode({[0] = 1}), cjson.encode({[1.5] = 1})}
return cjson.encode({[100] = 1})
return cjson.encode({[true] = 1})
return cjson.encode(1 / 0)
return cjson.encode(pcall)
local t = {} t[1] = t return cjson.encode(t)
return cjson.decode(' [1, -2.5e1, "x", [true, false], null, 7] ')
return {cjson.decode('{"a": {"b": null}}').a.b == cjson.null, type(cjson.null), cjson.decode('false'), cjson.decode(5)}
return cjson.decode('"\\u00e9\\ud83d\\ude00\\u0000\\n\\/"')
return cjson.decode('12345678901234567890') .. ''
return cjson.decode('')
return cjson.decode('{"a" 1}')
return cjson.decode('{1: 2}')
return cjson.decode('[1,]')
return cjson.decode('[1 2]')
return cjson.decode('{"a": 1]')
return cjson.decode('1 1')
return cjson.decode('"open')
return cjson.decode('"\\x"')
return cjson.decode('"\\ud83d"')
return cjson.decode('tru')
return cjson.decode('-')
return cjson.decode(false)
return cjson.decode(('['):rep(1001))
return {pcall(function() return cjson.decode('{') end)}
`,
  bit: lines`
return {bit.band(0xff, 0x0f, 7), bit.bor(1, 2^31), bit.bxor(-1, 5), bit.bnot(0), bit.tobit(2^32 + 5), bit.tobit(2.5)}
return {bit.lshift(1, 31), bit.lshift(1, 33), bit.rshift(-1, 28), bit.arshift(-256, 4), bit.rol(2^31, 1), bit.ror(1, 1)}
return {bit.bswap(0x12345678), bit.tohex(255), bit.tohex(-1, -4), bit.tohex(0x1234, 2), bit.band(ARGV[1], 2)}
`,
};
