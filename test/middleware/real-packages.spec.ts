import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { BullMQAdapter } from '@bull-board/api/bullMQAdapter';
import { ExpressAdapter as ExpressBoard } from '@bull-board/express';
import { FastifyAdapter as FastifyBoard } from '@bull-board/fastify';
import { BULL_BOARD_INSTANCE, BullBoardModule } from '@bull-board/nestjs';
import { Controller, Get, type INestApplication, Module, VERSION_NEUTRAL } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ExpressAdapter } from '@nestjs/platform-express';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import { ServeStaticModule } from '@nestjs/serve-static';
import { DocumentBuilder, SwaggerModule } from '@nestjs/swagger';
import { HealthCheck, HealthCheckService, TerminusModule } from '@nestjs/terminus';
import { Queue } from 'bullmq';
import express from 'express';
import { Redis } from 'ioredis';
import {
  FromNetwork,
  IsAdminUser,
  JwtKeysModule,
  Permissions,
  PipelineMiddleware,
  Public,
  SkipThrottle,
} from 'nestjs-jwt-keys';
import { Query, Router, TRPCModule } from 'nestjs-trpc';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { type Adapter, ADAPTERS, type Call, send, startApp } from '../support/app.js';
import { describeWith } from '../support/programs.js';
import { REDIS, type RedisServer, startRedis } from '../support/redis.js';
import {
  as,
  BASE,
  configuring,
  gate,
  mountLines,
  Songs,
  VERSIONED,
  warningsIn,
} from './support.js';

const LENIENT = {
  caseSensitive: false,
  ignoreTrailingSlash: true,
  ignoreDuplicateSlashes: true,
  useSemicolonDelimiter: true,
};

/** Other ways to write the path `/first/rest`. */
function spellingsOf(path: string) {
  const [, first = '', rest = ''] = /^\/([^/]+)(.*)$/.exec(path)!;
  const encoded = `%${first.charCodeAt(0).toString(16)}${first.slice(1)}`;
  return [
    path,
    `${path}/`,
    `${path}?a=/..`,
    `${path};a`,
    `${path};/../../../..`,
    `${path}#a`,
    `/${first.toUpperCase()}${rest}`,
    `/${encoded}${rest}`,
    `/${path}`,
    `/${first}/${rest}`,
    `/${first}${rest.replace('/', '%2f')}`,
    `/${first}${rest.replace('/', '\\')}`,
    `/.${path}`,
    `/a/..${path}`,
    `/a/%2e%2e${path}`,
    `/a%2f..${path}`,
    `/..;/..${path}`,
    `http://127.0.0.1${path}`,
  ];
}

/** The spellings of these paths for which an anonymous request is not rejected. */
async function openSpellings(get: (path: string) => Promise<{ status: number }>, paths: string[]) {
  const open = [];
  for (const path of paths.flatMap(spellingsOf)) {
    const { status } = await get(path);
    if (![400, 401, 403, 404].includes(status)) open.push(`${status} ${path}`);
  }
  return open;
}

/** Starts an application as main.ts does, because some packages need the adapter from the start. */
async function startMain(
  adapter: Adapter | 'lenient fastify',
  imports: any[],
  main: (app: INestApplication) => unknown,
) {
  @Module({ imports: [JwtKeysModule.forRoot(VERSIONED), ...imports], controllers: [Songs] })
  class Root {}
  const routerOptions = adapter === 'fastify' ? {} : LENIENT;
  const platform =
    adapter === 'express' ? new ExpressAdapter() : new FastifyAdapter({ routerOptions });
  const app = await NestFactory.create(Root, platform, { logger: false, abortOnError: false });
  onTestFinished(() => app.close());
  main(app);
  await app.init();
  const mounts = await mountLines(app);
  await app.listen(0, '127.0.0.1');
  const url = await app.getUrl();
  return { app, url, mounts, get: (path: string, call?: Call) => send(url, 'GET', path, call) };
}

const silent = { log() {}, warn() {}, error() {} };
const PLATFORMS = [...ADAPTERS, 'lenient fastify'] as const;

describeWith(REDIS, 'Bull Board', () => {
  let redis: RedisServer;
  let connection: Redis;
  let queue: Queue;
  beforeAll(async () => {
    redis = await startRedis();
    connection = new Redis(redis.port, '127.0.0.1', { maxRetriesPerRequest: null });
    queue = new Queue('mail', { connection });
    await queue.add('welcome', {});
  });
  afterAll(async () => {
    await queue.close();
    connection.disconnect();
    await redis.stop();
  });

  describe.each(PLATFORMS)('on %s', (adapter) => {
    const board: any = {
      route: '/queues',
      adapter: adapter === 'express' ? ExpressBoard : FastifyBoard,
    };

    async function expectGuarded({ app, url, get, mounts }: Awaited<ReturnType<typeof startMain>>) {
      app.get(BULL_BOARD_INSTANCE).addQueue(new BullMQAdapter(queue));
      const [member, staff] = [await as(app, 'member'), await as(app, 'staff')];
      const roots = adapter === 'express' ? ['/queues', '/v1/queues', '/v2/queues'] : ['/queues'];
      for (const root of roots) {
        expect((await get(root, staff)).body).toContain('Bull Dashboard');
        expect((await get(`${root}/api/queues`, staff)).body.queues[0].counts.waiting).toBe(1);
        expect((await get(`${root}/api/queues`, member)).status).toBe(403);
        expect((await get(`${root}/api/queues`)).status).toBe(401);
        expect((await send(url, 'PUT', `${root}/api/queues/mail/pause`)).status).toBe(401);
      }
      const paths = ['/queues', '/queues/api/queues', '/v1/queues/api/queues'];
      expect(await openSpellings(get, [...paths, '/queues/queue/..%2f..%2f..'])).toEqual([]);
      expect(await queue.isPaused()).toBe(false);
      const name = adapter === 'express' ? 'router' : 'plugin';
      expect(mounts).toEqual(roots.map((root) => `ALL ${root} ${name} #1`));
    }

    it('guards all of Bull Board from main.ts', async () => {
      const main = (app: INestApplication) =>
        app.use('/queues', gate(app, { permissions: [IsAdminUser] }));
      await expectGuarded(await startMain(adapter, [BullBoardModule.forRoot(board)], main));
    });

    it('guards all of Bull Board from its `middleware` option', async () => {
      const module = BullBoardModule.forRootAsync({
        inject: [PipelineMiddleware],
        useFactory: (pipeline: PipelineMiddleware) => ({
          ...board,
          middleware: pipeline.create({ permissions: [IsAdminUser] }),
        }),
      });
      await expectGuarded(await startMain(adapter, [module], () => undefined));
    });
  });

  it("runs the application's own guard at the paths that versioning has added", async () => {
    const ownGuard = (request: any, response: any, next: any) =>
      request.headers.pass ? next() : response.status(401).end();
    const { get, logs } = await startApp('express', {
      options: VERSIONED,
      imports: [BullBoardModule.forRoot({ route: '/queues', adapter: ExpressBoard as any })],
      main: (app) => app.use('/queues', ownGuard),
    });
    for (const path of ['/queues', '/v1/queues', '/v2/queues/api/queues']) {
      expect((await get(path)).status).toBe(401);
      expect((await get(path, { headers: { pass: 'yes' } })).status).toBe(200);
    }
    expect(warningsIn(logs)).toEqual([expect.stringContaining('/v1/queues, /v2/queues')]);
  });
});

describe.each(PLATFORMS)('other packages on %s', (adapter) => {
  let rootPath: string;
  beforeAll(() => {
    rootPath = mkdtempSync(join(tmpdir(), 'jwt-keys-static-'));
    for (const name of ['private', 'café']) mkdirSync(join(rootPath, name));
    for (const name of ['index.html', 'logo.txt', 'private/report.txt', 'café/menu.txt']) {
      writeFileSync(join(rootPath, name), name);
    }
  });
  afterAll(() => rmSync(rootPath, { recursive: true }));

  const swagger = (app: INestApplication) =>
    SwaggerModule.setup('docs', app, () =>
      SwaggerModule.createDocument(app, new DocumentBuilder().build()),
    );

  @Router({ alias: 'notes' })
  class Notes {
    @Query()
    list() {
      return ['note'];
    }
  }
  @Module({ imports: [TRPCModule.forRoot({ logger: silent })], providers: [Notes] })
  class Rpc {}

  it('guards Swagger UI, its documents and tRPC', async () => {
    const { app, get, mounts } = await startMain(adapter, [Rpc], (app) => {
      app.use(['/docs', '/docs-json', '/docs-yaml', '/trpc'], gate(app));
      swagger(app);
    });
    const paths = ['/docs', '/docs/swagger-ui-init.js', '/docs/index.css', '/docs-json'];
    paths.push('/docs-yaml', '/trpc/notes.list');
    for (const path of paths) {
      expect((await get(path)).status, path).toBe(401);
      expect((await get(path, await as(app, 'member'))).status, path).toBe(200);
    }
    expect(await openSpellings(get, paths)).toEqual([]);
    expect(mounts).toContain('GET /docs-json route #1');
    expect(mounts.filter((line) => !line.endsWith('#1'))).toEqual([]);
  });

  it('guards one folder of static files, however its path is spelled', async () => {
    const { app, get } = await startMain(adapter, [], (app: any) => {
      app.use(['/private', '/caf%C3%A9'], gate(app));
      app.useStaticAssets(adapter === 'express' ? rootPath : { root: rootPath });
    });
    expect((await get('/logo.txt')).status).toBe(200);
    expect((await get('/private/report.txt', await as(app, 'member'))).status).toBe(200);
    expect(await openSpellings(get, ['/private/report.txt', '/caf%C3%A9/menu.txt'])).toEqual([]);
  });

  it('lets no `..` lead out of an excluded folder, or out of the folder that a rule allows', async () => {
    const module = configuring((consumer, pipeline) => {
      consumer.apply(pipeline.create()).exclude('private/open/{*file}').forRoutes('private');
    });
    const files = ServeStaticModule.forRoot({ rootPath });
    const ownFolder = { hasPermission: ({ params, user }: any) => params.name === user?.username };
    const { app, get } = await startMain(adapter, [module, files], (app) => {
      app.use('/home/:name', gate(app, { permissions: [ownFolder] }));
    });
    const member = await as(app, 'member');
    for (const up of ['../', '%2e%2e/', '..%2f', '..%5c']) {
      expect((await get(`/private/open/${up}report.txt`)).body, up).toMatchObject({
        statusCode: 400,
        code: 'invalid_input',
      });
      expect((await get(`/home/member/${up}${up}logo.txt`, member)).status, up).toBe(400);
    }
    expect((await get('/private/open/a..b?to=/../')).status).not.toBe(400);
    expect((await get('/private/report.txt?to=/../', member)).status).toBe(200);
  });

  it('does not take a folder and a file for one excluded parameter', async () => {
    const module = configuring((consumer, pipeline) => {
      consumer.apply(pipeline.create()).exclude(':file').forRoutes('{*all}');
    });
    const { get } = await startMain(
      adapter,
      [module, ServeStaticModule.forRoot({ rootPath })],
      () => {},
    );
    expect((await get('/logo.txt')).status).toBe(200);
    expect((await get('/private%2freport.txt')).status).toBe(401);
  });

  it('lists static files, tRPC and Swagger UI, and no ordinary middleware', async () => {
    const files = ServeStaticModule.forRoot({ rootPath, serveRoot: '/files' });
    const { get, mounts } = await startMain(adapter, [files, Rpc], (app) => {
      app.enableCors();
      app.use((_request: any, _response: any, next: any) => next());
      if (adapter === 'express') app.use('/hooks', express.raw());
      app.use('/docs', gate(app));
      swagger(app);
    });
    for (const path of ['/files/logo.txt', '/trpc/notes.list', '/docs-json']) {
      expect((await get(path)).status, path).toBe(200);
    }
    expect(mounts).toContain('GET /docs route #1');
    expect(mounts.filter((line) => line.endsWith('open'))).toEqual([
      'GET /docs-json route open',
      'GET /docs-yaml route open',
      'ALL /files static files open',
      adapter === 'express' ? 'GET /files/{*any} route open' : 'GET /files/* route open',
      adapter === 'express' ? 'ALL /trpc anonymous open' : 'ALL /trpc plugin open',
    ]);
  });
});

describe.each(ADAPTERS)('a controller from another package, on %s', (adapter) => {
  function packagedController() {
    @Controller('health')
    class HealthController {
      constructor(private readonly health: HealthCheckService) {}

      @Get()
      @HealthCheck()
      check() {
        return this.health.check([]);
      }
    }
    return HealthController;
  }
  const start = (controller: any, options: object = BASE) =>
    startApp(adapter, { options, imports: [TerminusModule], controllers: [controller] });

  it('needs a login until a decorator is called on its class', async () => {
    expect((await (await start(packagedController())).get('/health')).status).toBe(401);
    const HealthController = packagedController();
    Public()(HealthController);
    SkipThrottle()(HealthController);
    const { get } = await start(HealthController, { ...BASE, throttles: ['1/min'] });
    for (const _ of [1, 2]) expect((await get('/health')).body).toMatchObject({ status: 'ok' });
  });

  it.for([
    ['127.0.0.0/8', 200],
    ['10.0.0.0/8', 401],
  ] as const)('is limited to %s and loses its version in a subclass', async ([network, status]) => {
    @Permissions(FromNetwork(network))
    @Controller({ path: 'health', version: VERSION_NEUTRAL })
    class InternalHealthController extends packagedController() {}
    const { get } = await start(InternalHealthController, VERSIONED);
    expect((await get('/health')).status).toBe(status);
  });
});
