import { connect } from 'node:http2';
import { Injectable, VERSION_NEUTRAL } from '@nestjs/common';
import { RouterModule } from '@nestjs/core';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import { Test } from '@nestjs/testing';
import { type AuthRequest, InvalidVersion, JwtKeysModule } from 'nestjs-jwt-keys';
import { describe, expect, it, onTestFinished } from 'vitest';
import { ADAPTERS, startApp } from '../support/app.js';
import { asking, controller, moduleOf, SCHEMES, served, versioned, VERSIONS } from './support.js';

const Songs = controller('songs', [
  ['list', ''],
  ['health', 'health', VERSION_NEUTRAL],
]);

describe.each(ADAPTERS)('versioning schemes on %s', (adapter) => {
  const start = (versioning: any, more = {}) =>
    startApp(adapter, { options: versioned(versioning, more), controllers: [Songs] });

  it.each(SCHEMES)('%s serves each allowed version and refuses another', async (scheme) => {
    const app = await start({ scheme, default: 'v0', allowed: ['v1', 'v2'] });

    for (const version of ['v0', 'v1', 'v2']) {
      expect(await served(app, ...asking(scheme, version, '/songs'))).toBe(`list ${version}`);
    }
    for (const version of ['v9', '1', 'v10']) {
      const status = scheme === 'accept' ? 406 : 404;
      expect(await served(app, ...asking(scheme, version, '/songs'))).toBe(status);
    }
    expect(await served(app, '/songs')).toBe(scheme === 'path' ? 404 : 'list v0');
  });

  it.each(SCHEMES)('%s leaves a VERSION_NEUTRAL route outside', async (scheme) => {
    const app = await start({ scheme, allowed: ['v1'] });

    expect(await served(app, '/songs/health')).toBe('health null');
    const wrong = await served(app, ...asking(scheme, 'v9', '/songs/health'));
    expect(wrong).toBe(scheme === 'path' ? 404 : 'health null');
    expect((await app.get('/songs/health')).headers.vary).toBeUndefined();
  });

  it.each([
    ['query', 404, 'invalid_version', 'Invalid version in query parameter.'],
    ['header', 404, 'invalid_version', 'Invalid version in "version" header.'],
    ['host', 404, 'invalid_version', 'Invalid version in hostname.'],
    ['accept', 406, 'unacceptable_version', 'Invalid version in "Accept" header.'],
  ] as const)('%s refuses in its words, before a login', async (scheme, status, code, message) => {
    const app = await start({ scheme, ...VERSIONS }, { permissions: undefined });

    const answer = await app.get(...asking(scheme, 'v9', '/songs'));
    expect(answer).toMatchObject({ status, body: { code, message } });
    expect(await served(app, ...asking(scheme, 'v2', '/songs'))).toBe(401);
  });

  it.each([
    ['query', 404],
    ['header', 404],
    ['accept', 406],
    ['host', 'list null'],
  ])('%s without a default answers a request that names none with %s', async (scheme, expected) => {
    const app = await start({ scheme, allowed: ['v1'] });
    expect(await served(app, '/songs')).toBe(expected);
  });

  it('admits any version, or none, when `allowed` is left out', async () => {
    const app = await start({ scheme: 'query' });
    expect(await served(app, '/songs?version=2027-01-01')).toBe('list 2027-01-01');
    expect(await served(app, '/songs')).toBe('list null');
  });

  it.each([
    ['query', '/songs?X-Api=v2', {}],
    ['header', '/songs', { 'x-api': 'v2' }],
    ['accept', '/songs', { accept: 'application/json; x-api=v2' }],
  ] as const)('%s reads the name in `param`', async (scheme, path, headers) => {
    const app = await start({ scheme, ...VERSIONS, param: 'X-Api' });
    expect(await served(app, path, { headers })).toBe('list v2');
    expect(await served(app, ...asking(scheme, 'v2', '/songs'))).toBe('list v1');
  });

  it('takes the last of a repeated query parameter, and an empty one as it is', async () => {
    const app = await start({ scheme: 'query', ...VERSIONS });
    expect(await served(app, '/songs?version=v9&version=v2')).toBe('list v2');
    expect(await served(app, '/songs?version=')).toBe(404);
    expect(await served(app, '/songs?version=V2')).toBe(404);
  });

  it('reads Accept as HTTP spells it', async () => {
    const app = await start({ scheme: 'accept', ...VERSIONS });
    const cases = {
      '*/*': 'v1',
      'application/json;VERSION="v2"': 'v2',
      'text/html, application/json; q=0.9; version=v2': 'v2',
      'application/json; version=v2; q=0.5, application/json; version=v3': 'v3',
      'text/html; version=v2, application/vnd.music+json; version=v3': 'v3',
      'application/json; version=v2; q=0': 'v1',
      'application/json; note="a; version=v2, b"': 'v1',
      'application/json; subversion=v2': 'v1',
    };
    for (const [accept, version] of Object.entries(cases)) {
      expect(await served(app, '/songs', { headers: { accept } }), accept).toBe(`list ${version}`);
    }
  });

  it('finds a version only in the first of three or more labels of a host', async () => {
    const app = await start({ scheme: 'host', ...VERSIONS });
    const cases = {
      'V2.Example.com:8443': 'list v2',
      'v2.api.example.com.': 'list v2',
      'example.com': 'list v1',
      '192.0.2.1:80': 'list v1',
      '[::ffff:192.0.2.1]:80': 'list v1',
      'www.v2.example.com': 404,
    };
    for (const [host, expected] of Object.entries(cases)) {
      expect(await served(app, '/songs', { headers: { host } }), host).toBe(expected);
    }
  });

  it('takes a namespace from the path under which a module is mounted', async () => {
    const modules = [1, 2, 3, 4].map(() => moduleOf({ controllers: [Songs] }));
    const [v1, v2, v9] = modules;
    const app = await startApp(adapter, {
      options: versioned({ scheme: 'namespace', ...VERSIONS, default: 'v3' }),
      imports: [
        ...modules,
        RouterModule.register([
          { path: 'v1', module: v1 },
          { path: 'shop', children: [{ path: 'v2', module: v2 }] },
          { path: 'v9', module: v9 },
        ]),
      ],
      main: (app) => app.setGlobalPrefix('api'),
    });

    expect(await served(app, '/api/v1/songs')).toBe('list v1');
    expect(await served(app, '/api/shop/v2/songs')).toBe('list v2');
    expect(await served(app, '/api/songs')).toBe('list v3');
    expect(await served(app, '/api/v9/songs/health')).toBe('health null');
    expect(await app.get('/api/v9/songs')).toMatchObject({
      status: 404,
      body: { code: 'invalid_version', message: expect.stringContaining('namespace') },
    });
  });

  it("asks a user's scheme, with its dependencies, once for a request", async () => {
    @Injectable()
    class Pins {
      asked = 0;
      readonly byClient = new Map([['new', 'v2']]).set('gone', 'v0');
    }
    @Injectable()
    class PinnedVersion {
      readonly vary = 'X-Client';
      readonly message = 'Your pinned version is gone.';
      constructor(private readonly pins: Pins) {}
      determineVersion(request: AuthRequest) {
        this.pins.asked++;
        return this.pins.byClient.get(String(request.headers['x-client']));
      }
    }
    const app = await startApp(adapter, {
      options: versioned({ scheme: PinnedVersion, ...VERSIONS }),
      controllers: [Songs, controller('songs', [['newer', '', 'v2']])],
      providers: [Pins],
    });

    expect(await served(app, '/songs')).toBe('list v1');
    expect(await served(app, '/songs', { headers: { 'x-client': 'new' } })).toBe('newer v2');
    expect(await app.get('/songs', { headers: { 'x-client': 'gone' } })).toMatchObject({
      status: 404,
      headers: { vary: 'X-Client' },
      body: { message: 'Your pinned version is gone.' },
    });
    expect(app.app.get(Pins).asked).toBe(3);
  });

  it.each([
    ['refuses', () => raise(new InvalidVersion('Upgrade.')), 404],
    ['throws', () => raise(new Error('broken')), 500],
    ['returns a number', () => 2, 500],
    ['rejects later', () => Promise.reject(new Error('broken')), 500],
  ])('lets nothing in when a scheme %s', async (_, determineVersion: any, status) => {
    const app = await startApp(adapter, {
      options: versioned({ scheme: { determineVersion }, ...VERSIONS }),
      controllers: [Songs, controller('songs', [['newer', '', 'v2']])],
    });
    expect(await served(app, '/songs')).toBe(status);
  });

  it.each([
    [{}, /versioning\.scheme: must be one of/],
    [{ scheme: 'uri' }, /versioning\.scheme: must be one of/],
    [{ scheme: {} }, /no `determineVersion` method/],
    [{ scheme: 'path' }, /versioning\.allowed: is required by the path scheme/],
    [{ scheme: 'path', allowed: ['v1/:x'] }, /versioning\.allowed: must be path segments/],
    [{ scheme: 'query', allowed: [] }, /versioning\.allowed: must name at least one/],
    [{ scheme: 'query', allowed: [1] }, /versioning\.allowed: must be a string/],
    [{ scheme: 'header', param: 'a b' }, /versioning\.param: must be a single word/],
    [{ scheme: 'query', defaultVersion: 'v1' }, /versioning\.defaultVersion: is not an option/],
  ])('does not start with %j', async (versioning, message) => {
    await expect(start(versioning)).rejects.toThrow(message);
  });
});

it('reads the host of an HTTP/2 request', async () => {
  const module = await Test.createTestingModule({
    imports: [JwtKeysModule.forRoot(versioned({ scheme: 'host', ...VERSIONS }))],
    controllers: [Songs],
  }).compile();
  const app = module.createNestApplication(new FastifyAdapter({ http2: true }));
  await app.listen(0, '127.0.0.1');
  const session = connect(await app.getUrl());
  onTestFinished(async () => {
    session.destroy();
    await app.close();
  });

  const chunks = await session
    .request({ ':path': '/songs', ':authority': 'v2.example.com' })
    .toArray();
  expect(JSON.parse(chunks.join('')).version).toBe('v2');
});

function raise(error: Error): never {
  throw error;
}
