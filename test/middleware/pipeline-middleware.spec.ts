import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { once } from 'node:events';
import { Catch, Controller, Get, Injectable, Module, RequestMethod, Sse } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import {
  AllowAny,
  BasicAuthentication,
  CurrentUser,
  HasGroup,
  IsAdminUser,
  JwtKeysModule,
  memoryStore,
  PipelineMiddleware,
  Public,
  RevocationService,
  TokenService,
  UserRateThrottle,
} from 'nestjs-jwt-keys';
import { resetThrottles } from 'nestjs-jwt-keys/testing';
import { concat, NEVER, of } from 'rxjs';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { ADAPTERS, send, startApp } from '../support/app.js';
import { openStream } from '../support/event-stream.js';
import { as, BASE, configuring, dashboard, gate, users, VERSIONED, warningsIn } from './support.js';

class IsOwner {
  hasObjectPermission() {
    return false;
  }
}

describe.each(ADAPTERS)('PipelineMiddleware on %s', (adapter) => {
  /** Starts an application that has a dashboard behind a middleware at each of these paths. */
  const start = (options: object, gates: Record<string, any>, setup: object = {}) =>
    startApp(adapter, {
      options: { ...BASE, ...options },
      main: (app) => {
        for (const [path, policies] of Object.entries(gates)) {
          app.use(path, gate(app, policies));
          app.use(path, dashboard);
        }
      },
      ...setup,
    });

  it('has the default policies, and each option replaces one of them', async () => {
    const { app, get } = await start(VERSIONED, {
      '/default': undefined,
      '/staff': { permissions: [IsAdminUser] },
      '/basic': { authentication: [BasicAuthentication] },
      '/open': { permissions: [AllowAny] },
    });
    const [member, staff] = [await as(app, 'member'), await as(app, 'staff')];
    const anonymous = await get('/default/page');
    expect(anonymous.status).toBe(401);
    expect(anonymous.headers['www-authenticate']).toMatch(/^Bearer/);
    expect((await get('/default', { token: 'wrong' })).status).toBe(401);
    expect((await get('/default/page', member)).body).toBe('dashboard');
    expect((await get('/staff', member)).status).toBe(403);
    expect((await get('/staff', staff)).status).toBe(200);
    expect((await get('/basic', member)).headers['www-authenticate']).toMatch(/^Basic/);
    const authorization = `Basic ${btoa('member:member-password')}`;
    expect((await get('/basic', { headers: { authorization } })).status).toBe(200);
    expect((await get('/open')).status).toBe(200);
  });

  it('applies alwaysRequire, the error format and the cross-site check, and publishes events', async () => {
    const decisions: any[] = [];
    const listener = (event: unknown) => decisions.push(event);
    subscribe('nestjs-jwt-keys:decision', listener);
    onTestFinished(() => void unsubscribe('nestjs-jwt-keys:decision', listener));
    const options = { alwaysRequire: [HasGroup('vip')], errors: 'problem', jwt: { cookie: 'at' } };
    const { app, get, post } = await start(options, { '/board': { permissions: [AllowAny] } });
    const denied = await get('/board', await as(app, 'other'));
    expect(denied.headers['content-type']).toMatch(/^application\/problem\+json/);
    expect(denied.body).toMatchObject({ status: 403 });
    const cookie = `at=${await app.get(TokenService).issue(users.named('member'))}`;
    const from = (site: string) => post('/board', { headers: { cookie, 'sec-fetch-site': site } });
    expect((await from('same-origin')).status).toBe(200);
    expect((await from('cross-site')).status).toBe(403);
    expect(decisions).toMatchObject([
      { route: 'PipelineMiddleware#1', allowed: false, policy: 'HasGroup(vip)' },
      { route: 'PipelineMiddleware#1', allowed: true, method: 'POST' },
      { route: 'PipelineMiddleware#1', allowed: false, stage: 'authentication' },
    ]);
  });

  it('counts a request once, and sends the RateLimit headers', async () => {
    const { app, get, logs } = await startApp(adapter, {
      options: { ...BASE, rates: { user: '2/min' }, rateLimitHeaders: ['RateLimit'] },
      main: (app) => {
        const limited = gate(app, { throttles: [UserRateThrottle] });
        app.use('/board', limited);
        app.use('/board', gate(app));
        app.use('/board/jobs', limited);
        app.use('/board', dashboard);
      },
    });
    const member = await as(app, 'member');
    expect((await get('/board/jobs', member)).headers.ratelimit).toMatch(/r=1/);
    expect((await get('/board/jobs', member)).status).toBe(200);
    const limited = await get('/board/jobs', member);
    expect([limited.status, limited.headers['retry-after']]).toEqual([429, expect.any(String)]);
    resetThrottles(app);
    expect((await get('/board/jobs', member)).status).toBe(200);
    expect(warningsIn(logs)).toEqual([]);
  });

  it('responds with 500 when a policy throws, whatever it throws', async () => {
    const throwing = (thrown: unknown) => ({
      permissions: [{ hasPermission: () => Promise.reject(thrown) }],
    });
    const thrown = [new SyntaxError('secret'), undefined, 'route', { statusCode: 200 }];
    const gates = Object.fromEntries(thrown.map((one, index) => [`/${index}`, throwing(one)]));
    const { get } = await start({}, gates);
    for (const path of Object.keys(gates)) {
      const { status, body } = await get(path);
      expect([status, body.message]).toEqual([500, 'Internal server error']);
    }
  });

  it('passes a rejection to the global exception filters', async () => {
    @Catch()
    class Teapot {
      catch(error: any, host: any) {
        const http = host.switchToHttp();
        if (http.getRequest().query.next) return http.getNext()();
        http.getResponse().status(418).send({ was: error.getStatus?.() });
      }
    }
    const { get } = await startApp(adapter, {
      options: BASE,
      main: (app) => {
        app.use('/board', gate(app)).use('/board', dashboard);
        app.useGlobalFilters(new Teapot());
      },
    });
    expect(await get('/board')).toMatchObject({ status: 418, body: { was: 401 } });
    // Express goes on after its error handlers, where nothing is mounted.
    expect((await get('/board?next=1')).status).toBe(adapter === 'express' ? 404 : 500);
  });

  it("gives policies the platform's own request, and leaves a handler its own policies", async () => {
    @Injectable()
    class SeesPlatform {
      constructor(readonly tokens: TokenService) {}
      hasPermission({ raw }: any) {
        return this.tokens !== undefined && 'raw' in raw === (adapter === 'fastify');
      }
    }
    @Controller('me')
    class Me {
      @Get()
      get(@CurrentUser() user: any) {
        return user.username;
      }
    }
    const { app, get } = await startApp(adapter, {
      options: BASE,
      controllers: [Me],
      main: (app) => app.use('/me', gate(app, { permissions: [SeesPlatform] })),
    });
    expect((await get('/me')).status).toBe(401);
    expect((await get('/me', await as(app, 'member'))).body).toBe('member');
  });

  it('ends an event stream after a logout, also if a more open check came later', async () => {
    @Controller('feed/handler')
    class Feed {
      @Public()
      @Sse()
      feed() {
        return concat(of({ data: '1' }), NEVER);
      }
    }
    function feed(_request: any, response: any) {
      response.writeHead(200, { 'content-type': 'text/event-stream' }).write('data: 1\n\n');
    }
    const { app, url } = await startApp(adapter, {
      options: { ...BASE, revocation: true, store: memoryStore() },
      controllers: [Feed],
      main: (app) => {
        app.use('/feed', gate(app));
        app.use('/feed/twice', gate(app, { authentication: [], permissions: [] }));
        app.use(['/feed/once', '/feed/twice'], feed);
      },
    });
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'], shouldAdvanceTime: true });
    onTestFinished(() => void vi.useRealTimers());
    const { headers } = await as(app, 'member');
    const streams = ['once', 'twice', 'handler'].map((name) =>
      openStream(`${url}/feed/${name}`, headers),
    );
    const until = (check: () => void) => vi.waitFor(check, 20_000);
    for (const stream of streams) await until(() => expect(stream.events).toHaveLength(1));
    await vi.advanceTimersByTimeAsync(60_000);
    await app.get(RevocationService).logoutAll(users.named('member'));
    await vi.advanceTimersByTimeAsync(60_000);
    for (const stream of streams) {
      await until(() => expect(stream.isClosed).toBe(true));
      expect(JSON.parse(stream.events[1]!.data)).toMatchObject({ code: 'token_revoked' });
    }
  });

  it('works from consumer.apply(), with exclusions and methods', async () => {
    const module = configuring((consumer, pipeline) => {
      consumer.apply(pipeline.create()).exclude('board/health').forRoutes('board');
      consumer.apply(pipeline.create()).forRoutes({ path: 'notes', method: RequestMethod.POST });
      consumer.apply(dashboard).forRoutes('board', 'board/*rest', 'notes');
    });
    const { app, get, post } = await startApp(adapter, { options: VERSIONED, imports: [module] });
    for (const path of ['/board', '/board/jobs/1', '/v2/board/jobs']) {
      expect((await get(path)).status, path).toBe(401);
      expect((await get(path, await as(app, 'member'))).status, path).toBe(200);
    }
    expect((await get('/board/health')).status).toBe(200);
    expect((await get('/board/health/../jobs')).status).toBe(400);
    expect([(await get('/notes')).status, (await post('/notes')).status]).toEqual([200, 401]);
  });

  it('can be created after start-up, and then allows nothing if a policy cannot be used', async () => {
    let late: any;
    const { app, get, logs } = await startApp(adapter, {
      options: BASE,
      main: (app) => {
        late = gate(app);
        app.use('/late', (...args: unknown[]) => late(...args)).use('/late', dashboard);
      },
    });
    late = gate(app);
    expect((await get('/late')).status).toBe(401);
    expect((await get('/late', await as(app, 'member'))).status).toBe(200);
    late = gate(app, { permissions: [undefined] });
    expect((await get('/late', await as(app, 'member'))).status).toBe(500);
    expect(logs.join()).toContain('PipelineMiddleware#3: permissions[0]');
  });
});

describe('PipelineMiddleware at start-up', () => {
  const startWith = (policies: unknown, options: object = {}) =>
    startApp('express', { options: { ...BASE, ...options }, main: (app) => gate(app, policies) });

  it.for([
    [{ permission: [IsAdminUser] }, /PipelineMiddleware.create.permission: is not an option/],
    [{ permissions: IsAdminUser }, /PipelineMiddleware.create.permissions: must be a/],
    [[IsAdminUser], /PipelineMiddleware.create: must be an object/],
    [{ permissions: [undefined] }, /PipelineMiddleware#1: permissions\[0\]: /],
    [{ authentication: [IsAdminUser] }, /PipelineMiddleware#1: authentication\[0\]: /],
    [{ throttles: ['often'] }, /PipelineMiddleware#1: throttles\[0\]: /],
    [{ permissions: [IsOwner] }, /PipelineMiddleware#1: IsOwner has an object rule/],
  ] as const)('reports wrong options (%#)', async ([policies, message]) => {
    await expect(startWith(policies)).rejects.toThrow(message);
  });

  it('stops for an object rule among the defaults, until the options replace it', async () => {
    const options = { permissions: [IsOwner] };
    await expect(startWith({}, options)).rejects.toThrow('create({ permissions: [IsAdminUser] })');
    await expect(startWith({ permissions: [IsAdminUser] }, options)).resolves.toBeDefined();
  });

  it('warns of an object rule in alwaysRequire', async () => {
    const { logs } = await startWith({}, { alwaysRequire: [IsOwner] });
    expect(warningsIn(logs).join()).toContain('PipelineMiddleware#1: IsOwner has an object rule');
  });

  it('stops for middleware that onModuleInit has created', async () => {
    @Module({})
    class Late {
      constructor(private readonly pipeline: PipelineMiddleware) {}
      onModuleInit() {
        this.pipeline.create({ permissions: [IsOwner] });
      }
    }
    await expect(startApp('express', { options: BASE, imports: [Late] })).rejects.toThrow(
      'IsOwner',
    );
  });

  it('says that Fastify needs the first middleware before it listens', async () => {
    const { app } = await startApp('fastify', { options: BASE });
    expect(() => gate(app)).toThrow('before `app.listen()`');
  });

  it('responds with 500 before the application has started', async () => {
    const builder = Test.createTestingModule({ imports: [JwtKeysModule.forRoot(BASE)] });
    const app = (await builder.compile()).createNestApplication({ logger: false });
    app.use('/board', gate(app, { permissions: [AllowAny] }), dashboard);
    const server = app.getHttpServer().listen(0, '127.0.0.1');
    onTestFinished(() => app.close());
    await once(server, 'listening');
    const url = `http://127.0.0.1:${server.address().port}`;
    expect((await send(url, 'GET', '/board')).status).toBe(500);
    await app.init();
    expect((await send(url, 'GET', '/board')).status).toBe(200);
  });
});
