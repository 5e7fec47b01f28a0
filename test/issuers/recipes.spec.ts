import { createPublicKey } from 'node:crypto';
import { mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Controller, Get } from '@nestjs/common';
import { ApiTokenScope, type IssuerOptions, Permissions, Roles } from 'nestjs-jwt-keys';
import { describe, expect, it, onTestFinished } from 'vitest';
import { parsePage, ROOT } from '../docs/markdown.js';
import { newSecret } from '../support/fixtures.js';
import { refused, startOffline } from './fake-network.js';
import { collect, DISCOVERY, newKey, startApi, startProvider } from './provider.js';

const path = 'docs/identity-providers.md';
const { blocks } = parsePage(path, await readFile(join(ROOT, path), 'utf8'));

/** Runs the block of the docs that exports `name`. `values` are what it imports and declares. */
function recipe(name: string, values: object): IssuerOptions {
  const start = `export const ${name}: IssuerOptions =`;
  const { code } = blocks.find((block) => block.code.includes(start))!;
  const body = code.replace(/^(import|declare) .*$/gm, '').replace(start, 'return');
  // oxlint-disable-next-line typescript/no-implied-eval
  return new Function(...Object.keys(values), body)(...Object.values(values));
}

const [key, otherKey] = [await newKey('one'), await newKey('two')];

@Controller('admin')
class AdminController {
  @Get() @Roles('admin') @Permissions(ApiTokenScope('write')) read() {}
}

describe('the settings in the docs', () => {
  it.each([
    ['keycloak', { realm_access: { roles: ['admin'] } }],
    ['auth0', { 'https://songs.example.com/roles': ['admin'] }],
    ['entra', { roles: ['admin'] }],
    ['cognito', { 'cognito:groups': ['admin'] }],
  ])('give the users of %s their roles', async (name, roles) => {
    const ids = { tenantId: 't', apiClientId: 'a', region: 'r', userPoolId: 'p', appClientId: 'a' };
    const entry = recipe(name, ids);
    const jwksUri = 'https://keys.example.com/';
    const api = await startOffline(
      { ...entry, jwksUri },
      { debug: true },
      { controllers: [AdminController] },
    );
    api.documents[jwksUri] = { keys: [key.jwk] };
    const login = {
      iss: entry.issuer,
      aud: entry.audience,
      client_id: 'a',
      token_use: 'access',
      scope: 'openid',
    };
    const statusOf = async (claims: object) =>
      (await api.get('/admin', { token: await api.sign(key, { ...login, ...claims }) })).status;

    expect([await statusOf(roles), await statusOf({})]).toEqual([200, 403]);
    expect(api.logs.join()).toContain("the user has no roles (check the issuer's `rolesClaim`)");
  });

  it('accept Supabase users through a move from the secret to signing keys', async () => {
    const outages = collect('outage');
    const legacyJwtSecret = newSecret();
    const api = await startOffline(recipe('supabase', { projectRef: 'abc', legacyJwtSecret }));
    const iss = 'https://abc.supabase.co/auth/v1';
    const legacy = { alg: 'HS256', kid: 'legacy', privateKey: Buffer.from(legacyJwtSecret) };
    const user = {
      iss,
      aud: 'authenticated',
      role: 'authenticated',
      email: 'ada@example.com',
      is_anonymous: false,
      app_metadata: { roles: ['editor'] },
      user_metadata: { roles: ['admin'] },
    };
    api.documents[`${iss}/.well-known/jwks.json`] = { keys: [] };
    const old = await api.sign(legacy, user);
    expect((await api.ask(old)).body).toMatchObject({
      id: `${iss}#ada`,
      username: 'ada@example.com',
      roles: ['editor'],
    });
    expect(await api.status(api.sign(legacy, { ...user, is_anonymous: true }))).toBe(401);
    for (const role of ['anon', 'service_role']) {
      const apiKey = { iss: 'supabase', ref: 'abc', role, aud: undefined, sub: undefined };
      expect(await api.status(api.sign(legacy, apiKey))).toBe(401);
    }
    expect(await api.status(api.sign(key, user))).toBe(401);

    api.documents[`${iss}/.well-known/jwks.json`] = { keys: [{ ...key.jwk, key_ops: ['verify'] }] };
    api.clock.advance(30);
    expect([await api.status(api.sign(key, user)), await api.status(old)]).toEqual([200, 200]);
    expect(outages).toEqual([]);
  });

  it("accept Clerk's active sessions from known origins", async () => {
    const iss = 'https://clerk.example.com';
    const entry = recipe('clerk', { frontendApiUrl: iss });
    const api = await startOffline({ ...entry, rolesClaim: 'o.rol' });
    api.documents[`${iss}/.well-known/jwks.json`] = { keys: [key.jwk] };
    const session = { iss, aud: undefined, azp: 'https://app.example.com', sid: 'sess_1', v: 2 };
    const ask = (claims: object) => api.ask(api.sign(key, { ...session, ...claims }));

    expect((await ask({ o: { id: 'org_1', rol: 'admin' } })).body.roles).toEqual(['admin']);
    expect(await ask({ azp: undefined })).toMatchObject({ status: 200 });
    expect(await ask({ azp: 'https://other.example' })).toMatchObject(refused('"azp"'));
    expect(await ask({ sts: 'pending' })).toMatchObject({ status: 401 });
  });

  it("accept Entra tenants on shared keys, within each key's issuer", async () => {
    const [first, second, unknown] = ['1', '2', '3'].map(
      (digit) => `${digit.repeat(8)}-0000-4000-8000-000000000000`,
    ) as [string, string, string];
    const customerTenantIds = new Set([first, second]);
    const api = await startOffline(
      recipe('entraTenants', { apiClientId: 'api', customerTenantIds }),
    );
    const issuerOf = (tenant: string) => `https://login.microsoftonline.com/${tenant}/v2.0`;
    const url = 'https://login.microsoftonline.com/common/discovery/v2.0/keys';
    api.documents[url] = {
      keys: [
        { ...key.bare, issuer: issuerOf('{tenantid}') },
        { ...otherKey.bare, issuer: issuerOf(second) },
      ],
    };
    const ask = (signer: typeof key, tenant: string, tid = tenant) =>
      api.ask(api.sign(signer, { iss: issuerOf(tenant), tid, aud: 'api', roles: ['editors'] }));

    expect(await ask(key, unknown)).toMatchObject(refused('`tenants`'));
    expect(api.requests).toEqual([]);
    for (const tenant of [first, second]) {
      expect((await ask(key, tenant)).body).toMatchObject({ tenant, roles: ['editors'] });
    }
    expect(await ask(otherKey, second)).toMatchObject({ status: 200 });
    expect(await ask(otherKey, first)).toMatchObject(refused('the kid "two"'));
    expect(await ask(key, first, second)).toMatchObject({ status: 401 });

    customerTenantIds.delete(first);
    expect((await ask(key, first)).status).toBe(401);
    expect((await ask(key, second)).status).toBe(200);
    expect(api.requests).toEqual([url]);
  });

  it.each([
    ['by discovery', 'https://sso.example.com', {}],
    [
      'under an internal name',
      'http://keycloak:8080',
      {
        jwksUri: 'http://keycloak:8080/realms/{tenant}/protocol/openid-connect/certs',
        allowHttp: ['keycloak'],
      },
    ],
  ])('accept Keycloak realms %s', async (_, host, extra) => {
    const customers = { hasRealm: async (name: string) => name === 'acme' };
    const api = await startOffline({ ...recipe('keycloakRealms', { customers }), ...extra });
    const iss = 'https://sso.example.com/realms/acme';
    const certs = `${host}/realms/acme/protocol/openid-connect/certs`;
    api.documents[iss + DISCOVERY] = { issuer: iss, jwks_uri: certs };
    api.documents[certs] = { keys: [key.jwk] };

    expect((await api.ask(api.sign(key, { iss }))).body.tenant).toBe('acme');
    expect(await api.status(api.sign(key, { iss: iss.replace('acme', 'master') }))).toBe(401);
  });

  it("accept a partner's key", async () => {
    const partnerPublicKey = createPublicKey(key.privateKey).export({
      type: 'spki',
      format: 'pem',
    });
    const api = await startOffline(recipe('partner', { partnerPublicKey }));
    const { body } = await api.ask(api.sign(key, { iss: 'https://partner.example.com', sub: '1' }));
    expect(body.id).toBe('https://partner.example.com#1');
  });

  it('fetch a key set that needs credentials', async () => {
    const folder = await mkdtemp(join(tmpdir(), 'jwt-keys-'));
    onTestFinished(() => rm(folder, { recursive: true }));
    const tokenPath = join(folder, 'token');
    await writeFile(tokenPath, 'pod');
    const provider = await startProvider();
    provider.faults['/openid/v1/jwks'] = (response) => {
      const isAllowed = response.req.headers.authorization === 'Bearer pod';
      response.writeHead(isAllowed ? 200 : 403).end(JSON.stringify({ keys: provider.keys }));
    };
    const entry = recipe('cluster', { readFile, tokenPath, clusterUrl: provider.url });
    const api = await startApi('fastify', provider, entry);
    expect(await api.status(provider.sign())).toBe(200);
  });
});
