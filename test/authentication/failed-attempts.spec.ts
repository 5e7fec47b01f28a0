import { setTimeout as pause } from 'node:timers/promises';
import { UnauthorizedException } from '@nestjs/common';
import { Redis } from 'ioredis';
import { BasicAuthentication, memoryStore, ThrottleService } from 'nestjs-jwt-keys';
import { redisStore } from 'nestjs-jwt-keys/redis';
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { type Adapter, ADAPTERS, type Answer } from '../support/app.js';
import { describeWith } from '../support/programs.js';
import { REDIS, type RedisServer, startRedis } from '../support/redis.js';
import { basic, startWith } from './support.js';

/** Every login exists, with the password `right`. A check takes a while, as hashing does. */
function slowTable() {
  return {
    findById: (id: string) => ({ id }),
    verifyCredentials: vi.fn(async (id: string, password: string) => {
      await pause(10);
      return password === 'right' ? { id } : null;
    }),
  };
}

async function start(adapter: Adapter, options: object = {}, users = slowTable()) {
  const app = await startWith(adapter, {
    users,
    endpoints: true,
    authentication: [BasicAuthentication],
    trustedProxies: 1,
    ...options,
  });
  const attempt = (username: string, password: string, address = '192.0.2.1') =>
    app.login({ username, password }, { 'x-forwarded-for': address });
  const status = async (...args: Parameters<typeof attempt>) => (await attempt(...args)).status;
  return { ...app, attempt, status, checks: users.verifyCredentials };
}

/** How many of `count` requests sent at once got each status. */
async function atOnce(count: number, send: (index: number) => Promise<Answer>) {
  const statuses: Record<number, number> = {};
  for (const { status } of await Promise.all(Array.from({ length: count }, (_, n) => send(n)))) {
    statuses[status] = (statuses[status] ?? 0) + 1;
  }
  return statuses;
}

describe.each(ADAPTERS)('failedAttempts on %s', (adapter) => {
  it.each([
    ['one login', () => 'ann', 5],
    ['spellings of one login', (n: number) => ['ann', 'ANN', 'ａｎｎ'][n % 3]!, 5],
    ['200 logins', (n: number) => `user${n}`, 30],
  ])('checks only the budget of 200 wrong passwords at once for %s', async (_, login, budget) => {
    const app = await start(adapter);

    const statuses = await atOnce(200, (n) => app.attempt(login(n), `guess${n}`));
    expect(statuses).toEqual({ 400: budget, 429: 200 - budget });
    expect(app.checks).toHaveBeenCalledTimes(budget);
  });

  it('passes 50 right passwords at once, even with one place left, and counts none', async () => {
    const app = await start(adapter);

    expect(await atOnce(50, (n) => app.attempt(`user${n}`, 'right'))).toEqual({ 200: 50 });
    expect(await atOnce(50, () => app.attempt('ann', 'right'))).toEqual({ 200: 50 });
    expect(await atOnce(4, () => app.attempt('ann', 'wrong'))).toEqual({ 400: 4 });
    expect(await atOnce(50, () => app.attempt('ann', 'right'))).toEqual({ 200: 50 });
    expect(await atOnce(4, () => app.attempt('ann', 'wrong'))).toEqual({ 400: 1, 429: 3 });
  });

  it('has one budget for Basic and the login route', async () => {
    const app = await start(adapter);

    expect(await atOnce(50, () => app.get('/me', basic('ann:right')))).toEqual({ 200: 50 });
    app.checks.mockClear();
    expect(await atOnce(200, () => app.get('/me', basic('ann:x')))).toEqual({ 401: 5, 429: 195 });
    expect(await app.status('ann', 'right', '127.0.0.1')).toBe(429);
    expect(app.checks).toHaveBeenCalledTimes(5);
  });

  it('refuses even the right password until Retry-After, which refusals do not extend', async () => {
    const app = await start(adapter);
    await atOnce(5, () => app.attempt('ann', 'wrong'));
    app.clock.advance(20);

    expect(await app.attempt('ann', 'right')).toMatchObject({
      status: 429,
      headers: { 'retry-after': '40' },
      body: { code: 'throttled' },
    });
    app.clock.advance(39);
    expect(await atOnce(10, () => app.attempt('ann', 'wrong'))).toEqual({ 429: 10 });
    app.clock.advance(1);
    expect(await app.status('ann', 'right')).toBe(200);
  });

  it('locks out no other address, and counts IPv6 by its /64', async () => {
    const app = await start(adapter);
    await atOnce(20, (n) => app.attempt('ann', 'wrong', `2001:db8::${n}`));
    expect(await app.status('bob', 'right', '2001:db8::1')).toBe(200);
    await atOnce(100, (n) => app.attempt(`user${n}`, 'wrong', '2001:db8::1'));
    await atOnce(100, (n) => app.attempt('ann', 'wrong', `198.51.100.${n % 10}`));

    expect(await app.status('bob', 'right', '2001:db8::ffff')).toBe(429);
    expect(await app.status('ann', 'right', '2001:db8:0:1::1')).toBe(200);
    expect(await app.status('ann', 'right', '198.51.100.10')).toBe(200);
    // What a client writes into the header stands left of what the proxy adds.
    await atOnce(20, () => app.attempt('ann', 'wrong', '192.0.2.1, 203.0.113.1'));
    expect(await app.status('ann', 'right', '192.0.2.1')).toBe(200);
  });

  it('counts a table that says no by throwing', async () => {
    const app = await start(adapter);
    app.checks.mockRejectedValue(new UnauthorizedException());

    expect(await atOnce(20, () => app.attempt('ann', 'wrong'))).toEqual({ 401: 5, 429: 15 });
  });

  it('takes other rates, or none', async () => {
    const strict = await start(adapter, { failedAttempts: { perLogin: '2/h', perAddress: '3/m' } });
    const off = await start(adapter, { failedAttempts: false });

    expect(await atOnce(5, () => strict.attempt('ann', 'wrong'))).toEqual({ 400: 2, 429: 3 });
    expect(await atOnce(5, () => strict.attempt('bob', 'wrong'))).toEqual({ 400: 1, 429: 4 });
    expect((await strict.attempt('ann', 'right')).headers['retry-after']).toBe('3600');
    expect(await atOnce(40, () => off.attempt('ann', 'wrong'))).toEqual({ 400: 40 });
  });
});

describe('failedAttempts with places that were never given back', () => {
  const clock = () => Date.now();

  it('lets right passwords in, and still checks only the budget of wrong ones', async () => {
    const [store, users] = [{ ...memoryStore() }, slowTable()];
    const options = { store, clock, failedAttempts: { perLogin: '2/min' } };
    const apps = [await start('express', options, users), await start('fastify', options, users)];
    const attempt = (password: string) => (n: number) => apps[n % 2]!.attempt('ann', password);
    const lost = vi.spyOn(store, 'refund').mockRejectedValue(new Error('lost'));
    expect(await atOnce(2, attempt('right'))).toEqual({ 200: 2 });
    lost.mockRestore();

    expect(await atOnce(10, attempt('right'))).toEqual({ 200: 10 });
    users.verifyCredentials.mockClear();
    expect(await atOnce(20, attempt('wrong'))).toEqual({ 400: 2, 429: 18 });
    expect(users.verifyCredentials).toHaveBeenCalledTimes(2);
  });

  it.each(['local', 'deny'])(
    'does not take a wrong password that the store missed for one of them, under %s',
    async (throttleOutage) => {
      const [store, users] = [{ ...memoryStore() }, slowTable()];
      const failedAttempts = { perLogin: '1/min' };
      const app = await start('express', { store, clock, failedAttempts, throttleOutage }, users);
      users.verifyCredentials.mockImplementationOnce(async () => {
        vi.spyOn(store, 'hit').mockRejectedValueOnce(new Error('lost'));
        return null;
      });
      await app.attempt('ann', 'wrong');

      expect(await app.status('ann', 'wrong')).toBe(429);
      expect(users.verifyCredentials).toHaveBeenCalledOnce();
    },
  );

  it('does not take the place of a slow check on another replica for one of them', async () => {
    const [options, users] = [{ store: memoryStore(), clock }, slowTable()];
    users.verifyCredentials.mockImplementation(() => pause(1600, null));
    const [busy, idle] = [
      await start('express', options, users),
      await start('fastify', options, users),
    ];
    const first = atOnce(5, () => busy.attempt('ann', 'wrong'));
    await vi.waitFor(() => expect(users.verifyCredentials).toHaveBeenCalledTimes(5));

    expect(await atOnce(5, () => idle.attempt('ann', 'wrong'))).toEqual({ 429: 5 });
    expect(await first).toEqual({ 400: 5 });
    expect(users.verifyCredentials).toHaveBeenCalledTimes(5);
  });
});

function holdsAcrossApplications(openStores: () => object[]) {
  it('holds 200 wrong passwords to the budget, and passes 50 right ones', async () => {
    const [users, stores] = [slowTable(), openStores()];
    const apps = [
      await start('express', { store: stores[0], storeTimeout: '20s' }, users),
      await start('fastify', { store: stores[1], storeTimeout: '20s' }, users),
    ];
    const attempt = (password: string, address?: string) => (n: number) =>
      apps[n % 2]!.attempt('ann', password, address);

    expect(await atOnce(50, attempt('right'))).toEqual({ 200: 50 });
    users.verifyCredentials.mockClear();
    const [wrong, elsewhere] = await Promise.all([
      atOnce(200, attempt('wrong')),
      atOnce(50, attempt('right', '192.0.2.2')),
    ]);
    expect([wrong, elsewhere]).toEqual([{ 400: 5, 429: 195 }, { 200: 50 }]);
    expect(users.verifyCredentials).toHaveBeenCalledTimes(55);

    // The second application unblocks the login, and each reset gives the budget back once.
    for (const caller of [{ login: 'ann' }, '192.0.2.1']) {
      await apps[1]!.app.get(ThrottleService).reset('failedAttempts', caller);
      expect(await apps[0]!.status('ann', 'right')).toBe(200);
      expect(await atOnce(12, attempt('wrong'))).toEqual({ 400: 5, 429: 7 });
    }
  });
}

describe('failedAttempts in two applications on one memory store', () => {
  holdsAcrossApplications(() => Array(2).fill(memoryStore()));
});

describeWith(REDIS, 'failedAttempts in two applications on one Redis', () => {
  let server: RedisServer;
  beforeAll(async () => void (server = await startRedis()));
  afterAll(() => server.stop());

  holdsAcrossApplications(() =>
    [0, 1].map(() => {
      const client = new Redis(server.url);
      onTestFinished(() => client.disconnect());
      return redisStore(client);
    }),
  );
});
