import {
  All,
  type CanActivate,
  Controller,
  Get,
  Injectable,
  Next,
  Req,
  UseGuards,
  ValidationPipe,
} from '@nestjs/common';
import {
  AllowAny,
  Authentication,
  AuthenticationGuard,
  type AuthRequest,
  BasicAuthentication,
  CheckObject,
  CurrentAuth,
  CurrentUser,
  HasGroup,
  IsAdminUser,
  IsAuthenticated,
  type JwtKeysOptions,
  type ObjectCheck,
  Permissions,
  PermissionsGuard,
  PipelineGuard,
  Public,
  SkipThrottle,
  Throttle,
  ThrottleGuard,
  TokenService,
} from 'nestjs-jwt-keys';
import { describe, expect, it } from 'vitest';
import { ADAPTERS, type Adapter, type AppSetup, startApp } from '../support/app.js';
import { newSecret, userTable } from '../support/fixtures.js';

async function start(adapter: Adapter, setup: AppSetup, options: JwtKeysOptions = {}) {
  const users = userTable();
  const app = await startApp(adapter, {
    ...setup,
    options: { keys: [{ secret: newSecret() }], users, ...options },
  });
  const tokenOf = (name: string) => app.app.get(TokenService).issue(users.named(name));
  /** The statuses for nobody, a member and staff. */
  const statuses = async (path: string) => {
    const tokens = [undefined, await tokenOf('member'), await tokenOf('staff')];
    return Promise.all(tokens.map(async (token) => (await app.get(path, { token })).status));
  };
  return { ...app, users, tokenOf, statuses };
}

/** Replaces the method without copying its metadata, as careless tracing decorators do. */
const Wrapped: MethodDecorator = (_target, _key, descriptor: PropertyDescriptor) => {
  const inner = descriptor.value;
  descriptor.value = function (...args: unknown[]) {
    return inner.apply(this, args);
  };
};

@Permissions(IsAdminUser)
class StaffBase {
  @Get('inherited') inherited() {}
  @Get('inherited-open') @Public() inheritedOpen() {}
  @Get('overridden') @Public() overridden() {}
  @Get('guarded') @Permissions(HasGroup('vip')) guarded() {}
}

@Controller('staff')
class StaffController extends StaffBase {
  @Get('own') own() {}
  @Get('guarded') override guarded() {}
  @Get('overridden') override overridden() {}
  @Get('replaced') @Permissions(HasGroup('vip')) replaced() {}
  @Get('off') @Permissions() off() {}
}

@Controller('members')
@Permissions(IsAuthenticated)
class MembersController extends StaffBase {
  @Get('guarded') override guarded() {}
}

@Controller('open')
@Public()
class OpenController {
  @Get() open() {}
  @Get('staff') @Permissions(IsAdminUser) staff() {}
}

@Controller()
class PlainController {
  @Get('plain') plain() {}
  @Get('nobody') @Authentication() nobody() {}
  @Get('basic') @Authentication(BasicAuthentication) basic() {}
  @Get('both') @Permissions(IsAdminUser) @Permissions(HasGroup('vip')) both() {}
  @Get('wrapped') @Wrapped @Permissions(IsAdminUser) wrapped() {}

  @Get('who')
  @Permissions(AllowAny)
  who(@CurrentUser() user: unknown, @CurrentAuth() auth: any, @Req() request: any) {
    return { user, sub: auth && auth.sub, onRequest: request.user };
  }
}

describe.each(ADAPTERS)('policy decorators on %s', (adapter) => {
  const controllers = [StaffController, MembersController, OpenController, PlainController];

  it('takes each policy from the handler, else the controller, its bases, or the module', async () => {
    const app = await start(adapter, { controllers });
    const expected = {
      '/plain': [401, 200, 200],
      '/staff/own': [401, 403, 200],
      '/staff/inherited': [401, 403, 200],
      '/staff/inherited-open': [200, 200, 200],
      '/staff/overridden': [401, 403, 200],
      '/staff/replaced': [401, 200, 403],
      '/staff/off': [200, 200, 200],
      '/members/inherited': [401, 200, 200],
      '/members/guarded': [401, 200, 403],
      '/staff/guarded': [401, 403, 403],
      '/open': [200, 200, 200],
      '/open/staff': [401, 403, 200],
      '/nobody': [403, 403, 403],
      '/basic': [401, 401, 401],
      '/both': [401, 403, 403],
      '/wrapped': [401, 403, 200],
    };
    for (const [path, statuses] of Object.entries(expected)) {
      expect([path, await app.statuses(path)]).toEqual([path, statuses]);
    }
  });

  it('ignores a stale token under @Public(), and not under AllowAny', async () => {
    const app = await start(adapter, { controllers });
    expect((await app.get('/open', { token: 'stale' })).status).toBe(200);
    expect((await app.get('/who', { token: 'stale' })).status).toBe(401);
  });

  it('still throttles a public route', async () => {
    const app = await start(adapter, { controllers }, { throttles: ['1/min'] });
    expect([(await app.get('/open')).status, (await app.get('/open')).status]).toEqual([200, 429]);
  });

  it('gives the user to the handler and to the platform’s request, and null for nobody', async () => {
    const app = await start(adapter, { controllers });
    const user = app.users.named('member');
    expect((await app.get('/who')).body).toEqual({ user: null, sub: null, onRequest: null });
    const answer = await app.get('/who', { token: await app.tokenOf('member') });
    expect(answer.body).toEqual({ user, sub: '1', onRequest: user });
  });

  it('shows policies one view of the request', async () => {
    let seen: AuthRequest | undefined;
    @Controller('items')
    class ItemsController {
      @Get(':id') @Permissions({ hasPermission: (request) => Boolean((seen = request)) }) one() {}
    }
    const app = await start(adapter, { controllers: [ItemsController] });
    await app.get('/items/7?a=1', {
      token: await app.tokenOf('member'),
      headers: { cookie: 'b=2', 'X-C': '3' },
    });
    const { method, query, params, cookies, ip, user, version, route, headers, raw } = seen!;
    expect({ method, query, params, cookies, ip, version }).toEqual({
      method: 'GET',
      query: { a: '1' },
      params: { id: '7' },
      cookies: { b: '2' },
      ip: '127.0.0.1',
      version: null,
    });
    expect(route).toMatchObject({ name: 'ItemsController.one', controller: ItemsController });
    expect([headers['x-c'], user?.username, (raw as any).user]).toEqual(['3', 'member', user]);
  });

  it('makes no promise for a new or a known token while every policy is synchronous', async () => {
    const results: unknown[] = [];
    @Injectable()
    class Watching extends PipelineGuard {
      override canActivate(context: any) {
        results.push(super.canActivate(context));
        return results.at(-1) as boolean;
      }
    }
    @Controller()
    @UseGuards(Watching)
    class WatchedController {
      @Get() @Permissions(HasGroup('vip')) @Throttle('9/min') get() {}
    }
    const app = await start(adapter, { controllers: [WatchedController] }, { global: false });
    const token = await app.tokenOf('member');
    await app.get('/', { token });
    await app.get('/', { token });
    expect(results).toEqual([true, true]);
  });

  describe('with global: false', () => {
    @Controller()
    class ChosenController {
      @Get('unguarded') unguarded() {}
      @Get('authenticated') @UseGuards(AuthenticationGuard) authenticated() {}
      @Get('permitted') @UseGuards(PermissionsGuard) permitted() {}
      @Get('throttled') @UseGuards(ThrottleGuard) @Throttle('1/min') throttled() {}
    }

    it('runs the stages that a route’s guards stand for', async () => {
      const app = await start(adapter, { controllers: [ChosenController] }, { global: false });
      expect((await app.get('/unguarded', { token: 'stale' })).status).toBe(200);
      expect((await app.get('/authenticated', { token: 'stale' })).status).toBe(401);
      expect(await app.statuses('/authenticated')).toEqual([200, 200, 200]);
      expect(await app.statuses('/permitted')).toEqual([401, 200, 200]);
      expect(await app.statuses('/throttled')).toEqual([200, 200, 200]);
      expect(await app.statuses('/throttled')).toEqual([429, 429, 429]);
    });

    it('counts a guard that main.ts makes global', async () => {
      const main = (app: any) => app.useGlobalGuards(app.get(PipelineGuard));
      const app = await start(adapter, { controllers: [StaffController], main }, { global: false });
      expect(await app.statuses('/staff/own')).toEqual([401, 403, 200]);
    });

    it('does not let a later guard pass what an earlier one refused', async () => {
      @Injectable()
      class Forgiving implements CanActivate {
        constructor(private readonly guard: PipelineGuard) {}
        async canActivate(context: any) {
          return Promise.resolve()
            .then(() => this.guard.canActivate(context))
            .catch(() => true);
        }
      }
      @Controller()
      class TwiceController {
        @Get() @UseGuards(Forgiving, PipelineGuard) get() {}
      }
      const app = await start(adapter, { controllers: [TwiceController] }, { global: false });
      expect(await app.statuses('/')).toEqual([401, 200, 200]);
    });

    it('will not start with a policy that no guard enforces', async () => {
      @Controller()
      class LooseController {
        @Get('a') @Permissions(IsAdminUser) a() {}
        @Get('b') @UseGuards(PermissionsGuard) @Throttle('1/min') b() {}
        @Get('c') @UseGuards(AuthenticationGuard) c(@CheckObject() _check: unknown) {}
        @Get('d') @Authentication(BasicAuthentication) d() {}
        @Get('e') @Public() e() {}
      }
      const error = await start(
        adapter,
        { controllers: [LooseController] },
        { global: false },
      ).catch((e) => e);
      expect(error.faults).toEqual([
        expect.stringMatching(/^LooseController.a: no guard will enforce @Permissions/),
        expect.stringMatching(/^LooseController.b: no guard will enforce @Throttle/),
        expect.stringMatching(/^LooseController.c: no guard will enforce @CheckObject/),
        expect.stringMatching(/^LooseController.d: no guard will enforce @Authentication/),
      ]);
    });
  });

  it('gives @CheckObject() to a handler under a pipe that validates custom decorators', async () => {
    @Controller()
    class CheckingController {
      @Get() get(@CheckObject() check: ObjectCheck) {
        return check({ id: 1 });
      }
    }
    const main = (app: any) =>
      app.useGlobalPipes(new ValidationPipe({ validateCustomDecorators: true }));
    const app = await start(adapter, { controllers: [CheckingController], main });
    expect(await app.statuses('/')).toEqual([401, 200, 200]);
  });

  it('will not start with decorators that contradict each other', async () => {
    @Controller()
    class TornController {
      @Get('a') @Public() @Permissions(IsAdminUser) a() {}
      @Get('b') @SkipThrottle() @Throttle('1/min') b() {}
    }
    const error = await start(adapter, { controllers: [TornController] }).catch((e) => e);
    expect(error.faults).toEqual([
      expect.stringMatching(/^TornController.a: .*@Public\(\) beside @Permissions/),
      expect.stringMatching(/^TornController.b: .*sets throttles and turns them off/),
    ]);
  });
});

it('judges a request anew when Express hands it to a second route', async () => {
  @Controller()
  class RelayController {
    @All('secret')
    @Public()
    relay(@Next() next: () => void) {
      next();
    }
    @Get('secret') @Permissions(IsAdminUser) secret() {}
  }
  const app = await start('express', { controllers: [RelayController] });
  expect(await app.statuses('/secret')).toEqual([401, 403, 200]);
});

it('refuses the arguments that mean something in other libraries', () => {
  expect(() => (CurrentUser as any)('id')).toThrow('takes no argument');
  expect(() => (SkipThrottle as any)(false)).toThrow('takes no argument');
});
