import { createHash } from 'node:crypto';

export interface Script {
  readonly source: string;
  readonly sha: string;
}

export function script(source: string): Script {
  return { source, sha: createHash('sha1').update(source).digest('hex') };
}

/**
 * Ends a script with an error unless this server is a master. A read-only replica rejects PERSIST,
 * which changes nothing here, and which an ACL that denies `@dangerous` still permits. Only INFO
 * shows a writable replica.
 * A master whose disk is failing (MISCONF) rejects every write, but its records are complete.
 */
function requireMaster(keyWithoutTtl: string, canReadInfo: string): string {
  return `
local attempt = redis.pcall('PERSIST', ${keyWithoutTtl})
if type(attempt) == 'table' and not string.find(attempt.err, 'MISCONF') then return attempt end
local replication = ${canReadInfo} and redis.pcall('INFO', 'replication')
if type(replication) == 'string' and string.find(replication, 'role:slave', 1, true) then
  return redis.error_reply('READONLY This server is a replica, so its records may be out of date.')
end`;
}

/**
 * Stores the format's version if none is stored. Returns the stored version, the output of `INFO
 * memory`, and 1 if INFO is allowed.
 */
export const OPEN = script(`
${requireMaster('KEYS[1]', 'true')}
local format = redis.call('GET', KEYS[1])
if not format then
  format = ARGV[1]
  redis.call('SET', KEYS[1], format)
end
local memory = redis.pcall('INFO', 'memory')
return { format, type(memory) == 'string' and memory or '', type(replication) == 'string' and 1 or 0 }
`);

/**
 * Reads records on a master. The last key is the marker: a random value whose loss shows that
 * records were lost. If the marker is missing and ARGV[1] is not empty,
 * the script sets it to ARGV[1]. ARGV[2] is 1 if INFO is allowed. Returns the value of each key,
 * and then the server's replication id.
 */
export const READ = script(`
${requireMaster('KEYS[#KEYS]', "ARGV[2] == '1'")}
local values = {}
for index, key in ipairs(KEYS) do values[index] = redis.call('GET', key) end
if not values[#KEYS] and ARGV[1] ~= '' and redis.pcall('SET', KEYS[#KEYS], ARGV[1]).ok then
  values[#KEYS] = ARGV[1]
end
values[#KEYS + 1] = type(replication) == 'string' and string.match(replication, 'master_replid:(%w+)') or false
return values
`);

/** ARGV has three items per key: what to expect, what to write, and the milliseconds to keep it. */
export const WRITE = script(`
-- A string is sent as '=' and the string, null as '-', and undefined as ''.
for index, key in ipairs(KEYS) do
  local expected = ARGV[index * 3 - 2]
  if expected ~= '' then
    local found = redis.call('GET', key)
    if expected ~= (found and '=' .. found or '-') then return 0 end
  end
end
for index, key in ipairs(KEYS) do
  local value, ttl = ARGV[index * 3 - 1], ARGV[index * 3]
  if value == '-' then
    redis.call('DEL', key)
  elseif value ~= '' and ttl == '' then
    redis.call('SET', key, string.sub(value, 2))
  elseif value ~= '' then
    redis.call('SET', key, string.sub(value, 2), 'PX', ttl)
  end
end
return 1
`);
