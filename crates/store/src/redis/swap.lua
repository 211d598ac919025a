-- Changes a record, its timer and the tally together.
-- Returns nothing when done, or else a list with the value that the record has.
-- The last key may be left out. It is another record, which must be at the revision `guard`.
local record, timers, tally, other = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
-- An empty argument means: any revision; delete; no lifetime; no timer; no change to the tally.
local id, expected, value, ttl, due, delta, guard = ARGV[1], ARGV[2], ARGV[3], ARGV[4], ARGV[5], ARGV[6], ARGV[7]

-- A key of another type reads as an empty value, which is a damaged record.
local function read(...)
  local reply = redis.pcall(...)
  if type(reply) ~= 'table' then
    return reply
  end
  return string.find(reply.err, 'WRONGTYPE') and '' or error(reply)
end

local function is_at(key, revision)
  if revision == '\0\0\0\0\0\0\0\0' then
    return not read('GET', key)
  end
  return read('GETRANGE', key, '0', '7') == revision
end

if (expected ~= '' and not is_at(record, expected)) or (other and not is_at(other, guard)) then
  return { read('GET', record) }
end

if value == '' then
  redis.call('DEL', record)
elseif ttl == '' then
  redis.call('SET', record, value)
else
  redis.call('SET', record, value, 'PX', ttl)
end

if due == '' then
  redis.call('ZREM', timers, id)
else
  redis.call('ZADD', timers, due, id)
end

if delta ~= '' then
  redis.call('INCRBY', tally, delta)
end
return false
