-- The standard library of Lua 5.1, built from that of 5.4. It returns the globals, and what it omits a script cannot reach.
--
-- Lua 5.1 has only floats, and cuts the fraction off where it needs a whole number. Lua 5.4 also has integers, which wrap
-- around, and it refuses a fraction. So functions here round their arguments, and return floats where a result can be large.
local host = ...
local string, table, math, tonumber, type = string, table, math, tonumber, type

--- Leaves alone what is no number, so that the function that gets it can complain.
local function whole(value)
  local number = tonumber(value)
  if not number then return value end
  return math.tointeger(number >= 0 and math.floor(number) or math.ceil(number)) or math.mininteger
end

local function float(number)
  return number and number * 1.0
end

local function pick(library, names)
  local picked = {}
  for name in names:gmatch('%S+') do picked[name] = library[name] end
  return picked
end

local globals = pick(_G, [[assert collectgarbage error getmetatable ipairs next pairs rawequal rawget rawset select
  setmetatable tostring type xpcall]])
globals._VERSION = 'Lua 5.1'
globals.coroutine = pick(coroutine, 'create resume running status wrap yield')

function globals.unpack(list, first, last)
  return table.unpack(list, whole(first), whole(last))
end

local NOT_FINITE = { inf = math.huge, infinity = math.huge, nan = 0 / 0 }

--- Lua 5.1 leaves this to C's strtoul, which takes 0x before hex digits, has no negative results, and stops at 2^64.
local function unsigned(text, base)
  tonumber('0', base) -- Complains about a base that is out of range.
  local sign, digits = string.match(text, '^%s*([-+]?)(%w+)%s*$')
  if base == 16 then digits = digits and (string.match(digits, '^0[xX](%w+)$') or digits) end
  local bits = digits and tonumber(digits, base)
  if not bits then return nil end
  local rough = 0.0
  for digit in string.gmatch(digits, '.') do rough = rough * base + tonumber(digit, base) end
  if rough >= 2.0 ^ 64 then return 2.0 ^ 64 end
  if sign == '-' then bits = -bits end
  return (bits >> 32) * 2.0 ^ 32 + (bits & 0xffffffff)
end

function globals.tonumber(value, base)
  if base and whole(base) ~= 10 then return unsigned(tostring(value), whole(base)) end
  local number = tonumber(value)
  if number or type(value) ~= 'string' then return float(number) end
  local sign, word = value:lower():match('^%s*([-+]?)(%a+)%s*$')
  number = NOT_FINITE[word]
  return number and sign == '-' and -number or number
end

function globals.loadstring(source, name)
  return load(host.translate(tostring(source)), name or source, 't', globals._G)
end

-- string

local string51 = pick(string, 'len lower reverse upper')
globals.string = string51

function string51.byte(text, first, last) return string.byte(text, whole(first), whole(last)) end
function string51.find(text, pattern, start, plain) return string.find(text, pattern, whole(start), plain) end
function string51.match(text, pattern, start) return string.match(text, pattern, whole(start)) end
function string51.rep(text, times) return string.rep(text, whole(times)) end
function string51.sub(text, first, last) return string.sub(text, whole(first), whole(last)) end

--- In a replacement, Lua 5.1 takes % before anything but a digit for that character. At the very end it gives a zero byte.
local function escaped(character)
  if character == '' then return '\0' end
  if not string.find(character, '[%d%%]') then return character end
end

function string51.gsub(text, pattern, with, most)
  if type(with) == 'string' then with = string.gsub(with, '%%(.?)', escaped) end
  return string.gsub(text, pattern, with, whole(most))
end

function string51.char(...)
  local codes = table.pack(...)
  for at = 1, codes.n do codes[at] = whole(codes[at]) end
  return string.char(table.unpack(codes, 1, codes.n))
end

function string51.format(format, ...)
  local values, at = table.pack(...), 0
  for conversion in string.gmatch(format, '%%[-+ #%d.]*(.)') do
    if conversion ~= '%' then at = at + 1 end
    if string.find('cdiouxX', conversion, 1, true) then values[at] = whole(values[at]) end
  end
  return string.format(format, table.unpack(values, 1, values.n))
end

--- Lua 5.4 skips an empty match that follows another match, which would change how scripts split a string.
function string51.gmatch(text, pattern)
  local length, start = string.len(text), 1
  if string.sub(pattern, 1, 1) == '^' then pattern = '%' .. pattern end
  local function advance(first, last, ...)
    if not first then return nil end
    start = math.max(first, last) + 1
    if ... then return ... end
    return string.sub(text, first, last)
  end
  return function()
    if start <= length + 1 then return advance(string.find(text, pattern, start)) end
  end
end
string51.gfind = string51.gmatch

-- Arithmetic on strings, such as ARGV[1] * ARGV[2], goes through their metatable.
local strings = getmetatable('')
for event, operate in pairs(pick(strings, '__add __sub __mul __mod __unm')) do
  strings[event] = function(left, right) return operate(float(tonumber(left)) or left, right) end
end
strings.__index = string51

-- table

local table51 = pick(table, 'sort')
globals.table = table51

function table51.concat(list, between, first, last) return table.concat(list, between, whole(first), whole(last)) end
function table51.getn(list) return rawlen(list) end

--- Lua 5.4 refuses a position outside the list.
function table51.insert(list, ...)
  local at, value = ...
  if select('#', ...) ~= 2 or type(list) ~= 'table' or not tonumber(at) then return table.insert(list, ...) end
  at = whole(at)
  if at <= #list then table.move(list, at, #list, at + 1) end
  rawset(list, at, value)
end

function table51.remove(list, at)
  at = whole(at) or #list
  if at >= 1 and at <= #list then return table.remove(list, at) end
end

function table51.maxn(list)
  local most = 0
  for key in next, list do
    if type(key) == 'number' and key > most then most = key end
  end
  return float(most)
end

local function visitor(entries)
  return function(list, visit)
    for key, value in entries(list) do
      local result = visit(key, value)
      if result ~= nil then return result end
    end
  end
end
table51.foreach, table51.foreachi = visitor(pairs), visitor(ipairs)

-- math

local math51 = pick(math, 'abs acos asin atan cos deg exp huge log pi rad sin sqrt tan')
globals.math = math51

function math51.ceil(x) return float(math.ceil(x)) end
function math51.floor(x) return float(math.floor(x)) end
function math51.fmod(x, y) return math.fmod(x * 1.0, y) end
function math51.log10(x) return math.log(x, 10) end
function math51.ldexp(x, exponent) return x * 2.0 ^ whole(exponent) end
function math51.pow(x, y) return x ^ y end
function math51.randomseed(seed) math.randomseed(whole(seed)) end
math51.atan2, math51.mod = math.atan, math51.fmod

function math51.modf(x)
  local integral, fraction = math.modf(x)
  return float(integral), fraction
end

function math51.random(low, high)
  if low == nil then return math.random() end
  if high == nil then low, high = 1, low end
  return float(math.random(whole(low), whole(high)))
end

-- Lua 5.4 would compare strings as text here, and scripts pass ARGV as it is.
for _, name in ipairs({ 'max', 'min' }) do
  math51[name] = function(...)
    local numbers = table.pack(...)
    for at = 1, numbers.n do
      local number = tonumber(numbers[at])
      if not number then
        error(string.format("bad argument #%d to '%s' (number expected, got %s)", at, name, type(numbers[at])), 2)
      end
      numbers[at] = float(number)
    end
    return math[name](table.unpack(numbers, 1, numbers.n))
  end
end

return globals
