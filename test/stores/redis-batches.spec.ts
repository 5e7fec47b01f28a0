import { Logger } from '@nestjs/common';
import { Redis } from 'ioredis';
import { redisStore } from 'nestjs-jwt-keys/redis';
import { afterAll, beforeAll, expect, it, onTestFinished, vi } from 'vitest';
import { describeWith } from '../support/programs.js';
import {
  REDIS,
  type RedisServer,
  startRedis,
  startTwemproxy,
  TWEMPROXY,
} from '../support/redis.js';
import { newPrefix, opened } from './shared-suite.js';

const GROUPS = Array.from({ length: 100 }, (_, index) => `user:${index}`);
const STORED = GROUPS.map((group) => [null, `of ${group}`]);

function connect(url: string, options = {}) {
  const client = new Redis(url, options).on('error', () => {});
  onTestFinished(() => client.disconnect());
  return client;
}

/** Opens a store with a record for each group. A test can swap the client in `route`. */
async function filled(client: Redis) {
  const [prefix, route] = [newPrefix(), { client }];
  const evalsha = vi.fn((...args: [string, number]) => route.client.evalsha(...args));
  const store = await opened(
    redisStore({ evalsha, eval: (...args) => route.client.eval(...args) }, { prefix }),
  );
  for (const group of GROUPS) await store.write(group, [{ name: 'a', value: `of ${group}` }]);
  const readAll = () => GROUPS.map(async (group) => store.read(group, ['missing', 'a']));
  /** Reads every group at once, and returns the number of script calls that it took. */
  const callsToRead = async (expected = STORED) => {
    evalsha.mockClear();
    expect(await Promise.all(readAll())).toEqual(expected);
    const calls = evalsha.mock.calls.length;
    // This lets a probe that the reads have started finish.
    await store.read('', ['a']);
    return calls;
  };
  return { store, prefix, route, evalsha, readAll, callsToRead };
}

function loggedErrors() {
  const error = vi.spyOn(Logger.prototype, 'error').mockImplementation(() => {});
  onTestFinished(() => error.mockRestore());
  return () => error.mock.calls.map(([message]) => message);
}

let servers: RedisServer[];

describeWith(REDIS, 'simultaneous calls to redisStore', () => {
  beforeAll(async () => void (servers = [await startRedis(), await startRedis()]));
  afterAll(() => Promise.all(servers.map((server) => server.stop())));

  it('share one script call, and each read gets its own values', async () => {
    const { callsToRead } = await filled(connect(servers[0]!.url));
    await callsToRead();
    expect(await callsToRead()).toBe(1);
  });

  it('leave in growing batches while a long turn of the event loop goes on', async () => {
    const { store, evalsha } = await filled(connect(servers[0]!.url));
    evalsha.mockClear();
    const hits: unknown[] = [];
    // Each request has a callback of its own, and Node runs the waiting ticks after each.
    for (let count = 0; count < 100; count++) {
      hits.push(store.hit([{ key: 'k', limit: 60, windowMs: 60_000 }]));
      await new Promise((resolve) => process.nextTick(resolve));
    }
    const sizes = () => evalsha.mock.calls.map(([, keyCount]) => keyCount - 1);
    expect(sizes()).toEqual([8, 8, 16, 32]);
    const allowed = (await Promise.all(hits)).map((tally: any) => tally.allowed);
    expect(allowed).toEqual(hits.map((_, index) => index < 60));
    expect(sizes()).toEqual([8, 8, 16, 32, 36]);
  });

  it('fail only the read of a broken key', async () => {
    const { prefix, readAll, callsToRead } = await filled(connect(servers[0]!.url));
    await callsToRead();
    await servers[0]!.command('RPUSH', `${prefix}:{r:user:3}:missing`, 'item');
    const results = await Promise.allSettled(readAll());
    expect(results.flatMap(({ status }, index) => (status === 'rejected' ? index : []))).toEqual([
      3,
    ]);
  });

  it('all fail if the connection does, and are shared again afterwards', async () => {
    const { evalsha, readAll, callsToRead } = await filled(connect(servers[0]!.url));
    // The first failure hits the probe too.
    for (const _ of [1, 2]) {
      await evalsha.withImplementation(
        () => Promise.reject(new Error('Connection is closed.')),
        async () => {
          const results = await Promise.allSettled(readAll());
          expect(results.filter(({ status }) => status === 'fulfilled')).toEqual([]);
        },
      );
      await callsToRead();
      expect(await callsToRead()).toBe(1);
    }
  });

  it('report a loss of records', async () => {
    const errors = loggedErrors();
    const { callsToRead } = await filled(connect(servers[0]!.url));
    await callsToRead();
    await servers[0]!.command('FLUSHALL');
    expect(await callsToRead(GROUPS.map(() => [null, null]))).toBe(1);
    expect(errors()).toEqual([expect.stringContaining('has lost its records')]);
  });

  it('are read one by one when another server responds, until a new probe has passed', async () => {
    loggedErrors();
    const { route, callsToRead } = await filled(connect(servers[0]!.url));
    await callsToRead();
    route.client = connect(servers[1]!.url);
    const empty = GROUPS.map(() => [null, null]);
    expect(await callsToRead(empty)).toBeGreaterThan(GROUPS.length);
    await callsToRead(empty);
    expect(await callsToRead(empty)).toBe(1);
  });

  describeWith(TWEMPROXY, 'behind a proxy with two shards', () => {
    it("never look for a record on another user's shard", async () => {
      loggedErrors();
      const proxy = await startTwemproxy(servers);
      onTestFinished(() => proxy.stop());
      const plain = { enableReadyCheck: false, disableClientInfo: true, protocol: 2 };
      const { prefix, callsToRead } = await filled(connect(proxy.url, plain));
      for (const server of servers) {
        expect(await server.command('KEYS', `${prefix}:{r:user:*`)).not.toEqual([]);
      }
      await callsToRead();
      await callsToRead();
      expect(await callsToRead()).toBe(GROUPS.length);
    });
  });
});
