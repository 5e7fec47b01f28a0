import { Controller, Get, Injectable, Post, Scope } from '@nestjs/common';
import {
  AllowAny,
  and,
  type AuthRequest,
  CheckObject,
  HasGroup,
  IsAdminUser,
  IsAuthenticated,
  not,
  type ObjectCheck,
  or,
  PermissionDenied,
  Permissions,
  Public,
} from 'nestjs-jwt-keys';
import { describe, expect, it } from 'vitest';
import { ADAPTERS } from '../support/app.js';
import { IsOwner, startWith } from './support.js';

describe.each(ADAPTERS)('permission rules on %s', (adapter) => {
  describe('with objects', () => {
    const vipOwner = and(HasGroup('vip'), IsOwner);

    it.each([
      ['IsOwner', IsOwner, 1, [401, 200, 403, 403, 403]],
      ['or', or(IsAdminUser, IsOwner), 1, [401, 200, 403, 200, 200]],
      ['not', and(IsAuthenticated, not(IsOwner)), 1, [401, 403, 200, 200, 200]],
      ['not of or', not(or(IsAdminUser, IsOwner)), 1, [200, 403, 200, 403, 403]],
      ['or of a whole rule that holds', or(vipOwner, IsAdminUser), 1, [401, 200, 403, 200, 200]],
      ['or of half of one', or(vipOwner, IsAdminUser), 2, [401, 403, 403, 200, 200]],
    ])('%s', async (_, rule, owner, expected) => {
      const app = await startWith(adapter, [rule]);
      expect(await app.statuses('DELETE', `/songs/${owner}`)).toEqual(expected);
    });

    it('check() returns the object, and answers null with 404', async () => {
      const app = await startWith(adapter, [IsAuthenticated, IsOwner]);

      expect((await app.as('member', 'GET', '/songs/1')).body).toEqual({ owner: 1 });
      expect(await app.as('member', 'GET', '/songs/none')).toMatchObject({
        status: 404,
        body: { code: 'not_found' },
      });
      expect((await app.as('anonymous', 'GET', '/songs/none')).status).toBe(401);
    });

    it('an undecided rule admits a route that checks no object', async () => {
      const app = await startWith(adapter, [IsAuthenticated, not(IsOwner)]);
      expect(await app.statuses()).toEqual([401, 200, 200, 200, 200]);
    });

    it('check() judges each object, and takes no promise for one', async () => {
      @Controller()
      @Permissions(not(IsOwner))
      class BatchController {
        @Get('several')
        async several(@CheckObject() check: ObjectCheck) {
          return [await check({ owner: 3 }), await check({ owner: 1 })];
        }
        @Get('unawaited')
        unawaited(@CheckObject() check: ObjectCheck) {
          return check(Promise.resolve({ owner: 1 }));
        }
      }
      const app = await startWith(adapter, [], {}, { controllers: [BatchController] });

      expect(await app.statuses('GET', '/several')).toEqual([200, 403, 200, 403, 200]);
      expect((await app.as('member', 'GET', '/unawaited')).status).toBe(500);
    });

    it('start-up reports each route whose object rule nothing checks', async () => {
      @Controller('songs')
      @Permissions(or(IsAdminUser, not(IsOwner)))
      class SongsController {
        @Get() list() {}
        @Get([':id', 'by-id/:id']) forgets() {}
        @Post(':id') checks(@CheckObject() _check: ObjectCheck) {}
        @Get(':id/plays') @Permissions(IsAuthenticated) replaces() {}
        @Get(':id/cover') @Public() opens() {}
      }
      const { logs } = await startWith(adapter, [], {}, { controllers: [SongsController] });

      expect(logs.filter((line) => line.includes('object rule'))).toEqual([
        expect.stringMatching(/^warn: SongsController\.forgets has an object rule .*@CheckObject/),
      ]);
    });
  });

  describe('pass only on `true`', () => {
    // oxlint-disable-next-line unicorn/no-thenable
    const thenable = (value: unknown) => ({ then: (settle: any) => void settle(value) });
    const answers = [1, 'true', {}, [], null, undefined, 0, () => true];

    it.each(['hasPermission', 'hasObjectPermission'])('from %s, even under not', async (check) => {
      let answer: unknown;
      const rule = { [check]: () => answer };
      const apps = [await startWith(adapter, [rule]), await startWith(adapter, [not(rule)])];
      const statuses = async (given: unknown) => {
        answer = given;
        const asked = await Promise.all(apps.map((app) => app.as('member', 'GET', '/songs/1')));
        return asked.map(({ status }) => status);
      };

      for (const wrap of [
        (value: any) => value,
        (value: any) => Promise.resolve(value),
        thenable,
      ]) {
        expect(await statuses(wrap(true))).toEqual([200, 403]);
        expect(await statuses(wrap(false))).toEqual([403, 200]);
        for (const given of answers) expect(await statuses(wrap(given))).toEqual([403, 403]);
      }
    });

    it.each(['hasPermission', 'hasObjectPermission'])(
      'and a throw from %s is a 500',
      async (check) => {
        const broken = { [check]: () => Promise.reject(new Error('broken')) };
        for (const rule of [broken, not(broken), or(broken, IsOwner)]) {
          const app = await startWith(adapter, [rule]);
          expect((await app.as('member', 'GET', '/songs/1')).status).toBe(500);
        }
      },
    );
  });

  describe('refuse', () => {
    const denying = (message?: unknown) => ({ message, hasPermission: () => false });

    it('in the words of the first rule that fails, and ask no later one', async () => {
      let asked = 0;
      const later = { hasPermission: () => ++asked > 0 };
      const app = await startWith(adapter, [AllowAny, denying('Members only.'), later]);

      expect((await app.as('member')).body).toEqual({
        statusCode: 403,
        error: 'Forbidden',
        code: 'permission_denied',
        message: 'Members only.',
      });
      expect(asked).toBe(0);
    });

    it.each([
      ['nest', { statusCode: 403, code: 'upgrade', plan: 'pro' }],
      ['drf', { code: 'upgrade', plan: 'pro' }],
      ['problem', { status: 403, code: 'upgrade', plan: 'pro' }],
    ] as const)('with an object as the message, in the %s format', async (errors, body) => {
      const app = await startWith(adapter, [denying({ code: 'upgrade', plan: 'pro' })], { errors });
      expect(await app.as('member')).toMatchObject({ status: 403, body });
    });

    it.each([
      [IsOwner, 'Not yours.'],
      [or(IsAdminUser, IsOwner), 'You do not have permission to perform this action.'],
      [or(IsAdminUser, IsOwner).withMessage('Owners or staff.'), 'Owners or staff.'],
      [{ hasPermission: () => Promise.reject(new PermissionDenied('Closed.')) }, 'Closed.'],
    ])("with a rule's own message (%#)", async (rule, message) => {
      const app = await startWith(adapter, [rule]);
      expect(await app.as('other', 'GET', '/songs/1')).toMatchObject({
        status: 403,
        body: { message },
      });
    });

    it('a stranger with 401, unless no credentials could help', async () => {
      const app = await startWith(adapter, [denying('Closed.')]);
      expect(await app.as('anonymous')).toMatchObject({
        status: 401,
        headers: { 'www-authenticate': expect.stringMatching(/^Bearer/) },
        body: { code: 'not_authenticated' },
      });
      const bare = await startWith(adapter, [denying('Closed.')], { authentication: [] });
      expect(await bare.as('anonymous')).toMatchObject({
        status: 403,
        body: { message: 'Closed.' },
      });
    });
  });

  describe('as classes', () => {
    @Injectable()
    class Bans {
      readonly ids = new Set<unknown>([2]);
    }
    @Injectable()
    class IsBanned {
      constructor(private readonly bans: Bans) {}
      async hasPermission(request: AuthRequest) {
        return this.bans.ids.has(request.user?.id);
      }
    }
    @Injectable({ scope: Scope.REQUEST })
    class PerRequest extends AllowAny {}

    it.each([
      ['that a module lists', [Bans, IsBanned]],
      ['that none lists', [Bans]],
    ])('get their dependencies, %s', async (_, providers) => {
      const app = await startWith(
        adapter,
        [and(IsAuthenticated, not(IsBanned))],
        {},
        { providers },
      );

      expect(await app.statuses()).toEqual([401, 200, 403, 200, 200]);
      app.app.get(Bans).ids.add(3);
      expect(await app.statuses()).toEqual([401, 200, 403, 403, 200]);
    });

    it.each([
      [IsBanned, /SongsController\.list: permissions\[0\]: IsBanned cannot be used/],
      [PerRequest, /PerRequest cannot be used: it is request-scoped/],
      [HasGroup, /HasGroup takes one or more names/],
      [not({ haspermission: () => true } as any), /no `hasPermission` or `hasObjectPermission`/],
      [or(IsOwner, undefined as any), /undefined, which a circular import can cause/],
      [(and as any)(), /and\(\) needs at least one rule/],
    ])('stop start-up when they cannot work (%#)', async (rule, message) => {
      const starting = startWith(adapter, [rule], {}, { providers: [PerRequest] });
      await expect(starting).rejects.toThrow(message);
    });
  });
});
