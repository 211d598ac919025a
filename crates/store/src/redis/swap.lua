-- Changes a record, its timer and the tally together.
-- Returns nothing when done, or else the revision that the record has instead of the expected one.
local record, timers, tally = KEYS[1], KEYS[2], KEYS[3]
-- An empty argument means: any revision; delete; no lifetime; no timer. The last may be left out.
local id, expected, value, ttl, due, delta = ARGV[1], ARGV[2], ARGV[3], ARGV[4], ARGV[5], ARGV[6]

if expected ~= '' then
  local revision = redis.call('GETRANGE', record, '0', '7')
  if revision == '' then
    revision = '\0\0\0\0\0\0\0\0'
  end
  if revision ~= expected then
    return revision
  end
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

if delta then
  redis.call('INCRBY', tally, delta)
end
return false
