import { logger } from '../../reporting/logger.js';
import { withCounterFeatures } from '../counter-features.js';
import { serverCounters } from '../server-counters.js';
import {
  checkFormat,
  checkPrefix,
  escapeName,
  sentChange,
  STORE_FORMAT,
  unescapeValue,
} from '../store-format.js';
import type { Store } from '../store.js';
import { clusterOf } from './cluster.js';
import { counterSender } from './counter-sender.js';
import { RecordReader } from './record-reader.js';
import { type IoRedisClient, type NodeRedisClient, scriptRunner } from './redis-client.js';
import { OPEN, WRITE } from './scripts.js';

/** Sets how `redisStore` names its keys. */
export interface RedisStoreOptions {
  /**
   * Every key starts with this prefix, so that applications can share a server. The default is
   * `'jwt-keys'`.
   */
  prefix?: string;
}

/**
 * Stores counters and records in Redis or Redis Cluster. You connect and close the client yourself.
 * To hold records, Redis needs `maxmemory-policy noeviction` and `appendonly yes`. Otherwise it can
 * lose a logout.
 *
 * @example
 * ```ts
 * import { Redis } from 'ioredis';
 * import { redisStore } from 'nestjs-jwt-keys/redis';
 *
 * const redis = new Redis(process.env.REDIS_URL!);
 * redis.on('error', (error) => console.warn(error.message));
 *
 * // Pass this as the `store` or `throttleStore` option.
 * export const store = redisStore(redis);
 * ```
 */
export function redisStore(
  client: IoRedisClient | NodeRedisClient,
  { prefix = 'jwt-keys' }: RedisStoreOptions = {},
): Store {
  checkPrefix('redisStore', prefix);
  const cluster = clusterOf(client, prefix);
  const run = scriptRunner(client, cluster);
  const reader = new RecordReader(run, prefix, cluster !== undefined);
  // Keys with the same string in braces live on one Cluster node, where a script can reach them all.
  const groupTag = (group: string): string => `r:${escapeName(group)}`;
  const keyStart = (tag: string): string => `${prefix}:{${tag}}:`;
  let evictionWarning: string | undefined;

  // The warning waits for the first use of records, because eviction is acceptable for counters.
  function warnOfEviction(): void {
    if (evictionWarning !== undefined) logger.warn(evictionWarning);
    evictionWarning = undefined;
  }

  return withCounterFeatures<Store>({
    ...serverCounters(counterSender(run, prefix)),

    async open() {
      const reply = await run(OPEN, [`${prefix}:format`], [String(STORE_FORMAT)]);
      const [format, memoryInfo = '', canReadInfo] = (reply as unknown[]).map(String);
      checkFormat('Redis', Number(format));
      evictionWarning = evictionWarningFor(memoryInfo);
      await reader.open(canReadInfo === '1');
    },

    serverOf: (group) => cluster?.masterOf(groupTag(group)) ?? '',

    rediscover: () => cluster?.refresh(),

    async read(group, names) {
      if (names.length === 0) return [];
      warnOfEviction();
      const tag = groupTag(group);
      const start = keyStart(tag);
      const keys = names.map((name) => start + escapeName(name));
      return (await reader.read({ tag, keys })).map(unescapeValue);
    },

    async write(group, changes) {
      if (changes.length === 0) return true;
      warnOfEviction();
      const start = keyStart(groupTag(group));
      const sent = changes.map(sentChange);
      const keys = sent.map(({ name }) => start + name);
      const values = sent.flatMap((one) => [
        encodeValue(one.expect),
        encodeValue(one.value),
        String(one.ttlMs ?? ''),
      ]);
      return Number(await run(WRITE, keys, values)) === 1;
    },
  });
}

/** Encodes a string, `null` or `undefined` as an argument of the `WRITE` script. */
function encodeValue(text: string | null | undefined): string {
  if (text === undefined) return '';
  return text === null ? '-' : `=${text}`;
}

function evictionWarningFor(memoryInfo: string): string | undefined {
  const policy = /^maxmemory_policy:([\w-]+)/m.exec(memoryInfo)?.[1];
  if (policy === 'noeviction' || /^maxmemory:0\b/m.test(memoryInfo)) return undefined;
  if (policy === undefined) {
    return (
      "Redis's maxmemory-policy could not be read. Under any policy but noeviction, a full server " +
      'can drop a revocation, and a revoked token would be accepted again. Check the policy, or allow ' +
      "the INFO command (+info) in this user's ACL."
    );
  }
  return (
    `Redis has maxmemory-policy ${policy}, so when it is full it can drop a revocation, and a ` +
    'revoked token would be accepted again. Set maxmemory-policy to noeviction.'
  );
}
