import { inspect } from 'node:util';
import { Logger } from '@nestjs/common';
import { Cluster, Redis } from 'ioredis';
import { redisStore } from 'nestjs-jwt-keys/redis';
import { createClient, createCluster } from 'redis';
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { StoreFormatError } from '../../libs/jwt-keys/src/stores/index.js';
import { describeWith } from '../support/programs.js';
import {
  REDIS,
  type RedisCluster,
  type RedisServer,
  startRedis,
  startRedisCluster,
} from '../support/redis.js';
import { newPrefix, opened, serverStoreSuite } from './shared-suite.js';

const MINUTE = { key: 'k', limit: 5, windowMs: 60_000 };

it('refuses what is not a client, and a prefix that would choose a slot', () => {
  const client = new Redis({ lazyConnect: true, password: 'hunter2' });
  expect(() => redisStore('redis://127.0.0.1' as any)).toThrow('needs an ioredis or node-redis');
  expect(() => redisStore(client, { prefix: '{app}' })).toThrow('prefix must be');
  expect(inspect(redisStore(client), { depth: null, showHidden: true })).not.toContain('hunter2');
});

describeWith(REDIS, 'redisStore', () => {
  let server: RedisServer;
  let cluster: RedisCluster;
  beforeAll(async () => {
    server = await startRedis();
    cluster = await startRedisCluster();
  });
  afterAll(() => Promise.all([server?.stop(), cluster?.stop()]));

  const CLIENTS = {
    ioredis: () => new Redis(server.url),
    'ioredis with its own prefix and pipelining': () =>
      new Redis(server.url, { keyPrefix: 'own:', enableAutoPipelining: true, stringNumbers: true }),
    'ioredis Cluster': () => new Cluster([cluster.url], { scaleReads: 'all' }),
    'node-redis': () => createClient({ url: server.url }).connect(),
    'node-redis on RESP2': () => createClient({ url: server.url, RESP: 2 }).connect(),
    'node-redis Cluster': () =>
      createCluster({ rootNodes: [{ url: cluster.url }], useReplicas: true }).connect(),
  };

  describe.each(Object.entries(CLIENTS))('through %s', (_, connect) => {
    let client: Awaited<ReturnType<typeof connect>>;
    beforeAll(async () => void (client = await connect()));
    afterAll(() => ('destroy' in client ? client.destroy() : client.disconnect()));

    serverStoreSuite((prefix) => redisStore(client, { prefix }));

    it('goes on after the server has forgotten its scripts', async () => {
      const store = await opened(redisStore(client, { prefix: newPrefix() }));
      await store.hit([MINUTE]);
      for (const node of [server, ...cluster.nodes]) await node.command('SCRIPT', 'FLUSH');
      expect((await store.hit([MINUTE])).windows[0]!.remaining).toBe(3);
      expect(await store.write('g', [{ name: 'a', value: '1' }])).toBe(true);
      expect(await store.read('g', ['a'])).toEqual(['1']);
    });
  });

  function connected(url = server.url) {
    const client = new Redis(url);
    onTestFinished(() => client.disconnect());
    return client;
  }

  it('writes and reads format 1', async () => {
    const store = await opened(redisStore(connected(), { prefix: 'layout' }));
    const { at } = await store.hit([{ ...MINUTE, key: '{k}' }]);
    await store.write('u:{1}', [{ name: 'a\0', value: '{"b":"5%"}' }]);
    const counter = 'layout:{counters}:60000:%007bk%007d';
    expect(await server.command('GET', 'layout:format')).toBe('1');
    expect(await server.command('LRANGE', counter, 0, -1)).toEqual([String(at), '1', '1']);
    expect(await server.command('PEXPIRETIME', counter)).toBe(at + 60_000);
    expect(await server.command('GET', 'layout:{r:u:%007b1%007d}:a%0000')).toBe('{"b":"5%0025"}');
  });

  it('refuses a newer format, and leaves it as it is', async () => {
    await server.command('SET', 'newer:format', '2');
    const opening = opened(redisStore(connected(), { prefix: 'newer' }));
    await expect(opening).rejects.toThrow(StoreFormatError);
    expect(await server.command('GET', 'newer:format')).toBe('2');
  });

  it("does not over-admit after the server's clock has stepped back", async () => {
    const store = await opened(redisStore(connected(), { prefix: 'back' }));
    const future = Date.now() + 3_600_000;
    await server.command('RPUSH', 'back:{counters}:60000:k', future, 4, 4);
    expect((await store.hit([MINUTE])).allowed).toBe(true);
    const { allowed, at, windows } = await store.hit([MINUTE]);
    expect([allowed, at + windows[0]!.resetMs]).toEqual([false, future + 60_000]);
  });

  it('keeps a block in a key of its own, which outlives the block by one window', async () => {
    const store = await opened(redisStore(connected(), { prefix: 'block' }));
    const windows = [{ ...MINUTE, cost: 3, blockMs: 500_000 }];
    const [first, { at }] = [await store.hit(windows), await store.hit(windows)];
    const [log, block] = ['block:{counters}:60000:k', 'block:{counters}:block:60000:k'];
    expect(await server.command('LRANGE', log, 0, -1)).toEqual([String(first.at), '3', '3']);
    expect(await server.command('GET', block)).toBe(String(at + 500_000));
    expect(await server.command('PTTL', block)).toBeGreaterThan(500_000);
  });

  it('keeps a large limit in a few runs, and lets every key expire', async () => {
    const store = await opened(redisStore(connected(), { prefix: 'runs' }));
    const daily = { key: 'k', limit: 100_000, windowMs: 86_400_000 };
    for (let hit = 0; hit < 300; hit++) await store.hit([daily]);
    expect(await server.command('LLEN', 'runs:{counters}:86400000:k')).toBeLessThanOrEqual(5);
    await store.refund([daily], await store.hit([daily]));
    expect(await server.command('PTTL', 'runs:{counters}:86400000:k')).toBeGreaterThan(0);
  });

  it('spreads groups over the masters of a Cluster', async () => {
    const client = new Cluster([cluster.url]);
    onTestFinished(() => client.disconnect());
    const store = await opened(redisStore(client, { prefix: 'spread' }));
    for (let id = 0; id < 30; id++) await store.write(`{user}${id}`, [{ name: 'a', value: '1' }]);
    for (const node of cluster.nodes) {
      expect(await node.command('KEYS', 'spread:{r:*')).not.toEqual([]);
    }
  });

  it('reads from the master of a Cluster whose clients prefer replicas', async () => {
    const master = await startRedis(['--repl-diskless-sync-delay', '0'], { cluster: true });
    onTestFinished(() => master.stop());
    const replica = await startRedis([], { cluster: true });
    onTestFinished(() => replica.stop());
    const eventually = (ask: () => Promise<unknown>) => expect.poll(ask, { timeout: 30_000 });
    await master.command('CLUSTER', 'ADDSLOTSRANGE', 0, 16_383);
    await replica.command('CLUSTER', 'MEET', '127.0.0.1', master.port, master.busPort);
    const id = await master.command('CLUSTER', 'MYID');
    await eventually(() => replica.command('CLUSTER', 'REPLICATE', id)).toBe('OK');
    await eventually(() => master.command('CLUSTER', 'INFO')).toContain('cluster_state:ok');
    // A replica is announced to clients only once it has copied something.
    await eventually(async () => {
      await master.command('INCR', 'copied');
      return (await master.command('CLUSTER', 'SLOTS'))[0].length;
    }).toBe(4);

    const ioRedis = new Cluster([master.url], { scaleReads: 'slave' });
    onTestFinished(() => ioRedis.disconnect());
    const rootNodes = [{ url: master.url }];
    const nodeRedis = await createCluster({ rootNodes, useReplicas: true }).connect();
    onTestFinished(() => nodeRedis.destroy());
    for (const client of [ioRedis, nodeRedis]) {
      const store = await opened(redisStore(client));
      await replica.command('CONFIG', 'RESETSTAT');
      for (let call = 0; call < 10; call++) await store.read('g', ['a']);
      expect(await replica.command('INFO', 'commandstats')).not.toMatch(/eval|get/);
      for (let call = 0; call < 10; call++) await client.get('copied');
      expect(await replica.command('INFO', 'commandstats')).toContain('cmdstat_get');
    }
  });

  it('does not open on a replica', async () => {
    await opened(redisStore(connected()));
    await server.command('CONFIG', 'SET', 'repl-diskless-sync-delay', 0);
    const replica = await startRedis(['--replicaof', '127.0.0.1', String(server.port)]);
    onTestFinished(() => replica.stop());
    const copied = () => replica.command('GET', 'jwt-keys:format');
    await expect.poll(copied, { timeout: 30_000 }).toBe('1');
    await expect(opened(redisStore(connected(replica.url)))).rejects.toThrow('READONLY');
  });

  it('warns once when records go to a server that evicts', async () => {
    const warn = vi.spyOn(Logger.prototype, 'warn').mockImplementation(() => {});
    onTestFinished(() => warn.mockRestore());
    const evicting = await startRedis('--maxmemory 50mb --maxmemory-policy allkeys-lru'.split(' '));
    onTestFinished(() => evicting.stop());
    const safe = await opened(redisStore(connected()));
    const store = await opened(redisStore(connected(evicting.url)));
    await safe.write('g', [{ name: 'a', value: '1' }]);
    await store.hit([MINUTE]);
    expect(warn).not.toHaveBeenCalled();
    await store.write('g', [{ name: 'a', value: '1' }]);
    await store.write('g', [{ name: 'a', value: '2' }]);
    expect(warn.mock.calls).toEqual([[expect.stringContaining('allkeys-lru')]]);
  });
});
