-- Moves a damaged record to another key, which expires, and removes its timer.
-- Returns nothing when done, or else a list with the value that the record has by now.
local record, timers, aside = KEYS[1], KEYS[2], KEYS[3]
local id, damaged, ttl = ARGV[1], ARGV[2], ARGV[3]

local found = redis.pcall('GET', record)
if type(found) == 'table' then
  if not string.find(found.err, 'WRONGTYPE') then
    return found
  end
  -- A key of another type leaves an empty value, unless the user may run PEXPIRE and RENAME.
  redis.call('SET', aside, '', 'PX', ttl)
  if redis.pcall('PEXPIRE', record, ttl) == 1 then
    redis.pcall('RENAME', record, aside)
  end
elseif found == damaged then
  redis.call('SET', aside, found, 'PX', ttl)
else
  return { found }
end
redis.call('DEL', record)
redis.call('ZREM', timers, id)
return false
