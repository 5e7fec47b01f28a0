import { createHash } from 'node:crypto';
import { CacheInterceptor, CacheModule } from '@nestjs/cache-manager';
import { Body, Controller, Get, Injectable, Post, Req, UseInterceptors } from '@nestjs/common';
import { DocumentBuilder } from '@nestjs/swagger';
import {
  ApiTokenAuthentication,
  ApiTokenService,
  Authentication,
  CurrentAuth,
  CurrentUser,
  DeviceService,
  HasScope,
  JwtAuthentication,
  LoginService,
  memoryStore,
  passportAuthentication,
  Permissions,
  SessionAuthentication,
  TokenAuthentication,
  TokenKindAuthentication,
  trackByUser,
} from 'nestjs-jwt-keys';
import { createOpenApiDocument } from 'nestjs-jwt-keys/swagger';
import { actingWithApiToken, actingWithKind } from 'nestjs-jwt-keys/testing';
import { describe, expect, it, vi } from 'vitest';
import { type Adapter, ADAPTERS } from '../support/app.js';
import { claimsOf, outcome, startWith } from './support.js';

const EXISTING = '0123456789abcdef'.repeat(2);
const sha256 = (token: string) => createHash('sha256').update(token).digest();
const groupOf = (token: string) => `api-token:${sha256(token).toString('base64url')}`;
const withKey = (key: string) => ({ headers: { 'x-api-key': key } });
const PartnerKey = ApiTokenAuthentication.with({ header: 'X-Partner', keyword: 'Key' });

@Injectable()
class UserCache extends CacheInterceptor {
  override trackBy = trackByUser;
}

@Controller()
class KeysController {
  constructor(
    private readonly apiTokens: ApiTokenService,
    private readonly logins: LoginService,
  ) {}

  @Get('write')
  @Permissions(HasScope('write'))
  write() {}

  @Get('partner')
  @Authentication(PartnerKey)
  partner() {}

  @Get('cached')
  @UseInterceptors(UserCache)
  cached(@CurrentAuth() auth: any) {
    return { scope: auth.scope };
  }

  @Post('keys')
  create(@CurrentUser() user: any, @Body() { scope }: any, @Req() request: object) {
    return this.apiTokens.create(user, { scope, request });
  }

  @Post('login')
  logIn(@CurrentUser() user: any, @Req() request: object) {
    return this.logins.withUser(user, request);
  }
}

async function start(adapter: Adapter = 'express', store = memoryStore(), more: object = {}) {
  const authentication = [ApiTokenAuthentication.with({ header: 'X-API-Key' }), JwtAuthentication];
  const app = await startWith(
    adapter,
    { store, authentication, endpoints: { impersonate: true }, ...more },
    {
      controllers: [KeysController],
      imports: [CacheModule.register()],
      main: (nest) => nest.enableCors({ origin: ['https://app.example.com'] }),
    },
  );
  const service = app.app.get(ApiTokenService);
  const as = async (user: number, scope?: string[]) => ({
    headers: await actingWithApiToken(app.app, user, { scope }),
  });
  const use = async (key: string, path = '/me') => outcome(await app.get(path, withKey(key)));
  return { ...app, service, store, as, use };
}

describe.each(ADAPTERS)('API keys on %s', (adapter) => {
  it('pass HasScope only with that scope, and share no cached response', async () => {
    const app = await start(adapter);
    const scopes = [['read', 'write'], ['read'], [], undefined];
    const results: unknown[] = [];
    for (const scope of scopes) {
      const call = await app.as(1, scope);
      results.push([(await app.get('/write', call)).status, (await app.get('/me', call)).status]);
      expect((await app.get('/cached', call)).body).toEqual({ scope: scope ?? null });
    }

    expect(results.join(' ')).toBe('200,200 403,200 403,200 403,200');
    expect((await app.service.list(1)).map(({ scope }) => scope ?? undefined)).toEqual(scopes);
    Object.assign(app.table.named('member'), { scope: ['read'] });
    expect((await app.get('/write', await app.as(1, ['write']))).status).toBe(403);
  });

  it('cannot widen their scope through a new key, a login or an impersonation', async () => {
    const app = await start(adapter);
    const [reader, full] = [await app.as(4, ['read']), await app.as(4)];
    const create = async (call: object, scope?: string[]) => {
      const response = await app.post('/keys', { ...call, json: { scope } });
      return response.status === 201 ? response.body.scope : outcome(response);
    };
    const impersonate = async (call: object) =>
      (await app.post('/auth/impersonate', { ...call, json: { user: 1 } })).body.token;

    for (const call of [reader, { token: await app.issue('root', { scope: 'read' }) }]) {
      expect(await create(call)).toEqual(['read']);
      expect(await create(call, [])).toEqual([]);
      expect(await create(call, ['read', 'write'])).toBe('403 permission_denied');
      expect(claimsOf(await impersonate(call)).scope).toBe('read');
    }
    expect([await create(full), await create(full, ['write'])]).toEqual([null, ['write']]);
    expect(await create({ token: await impersonate(full) })).toBe('403 permission_denied');
    expect(outcome(await app.post('/login', reader))).toBe('403 permission_denied');
    expect(outcome(await app.post('/login', full))).toBe('201');
    for (const request of [undefined, {}]) {
      await expect(app.service.create(1, { request })).rejects.toThrow('has authenticated');
    }
  });

  it("cannot list or end their user's logins, unless they have no scope", async () => {
    const app = await start(adapter, memoryStore(), { devices: true });
    const [reader, full] = [await app.as(1, ['read']), await app.as(1)];
    const { deviceId } = await app.app.get(DeviceService).create({ id: 1 });
    const headers = { ...reader.headers, 'device-id': deviceId };
    for (const [method, path] of [
      ['GET', '/auth/devices'],
      ['DELETE', `/auth/devices/${deviceId}`],
      ['DELETE', '/auth/device-logout'],
      ['POST', '/auth/logout-all'],
    ] as const) {
      expect(outcome(await app.send(method, path, { headers }))).toBe('403 permission_denied');
    }
    expect((await app.get('/auth/devices', full)).body).toHaveLength(1);
    expect(outcome(await app.post('/auth/logout-all', full))).toBe('204');
  });

  it('are read from another header, which the challenge, Vary and OpenAPI name', async () => {
    const app = await start(adapter);
    const { token } = await app.service.create(1);
    const send = async (path: string, headers: Record<string, string>) =>
      outcome(await app.get(path, { headers }));

    expect(await app.get('/me', withKey(token))).toMatchObject({
      status: 200,
      headers: { vary: 'Origin, X-API-Key' },
    });
    expect((await app.get('/open')).headers.vary).toBe('Origin, X-API-Key');
    expect((await app.get('/me')).headers['www-authenticate']).toBe(
      'ApiKey header="X-API-Key", Bearer realm="api"',
    );
    expect(await send('/me', { authorization: `Token ${token}` })).toBe('401 not_authenticated');
    expect(await app.use(EXISTING)).toBe('401 api_token_invalid');
    for (const bad of ['', `${token}, ${token}`, '\xff']) {
      expect(await app.use(bad)).toBe('401 authorization_malformed');
    }
    const partner = await actingWithApiToken(app.app, 1, { authentication: PartnerKey });
    expect(await send('/partner', partner)).toBe('200');
    expect(await send('/partner', { 'x-partner': token })).toBe('401 not_authenticated');
    const document = createOpenApiDocument(app.app, new DocumentBuilder().build());
    expect(Object.values(document.components!.securitySchemes!)).toEqual(
      expect.arrayContaining([
        { type: 'apiKey', in: 'header', name: 'X-API-Key' },
        expect.objectContaining({ name: 'X-Partner', description: expect.stringMatching('`Key`') }),
      ]),
    );
  });
});

it('creates no API key for a request with a token of a kind', async () => {
  const app = await start('express', undefined, {
    tokenKinds: { mfa: { expiresIn: '5m' } },
    authentication: [TokenKindAuthentication('mfa')],
  });
  const headers = await actingWithKind(app.app, 'mfa', app.table.named('member'));

  expect(outcome(await app.post('/keys', { headers, json: {} }))).toBe('403 permission_denied');
});

describe('the last use of an API key', () => {
  it('is written once in 30 minutes, by all replicas together', async () => {
    const store = memoryStore();
    const [app, other] = [await start('express', store), await start('fastify', store)];
    const { token, lastUsed } = await app.service.create(1, { scope: ['read'], expiresIn: '1h' });
    const [writes, first] = [vi.spyOn(store, 'write'), app.clock.now()];
    const useAfter = async (seconds: number) => {
      for (const one of [app, other]) one.clock.advance(seconds);
      for (const one of [app, other, app]) expect(await one.use(token)).toBe('200');
      return (await other.service.list(1))[0]!.lastUsed!.getTime() - first;
    };

    expect(lastUsed).toBeNull();
    expect([await useAfter(0), await useAfter(1799), await useAfter(1)]).toEqual([0, 0, 1_800_000]);
    expect(writes).toHaveBeenCalledTimes(2);
    app.clock.advance(1800);
    expect(await app.use(token)).toBe('401 api_token_invalid');
  });

  it('neither delays nor fails a request, and never restores a revoked key', async () => {
    const app = await start();
    const [slow, failing] = [await app.service.create(1), await app.service.create(1)];
    const write = app.store.write.bind(app.store);
    let deliver!: () => unknown;
    const writes = vi
      .spyOn(app.store, 'write')
      .mockImplementationOnce(
        (...args) => new Promise((resolve) => (deliver = () => resolve(write(...args)))),
      )
      .mockRejectedValueOnce(new Error('read-only'));

    for (const { token } of [slow, slow, failing, failing]) {
      expect(await app.use(token)).toBe('200');
    }
    expect(writes).toHaveBeenCalledTimes(2);
    await app.service.revoke(1, slow.id);
    deliver();
    expect(await app.use(slow.token)).toBe('401 api_token_invalid');
    expect(await app.service.list(1)).toMatchObject([{ id: failing.id, lastUsed: null }]);
  });
});

it('writes the last use of many API keys two at a time', async () => {
  const { service, store } = await start();
  const keys = await Promise.all(Array.from({ length: 10 }, () => service.create(1)));
  const write = store.write.bind(store);
  let open!: () => void;
  const gate = new Promise<void>((resolve) => (open = resolve));
  const writes = vi
    .spyOn(store, 'write')
    .mockImplementation(async (...args) => (await gate, write(...args)));
  for (const { token } of keys) await service.find(token);

  expect(writes).toHaveBeenCalledTimes(2);
  open();
  await vi.waitFor(async () =>
    expect((await service.list(1)).every((key) => key.lastUsed)).toBe(true),
  );
});

describe('stored API keys', () => {
  it('open as version 0.1.0 wrote them, which in turn finds a scoped key expired', async () => {
    const app = await start();
    const [now, hash] = [app.clock.now(), sha256(EXISTING).toString('base64url')];
    const entry = { id: 'a', userId: '1', name: 'CI', created: now, expires: now + 5000, hash };
    app.store.write('user:1', [
      { name: 'api-tokens', value: JSON.stringify({ tokens: [entry], v: 1 }) },
    ]);
    app.store.write(groupOf(EXISTING), [
      { name: 'token', value: JSON.stringify({ ...entry, v: 1 }) },
    ]);
    const stored = (token: string) => JSON.parse(app.store.read(groupOf(token), ['token'])[0]!);

    expect(await app.service.list(1)).toMatchObject([{ name: 'CI', scope: null, lastUsed: null }]);
    expect(await app.use(EXISTING)).toBe('200');
    expect(stored(EXISTING)).toEqual({ ...entry, lastUsed: now, v: 1 });

    const { id, token } = await app.service.create(1, { scope: ['write'] });
    app.clock.advance(400 * 86_400);
    expect(await app.use(token, '/write')).toBe('200');
    expect(stored(token)).toMatchObject({ id, expires: 0 });
  });

  it('are imported from a SHA-256 hash in any encoding', async () => {
    const app = await start();
    const hash = sha256(EXISTING);
    const imported = await app.service.importHash(1, hash.toString('hex'), { scope: ['write'] });

    for (const same of [hash, hash.toString('base64'), hash.toString('hex').toUpperCase()]) {
      expect(await app.service.importHash(1, same)).toEqual(imported);
    }
    expect(await app.service.import(1, EXISTING, { scope: ['write'] })).toEqual(imported);
    expect(await app.use(EXISTING, '/write')).toBe('200');
    expect(await app.use(hash.toString('hex'))).toBe('401 api_token_invalid');
    await expect(app.service.importHash(1, hash, { scope: [] })).rejects.toThrow('another scope');
    await expect(app.service.importHash(2, hash)).rejects.toThrow('another user');
    for (const bad of [EXISTING, '$2b$10$abc', hash.subarray(1), undefined]) {
      await expect(app.service.importHash(1, bad as string)).rejects.toThrow('SHA-256');
    }
    for (const weak of ['', '1234']) {
      await app.service.importHash(1, sha256(weak));
      expect(await app.service.find(weak)).toBeNull();
    }
  });
});

describe('the options', () => {
  it('are rejected if a scope or a header is malformed', async () => {
    const { service } = await start();
    const tooMany = Array.from({ length: 101 }, (_, n) => `s${n}`);
    for (const scope of ['read', '', ['read write'], [''], [1], [undefined], tooMany]) {
      await expect(service.create(1, { scope: scope as any })).rejects.toThrow("['read', 'write']");
    }
    await expect(service.create(1, { expiresIn: '1 year' })).rejects.toThrow('`expiresIn`');
    expect(await service.list(1)).toEqual([]);
    const authentication = [{ header: 'X API Key' }, { keyword: '' }].map((options) =>
      ApiTokenAuthentication.with(options),
    );
    await expect(start('express', undefined, { authentication })).rejects.toThrow(
      /`header` must be[^]*`keyword` must be/,
    );
    expect(ApiTokenAuthentication).toBe(TokenAuthentication);
  });

  it('cause one warning for each unknown key, and keep working', async () => {
    const authentication = [
      TokenAuthentication.with({ headr: 'X-Secret' } as any),
      SessionAuthentication.with({ field: 'uid', cookie: 'X-Secret' } as any),
      passportAuthentication({ authenticate() {} }, { session: 'X-Secret' } as any),
    ];
    const app = await start('express', undefined, { authentication, devices: true });
    for (let n = 0; n < 2; n++) await app.service.create(1, { scopes: ['X-Secret'] } as any);
    await app.service.import(1, EXISTING, { 'a\nb': 1 } as any);
    await app.app.get(DeviceService).create(app.table.named('member'), { label: 1 } as any);

    const warnings = app.logs.filter((line) => line.includes('ignores an option'));
    expect(warnings.map((line) => /^warn: (\S+) .*?\. (\S+):/.exec(line)!.slice(1))).toEqual([
      ['TokenAuthentication.with()', 'headr'],
      ['SessionAuthentication.with()', 'cookie'],
      ['passportAuthentication()', 'session'],
      ['ApiTokenService.create()', 'scopes'],
      ['ApiTokenService.import()', 'a\\nb'],
      ['DeviceService.create()', 'label'],
    ]);
    expect(warnings.join()).not.toContain('X-Secret');
    await expect(app.service.importHash(1, sha256('a'), { scopes: [] } as any)).rejects.toThrow(
      /importHash\(\): scopes: .*scope/,
    );
  });
});
