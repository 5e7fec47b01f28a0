import { script } from './scripts.js';

/** A resent batch of counter calls is recognized for this long. */
const RECEIPT_MS = 3_600_000;

/**
 * Runs a batch of counter calls. Each counter is a Redis list of runs, oldest first, followed by
 * the total of its hits. A run is two items: a time, and the hits made at that time.
 *
 * ARGV[1] is JSON with one list per call: the operation, the time of the hit to refund, and each
 * window's limit, length and slice. KEYS has the windows' keys in the same order.
 *
 * If any call has a cost or a block, or is a reset, each window also has its cost and the length of
 * its block. ARGV[3] is then the number of windows, and each window's block key follows the
 * windows' keys. A block key holds the time at which the block ends.
 *
 * The last key is a receipt, which holds the number (ARGV[2]) and the reply of the latest batch
 * that used it. A batch that arrives twice gets its first reply again. A batch that arrives after a
 * later one does nothing. An empty ARGV[1] only asks for the reply, and prevents the batch from
 * running later.
 */
export const COUNT = script(`
local number, reply = string.match(redis.call('GET', KEYS[#KEYS]) or '0:', '^(%d+):(.*)$')
if number == ARGV[2] then return reply == '' and {} or cjson.decode(reply) end
if tonumber(number) > tonumber(ARGV[2]) then return {} end
local function keepReceipt(text)
  return redis.pcall('SET', KEYS[#KEYS], ARGV[2] .. ':' .. text, 'PX', ${RECEIPT_MS})
end
if ARGV[1] == '' then
  local kept = keepReceipt('')
  return kept.err and kept or {}
end

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local logs, expiries = {}, {}

local function pairAt(key, index)
  local pair = redis.call('LRANGE', key, index, index + 1)
  return tonumber(pair[1]), tonumber(pair[2])
end

-- Removes a list's runs up to the cutoff, and reads its first and last run. This happens once per
-- batch, unless the end of a block has moved the cutoff.
local function load(key, cutoff)
  local known = logs[key]
  if known and (known.total == 0 or known.oldest > cutoff) then return known end
  local tail = redis.call('LRANGE', key, -3, -1)
  local log = { latest = tonumber(tail[1]), hits = tonumber(tail[2]), total = tonumber(tail[3]) or 0 }
  if log.total > 0 and log.latest <= cutoff then
    redis.call('DEL', key)
    log.total = 0
  elseif log.total > 0 then
    local total, oldest, hits = log.total, pairAt(key, 0)
    while oldest <= cutoff do
      redis.call('LTRIM', key, 2, -1)
      total = total - hits
      oldest, hits = pairAt(key, 0)
    end
    if total ~= log.total then redis.call('LSET', key, -1, total) end
    log.total, log.oldest = total, oldest
  end
  logs[key] = log
  return log
end

local function add(key, log, windowMs, slice, cost)
  local before = log.latest
  log.total = log.total + cost
  if log.total == cost then
    redis.call('RPUSH', key, now, cost, cost)
    log.oldest, log.latest, log.hits, before = now, now, cost, nil
  elseif math.floor(now / slice) <= math.floor(log.latest / slice) then
    -- If the clock has moved backwards, the hit also joins the latest run, so the runs stay in
    -- order.
    log.hits = log.hits + cost
    if now > log.latest then
      redis.call('LSET', key, -3, now)
      if log.oldest == log.latest then log.oldest = now end
      log.latest = now
    end
    redis.call('LSET', key, -2, log.hits)
    redis.call('LSET', key, -1, log.total)
  else
    redis.call('LSET', key, -1, now)
    redis.call('RPUSH', key, cost, log.total)
    log.latest, log.hits = now, cost
  end
  if log.latest ~= before then expiries[key] = log.latest + windowMs end
end

-- Removes hits that were made at the given time. They are in the first run that is not older.
local function remove(key, log, at, cost)
  if log.total == 0 or log.latest < at then return end
  logs[key] = nil
  local index, runTime, hits = -3, log.latest, log.hits
  while runTime > log.oldest do
    local earlier, earlierHits = pairAt(key, index - 2)
    if earlier < at then break end
    index, runTime, hits = index - 2, earlier, earlierHits
  end
  local removed = math.min(cost, hits)
  if removed == log.total then return redis.call('DEL', key) end
  redis.call('LSET', key, -1, log.total - removed)
  if hits > removed then return redis.call('LSET', key, index + 1, hits - removed) end
  redis.call('LSET', key, index, 'gone')
  redis.call('LSET', key, index + 1, 'gone')
  redis.call('LREM', key, -2, 'gone')
end

-- Returns the time of the hit that must expire before one more is allowed. That is the oldest hit,
-- unless the limit was lowered.
local function blocking(key, log, limit)
  if log.total <= limit then return log.oldest end
  local runs, left = redis.call('LRANGE', key, 0, (log.total - limit) * 2 + 1), log.total
  for index = 1, #runs - 1, 2 do
    left = left - runs[index + 1]
    if left < limit then return tonumber(runs[index]) end
  end
  return log.latest
end

local windowCount = tonumber(ARGV[3])
local stride, blockEnds = windowCount and 5 or 3, windowCount and {}

-- Returns a window's cost, the end of its latest block (0 for none), and the time up to which hits
-- do not count. The end of a block cancels the hits before it.
local function termsOf(call, first, keyIndex)
  local cost, cutoff = call[first + 3], now - call[first + 1]
  if call[first + 4] == 0 then return cost, 0, cutoff end
  local blockKey = KEYS[windowCount + keyIndex]
  local blockEnd = blockEnds[blockKey] or tonumber(redis.call('GET', blockKey)) or 0
  blockEnds[blockKey] = blockEnd
  return cost, blockEnd, blockEnd <= now and math.max(cutoff, blockEnd - 1) or cutoff
end

local results, used = { now }, 0
for _, call in ipairs(cjson.decode(ARGV[1])) do
  local op, at, count, allowed = call[1], call[2], (#call - 2) / stride, 1
  for index = 1, count do
    local first = 3 + (index - 1) * stride
    local cost, blockEnd, cutoff = 1, 0, now - call[first + 1]
    if windowCount then cost, blockEnd, cutoff = termsOf(call, first, used + index) end
    local total = load(KEYS[used + index], cutoff).total
    if cost > call[first] - total or blockEnd > now then allowed = 0 end
  end
  results[#results + 1] = allowed
  for index = 1, count do
    local first = 3 + (index - 1) * stride
    local key, limit, windowMs = KEYS[used + index], call[first], call[first + 1]
    local log, cost, blockEnd, cutoff = logs[key], 1, 0, now - windowMs
    if windowCount then cost, blockEnd, cutoff = termsOf(call, first, used + index) end
    if op == 'hit' and allowed == 1 then
      add(key, log, windowMs, call[first + 2], cost)
    elseif op == 'refund' then
      if at > cutoff then remove(key, log, at, cost) end
    elseif windowCount then
      local blockKey, blockMs = KEYS[windowCount + used + index], call[first + 4]
      local isOver = cost <= limit and cost > limit - log.total
      if op == 'reset' then
        redis.call('DEL', key, blockKey)
        log.total, blockEnds[blockKey] = 0, 0
      elseif op == 'hit' and blockMs > 0 and blockEnd <= now and isOver then
        blockEnd = now + blockMs
        blockEnds[blockKey] = blockEnd
        redis.call('SET', blockKey, blockEnd, 'PX', blockMs + windowMs)
      end
    end
    local remaining, resetMs = math.max(0, limit - log.total), 0
    if blockEnd > now then
      remaining, resetMs = 0, blockEnd - now
    elseif op ~= 'refund' and log.total > 0 then
      -- A denied call waits until its whole cost fits.
      local needed = (allowed == 1 or cost > limit) and 1 or cost
      resetMs = blocking(key, log, limit - needed + 1) + windowMs - now
    end
    results[#results + 1] = remaining
    results[#results + 1] = resetMs
  end
  used = used + count
end
-- Expiries are set last, because a time that has already passed deletes its key at once.
for key, at in pairs(expiries) do redis.call('PEXPIREAT', key, at) end
-- A full server rejects only a script's first write, so then the batch has changed nothing.
local kept = keepReceipt('[' .. table.concat(results, ',') .. ']')
if kept.err and not string.find(kept.err, 'OOM') then return kept end
return results
`);
