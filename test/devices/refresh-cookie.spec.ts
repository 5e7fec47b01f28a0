import { memoryStore } from 'nestjs-jwt-keys';
import { describe, expect, it } from 'vitest';
import { ADAPTERS, type Answer, startApp } from '../support/app.js';
import { newSecret, userTable } from '../support/fixtures.js';
import { failingStore, outcome, startPairs } from './pairs.js';
import { startLogins } from './setup.js';

const json = { username: 'member', password: 'member-password' };
const FOREIGN = { origin: 'https://other.example', 'sec-fetch-site': 'cross-site' };
const setCookies = ({ headers }: Answer) => headers['set-cookie'] ?? [];
const cookieOf = (response: Answer) =>
  [...new Set(setCookies(response).map((one) => one.split(';')[0]))].join('; ');
const pathsOf = (response: Answer) =>
  setCookies(response).map((one) => /Path=([^;]*)/.exec(one)![1]);

describe.each(ADAPTERS)('the refresh cookie on %s', (adapter) => {
  it.each([false, true])('refreshes and logs out, with jwt.cookie: %s', async (hasJwtCookie) => {
    const { store, failAfter, recover } = failingStore();
    const app = await startPairs(adapter, {
      store,
      refreshTokens: { cookie: true },
      jwt: { cookie: hasJwtCookie },
    });
    const login = await app.post('/auth/token', { json });
    expect(Object.keys(login.body)).toEqual(['access_token', 'token_type', 'expires_in']);
    expect(pathsOf(login)).toEqual([
      ...(hasJwtCookie ? ['/'] : []),
      '/auth/refresh',
      '/auth/logout',
    ]);
    expect(setCookies(login).at(-1)).toMatch(
      /^refresh_token=pt1.*Max-Age=2592000.*HttpOnly; Secure; SameSite=Lax/,
    );

    for (const path of ['/auth/token', '/auth/refresh', '/auth/logout']) {
      const response = await app.post(path, {
        json,
        headers: { cookie: cookieOf(login), ...FOREIGN },
      });
      expect([outcome(response), setCookies(response)]).toEqual(['403 cross_site_request', []]);
    }
    expect(setCookies(await app.post('/auth/logout', { headers: FOREIGN }))).toEqual([]);
    expect(outcome(await app.post('/auth/refresh'))).toBe('401 not_authenticated');

    const renewed = await app.post('/auth/refresh', { headers: { cookie: cookieOf(login) } });
    expect(JSON.stringify(renewed.body)).not.toContain('pt1');
    expect(await app.whoIs(renewed.body.access_token)).toBe('member');
    const headers = { cookie: cookieOf(renewed) };
    app.clock.advance(301);
    failAfter(0);
    const failed = await app.post('/auth/logout', { headers });
    expect([failed.status, setCookies(failed), recover()]).toEqual([503, [], true]);
    for (let round = 0; round < 2; round++) {
      const logout = await app.post('/auth/logout', { headers });
      expect([logout.status, pathsOf(logout)]).toEqual([204, pathsOf(login)]);
      for (const one of setCookies(logout)) expect(one).toMatch(/^\w+=; Max-Age=0/);
    }
    expect(outcome(await app.post('/auth/refresh', { headers }))).toBe('401 refresh_token_invalid');
  });

  it.each([
    ['api', true, ['/api/session/renew', '/bye']],
    [':tenant', true, ['/api/session/renew', '/bye']],
    ['api', { path: '/proxy' }, ['/proxy']],
  ])('follows moved routes under the prefix %s, with cookie: %j', async (prefix, cookie, paths) => {
    const app = await startApp(adapter, {
      options: {
        keys: [{ secret: newSecret() }],
        users: userTable(),
        store: memoryStore(),
        refreshTokens: { cookie },
        endpoints: { refresh: '/session/renew/', logout: 'bye' },
      },
      main: (nest) => nest.setGlobalPrefix(prefix, { exclude: ['bye'] }),
    });
    expect(pathsOf(await app.post('/api/auth/token', { json }))).toEqual(paths);
  });
});

it.each([{}, { revocation: true }, { devices: true }])(
  'clears an expired JWT cookie at logout, with %j',
  async (options) => {
    const app = await startLogins('express', { jwt: { cookie: true }, ...options });
    const headers = { cookie: cookieOf(await app.post('/auth/token', { json })) };
    app.clock.advance(301);
    const response = await app.post('/auth/logout', { headers });
    expect([outcome(response), cookieOf(response)]).toEqual(['401 token_expired', 'jwt=']);
  },
);
