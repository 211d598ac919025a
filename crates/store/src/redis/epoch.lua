-- Adds one to the count in an epoch key, and returns the key's new value, or nothing if it has none.
-- With arguments, it first replaces the epoch if that is still the ended one. An empty one stands for none.
local key, ended, begun = KEYS[1], ARGV[1], ARGV[2]

local value = redis.pcall('GET', key)
local epoch, count = string.match(type(value) == 'string' and value or '', '^(%d+ %d+ %d+) (%d+)$')
if (epoch or '') == ended then
  epoch, count = begun, 0
end
if not epoch then
  return false
end
value = string.format('%s %d', epoch, count + 1)
-- Once a script has deleted, Redis lets it write even at its memory limit.
redis.call('DEL', key)
redis.call('SET', key, value)
return value
