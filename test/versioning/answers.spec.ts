import { Controller, Get, UseInterceptors } from '@nestjs/common';
import {
  type AuthRequest,
  IsAuthenticated,
  Permissions,
  VERSION_NEUTRAL,
  VersionedResponse,
  VersioningInterceptor,
} from 'nestjs-jwt-keys';
import { describe, expect, it } from 'vitest';
import { ADAPTERS, startApp } from '../support/app.js';
import { asking, controller, SCHEMES, versioned, VERSIONS } from './support.js';

const Songs = controller('songs', [
  ['list', ''],
  ['newList', '', 'v2'],
  ['neutral', 'top', VERSION_NEUTRAL],
  ['newTop', 'top', 'v2'],
  ['closed', 'closed', undefined, Permissions(IsAuthenticated)],
]);

describe.each(ADAPTERS)('versioned answers on %s', (adapter) => {
  describe('Vary', () => {
    const origin = 'https://app.example.com';

    it.each(SCHEMES)('names what the %s scheme reads, once', async (scheme) => {
      const options = versioned({ scheme, ...VERSIONS });
      const app = await startApp(adapter, { options, controllers: [Songs] });
      const vary = ({ accept: 'Accept', header: 'version' } as any)[scheme];

      for (const path of ['/songs', '/songs/closed', '/songs/top']) {
        for (const version of ['v1', 'v2', 'v9']) {
          const { headers } = await app.get(...asking(scheme, version, path));
          expect(headers.vary, `${version} ${path}`).toBe(vary);
        }
      }
    });

    it("stands beside CORS's, on answers and refusals", async () => {
      const app = await startApp(adapter, {
        options: versioned({ scheme: 'header', ...VERSIONS }),
        controllers: [Songs],
        main: (app) => app.enableCors({ origin: [origin] }),
      });

      for (const [version, status] of Object.entries({ v2: 200, v9: 404 })) {
        expect(await app.get('/songs', { headers: { origin, version } })).toMatchObject({
          status,
          headers: { vary: 'Origin, version', 'access-control-allow-origin': origin },
        });
      }
    });

    it.each([
      ['Accept-Encoding', 'Accept-Encoding, Accept'],
      ['Cookie, accept', 'Cookie, accept'],
      ['*', '*'],
    ])("adds to middleware's %s only what is missing", async (given, vary) => {
      const app = await startApp(adapter, {
        options: versioned({ scheme: 'accept', ...VERSIONS }),
        controllers: [Songs],
        main: (app) =>
          app.use((_: unknown, response: any, next: () => void) => {
            response.setHeader('vary', given);
            next();
          }),
      });
      expect((await app.get('/songs')).headers.vary).toBe(vary);
    });
  });

  describe('a deprecated version', () => {
    const start = (deprecated: any) =>
      startApp(adapter, {
        options: versioned({ scheme: 'path', ...VERSIONS, deprecated }),
        controllers: [Songs],
      });

    it('is announced on its answers and refusals, and on no other', async () => {
      const app = await start({
        v1: { since: '2023-06-30T23:59:59Z', sunset: '2027-01-01', link: 'https://example.com/v1' },
        v2: { since: new Date(86_400_000) },
      });

      for (const path of ['/v1/songs', '/v1/songs/closed']) {
        expect((await app.get(path)).headers).toMatchObject({
          deprecation: '@1688169599',
          sunset: 'Fri, 01 Jan 2027 00:00:00 GMT',
          link: '<https://example.com/v1>; rel="deprecation"',
        });
      }
      const { deprecation, sunset, link } = (await app.get('/v2/songs')).headers;
      expect([deprecation, sunset, link]).toEqual(['@86400', undefined, undefined]);
      expect((await app.get('/v3/songs')).headers.deprecation).toBeUndefined();
    });

    it.each([
      [{ v9: { since: '2026-01-01' } }, /deprecated\.v9: is not an allowed version/],
      [{ v1: {} }, /v1\.since: is required/],
      [{ v1: { since: 'last week' } }, /v1\.since: must be a Date/],
      [{ v1: { since: '2026-02-30' } }, /v1\.since: must be a Date/],
      [{ v1: { since: '2026-01-01T09:00' } }, /v1\.since: must be a Date/],
      [{ v1: { since: '2026-02-01', sunset: '2026-01-01' } }, /v1\.sunset: must not be before/],
      [{ v1: { since: '2026-01-01', link: '/a>\r\nb: c' } }, /v1\.link: must be a URL/],
    ])('does not start as %j', async (deprecated, message) => {
      await expect(start(deprecated)).rejects.toThrow(message);
    });
  });

  describe('@VersionedResponse', () => {
    const song = { title: 'Air' };
    @Controller('songs')
    @UseInterceptors(VersioningInterceptor)
    @VersionedResponse({ v1: (result: object) => ({ wrapped: result }) })
    class ShapedController {
      @Get()
      list() {
        return song;
      }
      @Get('own')
      @VersionedResponse({
        v2: async ({ title }: typeof song, request: AuthRequest) => [title, request.version],
      })
      own() {
        return song;
      }
    }

    it.each([true, false])('reshapes once, for its versions (global: %s)', async (global) => {
      const options = versioned({ scheme: 'query', ...VERSIONS }, { global });
      const app = await startApp(adapter, { options, controllers: [ShapedController] });

      expect((await app.get('/songs')).body).toEqual({ wrapped: song });
      expect((await app.get('/songs?version=v2')).body).toEqual(song);
      expect((await app.get('/songs/own?version=v2')).body).toEqual(['Air', 'v2']);
      expect((await app.get('/songs/own?version=v1')).body).toEqual(song);
      expect((await app.get('/songs?version=v9')).status).toBe(404);
    });

    it.each([
      [{ v9: () => null }, /@VersionedResponse names 'v9'/],
      [{ v1: 'short' }, /@VersionedResponse needs a function for 'v1'/],
    ])('does not start with a shape that cannot be used (%#)', async (shapes: any, message) => {
      const options = versioned({ scheme: 'query', ...VERSIONS });
      const controllers = [controller('songs', [['list', '']], VersionedResponse(shapes))];
      await expect(startApp(adapter, { options, controllers })).rejects.toThrow(message);
    });
  });
});
