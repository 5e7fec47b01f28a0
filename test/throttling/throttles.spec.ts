import { Controller, Get, Injectable, Scope } from '@nestjs/common';
import {
  AnonRateThrottle,
  type AuthRequest,
  HasGroup,
  memoryStore,
  RateThrottle,
  ScopedRateThrottle,
  Throttle,
  UserRateThrottle,
} from 'nestjs-jwt-keys';
import { describe, expect, it } from 'vitest';
import { signed } from '../authentication/support.js';
import { ADAPTERS } from '../support/app.js';
import { newSecret } from '../support/fixtures.js';
import { SongsController, startWith, UploadsController } from './support.js';

describe.each(ADAPTERS)('throttles on %s', (adapter) => {
  it('AnonRateThrottle counts strangers across routes, and no user', async () => {
    const app = await startWith(adapter, { throttles: [AnonRateThrottle], rates: { anon: '3/m' } });
    const member = await app.as('member');

    expect(await app.admitted('/songs', member)).toBe(10);
    expect(await app.admitted('/songs')).toBe(3);
    expect(await app.admitted('/albums')).toBe(0);
    expect(await app.admitted('/open', member)).toBe(0);
    expect(await app.admitted('/free')).toBe(10);
  });

  it('UserRateThrottle counts each user apart, and strangers by address', async () => {
    const app = await startWith(adapter, { throttles: [UserRateThrottle], rates: { user: '2/m' } });

    expect(await app.admitted('/songs', await app.as('member'))).toBe(2);
    expect(await app.admitted('/albums', await app.as('member'))).toBe(0);
    expect(await app.admitted('/songs', await app.as('other'))).toBe(2);
    expect(await app.admitted('/songs')).toBe(2);
  });

  it.each([
    ['user', '7'],
    ['user', 'a|user:b'],
    ['user', 'x'.repeat(123)],
    ['user', 'x'.repeat(124)],
    ['a|user:b', '7'],
    ['s'.repeat(190), '7'],
  ])("a throttle's own key shares the default key's count (%#)", async (scope, sub) => {
    class Plain extends RateThrottle {
      readonly scope = scope;
    }
    class Own extends Plain {
      override key(request: AuthRequest) {
        return super.key(request);
      }
    }
    @Controller()
    class OwnController {
      @Get('own') @Throttle(Own) own() {}
    }
    const secret = newSecret();
    const app = await startWith(
      adapter,
      {
        keys: [{ secret }],
        users: { findById: (id: string) => ({ id }) },
        throttles: [Plain],
        rates: { [scope]: '2/m' },
      },
      { controllers: [SongsController, OwnController] },
    );
    const as = (id: string) => ({ token: signed(secret, { sub: id, exp: 4_000_000_000 }) });

    expect((await app.get('/songs', as(sub))).status).toBe(200);
    expect(await app.admitted('/own', as(sub))).toBe(1);
    expect(await app.admitted('/songs', as(sub))).toBe(0);
    expect(await app.admitted('/songs', as(`${sub.slice(0, -1)}8`))).toBe(2);
  });

  it('asks a key that is replaced after start-up', async () => {
    const throttle = new UserRateThrottle();
    const app = await startWith(adapter, { throttles: [throttle], rates: { user: '2/m' } });
    throttle.key = () => 'everyone';

    expect(await app.admitted('/songs', await app.as('member'))).toBe(2);
    expect(await app.admitted('/songs', await app.as('other'))).toBe(0);
  });

  it('a store that wraps the memory store can count under keys of its own', async () => {
    const inner = memoryStore();
    let tenant = 'first';
    const hit = (windows: any[]) =>
      inner.hit(windows.map((window) => ({ ...window, key: tenant + window.key })));
    const app = await startWith(adapter, {
      throttles: [UserRateThrottle],
      rates: { user: '2/m' },
      throttleStore: { ...inner, hit },
    });

    expect(await app.admitted('/songs', await app.as('member'))).toBe(2);
    tenant = 'second';
    expect(await app.admitted('/songs', await app.as('member'))).toBe(2);
  });

  it('ScopedRateThrottle shares a count within a scope, and skips other routes', async () => {
    const app = await startWith(
      adapter,
      { throttles: [ScopedRateThrottle], rates: { uploads: '2/m', search: '4/m' } },
      { controllers: [SongsController, UploadsController] },
    );

    expect(await app.admitted('/audio')).toBe(2);
    expect(await app.admitted('/covers')).toBe(0);
    expect(await app.admitted('/covers', await app.as('member'))).toBe(2);
    expect(await app.admitted('/search')).toBe(4);
    expect(await app.admitted('/songs')).toBe(10);
  });

  it('a rate of null is no limit', async () => {
    const app = await startWith(adapter, { throttles: [UserRateThrottle], rates: { user: null } });
    expect(await app.admitted()).toBe(10);
    expect((await app.get('/songs')).headers.ratelimit).toBeUndefined();
  });

  it("@Throttle replaces the module's throttles, and counts each route apart", async () => {
    const controllerAt = (path: string) => {
      @Controller({ path, scope: Scope.REQUEST })
      @Throttle('2/min')
      class PlaysController {
        @Get('a') a() {}
        @Get('b') b() {}
        @Get('c') @Throttle('5/min', '3/60s') c() {}
      }
      return PlaysController;
    };
    const app = await startWith(
      adapter,
      { throttles: [UserRateThrottle], rates: { user: '1/day' } },
      { controllers: [controllerAt('one'), controllerAt('two')] },
    );

    expect(await app.admitted('/one/a')).toBe(2);
    expect(await app.admitted('/one/a', await app.as('member'))).toBe(2);
    expect(await app.admitted('/one/b')).toBe(2);
    expect(await app.admitted('/two/a')).toBe(2);
    expect(await app.admitted('/one/c')).toBe(3);
  });

  it("@Throttle takes @nestjs/throttler's named limits, in milliseconds", async () => {
    @Controller()
    class PlaysController {
      @Get('plays')
      @Throttle({ short: { limit: 2, ttl: 1500 }, long: { limit: 3, ttl: 60_000 } })
      plays() {}
    }
    const app = await startWith(adapter, {}, { controllers: [PlaysController] });

    expect(await app.admitted('/plays')).toBe(2);
    expect((await app.get('/plays')).headers.ratelimit).toBe('"short";r=0;t=2, "long";r=1;t=60');
    app.clock.advance(1.5);
    expect(await app.admitted('/plays')).toBe(1);
  });

  it('two applications that share a controller count apart', async () => {
    const options = { throttles: ['2/min'] };
    const apps = [await startWith(adapter, options), await startWith(adapter, options)];
    for (const app of apps) expect(await app.admitted()).toBe(2);
  });

  it('HEAD is counted as GET', async () => {
    const methods: string[] = [];
    const noting = { allowRequest: (request: AuthRequest) => methods.push(request.method) > 0 };
    const app = await startWith(adapter, { throttles: ['2/min', noting] });

    expect((await app.send('HEAD', '/songs')).status).toBe(200);
    expect(await app.admitted()).toBe(1);
    expect(await app.send('HEAD', '/songs')).toMatchObject({
      status: 429,
      headers: { 'retry-after': '60' },
    });
    expect(new Set(methods)).toEqual(new Set(['GET']));
    expect((await app.post('/songs')).status).toBe(201);
  });

  describe('a refused request uses up nothing', () => {
    it('of the throttles that had room, and waits for the slowest of the full ones', async () => {
      const app = await startWith(adapter, { throttles: ['2/10s', '4/min'] });
      const wait = async () => (await app.get('/songs')).headers['retry-after'];

      expect([await app.admitted(), await wait()]).toEqual([2, '10']);
      app.clock.advance(10);
      expect([await app.admitted(), await wait()]).toEqual([2, '50']);
      app.clock.advance(49.5);
      expect([await app.admitted(), await wait()]).toEqual([0, '1']);
      app.clock.advance(0.5);
      expect(await app.admitted()).toBe(2);
    });

    it('when an earlier stage refuses it', async () => {
      const app = await startWith(adapter, {
        throttles: ['2/min'],
        permissions: [HasGroup('vip')],
        versioning: { scheme: 'query', default: 'v1', allowed: ['v1'] },
      });
      const other = await app.as('other');

      for (let round = 0; round < 3; round++) {
        expect((await app.get('/songs', other)).status).toBe(403);
        expect((await app.get('/songs?version=v9', other)).status).toBe(404);
      }
      Object.assign(app.users.named('other'), { groups: ['vip'] });
      expect(await app.admitted('/songs', other)).toBe(2);
    });
  });

  describe('a RateThrottle of your own', () => {
    @Injectable()
    class Plans {
      readonly rates = new Map<unknown, unknown>([[1, '5/min']]).set(4, null);
    }
    @Injectable()
    class PlanThrottle extends RateThrottle {
      readonly scope = 'plan';
      constructor(private readonly plans: Plans) {
        super();
      }
      override async rate(request: AuthRequest): Promise<any> {
        return this.plans.rates.get(request.user?.id);
      }
    }
    const start = (rates?: object) =>
      startWith(adapter, { throttles: [PlanThrottle], rates }, { providers: [Plans] });

    it("has a rate for each plan, no limit for null, and else its scope's", async () => {
      const app = await start({ plan: '2/min' });
      expect(await app.admitted('/songs', await app.as('member'))).toBe(5);
      expect(await app.admitted('/songs', await app.as('root'))).toBe(10);
      expect(await app.admitted('/songs', await app.as('other'))).toBe(2);
    });

    it('keeps the count over a change of plan, and tells the true wait', async () => {
      const app = await start();
      const [member, { rates }] = [await app.as('member'), app.app.get(Plans)];
      for (let second = 0; second < 5; second++) {
        await app.get('/songs', member);
        app.clock.advance(1);
      }

      rates.set(1, '6/min');
      expect(await app.admitted('/songs', member)).toBe(1);
      rates.set(1, '2/min');
      expect((await app.get('/songs', member)).headers['retry-after']).toBe('59');
      app.clock.advance(59);
      expect(await app.admitted('/songs', member)).toBe(1);
    });

    it.each([undefined, 'plenty', '', 5])('answers 500 when its rate is %j', async (rate) => {
      const app = await start();
      app.app.get(Plans).rates.set(1, rate);
      expect((await app.get('/songs', await app.as('member'))).status).toBe(500);
    });

    it('counts by its key, however long, skips on null and fails on anything else', async () => {
      class TenantThrottle extends RateThrottle {
        readonly scope = 'tenant';
        override async key({ query }: AuthRequest): Promise<any> {
          return query.tenant === 'own' ? null : query.tenant;
        }
      }
      const app = await startWith(adapter, {
        throttles: [TenantThrottle],
        rates: { tenant: '2/min' },
      });
      const long = 'x'.repeat(2000);

      expect(await app.admitted('/songs?tenant=a')).toBe(2);
      expect(await app.admitted('/songs?tenant=a', await app.as('member'))).toBe(0);
      expect(await app.admitted(`/songs?tenant=${long}a`)).toBe(2);
      expect(await app.admitted(`/songs?tenant=${long}b`)).toBe(2);
      expect(await app.admitted('/songs?tenant=own')).toBe(10);
      expect((await app.get('/songs')).status).toBe(500);
    });
  });

  describe.each([
    ['synchronous', (value: unknown) => value],
    ['asynchronous', async (value: unknown) => value],
  ])('a %s throttle with its own count', (_, settle) => {
    const credits = (left: number, refusal: unknown = false) => ({
      left,
      allowRequest() {
        return settle(this.left === 0 ? refusal : this.left-- > 0);
      },
      refund() {
        return settle(this.left++);
      },
    });

    it('is refunded when another refuses, and costs the others nothing', async () => {
      const [many, few] = [credits(8), credits(2)];
      const app = await startWith(adapter, { throttles: [many, '3/min', few] });

      expect([await app.admitted(), many.left, few.left]).toEqual([2, 6, 0]);
      few.left = 5;
      expect([await app.admitted(), many.left, few.left]).toEqual([1, 5, 4]);
    });

    it('takes part in the longest wait', async () => {
      for (const [retryAfter, expected] of [
        [90.2, '91'],
        [5, '60'],
      ] as const) {
        const app = await startWith(adapter, { throttles: [credits(1, { retryAfter }), '1/min'] });
        await app.get('/songs');
        expect((await app.get('/songs')).headers['retry-after']).toBe(expected);
      }
    });

    it.each([false, 1, null, { retryAfter: NaN }])('refuses with no wait on %j', async (answer) => {
      const app = await startWith(adapter, { throttles: [credits(0, answer)] });
      const { status, headers, body } = await app.get('/songs');
      expect([status, headers['retry-after']]).toEqual([429, undefined]);
      expect(body.message).toBe('Request was throttled.');
    });

    it('is refunded when another throws, or fails to refund', async () => {
      const fail = () => {
        throw new Error('broken');
      };
      const kept = credits(5);
      const throwing = await startWith(adapter, { throttles: [kept, { allowRequest: fail }] });
      expect([(await throwing.get('/songs')).status, kept.left]).toEqual([500, 5]);

      const throttles = [{ ...credits(5), name: 'Leaky', refund: fail }, kept, credits(0)];
      const app = await startWith(adapter, { throttles });
      expect([(await app.get('/songs')).status, kept.left]).toEqual([429, 5]);
      expect(app.logs).toContainEqual(expect.stringContaining('error: Leaky.refund() threw'));
    });
  });
});
