import type { RequestListener } from 'node:http';
import { decodeProtectedHeader } from 'jose';
// @ts-expect-error The package ships no types.
import OidcProvider from 'oidc-provider';
import { describe, expect, it } from 'vitest';
import { ADAPTERS, send, startApp } from '../support/app.js';
import { manualClock, newSecret } from '../support/fixtures.js';
import { ApiController, DISCOVERY, newKey, serve } from './provider.js';

const API = 'urn:example:songs';
const client = { client_id: 'player', client_secret: newSecret() };
const [oldKey, nextKey] = [await newKey('old', 'RS256'), await newKey('next', 'RS256')];
const thirdKey = await newKey('third', 'RS256');

/** A real provider, which can be started again at the same address with other keys. */
async function startOidcProvider(mount = serve) {
  let listener: RequestListener;
  const issuer = await mount((request, response) => listener(request, response));
  const useKeys = (...keys: (typeof oldKey)[]) => {
    listener = new OidcProvider(issuer, {
      jwks: {
        keys: keys.map(({ kid, privateKey }) => ({ ...privateKey.export({ format: 'jwk' }), kid })),
      },
      clients: [
        { ...client, grant_types: ['client_credentials'], response_types: [], redirect_uris: [] },
      ],
      ttl: { ClientCredentials: 3600 },
      features: {
        devInteractions: { enabled: false },
        clientCredentials: { enabled: true },
        resourceIndicators: {
          enabled: true,
          getResourceServerInfo: () => ({ scope: 'songs:read', accessTokenFormat: 'jwt' }),
        },
      },
    }).callback();
  };
  const token = async (fields = {}): Promise<string> => {
    const form = new URLSearchParams({
      grant_type: 'client_credentials',
      resource: API,
      ...fields,
    });
    const { origin } = new URL(issuer);
    const answer = await send(origin, 'POST', `${issuer.slice(origin.length)}/token`, {
      body: form.toString(),
      headers: {
        'content-type': 'application/x-www-form-urlencoded',
        authorization: `Basic ${btoa(`${client.client_id}:${client.client_secret}`)}`,
      },
    });
    expect(answer).toMatchObject({ status: 200 });
    return answer.body.access_token;
  };
  return { issuer, useKeys, token };
}

describe.each(ADAPTERS)('oidc-provider on %s', (adapter) => {
  it('is trusted through discovery, also after it changes its key', async () => {
    const { issuer, useKeys, token } = await startOidcProvider();
    const clock = manualClock(Date.now());
    const api = await startApp(adapter, {
      controllers: [ApiController],
      options: { clock: clock.now, issuers: [{ issuer, audience: API, typ: 'at+jwt' }] },
    });
    const status = async (text: string, path = '/me') =>
      (await api.get(path, { token: text })).status;

    useKeys(oldKey);
    const before = await token({ scope: 'songs:read' });
    expect((await api.get('/me', { token: before })).body).toMatchObject({
      id: `${issuer}#player`,
      scope: ['songs:read'],
    });
    expect(await status(before, '/read')).toBe(200);
    expect(await status(await token(), '/read')).toBe(403);
    expect(await status(await token({ resource: 'urn:example:billing' }))).toBe(401);

    useKeys(nextKey, oldKey);
    clock.advance(30);
    const after = await token();
    expect([before, after].map((one) => decodeProtectedHeader(one).kid)).toEqual(['old', 'next']);
    expect([await status(after), await status(before)]).toEqual([200, 200]);

    useKeys(nextKey);
    clock.advance(600);
    await expect.poll(() => status(before), { timeout: 20_000 }).toBe(401);
    expect(await status(after)).toBe(200);
  });

  it('serves realms that are added and removed while the application runs', async () => {
    const listeners = new Map<string, RequestListener>();
    const fetched: string[] = [];
    const url = await serve((request, response) => {
      const originalUrl = request.url!;
      const [, name, path] = /^\/realms\/([^/]+)(.*)/.exec(originalUrl)!;
      if (request.method === 'GET') fetched.push(name! + path!);
      listeners.get(name!)!(Object.assign(request, { originalUrl, url: path }), response);
    });
    const addRealm = async (name: string, key: typeof oldKey) => {
      const realm = await startOidcProvider(async (listener) => {
        listeners.set(name, listener);
        return `${url}/realms/${name}`;
      });
      realm.useKeys(key);
      return realm.token();
    };
    const known = new Set(['acme', 'globex']);
    const [acme, globex] = [await addRealm('acme', oldKey), await addRealm('globex', nextKey)];
    const tenants = async (name: string) => known.has(name);
    const api = await startApp(adapter, {
      controllers: [ApiController],
      options: { issuers: [{ issuer: `${url}/realms/{tenant}`, audience: API, tenants }] },
    });
    const me = async (token: string) => (await api.get('/me', { token })).body;
    const userOf = (tenant: string) => ({ id: `${url}/realms/${tenant}#player`, tenant });

    expect([await me(acme), await me(globex)]).toMatchObject([userOf('acme'), userOf('globex')]);

    const initech = await addRealm('initech', thirdKey);
    expect(await me(initech)).toMatchObject({ statusCode: 401 });
    expect(fetched).toHaveLength(4);
    known.add('initech');
    expect(await me(initech)).toMatchObject(userOf('initech'));

    known.delete('acme');
    expect([await me(acme), await me(globex)]).toMatchObject([
      { statusCode: 401, code: 'token_invalid' },
      userOf('globex'),
    ]);
    expect(fetched).toEqual(
      ['acme', 'globex', 'initech'].flatMap((name) => [name + DISCOVERY, `${name}/jwks`]),
    );
  });
});
