import { Controller, Get, Post, Req } from '@nestjs/common';
import {
  AnonRateThrottle,
  type AuthRequest,
  BasicAuthentication,
  memoryStore,
  RateThrottle,
  ScopedRateThrottle,
  SkipThrottle,
  Throttle,
  ThrottleService,
  Unavailable,
} from 'nestjs-jwt-keys';
import { describe, expect, it, vi } from 'vitest';
import { ADAPTERS } from '../support/app.js';
import { recipe } from './recipes.js';
import { SongsController, startWith, UploadsController } from './support.js';

const QuotaController = recipe('QuotaController');
const HERE = '127.0.0.1';

async function start(...args: Parameters<typeof startWith>) {
  const app = await startWith(...args);
  return { ...app, service: app.app.get(ThrottleService) };
}

describe.each(ADAPTERS)('ThrottleService on %s', (adapter) => {
  it.each([
    ['a function limit', { namedThrottles: { plan: recipe('plan') } }],
    ['a RateThrottle', { throttles: [recipe('PlanThrottle')] }],
  ])('shows the quota of each plan, with %s', async (_, options) => {
    const of = async (id: string) => (app.users.findById(id) as any).plan;
    const providers = [{ provide: 'PLANS', useValue: { of: (id: string): unknown => of(id) } }];
    const controllers = [SongsController, QuotaController];
    const app = await start(adapter, options, { controllers, providers });
    const [user, call] = [app.users.named('member'), await app.as('member')];
    const usageOn = async (plan: string) => {
      Object.assign(user, { plan });
      await app.get('/songs', call);
      return (await app.get('/quota', call)).body;
    };
    expect(await usageOn('free')).toEqual({ limit: 100, remaining: 99, resetMs: 3_600_000 });
    expect(await usageOn('pro')).toMatchObject({ limit: 5000, remaining: 4998 });
    await app.service.reset('plan', user);
    expect(await app.service.usage('plan', user)).toEqual({
      limit: 5000,
      remaining: 5000,
      resetMs: 0,
    });
    expect((await app.get('/songs')).headers.ratelimit).toBeUndefined();
    await usageOn('partner');
    expect(await app.service.usage('plan', user)).toBeNull();
  });
});

it('reads and clears one scope for one user or address', async () => {
  const app = await start(
    'express',
    {
      throttles: [AnonRateThrottle, ScopedRateThrottle],
      rates: { anon: '5/min', uploads: '3/min', search: '2/min' },
      trustedProxies: 1,
    },
    { controllers: [SongsController, UploadsController] },
  );
  const { service, admitted } = app;
  const [member, other] = [await app.as('member'), await app.as('other')];
  const abroad = { headers: { 'x-forwarded-for': '2001:db8::1' } };
  await admitted('/audio', member);
  await admitted('/audio', other);
  await admitted('/search', member);
  await admitted('/songs', abroad);
  app.clock.advance(20);
  expect(await service.usage('uploads', { id: 1 })).toEqual({
    limit: 3,
    remaining: 0,
    resetMs: 40_000,
  });
  expect(await service.usage('anon', { id: 1 })).toBeNull();
  expect(await service.usage('anon', '::ffff:192.0.2.1')).toMatchObject({ remaining: 5 });

  await service.reset('uploads', { id: 1 });
  await service.reset('anon', '2001:DB8::2');
  expect([
    await admitted('/covers', member),
    await admitted('/covers', other),
    await admitted('/search', member),
    await admitted('/songs', abroad),
  ]).toEqual([3, 0, 0, 5]);

  await expect(service.usage('upload', HERE)).rejects.toThrow(/scope 'upload'.*'uploads'/);
  for (const caller of ['1', '', 1, null, undefined]) {
    await expect(service.reset('uploads', caller as any)).rejects.toThrow('pass { id }');
  }
  const unchecked = { id: 'req-1', headers: {}, socket: {} };
  await expect(service.reset('uploads', unchecked)).rejects.toThrow('has not passed the guard');
  await expect(service.reset('uploads', {})).rejects.toThrow('A user needs an `id`');
});

it('ends the block of a named limit on every handler, or on one', async () => {
  const app = await start('express', { namedThrottles: { burst: { limit: 2, ttl: '1m' } } });
  const { service, admitted } = app;
  await app.get('/albums');
  await app.get('/songs');
  app.clock.advance(30);
  await admitted('/songs');
  expect(await service.usage('burst', HERE)).toEqual({ limit: 2, remaining: 0, resetMs: 60_000 });
  expect(await service.usage('SongsController.albums', HERE)).toMatchObject({ remaining: 1 });
  await service.reset('SongsController.songs', HERE);
  expect([await admitted('/songs'), await admitted('/albums')]).toEqual([2, 1]);
  await service.reset('burst', HERE);
  expect([await admitted('/songs'), await admitted('/albums')]).toEqual([2, 2]);
});

it('takes a request as the caller of a throttle that reads a header', async () => {
  class TeamThrottle extends RateThrottle {
    readonly scope = 'team';
    override key = ({ headers }: AuthRequest) => (headers.team as string) ?? null;
  }
  @Controller()
  class TeamController {
    @Get('songs') @Throttle(TeamThrottle) songs() {}
    @Get('left') @SkipThrottle() left(@Req() request: object): unknown {
      return app.service.usage('team', request);
    }
  }
  const app = await start(
    'express',
    { rates: { team: '5/min' } },
    { controllers: [TeamController] },
  );
  await app.get('/songs', { headers: { team: 'red' } });
  expect((await app.get('/left', { headers: { team: 'red' } })).body.remaining).toBe(4);
  expect((await app.get('/left', { headers: { team: 'blue' } })).body.remaining).toBe(5);
});

it('finds the count of a throttle that limits only writes', async () => {
  class WriteThrottle extends RateThrottle {
    readonly scope = 'writes';
    override key = ({ isSafe, ip }: AuthRequest) => (isSafe ? null : ip);
  }
  @Controller()
  class WritesController {
    @Post('songs') add() {}
    @Get('left') left(@Req() request: object): unknown {
      return Promise.all(['writes', 'posts'].map((scope) => app.service.usage(scope, request)));
    }
  }
  const skipIf = (context: any) => context.switchToHttp().getRequest().method !== 'POST';
  const app = await start(
    'fastify',
    {
      throttles: [WriteThrottle],
      rates: { writes: '1/min' },
      namedThrottles: { posts: { limit: 1, ttl: '1m', skipIf } },
    },
    { controllers: [WritesController] },
  );
  const post = async () => (await app.post('/songs')).status;
  expect([await post(), await post()]).toEqual([201, 429]);
  expect((await app.get('/left')).body).toMatchObject([{ remaining: 0 }, { remaining: 0 }]);
  for (const scope of ['writes', 'posts']) await app.service.reset(scope, HERE);
  expect(await post()).toBe(201);
});

it('clears a named limit although one of its handlers counts by the body', async () => {
  @Controller()
  class MailController {
    @Post('forgot') @Throttle({ burst: recipe('byEmail') }) forgot() {}
    @Post('unblock') @SkipThrottle() unblock(@Req() request: object): unknown {
      return app.service.reset('MailController.forgot', request);
    }
    @Post('invite')
    @Throttle({ other: { getTracker: (req: any) => req.body.email.trim() } })
    @SkipThrottle({ burst: true })
    invite() {}
  }
  const app = await start(
    'express',
    { namedThrottles: { burst: { limit: 1, ttl: '1m' }, other: { limit: 99, ttl: '1m' } } },
    { controllers: [SongsController, MailController] },
  );
  const post = async (path: string) => (await app.post(path, { json: { email: 'a@b' } })).status;
  expect([await app.admitted(), await post('/forgot')]).toEqual([1, 201]);
  await app.service.reset('burst', HERE);
  expect([await app.admitted(), await post('/forgot')]).toEqual([1, 429]);
  expect([await post('/unblock'), await post('/forgot')]).toEqual([201, 201]);

  await expect(app.service.reset('other', HERE)).rejects.toThrow(
    /MailController\.invite.*'trim'.*Pass a request/,
  );
});

it('leaves out a count whose tracker the caller lacks, and throws if none is left', async () => {
  @Controller()
  class TeamController {
    @Get('team') @Throttle({ burst: { getTracker: (req) => req.headers.team } }) team() {}
  }
  const { service, admitted } = await start(
    'express',
    { namedThrottles: { burst: { limit: 1, ttl: '1m' } } },
    { controllers: [SongsController, TeamController] },
  );
  await admitted();
  await service.reset('burst', HERE);
  expect(await admitted()).toBe(1);
  await expect(service.reset('TeamController.team', HERE)).rejects.toThrow('Pass a request');
});

it('throws while the store is down, although requests are counted locally', async () => {
  const throttleStore = memoryStore();
  const { service, admitted } = await start('express', { throttles: ['2/min'], throttleStore });
  for (const method of ['hit', 'peek', 'resetWindows'] as const) {
    vi.spyOn(throttleStore, method).mockRejectedValue(new Error('down'));
  }
  expect(await admitted()).toBe(2);
  for (const scope of ['2/min', 'failedAttempts']) {
    await expect(service.usage(scope, HERE)).rejects.toThrow(Unavailable);
    await expect(service.reset(scope, HERE)).rejects.toThrow(Unavailable);
  }
});

describe('unblocking a login', () => {
  const [HOME, WORK] = ['192.0.2.1', '192.0.2.2'];

  /** Two applications on one store. The logins go to the first, and the resets to the second. */
  async function startLogins() {
    const options = {
      authentication: [BasicAuthentication],
      failedAttempts: { perLogin: '2/hour', perAddress: '7/hour' },
      trustedProxies: 1,
    };
    const store = memoryStore();
    const app = await start('express', { ...options, store });
    const { service } = await start('express', { ...options, store, clock: app.clock.now });
    const login = async (name: string, ip: string, password = `${name}-password`) => {
      const authorization = `Basic ${btoa(`${name}:${password}`)}`;
      return (await app.get('/songs', { headers: { authorization, 'x-forwarded-for': ip } }))
        .status;
    };
    /** How many of four wrong passwords that are sent at once get checked. */
    const guess = async (name: string, ip: string) => {
      const statuses = await Promise.all([1, 2, 3, 4].map(() => login(name, ip, 'wrong')));
      return statuses.filter((status) => status !== 429).length;
    };
    return { ...app, service, login, guess };
  }

  it.each([
    ['an address', HOME, [200, 429, 200]],
    ['a login name', { login: ' Member' }, [200, 200, 429]],
    [
      'a user',
      { id: 1, username: 'member', email: 'member@example.com', ip: HOME },
      [200, 200, 429],
    ],
    ['a name at an address', { login: 'member', ip: HOME }, [200, 429, 429]],
  ])('works for %s, and gives each budget back only once', async (_, caller, statuses) => {
    const { service, login, guess, clock } = await startLogins();
    const pairs = [
      ['member', HOME],
      ['member', WORK],
      ['other', HOME],
    ] as const;
    for (const [name, ip] of pairs) expect(await guess(name, ip)).toBe(2);
    await service.reset('failedAttempts', caller);
    expect(await Promise.all(pairs.map(([name, ip]) => login(name, ip)))).toEqual(statuses);
    expect([await guess('member', HOME), await guess('member', HOME)]).toEqual([2, 0]);

    // A second reset works too, and a count that begins after it gets nothing from it.
    await service.reset('failedAttempts', caller);
    expect(await login('member', HOME)).toBe(200);
    clock.advance(1);
    expect([await guess('member', '192.0.2.3'), await guess('member', '192.0.2.3')]).toEqual([
      2, 0,
    ]);
  });

  it('shows what is left, and clears the limit of an address only for that address', async () => {
    const { service, login, guess } = await startLogins();
    const left = async (caller: any) => (await service.usage('failedAttempts', caller))?.remaining;
    await guess('member', HOME);
    expect([await left(HOME), await left({ login: 'member', ip: HOME })]).toEqual([5, 0]);
    await service.reset('failedAttempts', { login: 'member' });
    expect([await left(HOME), await left({ login: 'member', ip: HOME })]).toEqual([5, 2]);
    for (const name of ['a', 'b', 'c']) await guess(name, HOME);
    await service.reset('failedAttempts', { login: 'member' });
    expect(await login('member', HOME)).toBe(429);
    await service.reset('failedAttempts', HOME);
    expect(await login('member', HOME)).toBe(200);

    await expect(left({ login: 'member' })).rejects.toThrow('{ login, ip }');
    await expect(service.reset('failedAttempts', { id: 1 })).rejects.toThrow('{ login }');
  });
});
