import { FastifyAdapter } from '@nestjs/platform-fastify';
import { Test } from '@nestjs/testing';
import { AnonRateThrottle, JwtKeysModule, memoryStore } from 'nestjs-jwt-keys';
import { describe, expect, it, onTestFinished } from 'vitest';
import { MEMBER, outcome, startWith } from '../authentication/support.js';
import { ADAPTERS } from '../support/app.js';
import { newSecret, userTable } from '../support/fixtures.js';

const json = MEMBER;

describe.each(ADAPTERS)('the endpoints option on %s', (adapter) => {
  it('mounts nothing unless asked, and then only what can work', async () => {
    const [off, on] = [await startWith(adapter), await startWith(adapter, { endpoints: true })];

    expect((await off.login()).status).toBe(404);
    expect((await on.login()).status).toBe(200);
    for (const path of ['logout', 'logout-all', 'impersonate', 'device-refresh-token']) {
      expect((await on.post(`/auth/${path}`)).status).toBe(404);
    }
  });

  it('moves and drops routes, in that application alone', async () => {
    const endpoints = { token: 'login', verify: { path: '/check' }, refresh: false, jwks: false };
    const app = await startWith(adapter, { endpoints });
    const other = await startWith(adapter, { endpoints: true });

    const { body } = await app.post('/login', { json });
    expect((await app.post('/check', { json: body })).status).toBe(200);
    for (const path of ['/auth/token', '/auth/verify', '/auth/refresh']) {
      expect((await app.post(path, { json })).status).toBe(404);
    }
    expect((await app.get('/.well-known/jwks.json')).status).toBe(404);
    expect((await other.login()).status).toBe(200);
  });

  it.each([
    ['', {}],
    ['/api', {}],
    ['/api', { versioning: { scheme: 'header', allowed: ['v1'], default: 'v1' } }],
  ])('serves a path with a final slash under the prefix %j and %j', async (prefix, options) => {
    const endpoints = { token: '/api-token-auth/', devices: '/devices/' };
    const app = await startWith(
      adapter,
      { endpoints, devices: true, store: memoryStore(), ...(options as object) },
      { main: (nest) => prefix && nest.setGlobalPrefix(prefix) },
    );

    for (const slash of ['/', '']) {
      const login = await app.post(`${prefix}/api-token-auth${slash}`, { json });
      expect(login.status).toBe(200);
      const { token, device_id: id } = login.body;
      expect((await app.get(`${prefix}/devices${slash}`)).status).toBe(401);
      expect((await app.get(`${prefix}/devices${slash}`, { token })).body).toHaveLength(1);
      const removed = await app.send('DELETE', `${prefix}/devices/${id}${slash}`, { token });
      expect(removed.status).toBe(204);
    }
  });

  it('stands outside versioning', async () => {
    const versioning = { scheme: 'path', allowed: ['v1', 'v2'], default: 'v1' } as const;
    const app = await startWith(adapter, { endpoints: true, versioning });

    const { body } = await app.login();
    expect((await app.get('/v2/me', { token: body.token })).status).toBe(200);
    expect((await app.post('/v1/auth/token', { json })).status).toBe(404);
  });

  it.each([true, false])("replaces a route's throttles, with global: %s", async (global) => {
    const app = await startWith(adapter, {
      global,
      throttles: [AnonRateThrottle],
      rates: { anon: '1/min' },
      endpoints: { token: { throttles: ['2/min'] }, refresh: { throttles: [] } },
    });
    const statuses = async (path: string) => {
      const seen: number[] = [];
      for (let count = 0; count < 3; count++) seen.push((await app.post(path, { json })).status);
      return seen;
    };

    expect(await statuses('/auth/token')).toEqual([200, 200, 429]);
    expect(await statuses('/auth/verify')).toEqual([400, 429, 429]);
    expect(await statuses('/auth/refresh')).toEqual([400, 400, 400]);
    app.clock.advance(Number((await app.login()).headers['retry-after']));
    expect((await app.login()).status).toBe(200);
  });

  it('renames the login field, in errors too', async () => {
    const app = await startWith(adapter, { endpoints: { loginField: 'email' } });

    expect(outcome(await app.login({ email: 'member', password: MEMBER.password }))).toBe('200');
    expect((await app.login()).body.errors).toEqual({ email: ['This field is required.'] });
  });

  it('shapes every answer that carries a token', async () => {
    const response = async (access: string, user: any, request: any) => ({
      access,
      name: user.username,
      client: request.headers['x-client'],
    });
    const app = await startWith(adapter, { endpoints: { response }, jwt: { refreshWindow: 60 } });
    const call = { json: { ...MEMBER, token: await app.issue() }, headers: { 'x-client': 'tv' } };

    for (const path of ['/auth/token', '/auth/verify', '/auth/refresh']) {
      const { body } = await app.post(path, call);
      expect(body).toEqual({ access: expect.any(String), name: 'member', client: 'tv' });
      expect(await app.judge(body.access)).toBe('200');
    }
  });

  it.each([
    [{ endpoints: { tokens: false } }, 'endpoints.tokens: is not an option'],
    [{ endpoints: { token: 5 } }, 'endpoints.token.path: must be a string'],
    [{ endpoints: { token: { throttles: ['often'] } } }, "'often' is not a rate"],
    [{ endpoints: { verify: '/auth/token/' } }, 'endpoints.verify: has the same path as `token`'],
    [{ endpoints: { logoutAll: true } }, 'endpoints.logoutAll: needs `revocation`'],
    [{ endpoints: { loginField: 'password' } }, 'endpoints.loginField: cannot be'],
    [{ endpoints: true, users: false }, 'endpoints.token: logging in needs `users`'],
  ])('stops start-up for %j', async (options, message) => {
    await expect(startWith(adapter, options as any)).rejects.toThrow(message);
  });
});

it('adds no second route where Fastify overlooks final slashes itself', async () => {
  const endpoints = { token: '/api-token-auth/' };
  const root = JwtKeysModule.forRoot({
    keys: [{ secret: newSecret() }],
    users: userTable(),
    endpoints,
  });
  const adapter = new FastifyAdapter({ routerOptions: { ignoreTrailingSlash: true } });
  const app = (await Test.createTestingModule({ imports: [root] }).compile()).createNestApplication(
    adapter,
  );
  onTestFinished(() => app.close());
  await app.init();

  const answer = await adapter.inject({ method: 'POST', url: endpoints.token, payload: json });
  expect(answer.statusCode).toBe(200);
});
