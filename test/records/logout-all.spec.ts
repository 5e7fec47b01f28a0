import { createHash, randomUUID } from 'node:crypto';
import { Controller, Get } from '@nestjs/common';
import { Redis } from 'ioredis';
import {
  ApiTokenService,
  DeviceService,
  memoryStore,
  RevocationService,
  type Store,
  Throttle,
  TokenAuthentication,
  TokenService,
} from 'nestjs-jwt-keys';
import { redisStore } from 'nestjs-jwt-keys/redis';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { startWith } from '../authentication/support.js';
import { startLogins } from '../devices/setup.js';
import { newSecret } from '../support/fixtures.js';
import { describeWith } from '../support/programs.js';
import { REDIS, startRedis } from '../support/redis.js';
import { onEachServer } from './servers.js';

/** Two replicas on one store. The first runs `hooks.before` ahead of each call to the records. */
async function startPair(connect: () => Store, devices = {}) {
  const store = connect();
  const hooks = {
    before: (_group: string, _sent: unknown): unknown => undefined,
    received: (_response: unknown) => {},
  };
  const hooked =
    (method: 'read' | 'write') =>
    async (group: string, sent: any): Promise<any> => {
      await hooks.before(group, sent);
      const response = await store[method](group, sent);
      hooks.received(response);
      return response;
    };
  const one = await startLogins('express', {
    devices,
    storeTimeout: '20s',
    store: { ...store, read: hooked('read'), write: hooked('write') },
  });
  const two = await startLogins('fastify', { ...one.options, store: connect() });
  return {
    hooks,
    one,
    two,
    logoutAll: () => one.app.get(RevocationService).logoutAll(1),
    apiTokens: two.app.get(ApiTokenService),
  };
}

onEachServer('logoutAll', (server) => {
  it('ends what another replica makes between its calls to the store', async () => {
    const { hooks, one, two, logoutAll, apiTokens } = await startPair(server().newStore());
    const [made, jwts] = [[await apiTokens.create(1)], [] as string[]];
    let lookups = 0;
    hooks.before = async (group) => {
      // Each token causes several calls to its own group, so most of those are left alone.
      if (group !== 'user:1' && lookups++ % 20 !== 0) return;
      if (made.length > 1000) throw new Error('It keeps going for as long as tokens are made.');
      made.push(await apiTokens.create(1));
      jwts.push(await two.app.get(TokenService).issue({ id: 1 }));
    };
    await logoutAll();
    hooks.before = () => {};

    expect(made.length).toBeGreaterThan(5);
    for (const { token } of made) expect(await apiTokens.find(token)).toBeNull();
    for (const jwt of jwts) expect(await two.whoIs(jwt)).toBe('token_revoked');
    expect(await apiTokens.list(1)).toEqual([]);
    const announced = one.revocations.map((event: any) => event.id ?? event.kind);
    expect(new Set(announced)).toEqual(new Set([...made.map(({ id }) => id), 'user']));
    expect(announced).toHaveLength(made.length + 1);
    expect(await apiTokens.find((await apiTokens.create(1)).token)).not.toBeNull();
  });

  it('costs at most 10 times as much with 500 API tokens as with 50', async () => {
    const connect = server().newStore();
    const { hooks, logoutAll, apiTokens } = await startPair(connect);
    const store = connect();
    async function costWith(count: number) {
      // The records are written directly, because making 500 tokens one by one takes seconds.
      const texts = Array.from({ length: count }, newSecret);
      const tokens = texts.map((text) => ({
        id: randomUUID(),
        userId: '1',
        name: '',
        created: 0,
        hash: createHash('sha256').update(text).digest('base64url'),
      }));
      await store.write('user:1', [
        { name: 'api-tokens', value: JSON.stringify({ tokens, v: 1 }) },
      ]);
      for (const token of tokens) {
        await store.write(`api-token:${token.hash}`, [
          { name: 'token', value: JSON.stringify({ ...token, v: 1 }) },
        ]);
      }
      const working = async () =>
        (await Promise.all(texts.map(async (text) => apiTokens.find(text)))).filter(Boolean);
      expect(await working()).toHaveLength(count);
      // Each use writes `lastUsed` in the background, which would make the logout retry by chance.
      const unused = async () => (await apiTokens.list(1)).filter(({ lastUsed }) => !lastUsed);
      await expect.poll(unused, { timeout: 30_000 }).toEqual([]);
      const cost = { calls: 0, bytes: 0 };
      hooks.received = (response) => void (cost.bytes += JSON.stringify(response).length);
      hooks.before = (...sent) => (cost.calls++, (cost.bytes += JSON.stringify(sent).length));
      await logoutAll();
      expect(await working()).toEqual([]);
      return cost;
    }
    const [few, many] = [await costWith(50), await costWith(500)];

    expect(many.calls).toBeLessThanOrEqual(10 * few.calls);
    expect(many.bytes).toBeLessThanOrEqual(10 * few.bytes);
  });
});

describe('a store that fails halfway', () => {
  const pair = () => {
    const store = memoryStore();
    return startPair(() => store);
  };
  const fail = () => Promise.reject(new Error('down'));
  const unavailable = { code: 'store_unavailable' };

  it('ends the JWTs at once, and an API token that it cannot reach later', async () => {
    const { hooks, one, two, apiTokens } = await pair();
    const [{ token }, api] = [await one.login(), await apiTokens.create(1)];
    hooks.before = (group) => group.startsWith('api-token:') && fail();
    expect((await one.post('/auth/logout-all', { token })).status).toBe(503);
    expect(await two.whoIs(token)).toBe('token_revoked');

    hooks.before = () => {};
    await vi.waitFor(async () => expect(await apiTokens.find(api.token)).toBeNull(), 10_000);
  });

  /** Makes `logoutAll` fail after it has moved the generation, with one API token left to end. */
  async function cutShort() {
    const replicas = await pair();
    const { hooks, logoutAll, apiTokens } = replicas;
    let token = '';
    hooks.before = async (group, sent: any) => {
      if (group.startsWith('api-token:')) return fail();
      if (sent[0].name && !token) ({ token } = await apiTokens.create(1));
    };
    await expect(logoutAll()).rejects.toMatchObject(unavailable);
    return { ...replicas, token };
  }

  it('has logoutAll finished in the background once the generation has moved', async () => {
    const { hooks, apiTokens, token } = await cutShort();
    hooks.before = () => {};

    await vi.waitFor(async () => {
      expect(await apiTokens.find(token)).toBeNull();
      expect(await apiTokens.find((await apiTokens.create(1)).token)).not.toBeNull();
    }, 10_000);
  });

  it('lets another replica end what a dead one left, and make API tokens again', async () => {
    const { one, apiTokens, token } = await cutShort();
    await one.close();
    one.clock.advance(10);

    expect(await apiTokens.list(1)).toEqual([]);
    expect(await apiTokens.find(token)).toBeNull();
    expect(await apiTokens.find((await apiTokens.create(1)).token)).not.toBeNull();
  });

  it('does not go on listing an API token that could not be made', async () => {
    const { hooks, one, apiTokens } = await pair();
    hooks.before = (group) => group.startsWith('api-token:') && fail();
    await expect(one.app.get(ApiTokenService).create(1)).rejects.toMatchObject(unavailable);
    hooks.before = () => {};

    await vi.waitFor(async () => expect(await apiTokens.list(1)).toEqual([]), 10_000);
    expect(one.revocations).toEqual([]);
  });

  it('lets an import restore an API token whose revocation was cut short', async () => {
    const { hooks, one, apiTokens } = await pair();
    const text = newSecret();
    const { id } = await apiTokens.import(1, text);
    hooks.before = (group, sent: any) => group === 'user:1' && sent[0].name && fail();
    await expect(one.app.get(ApiTokenService).revoke(1, id)).rejects.toMatchObject(unavailable);
    expect(await apiTokens.find(text)).toBeNull();

    const restored = await apiTokens.import(1, text);
    expect([await apiTokens.list(1), await apiTokens.find(text)]).toEqual([[restored], restored]);
    expect(one.revocations).toMatchObject([{ id }]);
  });
});

it('logs out everywhere while a stolen device refreshes without pause', async () => {
  const store = memoryStore();
  const { hooks, two, logoutAll } = await startPair(() => store, { rotate: true, accuracy: 0 });
  let { token, permanent_token: stolen } = await two.login();
  hooks.before = async () => {
    two.clock.advance(1);
    ({ token = token, permanent_token: stolen = stolen } = (await two.deviceRefresh(stolen)).body);
  };
  await logoutAll();

  expect(await two.whoIs(token)).toBe('token_revoked');
  expect((await two.deviceRefresh(stolen)).status).toBe(400);
});

describe('a login that gives no working token', () => {
  it('logs out no newer device if logoutAll overtook it', async () => {
    let meanwhile = async () => {};
    const verifyCredentials = async () => (await meanwhile(), { id: 1 });
    const app = await startLogins('express', {
      devices: { maxPerUser: 1 },
      users: { findById: (id) => ({ id, username: 'member' }), verifyCredentials },
    });
    let newer = '';
    meanwhile = async () => {
      await app.app.get(RevocationService).logoutAll(1);
      newer = (await app.app.get(DeviceService).create({ id: 1 })).token;
    };

    expect(await app.whoIs((await app.login()).token)).toBe('token_revoked');
    expect(await app.whoIs(newer)).toBe('member');
  });

  it('leaves no device behind if its token cannot be signed', async () => {
    const claims = () => Promise.reject(new Error('no claims'));
    const app = await startLogins('express', { devices: true, jwt: { claims } });
    const devices = app.app.get(DeviceService);

    await expect(devices.create({ id: 1 })).rejects.toThrow('no claims');
    await vi.waitFor(async () => expect(await devices.list(1)).toEqual([]), 10_000);
  });
});

@Controller()
class ThrottledController {
  @Get('throttled')
  @Throttle('100/min', '1000/hour')
  throttled() {}
}

describeWith(REDIS, 'a throttled request with an API token', () => {
  it('makes two round trips to Redis, and one more write for its first use', async () => {
    const server = await startRedis();
    const client = new Redis(server.url);
    onTestFinished(() => (client.disconnect(), server.stop()));
    const app = await startWith(
      'fastify',
      {
        store: redisStore(client),
        storeTimeout: '20s',
        revocation: true,
        authentication: [TokenAuthentication],
      },
      { controllers: [ThrottledController] },
    );
    const apiTokens = app.app.get(ApiTokenService);
    const request = async ({ token }: { token: string }) =>
      (await app.get('/throttled', { headers: { authorization: `Token ${token}` } })).status;
    await request(await apiTokens.create(1));
    const unseen = await apiTokens.create(1);

    const sent = vi.spyOn(client, 'sendCommand');
    expect(await request(unseen)).toBe(200);
    expect(sent.mock.calls.map(([command]) => command.name)).toEqual(Array(3).fill('evalsha'));
    sent.mockClear();
    expect(await request(unseen)).toBe(200);
    expect(sent.mock.calls.map(([command]) => command.name)).toEqual(['evalsha', 'evalsha']);
  });
});
