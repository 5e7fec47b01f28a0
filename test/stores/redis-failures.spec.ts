import { Redis as Upstash } from '@upstash/redis';
import { Redis } from 'ioredis';
import { Redis as Redis5 } from 'ioredis-5';
import { redisStore } from 'nestjs-jwt-keys/redis';
import * as redis6 from 'redis';
import * as redis4 from 'redis-4';
import * as redis46 from 'redis-4.6';
import * as redis5 from 'redis-5';
import { afterAll, beforeAll, expect, it, onTestFinished } from 'vitest';
import { describeWith } from '../support/programs.js';
import { freePort, REDIS, type RedisServer, startRedis } from '../support/redis.js';
import { application, collectOutages, eventually } from './application.js';
import { startProxy } from './proxy.js';
import { sampleWith } from './samples.js';
import { expectCostBlockAndReset, newPrefix, opened } from './shared-suite.js';

const MINUTE = [{ key: 'k', limit: 5, windowMs: 60_000 }];
const PATIENT = { storeTimeout: '10s' } as const;

it.each([
  ['redis 4.6', () => redis46.createClient({ legacyMode: true }), 'legacy mode'],
  ['redis 4', () => redis4.createClient({ legacyMode: true }), 'legacy mode'],
  ['redis 5', () => redis5.createClient().legacy(), 'legacy mode'],
  ['redis 6', () => redis6.createClient().legacy(), 'legacy mode'],
  ['Upstash', () => new Upstash({ url: 'https://127.0.0.1', token: 'none' }), '@upstash/redis'],
])('names a client of %s that it cannot use', (_, create, name) => {
  expect(() => redisStore(create() as any)).toThrow(name);
});

describeWith(REDIS, 'a Redis that fails', () => {
  let server: RedisServer;
  beforeAll(async () => void (server = await startRedis()));
  afterAll(() => server?.stop());

  function ioRedis(url = server.url, options = {}, Client: any = Redis): Redis {
    const client = new Client(url, options).on('error', () => {});
    onTestFinished(() => client.disconnect());
    return client;
  }
  async function nodeRedis(client: any) {
    await client.on('error', () => {}).connect();
    onTestFinished(() => (client.destroy ? client.destroy() : client.disconnect()));
    return client;
  }
  async function userWith(rules: string) {
    const name = newPrefix();
    await server.command('ACL', 'SETUSER', name, 'on', '>password', ...rules.split(' '));
    return server.url.replace('//', `//${name}:password@`);
  }
  async function configure(name: string, value: string, usual: string) {
    await server.command('CONFIG', 'SET', name, value);
    onTestFinished(() => server.command('CONFIG', 'SET', name, usual));
  }
  async function demote() {
    await server.command('REPLICAOF', '127.0.0.1', await freePort());
    onTestFinished(() => server.command('REPLICAOF', 'NO', 'ONE'));
  }

  const cached = { RESP: 3, clientSideCache: { ttl: 0 } } as const;
  const CLIENTS: Record<string, (url: string) => any> = {
    'ioredis 6': (url) => ioRedis(url, { enableReadyCheck: false }),
    'ioredis 5': (url) => ioRedis(url, { enableReadyCheck: false, keyPrefix: 'own:' }, Redis5),
    'redis 4.6': (url) => nodeRedis(redis46.createClient({ url })),
    'redis 4': (url) => nodeRedis(redis4.createClient({ url })),
    'redis 5 with a cache': (url) => nodeRedis(redis5.createClient({ url, ...cached })),
    'redis 6 with a cache': (url) =>
      nodeRedis(redis6.createClient({ url, keyPrefix: 'own:', ...cached })),
    'a pool of redis 5': (url) => nodeRedis(redis5.createClientPool({ url })),
    'a pool of redis 6': (url) => nodeRedis(redis6.createClientPool({ url })),
  };

  it.each(Object.keys(CLIENTS))('gives 503 while it is demoted, through %s', async (name) => {
    const client = await CLIENTS[name]!(await userWith('~* +@all -@dangerous'));
    const app = await application({ store: redisStore(client), ...PATIENT });
    const [good, revoked] = [await app.login(), await app.revoked()];
    expect([await app.status(good), await app.status(revoked)]).toEqual([200, 401]);
    await demote();
    expect(await app.status(good)).toBe(503);
    expect(app.logged('error')).toEqual([expect.stringContaining('READONLY')]);
    await server.command('REPLICAOF', 'NO', 'ONE');
    expect([await app.status(good), await app.status(revoked)]).toEqual([200, 401]);
  });

  it('is not read while it is a writable replica', async () => {
    const store = await opened(redisStore(ioRedis()));
    await configure('replica-read-only', 'no', 'yes');
    await demote();
    await expect(store.read('g', ['a'])).rejects.toThrow('is a replica');
    await expect(opened(redisStore(ioRedis()))).rejects.toThrow('is a replica');
  });

  it('is not read while it is a master that has lost its required replicas', async () => {
    const store = await opened(redisStore(ioRedis()));
    await configure('min-replicas-to-write', '1', '0');
    await expect(store.read('g', ['a'])).rejects.toThrow('NOREPLICAS');
  });

  it('is still read while it is full, and takes no more records', async () => {
    const store = await opened(redisStore(ioRedis(), { prefix: newPrefix() }));
    await store.write('g', [{ name: 'a', value: '1' }]);
    await configure('maxmemory', '1', '0');
    expect(await store.read('g', ['a'])).toEqual(['1']);
    expect((await store.peek(MINUTE)).allowed).toBe(true);
    await expect(store.write('g', [{ name: 'b', value: '1' }])).rejects.toThrow('OOM');
    await expect(store.hit(MINUTE)).rejects.toThrow('OOM');
  });

  it('has its loss of records reported once by every replica', async () => {
    const first = await application({ store: redisStore(ioRedis()), ...PATIENT });
    const second = await application({ store: redisStore(ioRedis()), ...PATIENT }, 'express');
    const token = await first.revoked();
    const outages = collectOutages();
    await server.command('FLUSHALL');
    for (const app of [first, first, second, second]) await app.status(token);
    const errors = [...first.logged('error'), ...second.logged('error')];
    expect(errors).toEqual(Array(2).fill(expect.stringContaining('Redis has lost its records')));
    expect(outages).toEqual(['data-loss down', 'data-loss up', 'data-loss down', 'data-loss up']);
  });

  it('warns when its ACL hides the eviction policy', async () => {
    const client = ioRedis(await userWith('~* +@all -@dangerous'), { enableReadyCheck: false });
    const app = await application({ store: redisStore(client), ...PATIENT });
    await app.revoked();
    expect(app.logged('warn')).toEqual([expect.stringContaining('policy could not be read')]);
  });

  it('is read under an ACL that has no pattern for the marker', async () => {
    const url = await userWith('~narrow:format ~narrow:{r:* +@all');
    const store = await opened(redisStore(ioRedis(url), { prefix: 'narrow' }));
    await store.write('g', [{ name: 'a', value: '1' }]);
    expect(await store.read('g', ['a'])).toEqual(['1']);
  });

  it('does everything under the documented ACL', async () => {
    await server.command('ACL', ...sampleWith('ACL SETUSER').trim().split(' ').slice(1));
    const store = redisStore(ioRedis(server.url.replace('//', '//app:password@')));
    await server.command('ACL', 'LOG', 'RESET');
    const app = await application({ store, ...PATIENT });
    expect(await app.status(await app.revoked())).toBe(401);
    // The first run has left the window, and the second is refunded whole.
    const now = Date.now();
    const runs = [now - 90_000, 1, now - 2000, 1, now - 1000, 1, 3];
    await server.command('RPUSH', 'jwt-keys:{counters}:60000:k', ...runs);
    await store.refund(MINUTE, { ...(await store.hit(MINUTE)), at: now - 2000 });
    expect((await store.peek(MINUTE)).windows[0]!.remaining).toBe(3);
    const blocking = [{ ...MINUTE[0]!, cost: 4, blockMs: 1_000_000 }];
    expect((await store.hit(blocking)).windows[0]!.resetMs).toBe(1_000_000);
    await store.resetWindows!(blocking);
    expect(await store.write('g', [{ name: 'a', value: null }])).toBe(true);
    expect([...app.logged('warn'), ...app.logged('error')]).toEqual([]);
    expect(JSON.stringify(await server.command('ACL', 'LOG'))).not.toContain('lua');
  });

  it.each([
    ['ioredis 6', Redis],
    ['ioredis 5', Redis5],
  ])('counts a hit and a refund once when %s resends them', async (_, Client) => {
    const proxy = await startProxy(server.url);
    const store = await opened(redisStore(ioRedis(proxy.url, {}, Client), { prefix: newPrefix() }));
    const remaining = async () => (await store.peek(MINUTE)).windows[0]!.remaining;
    const first = await store.hit(MINUTE);
    proxy.dropNextReply();
    expect((await store.hit(MINUTE)).windows[0]!.remaining).toBe(3);
    expect(await remaining()).toBe(3);
    proxy.dropNextReply();
    await store.refund(MINUTE, first);
    expect(await remaining()).toBe(4);
  });

  it.each(Object.keys(CLIENTS))('counts a cost, blocks and resets through %s', async (name) => {
    const store = await opened(
      redisStore(await CLIENTS[name]!(server.url), { prefix: newPrefix() }),
    );
    await expectCostBlockAndReset(store);
  });

  it('runs a cost and a reset once when the client resends them', async () => {
    const proxy = await startProxy(server.url);
    const prefix = newPrefix();
    const store = await opened(redisStore(ioRedis(proxy.url), { prefix }));
    const costly = [{ ...MINUTE[0]!, cost: 3, blockMs: 60_000 }];
    await store.peek(costly);
    proxy.dropNextReply();
    expect(await store.hit(costly)).toMatchObject({ allowed: true, windows: [{ remaining: 2 }] });
    await server.command('CONFIG', 'RESETSTAT');
    proxy.dropNextReply();
    await store.resetWindows!(costly);
    const calls = await server.command('INFO', 'commandstats');
    expect(calls).toContain('cmdstat_evalsha:calls=2,');
    expect(calls).toContain('cmdstat_del:calls=1,');
  });

  it('undoes a hit whose reply was lost, and makes a refund that was never sent', async () => {
    const proxy = await startProxy(server.url);
    const client = await nodeRedis(
      redis6.createClient({ url: proxy.url, disableOfflineQueue: true }),
    );
    const store = await opened(redisStore(client, { prefix: newPrefix() }));
    const first = await store.hit(MINUTE);
    proxy.dropNextReply();
    await expect(store.hit([{ ...MINUTE[0]!, cost: 3 }])).rejects.toThrow(/closed|ECONNRESET/);
    proxy.fail('refuse');
    await expect(store.refund(MINUTE, first)).rejects.toThrow(/offline|closed|ECONNRESET/);
    proxy.mend();
    await eventually(async () => (await store.peek(MINUTE)).windows[0]!.remaining).toBe(5);
  });

  it('keeps no hit that landed after its deadline', async () => {
    const prefix = newPrefix();
    const store = redisStore(ioRedis(), { prefix });
    const app = await application({ store, throttleOutage: 'deny' });
    await eventually(() => app.status(undefined, '/public')).toBe(200);
    const [key] = await server.command('KEYS', `${prefix}:{counters}:60000:*`);
    server.freeze();
    onTestFinished(server.thaw);
    const during = await Promise.all([1, 2, 3].map(() => app.status(undefined, '/public')));
    expect(during).toEqual([503, 503, 503]);
    server.thaw();
    await eventually(() => app.logs).toContain('log: The store is back.');
    await eventually(() => server.command('LINDEX', key, -1)).toBe('1');
  });
});
