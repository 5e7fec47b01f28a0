import { Controller, ForbiddenException, Get, Injectable, Module, Post, Req } from '@nestjs/common';
import { Param, ServiceUnavailableException, UseGuards } from '@nestjs/common';
import fc from 'fast-check';
import {
  AllowAny,
  and,
  CheckObject,
  FromNetwork,
  HasGroup,
  HasScope,
  IsAdminUser,
  IsAuthenticated,
  IsAuthenticatedOrReadOnly,
  ModelPermissions,
  not,
  type ObjectCheck,
  or,
  PermissionDenied,
  Permissions,
  PermissionService,
} from 'nestjs-jwt-keys';
import { describe, expect, it, vi } from 'vitest';
import { eventsOf, startWith } from '../authentication/support.js';
import { type Adapter, ADAPTERS, type AppSetup } from '../support/app.js';
import { IsOwner } from './support.js';

let inHandler: (request: any, context: any) => unknown;
const throwing = (error: Error) => ({ hasPermission: () => Promise.reject(error) });

@Injectable()
class Billing {
  paid = [1];
}
@Module({ providers: [Billing] })
class BillingModule {}

@Injectable()
class HasPaid {
  static starts = 0;
  constructor(private readonly billing: Billing) {}
  onPolicyInit() {
    HasPaid.starts++;
  }
  hasPermission({ user }: any) {
    return this.billing.paid.includes(user?.id);
  }
}

const keepContext = {
  canActivate: (context: any) => Boolean((context.getArgByIndex(0).nestContext = context)),
};

@Controller()
class AskController {
  @Post('ask')
  @Permissions(AllowAny)
  @UseGuards(keepContext)
  async ask(@Req() request: any) {
    return { result: await inHandler(request, request.nestContext) };
  }

  @Get('songs/:owner')
  @Permissions(IsOwner)
  async song(@Req() request: any, @Param('owner') id: string, @CheckObject() check: ObjectCheck) {
    await inHandler(request, undefined);
    return check({ owner: Number(id) });
  }
}

async function start(adapter: Adapter = 'express', setup: AppSetup = {}) {
  const metadata = { controllers: [AskController], imports: [BillingModule], ...setup };
  const app = await startWith(adapter, {}, metadata);
  const [member, staff] = [app.table.named('member'), app.table.named('staff')];
  return { ...app, member, staff, service: app.app.get(PermissionService) };
}

describe.each(ADAPTERS)('PermissionService with a request on %s', (adapter) => {
  it("reads the request's user, method, address and token scope", async () => {
    const { service, ...app } = await start(adapter);
    Object.assign(app.member, { scope: ['read', 'write'] });
    const local = FromNetwork('127.0.0.0/8');
    const nested = { hasPermission: (request: any) => service.can(request, HasPaid) };
    const rules = [HasScope('read'), HasScope('write'), IsAuthenticatedOrReadOnly, local, nested];
    inHandler = async (request, context) => {
      const results = await Promise.all(rules.map((rule) => service.can(request, rule)));
      expect(await Promise.all(rules.map((rule) => service.can(context, rule)))).toEqual(results);
      return results;
    };
    const token = await app.issue('member', { scope: 'read' });

    expect((await app.post('/ask', { token })).body.result).toEqual([
      true,
      false,
      true,
      true,
      true,
    ]);
    expect((await app.post('/ask')).body.result).toEqual([false, false, false, true, false]);
  });

  it("leaves the request's response, events and object rules alone", async () => {
    const { service, ...app } = await start(adapter);
    const [token, decisions] = [await app.issue(), eventsOf('decision')];
    const observe = async () => {
      const seen: unknown[] = [];
      for (const path of ['/songs/1', '/songs/2']) {
        const { status, body, headers } = await app.get(path, { token });
        seen.push([status, body, Object.keys(headers)]);
      }
      return [seen, decisions.splice(0).map((one: any) => [one.code, one.policy, one.reason])];
    };
    inHandler = () => {};
    const undisturbed = await observe();
    inHandler = async (request) => {
      await service.can(request, HasScope('write'));
      await service.can(request, not(IsOwner));
      await service.can(request, throwing(new PermissionDenied()));
      await service.filter(request, not(IsOwner), [{ owner: 1 }, { owner: 2 }]);
    };

    expect(await observe()).toEqual(undisturbed);
    expect(undisturbed[0]!.map(([status]: any) => status)).toEqual([200, 403]);
  });

  it('does not take a request that no guard has seen for a user', async () => {
    let result: Promise<unknown> | undefined;
    let seen: any;
    const app = await start(adapter, {
      main: (nest) => {
        const ask = (request: any, _: unknown, next: () => void) => {
          seen = request;
          request.id ??= 'request-1';
          result = app.service.can(request, IsAuthenticated).catch(String);
          next();
        };
        if (adapter === 'express') nest.use(ask);
        else nest.getHttpAdapter().getInstance().addHook('onRequest', ask);
      },
    });
    await app.get('/me', { token: 'wrong' });

    expect(await result).toMatch('has not authenticated');
    // By now, the guard has rejected its credentials.
    expect(await app.service.can(seen, AllowAny)).toBe(false);
  });
});

describe('PermissionService with a user', () => {
  it('checks any rule, an array of rules, and a class that no route uses', async () => {
    const { service, member, staff, table } = await start();
    HasPaid.starts = 0;
    const songs = [{ owner: 1 }, null, { owner: 2 }, { owner: 1 }];
    const mayEdit = or(IsAdminUser, IsOwner);
    const requestCheck = vi.fn(() => true);

    expect(await service.can(member, [HasPaid, HasGroup('vip')])).toBe(true);
    expect(await service.can(staff, [IsAdminUser, HasPaid])).toBe(false);
    expect(HasPaid.starts).toBe(1);
    expect(await service.filter(member, [{ hasPermission: requestCheck }, mayEdit], songs)).toEqual(
      [songs[0], songs[3]],
    );
    expect(requestCheck).toHaveBeenCalledTimes(1);
    expect(await service.filter(staff, mayEdit, new Set(songs))).toHaveLength(3);
    expect(await service.can(null, IsAuthenticated)).toBe(false);
    expect(await service.can(null, AllowAny)).toBe(true);
    expect(await service.can(table.named('inactive'), AllowAny)).toBe(false);
    expect(await service.filter(table.named('inactive'), AllowAny, songs)).toEqual([]);

    // Without an object, only a result that holds for every object is true.
    expect(await service.can(member, mayEdit)).toBe(false);
    expect(await service.can(member, not(mayEdit))).toBe(false);
    expect(await service.can(staff, mayEdit)).toBe(true);
    expect(await service.can(staff, mayEdit, undefined)).toBe(false);
  });

  it('fails a rule that reads the request, and its negation, and warns once', async () => {
    const { service, member, staff, logs } = await start();
    const swallowing = {
      name: 'Swallowing',
      hasPermission: async (request: any) => {
        try {
          return request.headers.blocked === undefined;
        } catch {
          return true;
        }
      },
    };
    const onObject = { hasObjectPermission: (request: any) => request.isSafe };
    const copying = { hasPermission: (request: any) => ({ ...request }).ip !== '192.0.2.1' };
    const notImpersonated = { hasPermission: ({ auth }: any) => auth?.act === undefined };
    const builtIn = [FromNetwork('10.0.0.0/8'), ModelPermissions('a.b'), HasScope('read')];

    for (const rule of [...builtIn, swallowing, onObject, copying, notImpersonated]) {
      expect(await service.can(member, rule, {})).toBe(false);
      expect(await service.can(member, not(rule), {})).toBe(false);
      expect(await service.can(staff, or(rule, IsAdminUser), {})).toBe(true);
    }
    expect(await service.can(member, IsAuthenticatedOrReadOnly)).toBe(true);
    // The user may have sent a key with fewer scopes. An anonymous caller has no credentials.
    expect(await service.can({ ...member, scope: ['read'] }, HasScope('read'))).toBe(false);
    expect(await service.can(null, notImpersonated)).toBe(true);
    expect(logs.filter((line) => line.includes('Swallowing'))).toEqual([
      expect.stringMatching(/^warn: Swallowing reads `request.headers`/),
    ]);
  });

  it('is false for a thrown denial, and rejects for other errors and bad arguments', async () => {
    const { service, member } = await start();
    const denying = throwing(new ForbiddenException());

    for (const rule of [denying, not(denying), or(denying, AllowAny)]) {
      expect(await service.can(member, rule)).toBe(false);
    }
    for (const error of [new Error('bug'), new ServiceUnavailableException()]) {
      await expect(service.can(member, not(throwing(error)))).rejects.toBe(error);
      await expect(service.filter(member, throwing(error), [{}])).rejects.toBe(error);
    }
    for (const caller of [undefined, 1, {}, { req: {} }, [member], Promise.resolve(member)]) {
      await expect(service.can(caller as any, AllowAny)).rejects.toThrow('The caller must be');
    }
    await expect(service.can(member, [])).rejects.toThrow('at least one rule');
    await expect(service.can(member, 'admin' as any)).rejects.toThrow("HasRole('admin')");
    await expect(service.can(member, undefined as any)).rejects.toThrow('circular import');
    await expect(service.can(member, {})).rejects.toThrow('`hasPermission`');
    await expect(service.can(member, not(IsOwner), Promise.resolve({}))).rejects.toThrow('await');
  });
});

it('agrees with the guard and @CheckObject() for any tree of rules', async () => {
  const act = (result: unknown, isAsync: boolean) => {
    const run = () => {
      if (result === 'denies') throw new PermissionDenied();
      if (result === 'throws') throw new Error('bug');
      return result;
    };
    return isAsync ? Promise.resolve().then(run) : run();
  };
  const results = fc.oneof(
    { weight: 8, arbitrary: fc.boolean() },
    { weight: 1, arbitrary: fc.constantFrom(undefined, 1, 'denies', 'throws') },
  );
  const custom = fc
    .tuple(fc.constantFrom('request', 'object', 'both'), results, results, fc.boolean())
    .map(([checks, first, second, isAsync]) => ({
      ...(checks !== 'object' && { hasPermission: () => act(first, isAsync) }),
      ...(checks !== 'request' && { hasObjectPermission: () => act(second, isAsync) }),
    }));
  const builtIn = fc.constantFrom<any>(
    IsAuthenticated,
    IsAdminUser,
    IsAuthenticatedOrReadOnly,
    IsOwner,
    HasPaid,
    HasGroup('vip'),
    HasScope('read'),
    ModelPermissions('music.song'),
  );
  const { tree } = fc.letrec<{ tree: any }>((tie) => ({
    tree: fc.oneof(
      { maxDepth: 3 },
      fc.oneof(custom, builtIn),
      tie('tree').map((rule) => not(rule)),
      fc
        .tuple(fc.constantFrom<any>(and, or), fc.array(tie('tree'), { minLength: 1, maxLength: 3 }))
        .map(([join, rules]) => join(...rules)),
    ),
  }));
  const lists = fc.sample(fc.array(tree, { minLength: 1, maxLength: 2 }), {
    seed: 16,
    numRuns: 100,
  });
  const song = { owner: 1 };
  const controllers = lists.map((rules, index) => {
    @Controller(`tree/${index}`)
    class TreeController {
      @Post()
      @Permissions(...rules)
      guarded(@CheckObject() check: ObjectCheck) {
        return check(song);
      }
    }
    return TreeController;
  });
  const { service, ...app } = await start('fastify', {
    controllers: [AskController, ...controllers],
  });
  const fastify = app.app.getHttpAdapter().getInstance();
  const settled = (result: Promise<unknown>) => result.catch(() => 'error');
  const MEANING: Record<number, unknown> = { 201: true, 401: false, 403: false, 500: 'error' };
  const seen = new Set<unknown>();

  for (const token of [
    '',
    await app.issue('member', { scope: 'read' }),
    await app.issue('staff'),
  ]) {
    const headers = token ? { authorization: `Bearer ${token}` } : {};
    const post = (url: string) => fastify.inject({ method: 'POST', url, headers });
    const guard: unknown[] = [];
    for (const index of lists.keys()) {
      guard.push(MEANING[(await post(`/tree/${index}`)).statusCode]);
    }
    inHandler = async (request) => ({
      can: await Promise.all(lists.map((rules) => settled(service.can(request, rules, song)))),
      filter: await Promise.all(
        lists.map((rules) =>
          settled(service.filter(request, rules, [song]).then(({ length }) => length === 1)),
        ),
      ),
    });
    expect((await post('/ask')).json().result).toEqual({ can: guard, filter: guard });
    for (const result of guard) seen.add(result);
  }
  expect(seen).toEqual(new Set([true, false, 'error']));
});
