import { createHash } from 'node:crypto';
import { Cluster, Redis } from 'ioredis';
import { Cluster as Cluster5, Redis as Redis5 } from 'ioredis-5';
import { ApiTokenService, RevocationService, type Store } from 'nestjs-jwt-keys';
import { redisStore } from 'nestjs-jwt-keys/redis';
import * as redis6 from 'redis';
import * as redis4 from 'redis-4';
import * as redis46 from 'redis-4.6';
import * as redis5 from 'redis-5';
import { afterAll, beforeAll, expect, it, onTestFinished } from 'vitest';
import { describeWith } from '../support/programs.js';
import {
  REDIS,
  type RedisCluster,
  type RedisServer,
  SENTINEL,
  startRedis,
  startRedisCluster,
  startSentinel,
} from '../support/redis.js';
import { application, collectOutages, eventually } from './application.js';
import { runSample, sampleWith } from './samples.js';
import { expectCostBlockAndReset, newPrefix, opened } from './shared-suite.js';

const QUICK_SYNC = ['--repl-diskless-sync-delay', '0'];
const ignore = () => {};

function ioRedis(client: any) {
  onTestFinished(() => client.disconnect());
  return client.on('error', ignore);
}

async function nodeRedis(client: any) {
  await client.on('error', ignore).connect();
  onTestFinished(
    () =>
      void Promise.resolve(client.destroy ? client.destroy() : client.disconnect()).catch(ignore),
  );
  return client;
}

/** An application on each store, under the store's name. */
async function applications(stores: Record<string, Store>) {
  const apps: [string, Awaited<ReturnType<typeof application>>][] = [];
  for (const [name, store] of Object.entries(stores)) {
    apps.push([name, await application({ store })]);
  }
  return {
    first: apps[0]![1],
    /** Waits until every application gives these tokens these statuses. */
    expectStatuses: async (tokens: string[], statuses: number[], path?: string) => {
      const ask = async ([name, app]: (typeof apps)[number]) =>
        `${name}: ${(await Promise.all(tokens.map((token) => app.status(token, path)))).join()}`;
      const expected = apps.map(([name]) => `${name}: ${statuses.join()}`);
      await eventually(() => Promise.all(apps.map(ask))).toEqual(expected);
    },
  };
}

describeWith([REDIS, SENTINEL], 'a Sentinel failover', () => {
  it('keeps the logouts before it and after it, through every client', async () => {
    const master = await startRedis(QUICK_SYNC);
    onTestFinished(() => master.stop());
    const replica = await startRedis(['--replicaof', '127.0.0.1', String(master.port)]);
    onTestFinished(() => replica.stop());
    await eventually(() => master.command('INFO', 'replication')).toContain('state=online');
    const sentinel = await startSentinel(master);
    onTestFinished(() => sentinel.stop());
    const nodes = [{ host: '127.0.0.1', port: sentinel.port }];
    const env = { SENTINEL_HOST: '127.0.0.1', SENTINEL_PORT: String(sentinel.port) };
    const settings = { name: 'mymaster', sentinelRootNodes: nodes, replicaPoolSize: 1 };
    const { first, expectStatuses } = await applications({
      'the sample': (await runSample(sampleWith('failoverDetector'), env)).store,
      'ioredis 5': redisStore(
        ioRedis(new Redis5({ name: 'mymaster', sentinels: nodes, failoverDetector: true })),
      ),
      'redis 5': redisStore(await nodeRedis(redis5.createSentinel(settings))),
      'redis 6': redisStore(await nodeRedis(redis6.createSentinel(settings))),
    });
    const [good, before, after] = [await first.login(), await first.revoked(), await first.login()];
    await expectStatuses([good, before, after], [200, 401, 200]);

    const control = ioRedis(new Redis(sentinel.port, '127.0.0.1'));
    await eventually(() => control.call('SENTINEL', 'FAILOVER', 'mymaster')).toBe('OK');
    await eventually(
      async () => (await control.call('SENTINEL', 'GET-MASTER-ADDR-BY-NAME', 'mymaster'))[1],
    ).toBe(String(replica.port));
    await eventually(async () => {
      await first.logout(after);
      return (await replica.command('KEYS', '*user:1*login*')).length;
    }).toBe(2);
    await expectStatuses([good, before, after], [200, 401, 401]);
  });
});

describeWith(REDIS, 'a Cluster', () => {
  let cluster: RedisCluster;
  let replica: RedisServer;
  /** The master that has the replica. */
  let master: RedisServer;
  beforeAll(async () => {
    cluster = await startRedisCluster(QUICK_SYNC);
    master = cluster.nodes[2]!;
    replica = await startRedis(QUICK_SYNC, { cluster: true });
    for (const node of cluster.nodes) {
      await replica.command('CLUSTER', 'MEET', '127.0.0.1', node.port, node.busPort);
    }
  });
  afterAll(() => Promise.all([cluster?.stop(), replica?.stop()]));

  async function follow(follower: RedisServer, leader: RedisServer) {
    const id = await leader.command('CLUSTER', 'MYID');
    await eventually(() => follower.command('CLUSTER', 'REPLICATE', id)).toBe('OK');
    // A replica is announced to clients only once it has copied something.
    await eventually(async () => {
      await leader.command('PUBLISH', 'copied', '');
      const ranges = await cluster.nodes[0]!.command('CLUSTER', 'SLOTS');
      return ranges.flat(2).includes(follower.port);
    }).toBe(true);
  }

  /** The id of a user whose records are on each of the three masters. */
  async function userOnEachMaster() {
    const ids: string[] = [];
    while (Object.keys(ids).length < 3) {
      const id = newPrefix();
      ids[
        Math.floor((await cluster.nodes[0]!.command('CLUSTER', 'KEYSLOT', `r:user:${id}`)) / 5462)
      ] = id;
    }
    return ids;
  }

  async function everyClient(): Promise<Record<string, Store>> {
    const settings = { rootNodes: [{ url: cluster.url }], useReplicas: true };
    return {
      'the sample': (
        await runSample(sampleWith('new Cluster('), { REDIS_CLUSTER_URL: cluster.url })
      ).store,
      'ioredis 6': redisStore(ioRedis(new Cluster([cluster.url], { scaleReads: 'slave' }))),
      'ioredis 5': redisStore(ioRedis(new Cluster5([cluster.url], { scaleReads: 'all' }))),
      'redis 4.6': redisStore(await nodeRedis(redis46.createCluster(settings))),
      'redis 4': redisStore(await nodeRedis(redis4.createCluster(settings))),
      'redis 5': redisStore(await nodeRedis(redis5.createCluster(settings))),
      'redis 6': redisStore(await nodeRedis(redis6.createCluster(settings))),
    };
  }

  it('gets each script on the master that owns its keys, from every client', async () => {
    await follow(replica, master);
    const stores = Object.values(await everyClient());
    for (const store of stores) await opened(store);
    const nodes = [...cluster.nodes, replica];
    for (const node of nodes) await node.command('CONFIG', 'RESETSTAT');
    for (const store of stores) {
      for (let id = 0; id < 20; id++) {
        expect(await store.read(`g${id}`, ['a', 'b'])).toEqual([null, null]);
      }
      await expectCostBlockAndReset(store);
    }
    expect(await replica.command('INFO', 'commandstats')).not.toContain('eval');
    for (const node of nodes) {
      expect(await node.command('INFO', 'errorstats')).not.toContain('MOVED');
    }
  });

  it("names each group's master, and makes every client reload its slots", async () => {
    const ids = await userOnEachMaster();
    const nodes = [...cluster.nodes, replica];
    for (const [name, store] of Object.entries(await everyClient())) {
      await opened(store);
      expect([name, ...ids.map((id) => store.serverOf!(`user:${id}`))]).toEqual([
        name,
        ...cluster.nodes.map(({ port }) => `127.0.0.1:${port}`),
      ]);
      await Promise.all(nodes.map((node) => node.command('CONFIG', 'RESETSTAT')));
      await eventually(async () => {
        store.rediscover!();
        const stats = await Promise.all(nodes.map((node) => node.command('INFO', 'commandstats')));
        return [name, stats.join().includes('cluster|slots')];
      }).toEqual([name, true]);
    }
  });

  it('works under the documented ACL, and with a key prefix', async () => {
    const rules = `${sampleWith('ACL SETUSER').trim()} +cluster|slots +cluster|info +asking +readonly ~own:*`;
    for (const node of [...cluster.nodes, replica]) {
      await node.command('ACL', ...rules.split(' ').slice(1));
    }
    const user = { username: 'app', password: 'password' };
    const settings = { rootNodes: [{ url: cluster.url }], defaults: user, keyPrefix: 'own:' };
    const one = await opened(redisStore(await nodeRedis(redis6.createCluster(settings))));
    const other = await opened(
      redisStore(ioRedis(new Cluster([cluster.url], { redisOptions: user, keyPrefix: 'own:' }))),
    );
    await one.write('g', [{ name: 'a', value: '1' }]);
    expect([await one.read('g', ['a']), await other.read('g', ['a'])]).toEqual([['1'], ['1']]);
  });

  it("has one master's loss of records reported", async () => {
    const app = await application({
      store: redisStore(ioRedis(new Cluster([cluster.url]))),
      storeTimeout: '10s',
    });
    const tokens = await Promise.all((await userOnEachMaster()).map((id) => app.revoked(id)));
    const outages = collectOutages();
    await cluster.nodes[1]!.command('FLUSHALL');
    for (const token of [...tokens, ...tokens]) await app.status(token);
    expect(outages).toEqual(['data-loss down', 'data-loss up']);
  });

  it("ends a user's JWTs while a master that holds some of their API tokens is frozen", async () => {
    const store = redisStore(ioRedis(new Cluster([cluster.url])));
    const app = await application({ store });
    const [id] = await userOnEachMaster();
    const jwt = await app.login(id);
    const apiTokens = app.app.get(ApiTokenService);
    const frozen = cluster.nodes[1]!;
    const isOnFrozen = (token: string) => {
      const hash = createHash('sha256').update(token).digest('base64url');
      return store.serverOf!(`api-token:${hash}`).endsWith(`:${frozen.port}`);
    };
    const candidates = Array.from({ length: 200 }, (_, index) => `token-${index}`.padEnd(40, 'x'));
    const stuck = candidates.find(isOnFrozen)!;
    const reachable = candidates.filter((token) => !isOnFrozen(token)).slice(0, 8);
    for (const token of [stuck, ...reachable]) await apiTokens.import(id!, token);

    frozen.freeze();
    onTestFinished(frozen.thaw);
    await expect(app.app.get(RevocationService).logoutAll(id!)).rejects.toMatchObject({
      code: 'store_unavailable',
    });
    expect(await app.status(jwt)).toBe(401);
    for (const token of reachable) expect(await apiTokens.find(token)).toBeNull();
    frozen.thaw();
    await eventually(() => apiTokens.find(stuck).catch(() => 'unavailable')).toBeNull();
  });

  it('serves the other masters while one is frozen, and follows two failovers', async () => {
    await follow(replica, master);
    const { first, expectStatuses } = await applications(await everyClient());
    const ids = await userOnEachMaster();
    const tokens = await Promise.all(ids.map((id) => first.login(id)));
    tokens.push(await first.revoked(ids[2]));
    await expectStatuses(tokens, [200, 200, 200, 401]);

    // In a planned failover, the old master stays connected as a replica.
    await replica.command('CLUSTER', 'FAILOVER');
    await eventually(async () => (await master.command('ROLE')).join()).toMatch(
      /^slave.*connected/,
    );
    await expectStatuses(tokens, [200, 200, 200, 401]);
    tokens.push(await first.revoked(ids[2]));
    await expectStatuses(tokens, [200, 200, 200, 401, 401]);
    await eventually(() => master.command('KEYS', `*${ids[2]}*login*`)).toHaveLength(2);

    replica.freeze();
    onTestFinished(replica.thaw);
    await expectStatuses(tokens, [200, 200, 503, 503, 503], '/throttled');
    for (let round = 0; round < 5; round++) {
      expect(await first.status(tokens[2])).toBe(503);
      expect(await first.status(tokens[0], '/throttled')).toBe(200);
    }
    await master.command('CLUSTER', 'FAILOVER', 'TAKEOVER');
    await expectStatuses(tokens, [200, 200, 200, 401, 401]);
  });
});
