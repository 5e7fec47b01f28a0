import { isPromiseLike } from '../../async/awaitable.js';
import { messageOf } from '../../reporting/log-text.js';
import {
  isLegacyNodeRedis,
  isNodeRedis4,
  isUpstashClient,
} from '../../third-party/redis-client-kinds.js';
import type { RedisCluster } from './cluster.js';
import type { Script } from './scripts.js';

/** The store needs only these methods of an ioredis `Redis` or `Cluster`. */
export interface IoRedisClient {
  /** Runs a Lua script that the server has cached. */
  evalsha(sha: string, keyCount: number, ...keysAndArguments: string[]): Promise<unknown>;
  /** Sends a Lua script to the server, and runs it. */
  eval(script: string, keyCount: number, ...keysAndArguments: string[]): Promise<unknown>;
}

/** The store needs only these methods of a node-redis client or cluster. */
export interface NodeRedisClient {
  /** Runs a Lua script that the server has cached. */
  evalSha(sha: string, options: { keys: string[]; arguments: string[] }): Promise<unknown>;
  /** Sends a Lua script to the server, and runs it. */
  eval(script: string, options: { keys: string[]; arguments: string[] }): Promise<unknown>;
}

export type RunScript = (script: Script, keys: string[], values: string[]) => Promise<unknown>;

type Send = (text: string, keys: string[], values: string[]) => Promise<unknown>;

interface Redis4Cluster {
  sendCommand(firstKey: string | undefined, isReadonly: boolean, args: string[]): Promise<unknown>;
}

/** Runs scripts by their hash, on the master that owns their keys. */
export function scriptRunner(
  client: IoRedisClient | NodeRedisClient,
  cluster: RedisCluster | undefined,
): RunScript {
  rejectUnsupported(client);
  const { byHash, bySource } = sendersOf(client, cluster !== undefined);
  const run: RunScript = (script, keys, values) => {
    const reply = byHash(script.sha, keys, values);
    if (!isPromiseLike(reply)) throw new TypeError(LEGACY_CLIENT);
    return reply.catch((error: unknown) => {
      // A restart, a failover or SCRIPT FLUSH has emptied the server's cache. Nothing ran.
      if (!messageOf(error).includes('NOSCRIPT')) throw error;
      return bySource(script.source, keys, values);
    });
  };
  if (cluster === undefined) return run;
  return (script, keys, values) =>
    run(script, keys, values).catch(async (error: unknown) => {
      // The script ran on a master that has become a replica, and changed nothing there.
      if (!/READONLY|non local key/.test(messageOf(error))) throw error;
      await cluster.followRedirect(keys[0] as string);
      return run(script, keys, values);
    });
}

const LEGACY_CLIENT =
  'redisStore cannot use a node-redis client in legacy mode, whose commands take callbacks. ' +
  'Pass a client made without `legacyMode`, or the client on which you called `legacy()`.';

function rejectUnsupported(client: unknown): void {
  if (isLegacyNodeRedis(client)) throw new TypeError(LEGACY_CLIENT);
  if (isUpstashClient(client)) {
    throw new TypeError(
      'redisStore cannot use the HTTP client of @upstash/redis. ' +
        "Connect ioredis or node-redis to the database's rediss:// URL instead.",
    );
  }
}

function sendersOf(
  client: IoRedisClient | NodeRedisClient,
  isCluster: boolean,
): { byHash: Send; bySource: Send } {
  const nodeRedis = client as NodeRedisClient;
  if (typeof nodeRedis?.evalSha === 'function') {
    // The `evalSha` of redis 4 picks any node, even a replica. Later versions route it by key, and
    // must be called through it, because their `sendCommand` leaves out the client's `keyPrefix`.
    if (isCluster && isNodeRedis4(nodeRedis)) {
      const redis4 = client as unknown as Redis4Cluster;
      const sender =
        (command: string): Send =>
        (text, keys, values) =>
          redis4.sendCommand(keys[0], false, [command, text, `${keys.length}`, ...keys, ...values]);
      return { byHash: sender('EVALSHA'), bySource: sender('EVAL') };
    }
    return {
      byHash: (sha, keys, values) => nodeRedis.evalSha(sha, { keys, arguments: values }),
      bySource: (source, keys, values) => nodeRedis.eval(source, { keys, arguments: values }),
    };
  }
  const ioRedis = client as IoRedisClient;
  if (typeof ioRedis?.evalsha === 'function') {
    return {
      byHash: (sha, keys, values) => ioRedis.evalsha(sha, keys.length, ...keys, ...values),
      bySource: (source, keys, values) => ioRedis.eval(source, keys.length, ...keys, ...values),
    };
  }
  throw new TypeError(
    'redisStore needs an ioredis or node-redis client, not a URL, options or a promise of one.',
  );
}
