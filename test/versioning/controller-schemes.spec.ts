import { type MiddlewareConsumer, Module, RequestMethod, VersioningType } from '@nestjs/common';
import { ApplicationConfig, RouterModule } from '@nestjs/core';
import { VERSION_NEUTRAL, VersionScheme } from 'nestjs-jwt-keys';
import { describe, expect, it } from 'vitest';
import { ADAPTERS, startApp } from '../support/app.js';
import {
  asking,
  controller,
  type HandlerSpec,
  moduleOf,
  SCHEMES,
  served,
  versioned,
  VERSIONS,
} from './support.js';

const HANDLERS: HandlerSpec[] = [
  ['list', ''],
  ['newList', '', 'v2'],
  ['top', 'top', 'v2'],
  ['find', ':id', 'v1'],
];

describe.each(ADAPTERS)('@VersionScheme on %s', (adapter) => {
  it.each([...SCHEMES, 'namespace', undefined] as const)(
    'gives controllers every scheme beside the module scheme %s',
    async (scheme) => {
      const own = (one: any) => VersionScheme(scheme ? one : { scheme: one, ...VERSIONS });
      const Spaced = moduleOf({ controllers: [controller('songs', HANDLERS, own('namespace'))] });
      const app = await startApp(adapter, {
        options: versioned(scheme && { scheme, ...VERSIONS }),
        imports: [Spaced, RouterModule.register([{ path: 'v2', module: Spaced }])],
        controllers: [
          controller('plain', [['plain', '']]),
          ...SCHEMES.map((one) => controller(one, HANDLERS, own(one))),
        ],
        main: (app) => app.setGlobalPrefix('api'),
      });

      for (const one of SCHEMES) {
        const at = (version: string, by = one) =>
          served(app, ...asking(by, version, `/${one}`, '/api'));
        expect(await at('v1')).toBe('list v1');
        expect(await at('v2')).toBe('newList v2');
        expect(await at('v9')).toBe(one === 'accept' ? 406 : 404);
        for (const other of SCHEMES.filter((name) => name !== one)) {
          expect(await at('v2', other)).toBe([one, other].includes('path') ? 404 : 'list v1');
        }
      }
      expect(await served(app, '/api/v2/songs')).toBe('newList v2');
      expect(await served(app, '/api/v1/v2/songs')).toBe(404);
      if (scheme === undefined || scheme === 'namespace') {
        expect(await served(app, '/api/plain')).toBe(scheme ? 'plain v1' : 'plain null');
      } else {
        expect(await served(app, ...asking(scheme, 'v3', '/plain', '/api'))).toBe('plain v3');
      }
    },
  );

  it('changes only the options that it names', async () => {
    const scheme = { determineVersion: () => null };
    const app = await startApp(adapter, {
      options: versioned({ scheme: 'path', ...VERSIONS }),
      controllers: [
        controller('labs', [['list', '']], VersionScheme({ allowed: ['b1'], default: 'b2' })),
        controller('songs', [['old', '']], VersionScheme({ scheme })),
        controller('songs', [['third', '', 'v3']], VersionScheme({ scheme, default: 'v3' })),
        controller('songs', [['second', '', 'v2']], VersionScheme({ scheme })),
      ],
    });

    expect(await served(app, '/b1/labs')).toBe('list b1');
    expect(await served(app, '/b2/labs')).toBe('list b2');
    expect(await served(app, '/v1/labs')).toBe(404);
    expect(await served(app, '/songs')).toBe('third v3');
  });

  it('names the controller whose options are wrong', async () => {
    const controllers = [controller('songs', [['list', '']], VersionScheme('path'))];
    await expect(startApp(adapter, { options: versioned(), controllers })).rejects.toThrow(
      /SongsController: @VersionScheme\.allowed: is required/,
    );
  });

  it('is no conflict to Nest when two schemes put one path in different places', async () => {
    const app = await startApp(adapter, {
      options: versioned({ scheme: 'path', ...VERSIONS }),
      controllers: [
        controller('songs', [['byPath', '']]),
        controller('songs', [['byQuery', '']], VersionScheme('query')),
      ],
      main: (app) => app.get(ApplicationConfig).setRouteConflictPolicy({ duplicate: 'error' }),
    });
    expect(await served(app, '/v2/songs')).toBe('byPath v2');
    expect(await served(app, '/songs?version=v2')).toBe('byQuery v2');
  });

  describe.each([
    ['path', 'path'],
    ['path', 'query'],
    ['query', 'path'],
    ['query', 'header'],
  ] as const)('middleware, with %s in the module and %s on the controller', (scheme, own) => {
    async function runsOf(bind: (type: any) => any, more: HandlerSpec[] = HANDLERS) {
      const Songs = controller('songs', more, VersionScheme(own));
      let runs = 0;
      @Module({ controllers: [Songs, controller('albums', [['albums', '']], VersionScheme(own))] })
      class SongsModule {
        configure(consumer: MiddlewareConsumer) {
          const count = (_request: unknown, _response: unknown, next: () => void) => {
            runs++;
            next();
          };
          consumer.apply(count).forRoutes(bind(Songs));
        }
      }
      const app = await startApp(adapter, {
        options: versioned({ scheme, ...VERSIONS }),
        imports: [SongsModule],
        main: (app) => app.setGlobalPrefix('api'),
      });
      return async (version: string, path: string) => {
        runs = 0;
        expect((await app.get(...asking(own, version, path, '/api'))).status).toBe(200);
        return runs;
      };
    }

    it('runs on each route of the controller that it is bound to, and on no other', async () => {
      const runs = await runsOf((type) => type);
      expect(await runs('v1', '/songs')).toBe(1);
      expect(await runs('v2', '/songs')).toBe(1);
      expect(await runs('v3', '/songs')).toBe(1);
      expect(await runs('v1', '/songs/7')).toBe(1);
      // Nest binds it at `/v2/songs/top` and `/v1/songs/:id`, which overlap once both have moved.
      expect(await runs('v2', '/songs/top')).toBe(scheme === 'path' && own !== 'path' ? 2 : 1);
      expect(await runs('v1', '/albums')).toBe(0);
    });

    it('follows a path that is narrower than its route, or has another parameter', async () => {
      const method = RequestMethod.GET;
      const narrow = await runsOf(() => ({ path: 'songs/7', method }));
      expect([await narrow('v1', '/songs/7'), await narrow('v1', '/songs/8')]).toEqual([1, 0]);
      const renamed = await runsOf(() => ({ path: 'songs/:other', method }));
      expect([await renamed('v1', '/songs/7'), await renamed('v1', '/songs')]).toEqual([1, 0]);
    });

    it.each(['songs/*rest', '{*all}'])('follows the wildcard %s', async (path) => {
      const runs = await runsOf(() => path, [['find', ':id']]);
      expect(await runs('v2', '/songs/7')).toBe(1);
    });

    it('runs below a path that is given as text, where the platform does', async () => {
      const runs = await runsOf(() => 'songs', [['find', ':id']]);
      expect(await runs('v2', '/songs/7')).toBe(adapter === 'express' ? 1 : 0);
      expect(await runs('v2', '/albums')).toBe(0);
    });
  });
});

describe.each(ADAPTERS)("Nest's own enableVersioning on %s", (adapter) => {
  const Songs = controller('songs', [
    ['list', ':id', ['2', '1']],
    ['third', ':id', '3'],
    ['byDefault', ''],
    ['health', 'up/now', VERSION_NEUTRAL],
  ]);
  const extractor = (request: any) => request.headers['x-api'] ?? '';

  it.each<[any, (version: string) => object, string?]>([
    [{ type: VersioningType.HEADER, header: 'X-Api' }, (v) => ({ 'x-api': v }), 'X-Api'],
    [{ type: VersioningType.MEDIA_TYPE, key: 'v=' }, (v) => ({ accept: `*/*;v=${v}` }), 'Accept'],
    [{ type: VersioningType.CUSTOM, extractor }, (v) => ({ 'x-api': v })],
  ])('keeps its routing by headers, and tells the version (%#)', async (nest, ask, vary) => {
    const app = await startApp(adapter, {
      options: versioned(),
      controllers: [Songs],
      main: (app) => app.enableVersioning({ ...nest, defaultVersion: '1' }),
    });
    const call = (version: string): any => ({ headers: ask(version) });

    expect(await served(app, '/songs/7', call('1'))).toBe('list 1');
    expect(await served(app, '/songs/7', call('2'))).toBe('list 2');
    expect(await served(app, '/songs/7', call('3'))).toBe('third 3');
    expect(await served(app, '/songs/7', call('4'))).toBe(404);
    expect(await served(app, '/songs', call('1'))).toBe('byDefault 1');
    if (vary) expect((await app.get('/songs/7', call('2'))).headers.vary).toBe(vary);
  });

  it('keeps its routing by URI, and tells the version', async () => {
    const app = await startApp(adapter, {
      options: versioned(),
      controllers: [Songs],
      main: (app) => app.enableVersioning({ type: VersioningType.URI, defaultVersion: '1' }),
    });

    expect(await served(app, '/v1/songs/v2')).toBe('list 1');
    expect(await served(app, '/v3/songs/7')).toBe('third 3');
    expect(await served(app, '/V2/songs/7')).toBe(adapter === 'express' ? 'list 2' : 404);
    expect(await served(app, '/v1/songs')).toBe('byDefault 1');
    expect(await served(app, '/songs/up/now')).toBe('health null');
  });

  it.each([
    ['the path scheme', { scheme: 'path', ...VERSIONS }, []],
    ['another scheme', { scheme: 'query' }, []],
    ["a controller's scheme", undefined, [VersionScheme('query')]],
  ])('does not start together with %s', async (_, versioning: any, decorators) => {
    const starting = startApp(adapter, {
      options: versioned(versioning),
      controllers: [controller('songs', [['list', '']], ...decorators)],
      main: (app) => app.enableVersioning(),
    });
    await expect(starting).rejects.toThrow(/also calls `enableVersioning\(\)`/);
  });
});
