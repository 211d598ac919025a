-- Leases the due timers of one shard, and returns each id with its record, or with nothing if that has gone.
-- The records cannot be named in KEYS beforehand, but their stem has the hash tag of the timers, and so their slot.
local timers = KEYS[1]
-- With an empty end of the lease, the timers stay as they are.
local stem, now, lease_end, limit = ARGV[1], ARGV[2], ARGV[3], ARGV[4]

local claimed = {}
for index, id in ipairs(redis.call('ZRANGEBYSCORE', timers, '-inf', now, 'LIMIT', '0', limit)) do
  local value = redis.pcall('GET', stem .. id)
  if type(value) == 'table' then
    -- A key of another type reads as an empty value, which is a damaged record.
    value = string.find(value.err, 'WRONGTYPE') and '' or error(value)
  end
  if not value then
    redis.call('ZREM', timers, id)
  elseif lease_end ~= '' then
    redis.call('ZADD', timers, lease_end, id)
  end
  claimed[index] = { id, value }
end
return claimed
