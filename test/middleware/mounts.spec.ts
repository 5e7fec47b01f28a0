import { All, Controller, Get, RequestMethod } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ExpressAdapter } from '@nestjs/platform-express';
import express from 'express';
import { AllowAny, IsAdminUser, JwtKeysModule, RouteAudit } from 'nestjs-jwt-keys';
import { describe, expect, it, onTestFinished } from 'vitest';
import { ADAPTERS, startApp } from '../support/app.js';
import {
  as,
  BASE,
  configuring,
  dashboard,
  gate,
  mountLines,
  Songs,
  VERSIONED,
  warningsIn,
} from './support.js';

const passes = (_request: any, _response: any, next: any) => next();

describe.each(ADAPTERS)('mounts on %s', (adapter) => {
  const module = configuring((consumer) => {
    consumer.apply(passes).forRoutes('songs', '{*path}', Songs);
    consumer.apply(dashboard).forRoutes('board');
  });

  it('lists the paths that versioning has added, and warns of them', async () => {
    const setup = { options: VERSIONED, imports: [module], controllers: [Songs] };
    const { app, logs, get } = await startApp(adapter, setup);
    expect((await get('/v2/board')).body).toBe('dashboard');
    expect(await app.get(RouteAudit).mounts()).toEqual(
      ['/board', '/v1/board', '/v2/board'].map((path, index) => ({
        method: 'ALL',
        path,
        isPrefix: adapter === 'express',
        name: 'dashboard',
        ...(index > 0 && { versionedCopyOf: '/board' }),
        guardedBy: [],
        anonymous: 'admitted',
      })),
    );
    expect(warningsIn(logs)).toEqual([
      expect.stringMatching(
        /at \/board also runs at \/v1\/board, \/v2\/board,.*app.use\('\/board'/,
      ),
    ]);
  });

  it('guards the added paths with the middleware of the plain path, under a global prefix', async () => {
    const { app, logs, get } = await startApp(adapter, {
      options: VERSIONED,
      imports: [module],
      controllers: [Songs],
      main: (app) => {
        app.setGlobalPrefix('api');
        app.use('/api/board', gate(app));
        app.use('/api/songs', gate(app, { permissions: [IsAdminUser] }));
      },
    });
    const member = await as(app, 'member');
    for (const path of ['/api/board', '/api/v1/board', '/api/v2/board']) {
      expect([(await get(path)).status, (await get(path, member)).status]).toEqual([401, 200]);
      expect(await mountLines(app)).toContain(`ALL ${path} dashboard #1`);
    }
    expect((await get('/api/v1/songs', member)).status).toBe(200);
    expect(warningsIn(logs)).toEqual([]);
  });

  it("leaves the list of handlers as it is, and lists none of Nest's own routes", async () => {
    @Controller('files')
    class Files {
      @Get([':id', 'deep/*'])
      get() {}
      @All('any')
      any() {}
    }
    const setup = { options: BASE, controllers: [Songs, Files] };
    const plain = await startApp(adapter, {
      ...setup,
      main: (app) => app.setGlobalPrefix('api', { exclude: ['songs'] }).enableCors(),
    });
    const mounted = await startApp(adapter, {
      ...setup,
      main: (app) => app.setGlobalPrefix('api', { exclude: ['songs'] }).use('/board', dashboard),
    });
    const [before, after] = [plain.app.get(RouteAudit), mounted.app.get(RouteAudit)];
    expect(await before.mounts()).toEqual([]);
    expect(await before.mountsTable()).toBe("Nothing is mounted outside Nest's handlers.");
    expect([after.routes(), after.table()]).toEqual([before.routes(), before.table()]);
  });

  it('counts a middleware as a guard only if it gets every request of the mount', async () => {
    const partly = configuring((consumer, pipeline) => {
      consumer.apply(pipeline.create()).exclude('a/health').forRoutes('a');
      consumer.apply(pipeline.create()).forRoutes({ path: 'b', method: RequestMethod.POST });
      consumer.apply(dashboard).forRoutes('a/{*rest}', 'b');
    });
    const { app } = await startApp(adapter, {
      options: BASE,
      imports: [partly],
      main: (app) => {
        app.use('/c/api', gate(app)).use('/c', dashboard);
        app.use('/d', dashboard).use('/d', gate(app));
        app.use('/e', gate(app, { permissions: [AllowAny] })).use('/e/f', dashboard);
        app.use('/ef', dashboard);
      },
    });
    expect(await mountLines(app)).toEqual([
      'ALL /a/{*rest} dashboard open',
      'ALL /b dashboard open',
      'ALL /c dashboard open',
      'ALL /d dashboard open',
      'ALL /e/f dashboard #3',
      'ALL /ef dashboard open',
    ]);
    expect(await app.get(RouteAudit).mountsTable()).toMatch(
      /ALL +\/e\/f\/\*\* +dashboard +PipelineMiddleware#3 +JwtAuthentication +AllowAny +none +admitted/,
    );
  });

  it('does not count a middleware that misses a route without its optional parameter', async () => {
    const optional = adapter === 'express' ? '{/:id}' : '/:id?';
    const { app, get } = await startApp(adapter, {
      options: BASE,
      main: (app) => {
        app.use('/:kind/:id', gate(app)).use('/b', gate(app));
        const platform = app.getHttpAdapter().getInstance();
        for (const path of ['/a', '/b']) {
          platform.get(path + optional, (_: any, response: any) => void response.send('page'));
        }
      },
    });
    expect([(await get('/a')).status, (await get('/b')).status]).toEqual([200, 401]);
    expect(await mountLines(app)).toEqual([
      `GET /a${optional} route open`,
      `GET /b${optional} route #2`,
    ]);
  });

  it('sees a middleware on a single route of the platform', async () => {
    const { app, get } = await startApp(adapter, {
      options: BASE,
      main: (app) => {
        const platform = app.getHttpAdapter().getInstance();
        const handler = (request: any, response: any) => void response.send(request.user.username);
        if (adapter === 'express') platform.get('/metrics', gate(app), handler);
        else platform.get('/metrics', { preHandler: gate(app) }, handler);
        platform.post('/metrics', handler);
      },
    });
    expect((await get('/metrics')).status).toBe(401);
    expect((await get('/metrics', await as(app, 'member'))).body).toBe('member');
    expect(await mountLines(app)).toEqual(['GET /metrics route #1', 'POST /metrics route open']);
  });
});

describe('mounts', () => {
  it('lists what an Express application had before Nest got it', async () => {
    const router = express.Router().get('/status', dashboard);
    const legacy = express().use(express.json()).all('/old', dashboard).use(router);
    const module = { module: class Root {}, imports: [JwtKeysModule.forRoot(BASE)] };
    const app = await NestFactory.create(module, new ExpressAdapter(legacy), { logger: false });
    onTestFinished(() => app.close());
    app.use('/admin', express());
    await expect(app.get(RouteAudit).mounts()).rejects.toThrow('`await app.init()` first');
    await app.init();
    expect(await mountLines(app)).toEqual([
      'ALL /admin router open',
      'ALL /old route open',
      'GET /status route open',
    ]);
  });

  it('warns of a middleware that comes after what it should guard', async () => {
    const { logs } = await startApp('express', {
      options: BASE,
      main: (app) => app.use('/board', express.Router()).use('/board', gate(app)),
    });
    expect(warningsIn(logs)).toEqual([
      expect.stringContaining('PipelineMiddleware#1 does not guard /board'),
    ]);
  });

  it('warns of a middleware for a folder of the static files that come before it', async () => {
    const module = configuring((consumer, pipeline) => {
      consumer.apply(pipeline.create()).forRoutes('reports', 'songs');
    });
    const { app, logs } = await startApp('express', {
      options: VERSIONED,
      imports: [module],
      controllers: [Songs],
      main: (app) => {
        app.use('/early', gate(app)).use(express.static(import.meta.dirname));
        app.use('/private', gate(app)).use('/board', gate(app)).use('/board', dashboard);
        app.use('/api/admin', gate(app)).use('/api', express.Router());
        app.getHttpAdapter().getInstance().get('/metrics', dashboard, gate(app));
      },
    });
    expect(warningsIn(logs)).toEqual([
      expect.stringMatching(/#2 guards nothing at \/private.* the static files at \/\./),
      expect.stringMatching(/#6 guards nothing at \/reports/),
    ]);
    expect(await mountLines(app)).toContain('GET /metrics route open');
  });

  it('guards a route of Fastify whose parameter is empty', async () => {
    const { get } = await startApp('fastify', {
      options: BASE,
      main: (app) => {
        app.use('/teams/:id/admin', gate(app));
        const platform = app.getHttpAdapter().getInstance();
        platform.get('/teams/:id/admin', async () => 'page');
      },
    });
    expect((await get('/teams//admin')).status).toBe(401);
  });
});
