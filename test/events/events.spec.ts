import { channel, subscribe, unsubscribe } from 'node:diagnostics_channel';
import { inspect } from 'node:util';
import { Controller, Get, ImATeapotException, Param, Post } from '@nestjs/common';
import { Query, Resolver } from '@nestjs/graphql';
import { SubscribeMessage, WebSocketGateway } from '@nestjs/websockets';
import {
  ApiTokenService,
  type AuthRequest,
  BasicAuthentication,
  CheckObject,
  IsAdminUser,
  JwtAuthentication,
  type JwtKeysEvents,
  KeyRingService,
  managedKeys,
  memoryStore,
  type ObjectCheck,
  onEvent,
  PermissionDenied,
  Permissions,
  Throttle,
  TokenAuthentication,
} from 'nestjs-jwt-keys';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { type Adapter, ADAPTERS } from '../support/app.js';
import { newSecret } from '../support/fixtures.js';
import { basic, graphql, PATIENCE, startApi, startGateway } from '../transports/support.js';

const CHANNELS = ['decision', 'login', 'revocation', 'rotation', 'outage'] as const;

function collect<K extends keyof JwtKeysEvents>(name: K) {
  const seen: JwtKeysEvents[K][] = [];
  onTestFinished(onEvent(name, (event) => seen.push(event)));
  return seen;
}

const rule = (name: string, hasPermission: (request: AuthRequest) => boolean) => ({
  name,
  hasPermission,
});
const raise = (error: unknown): never => {
  throw error;
};

@Controller()
class SongsController {
  @Get('songs') list() {}
  @Post('songs') @Permissions(IsAdminUser) add() {}
  @Get('scarce') @Throttle('1/min') scarce() {}
  @Get('songs/:id')
  @Permissions({ name: 'IsOwner', hasObjectPermission: () => false } as any)
  one(@Param('id') id: string, @CheckObject() check: ObjectCheck) {
    return check(id);
  }
  @Get('broken')
  @Permissions(rule('Leaky', ({ headers }) => raise(new RangeError(headers.authorization))))
  broken() {}
  @Get('teapot')
  @Permissions(rule('Teapot', () => raise(new ImATeapotException())))
  teapot() {}
  @Get('echo')
  @Permissions(
    rule('Echo', ({ query }) =>
      raise(new PermissionDenied('No.', { reason: `saw ${query.text as string}` })),
    ),
  )
  echo() {}
  @Get('handler') handler() {
    throw new PermissionDenied('No.', { reason: 'the handler said so' });
  }
}

async function start(adapter: Adapter, options = {}) {
  const api = await startApi(adapter, {
    options: { endpoints: true, ...options },
    controllers: [SongsController],
  });
  const debugLines = () => api.logs.filter((line) => line.startsWith('debug: '));
  const logIn = (password = 'member-password', username = 'member') =>
    api.post('/auth/token', { json: { username, password } });
  return { ...api, debugLines, logIn, token: await api.tokenOf('member') };
}

const versioning = { scheme: 'query', default: 'v1', allowed: ['v1'] };
const encode = (value: object) => Buffer.from(JSON.stringify(value)).toString('base64url');

describe.each(ADAPTERS)('events on %s', (adapter) => {
  it('publishes each decision with its route, stage, policy, code and reason, and logs each refusal', async () => {
    const keys = [{ kid: 'current', secret: newSecret() }];
    const { get, post, token, debugLines } = await start(adapter, {
      keys,
      versioning,
      debug: true,
    });
    const decisions = collect('decision');
    await get('/scarce', { token });
    expect(decisions.splice(0)).toEqual([
      {
        allowed: true,
        route: 'SongsController.scarce',
        transport: 'http',
        method: 'GET',
        stage: 'throttles',
        userId: '1',
        version: 'v1',
        ip: '127.0.0.1',
      },
    ]);
    expect(debugLines()).toEqual([]);

    const unknownKey = token.replace(/^[^.]+/, encode({ alg: 'HS256', kid: 'elsewhere' }));
    const cases = [
      [() => get('/songs?version=v9'), 'list', 'version', 'query', 'invalid_version', '"v9"'],
      [
        () => get('/songs', { token: unknownKey }),
        'list',
        'authentication',
        'JwtAuthentication',
        expect.stringMatching(/^token_/),
        '"elsewhere"',
      ],
      [
        () => get('/songs'),
        'list',
        'permissions',
        'IsAuthenticated',
        'not_authenticated',
        'no credentials',
      ],
      [
        () => post('/songs', { token }),
        'add',
        'permissions',
        'IsAdminUser',
        'permission_denied',
        'did not pass',
      ],
      [
        () => get('/songs/1', { token }),
        'one',
        'permissions',
        'IsOwner',
        'permission_denied',
        'for the object',
      ],
      [() => get('/scarce', { token }), 'scarce', 'throttles', '1/min', 'throttled', 'used up'],
      [
        () => get('/broken', { token }),
        'broken',
        'permissions',
        'Leaky',
        'internal_error',
        'threw RangeError',
      ],
      [
        () => get('/teapot', { token }),
        'teapot',
        'permissions',
        'Teapot',
        'http_418',
        'threw ImATeapot',
      ],
    ] as const;
    for (const [index, [call, handler, stage, policy, code, reason]] of cases.entries()) {
      const { body } = await call();
      const refusals = decisions.splice(0).filter(({ allowed }) => !allowed);
      const route = `SongsController.${handler}`;
      expect(refusals).toMatchObject([
        { route, stage, policy, code, reason: expect.stringContaining(reason) },
      ]);
      expect(JSON.stringify(body)).not.toContain(reason.replaceAll('"', ''));
      expect(debugLines().slice(index)).toEqual([
        expect.stringContaining(
          `${stage} (${policy}): ${refusals[0]!.code}, ${refusals[0]!.reason}`,
        ),
      ]);
    }
    await get('/handler', { token });
    expect(debugLines().slice(cases.length)).toEqual([
      'debug: GET SongsController.handler rejected for user "1" by its handler: permission_denied, the handler said so',
    ]);
  });

  it('computes and logs nothing while nobody listens', async () => {
    const { get, post, token, users, debugLines } = await start(adapter);
    const publish = vi.fn();
    const source = channel('nestjs-jwt-keys:decision');
    // Making an event reads the user's id.
    let reads = 0;
    Object.defineProperty(users.named('member'), 'id', { get: () => (reads++, 1) });
    const round = async () => {
      reads = 0;
      const statuses = [await get('/songs', { token }), await post('/songs', { token })].map(
        ({ status }) => status,
      );
      expect(statuses).toEqual([200, 403]);
      return reads;
    };
    expect(source.hasSubscribers).toBe(false);
    const unheard = await round();
    subscribe(source.name, publish);
    const heard = await round();
    unsubscribe(source.name, publish);
    expect([publish.mock.calls.length, heard - unheard >= 2]).toEqual([2, true]);
    expect(await round()).toBe(unheard);
    expect(debugLines()).toEqual([]);
  });

  it("does not work out the client's address for nobody", async () => {
    const { get, post, token, logs } = await start(adapter);
    const call = { token, headers: { 'x-forwarded-for': '203.0.113.7' } };
    // The first reading of an address with this header logs a warning.
    const wasRead = () => logs.some((line) => line.includes('X-Forwarded-For'));
    await Promise.all([get('/songs', call), post('/songs', call), get('/handler', call)]);
    expect(wasRead()).toBe(false);
    collect('decision');
    await get('/songs', call);
    expect(wasRead()).toBe(true);
  });

  it('publishes logins and revocations', async () => {
    const api = await start(adapter, { devices: true, jwt: { refreshWindow: '1h' } });
    const [logins, revocations] = [collect('login'), collect('revocation')];
    await api.logIn('wrong');
    const { token, permanent_token, device_id: deviceId } = (await api.logIn()).body;
    await api.post('/auth/refresh', { json: { token } });
    await api.post('/auth/device-refresh-token', {
      headers: { 'permanent-token': permanent_token },
    });
    const ip = '127.0.0.1';
    expect(logins).toMatchObject([
      { kind: 'password', succeeded: false, ip, code: 'invalid_credentials' },
      { kind: 'password', succeeded: true, ip, userId: '1', deviceId },
      { kind: 'refresh', succeeded: true, ip, userId: '1' },
      { kind: 'device', succeeded: true, ip, userId: '1', deviceId },
    ]);

    const { id } = await api.app.get(ApiTokenService).create(1);
    await api.post('/auth/logout', { token });
    await api.post('/auth/logout-all', { token: api.token });
    const about = { userId: '1', cause: 'requested' };
    expect(revocations).toEqual([
      { ...about, kind: 'device', id: deviceId },
      { ...about, kind: 'login', id: expect.any(String) },
      { ...about, kind: 'api-token', id },
      { ...about, kind: 'user' },
    ]);
  });

  it('publishes rotations', async () => {
    const { app } = await start(adapter, {
      keys: managedKeys({ alg: 'ES256', rotateEvery: '30 days', encryptWith: newSecret() }),
    });
    const ring = app.get(KeyRingService);
    const [old] = await ring.list();
    const rotations = collect('rotation');
    const { kid } = await ring.rotate({ immediately: true });
    await ring.withdraw(old!.kid!);
    const next = (await ring.list()).find((key) => key.kid !== kid)!;
    expect(rotations).toEqual([
      { change: 'published', kid: next.kid, alg: 'ES256' },
      { change: 'signing', kid, alg: 'ES256' },
      { change: 'withdrawn', kid: old!.kid, alg: 'ES256' },
    ]);
  });

  it('publishes an outage once, and its end', async () => {
    const store = memoryStore();
    const { get, token } = await start(adapter, { store });
    const [outages, decisions] = [collect('outage'), collect('decision')];
    const status = async () => (await get('/songs', { token })).status;
    const read = vi.spyOn(store, 'read').mockRejectedValue(new Error('connection lost'));
    expect([await status(), await status()]).toEqual([503, 503]);
    expect(decisions[0]).toMatchObject({ code: 'store_unavailable', stage: 'authentication' });
    read.mockRestore();
    await expect.poll(status, PATIENCE).toBe(200);
    await expect
      .poll(() => outages, PATIENCE)
      .toEqual([
        { service: 'store', state: 'down', reason: expect.stringContaining('connection lost') },
        { service: 'store', state: 'up' },
      ]);
  });

  it('puts no token and no password in an event or a debug line', async () => {
    const authentication = [JwtAuthentication, BasicAuthentication, TokenAuthentication];
    const api = await start(adapter, { authentication, devices: true, debug: true });
    const events = CHANNELS.map(collect);
    const { token, permanent_token: permanent } = (await api.logIn()).body;
    const { token: apiToken } = await api.app.get(ApiTokenService).create(1);
    const [wrong, mistyped, unknown] = [newSecret(), newSecret(), newSecret()];
    const forged = token.replace(/[^.]+$/, wrong.slice(0, 43));
    const headers = [
      ...[token, forged, unknown, `${token} ${token}`].map((one) => `Bearer ${one}`),
      ...[apiToken, unknown].map((one) => `Token ${one}`),
      basic('member'),
      basic('member', wrong),
      basic(mistyped, 'member'),
      `Basic ${wrong}!`,
    ];
    await api.logIn(wrong);
    await api.logIn('member', mistyped);
    for (const authorization of headers) {
      await api.post('/songs', { headers: { authorization } });
      await api.get('/broken', { headers: { authorization } });
    }
    for (const one of [token, forged, unknown]) {
      await api.post('/auth/verify', { json: { token: one } });
    }
    for (const one of [permanent, `${permanent}x`, unknown]) {
      await api.post('/auth/device-refresh-token', { headers: { 'permanent-token': one } });
      await api.get('/songs', { headers: { 'permanent-token': one } });
    }
    await api.post('/auth/logout-all', { token });
    await api.get('/songs', { token });
    api.clock.advance(300);
    await api.get('/songs', { headers: { cookie: `jwt=${token}` } });

    expect(api.debugLines().length).toBeGreaterThan(28);
    expect(events.slice(0, 3).every((seen) => seen.length > 1)).toBe(true);
    const told = inspect([events, api.debugLines()], {
      depth: null,
      maxArrayLength: null,
      showHidden: true,
    });
    const secrets = [
      ...token.split('.').slice(1),
      permanent,
      apiToken,
      wrong,
      mistyped,
      unknown,
      'member-password',
    ];
    for (const secret of [...secrets, ...headers.slice(6, 9).map((one) => one.slice(6))]) {
      expect(told).not.toContain(secret.slice(-16));
    }
  });

  it('keeps text from a request on one line', async () => {
    const api = await start(adapter, { versioning, debug: true });
    const decisions = collect('decision');
    const text = 'one\ntwo\r\u001b[2J\u0085\u2028\u2029\u202ethree';
    await api.get(`/songs?version=${encodeURIComponent(text)}`);
    await api.get(`/echo?text=${encodeURIComponent(text)}`);
    await api.get('/songs', { token: api.token.replace(/^[^.]+/, encode({ alg: text })) });
    const lines = [...api.debugLines(), ...decisions.map(({ reason }) => reason)];
    expect(lines).toHaveLength(6);
    for (const line of lines) {
      expect(line).toMatch(/^[^\p{Cc}\u2028-\u202e]*three[^\p{Cc}\u2028-\u202e]*$/u);
    }
  });
});

it('publishes the decisions about fields, handshakes and messages', async () => {
  @Resolver()
  class SongsResolver {
    @Query(() => String, { nullable: true }) title() {}
    @Query(() => String, { nullable: true }) @Permissions(IsAdminUser) secret() {}
  }
  @WebSocketGateway()
  class ChatGateway {
    @SubscribeMessage('ping') ping() {
      return { event: 'pong' };
    }
    @SubscribeMessage('kick') @Permissions(IsAdminUser) kick() {}
  }
  const api = await startGateway('socket.io', 'express', {
    options: { debug: true },
    imports: [graphql()],
    providers: [SongsResolver, ChatGateway],
  });
  const decisions = collect('decision');
  await api.post('/graphql', {
    token: await api.tokenOf('member'),
    json: { query: '{ title secret }' },
  });
  await api.connect();
  const member = await api.as('member');
  await member.ask('ping');
  await member.ask('kick');
  expect(
    decisions.map(({ transport, route, code = 'allowed' }) => `${transport} ${route} ${code}`),
  ).toEqual([
    'graphql SongsResolver.title allowed',
    'graphql SongsResolver.secret permission_denied',
    'ws ChatGateway.handleConnection not_authenticated',
    'ws ChatGateway.handleConnection allowed',
    'ws ChatGateway.ping allowed',
    'ws ChatGateway.kick permission_denied',
  ]);
  expect(api.logs.filter((line) => line.startsWith('debug'))).toHaveLength(3);
});
