import { Controller, Get, type Type } from '@nestjs/common';
import { DocumentBuilder } from '@nestjs/swagger';
import * as theirs from '@nestjs/throttler';
import {
  type AuthRequest,
  memoryStore,
  RateThrottle,
  RouteAudit,
  SkipThrottle,
  Throttle,
  ThrottleService,
  UserRateThrottle,
} from 'nestjs-jwt-keys';
import { createOpenApiDocument } from 'nestjs-jwt-keys/swagger';
import { describe, expect, it } from 'vitest';
import { ADAPTERS } from '../support/app.js';
import { startWith } from './support.js';

const namedThrottles = { short: { limit: 3, ttl: 1000 }, long: { limit: 5, ttl: '1m' } };

/** A controller with one route, `/songs`. */
function controllerWith(onHandler: any[], onClass: any[] = []): Type {
  @Controller()
  class OneController {
    @Get('songs') songs() {}
  }
  const { prototype } = OneController;
  const descriptor = Object.getOwnPropertyDescriptor(prototype, 'songs');
  for (const decorate of onHandler) decorate(prototype, 'songs', descriptor);
  for (const decorate of onClass) decorate(OneController);
  return OneController;
}

const start = (options: object, onHandler: any[] = [], onClass: any[] = []) =>
  startWith('express', options, { controllers: [controllerWith(onHandler, onClass)] });

const warnings = ({ logs }: { logs: string[] }) => logs.filter((line) => line.startsWith('warn'));

describe.each(ADAPTERS)('namedThrottles on %s', (adapter) => {
  it('counts each user apart, and reports each name and the block in the headers', async () => {
    const rateLimitHeaders = ['RateLimit', 'RateLimit-Policy'];
    const app = await startWith(adapter, { namedThrottles, rateLimitHeaders });
    const [member, other] = [await app.as('member'), await app.as('other')];
    expect((await app.get('/songs', member)).headers).toMatchObject({
      ratelimit: '"short";r=2;t=1, "long";r=4;t=60',
      'ratelimit-policy': '"short";q=3;w=1, "long";q=5;w=60',
    });
    expect(await app.admitted('/songs', member)).toBe(2);
    expect(await app.admitted('/songs', other)).toBe(3);
    app.clock.advance(30);
    expect(await app.admitted('/songs', member)).toBe(2);
    expect((await app.get('/songs', member)).headers).toMatchObject({
      'retry-after': '60',
      ratelimit: '"short";r=1;t=1, "long";r=0;t=60',
    });
    expect(await app.admitted('/free', member)).toBe(10);
  });
});

it('keeps named limits and other throttles apart, and lists both in the audit', async () => {
  @Controller()
  class MixedController {
    @Get('plain') plain() {}
    @Get('named') @Throttle({ short: { limit: 9, blockDuration: 0 } }) named() {}
    @Get('rate') @Throttle('2/min') rate() {}
    @Get('skip') @SkipThrottle({ short: true, long: true }) skip() {}
    @Get('function') @Throttle({ short: { limit: () => 1, cost: () => 1 } }) perRequest() {}
  }
  const options = { namedThrottles, throttles: [UserRateThrottle], rates: { user: '100/day' } };
  const app = await startWith('express', options, { controllers: [MixedController] });
  const user = 'UserRateThrottle(user: 100/day)';
  const [short, long] = ['short(3/s, block 1s)', 'long(5/min, block 1min)'];
  const routes = app.app.get(RouteAudit).routes();
  expect(Object.fromEntries(routes.map(({ path, throttles }) => [path, throttles]))).toEqual({
    '/plain': { policies: [user, short, long], source: 'module' },
    '/named': { policies: [user, 'short(9/s)', long], source: 'handler' },
    '/rate': { policies: ['2/min', short, long], source: 'handler' },
    '/skip': { policies: [user], source: 'handler' },
    '/function': {
      policies: [user, 'short(per request, cost per request, block 1s)', long],
      source: 'handler',
    },
  });
  expect([await app.admitted('/named'), await app.admitted('/rate')]).toEqual([5, 2]);
  expect(warnings(app)).toEqual([]);

  const document = createOpenApiDocument(app.app, new DocumentBuilder().build());
  expect(document.paths['/named']!.get!.responses[429]).toMatchObject({
    description: `Too many requests: ${user}, short(9/s), ${long}.`,
  });
});

it('responds 500 to each result of a function that makes no sense', async () => {
  const good = {
    limit: 5,
    ttl: 1000,
    blockDuration: 0,
    cost: 1,
    getTracker: 'a',
    generateKey: 'b',
  };
  let results: Record<string, unknown> = good;
  const fields = Object.keys(good).map((field) => [field, () => results[field]]);
  const app = await start({ namedThrottles: { plan: Object.fromEntries(fields) } });
  for (const field of Object.keys(good)) {
    const numbers = field.startsWith('ge') ? [] : [-1, 1.5, '', '5/min'];
    const zero = ['ttl', 'cost'].includes(field) ? [0, Infinity] : [];
    for (const value of [undefined, null, NaN, true, {}, [2], ...numbers, ...zero]) {
      results = { ...good, [field]: value };
      expect((await app.get('/songs')).status, `${field}: ${JSON.stringify(value)}`).toBe(500);
    }
    expect(app.logs.join()).toContain(`plan.${field}() must`);
  }
  results = good;
  expect(await app.admitted()).toBe(5);
});

it('counts users by address if getTracker returns one, and IPv6 addresses by their network', async () => {
  const getTracker = (_req: unknown, _context: unknown, { ip }: AuthRequest) => ip;
  const app = await start({
    namedThrottles: { default: { limit: 2, ttl: 1000, getTracker } },
    trustedProxies: 1,
  });
  const from = async (name: string, ip: string) =>
    app.admitted('/songs', { ...(await app.as(name)), headers: { 'x-forwarded-for': ip } });
  expect([await from('member', '2001:db8::1'), await from('other', '2001:db8::2')]).toEqual([2, 0]);
  await app.app.get(ThrottleService).reset('default', '2001:db8::3');
  expect(await from('other', '2001:db8::2')).toBe(2);
});

it('takes functions and blockDuration without the option, where no block is the default', async () => {
  const plain = await start({}, [Throttle({ a: { limit: () => 1, ttl: 10_000 } })]);
  const blocking = await start({}, [Throttle({ a: { limit: 1, ttl: 1, blockDuration: '1h' } })]);
  for (const app of [plain, blocking]) await app.get('/songs');
  plain.clock.advance(4);
  expect((await plain.get('/songs')).headers['retry-after']).toBe('6');
  expect((await blocking.get('/songs')).headers['retry-after']).toBe('3600');
});

describe('start-up', () => {
  const limit = { limit: 1, ttl: 1000 };
  const having = (fields: object) => ({ namedThrottles: { a: { ...limit, ...fields } } });

  it.each<[object, any[], RegExp]>([
    [{ namedThrottles: [limit] }, [], /namedThrottles: must be an object with a key for each/],
    [{ namedThrottles: {} }, [], /namedThrottles: must be an object with a key for each/],
    [having({ ttl: undefined }), [], /namedThrottles\.a\.ttl: is required/],
    [having({ limit: NaN }), [], /namedThrottles\.a\.limit: must be a whole number/],
    [having({ blockDuration: 'soon' }), [], /a\.blockDuration: must be .* milliseconds/],
    [having({ ignoreUserAgents: ['bot'] }), [], /must be a list of regular expressions/],
    [having({ setHeaders: false }), [], /a\.setHeaders: .*`rateLimitHeaders`/],
    [{ throttlers: [limit], skipIf() {} }, [], /throttlers: .*`namedThrottles[^]*skipIf: .*each/],
    [{ namedThrottles, throttles: [{ a: limit }] }, [], /Move it into `namedThrottles`/],
    [
      { namedThrottles },
      [Throttle({ default: limit })],
      /songs: .* no 'default'.*'short' or 'long'/,
    ],
    [{ namedThrottles }, [SkipThrottle({ lung: true })], /`namedThrottles` has no 'lung'/],
    [
      { namedThrottles },
      [Throttle({ short: { limt: 1 } } as any)],
      /short\.limt: is not an option/,
    ],
    [{ namedThrottles }, [theirs.Throttle({ short: { ttl: -1 } })], /songs: .*short\.ttl: must be/],
    [{}, [SkipThrottle({ long: true })], /with names needs the `namedThrottles` option/],
  ])('rejects what cannot work (%#)', async (options, decorators, message) => {
    await expect(start(options, decorators)).rejects.toThrow(message);
  });

  it('rejects a skip that is not true or false', () => {
    for (const given of [true, undefined, 'short', ['short'], { short: 'false' }]) {
      expect(() => SkipThrottle(given as any)).toThrow('true or false for each name');
    }
  });

  const both = { throttles: [{ short: limit, long: limit }] };
  it.each<[object, any[], any[], string | undefined]>([
    [both, [Throttle({ short: limit })], [], "is not limited by 'long'"],
    [{}, [Throttle('9/min')], [Throttle({ a: limit })], "is not limited by 'a'"],
    [both, [Throttle({ short: limit, long: limit })], [], undefined],
    [both, [SkipThrottle()], [], undefined],
    [both, [Throttle('9/min')], [SkipThrottle()], undefined],
    [{ throttles: ['1/s'] }, [Throttle({ short: limit })], [], undefined],
    [{ throttles: ['1/s'] }, [theirs.SkipThrottle()], [], 'which skips nothing here'],
    [{ namedThrottles }, [theirs.SkipThrottle()], [], "for 'default', which has no effect"],
    [{ namedThrottles }, [theirs.Throttle({ short: limit })], [], undefined],
    [{ namedThrottles, global: false }, [theirs.Throttle({ short: limit })], [], 'PipelineGuard'],
    [{ namedThrottles }, [Throttle({ long: limit })], [SkipThrottle()], '{ long: false }'],
  ])('warns of a limit or a skip that is lost (%#)', async (options, handler, type, warning) => {
    const app = await start(options, handler, type);
    expect(warnings(app)).toEqual(warning ? [expect.stringContaining(warning)] : []);
  });
});

describe('a store without the optional features', () => {
  // A copy of a built-in store does not list `counterFeatures`.
  const oldStore = () => ({ throttleStore: { ...memoryStore() } });
  class BatchThrottle extends RateThrottle {
    readonly scope = 'batch';
    override cost = () => 2;
  }

  it('stops start-up with the name of the feature', async () => {
    await expect(start({ ...oldStore(), namedThrottles })).rejects.toThrow(
      /songs: short\(.*does not support blockDuration.*`blockDuration: 0`/,
    );
    const options = { ...oldStore(), throttles: [BatchThrottle], rates: { batch: '9/s' } };
    await expect(start(options)).rejects.toThrow(/BatchThrottle.*not support a throttle's cost/);
  });

  it('serves everything else, and only `reset` throws', async () => {
    const plan = { limit: () => 2, ttl: 1000, blockDuration: 0 };
    const app = await start({ ...oldStore(), namedThrottles: { plan } });
    expect(await app.admitted()).toBe(2);
    const service = app.app.get(ThrottleService);
    expect(await service.usage('plan', '127.0.0.1')).toMatchObject({ remaining: 0 });
    for (const scope of ['plan', 'failedAttempts']) {
      await expect(service.reset(scope, '127.0.0.1')).rejects.toThrow('not support resetting');
    }
  });
});
