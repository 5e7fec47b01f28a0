import { Injectable, Scope, UseGuards } from '@nestjs/common';
import { Query, Resolver } from '@nestjs/graphql';
import {
  AllowAny,
  CurrentUser,
  IsAdminUser,
  Permissions,
  PipelineGuard,
  UserRateThrottle,
  Version,
  VersionedResponse,
} from 'nestjs-jwt-keys';
import { describe, expect, it } from 'vitest';
import { ADAPTERS } from '../support/app.js';
import { GuardedFields, refusals, seen, start, text } from './songs-resolver.js';
import { basic, EVIL, graphql, startApi } from './support.js';

describe.each(ADAPTERS)('GraphQL on %s', (adapter) => {
  it('applies the default policy and the decorators, and fills the parameters', async () => {
    const api = await start(adapter);
    expect(await api.as('member', '{ me hello }')).toEqual({
      data: { me: 'member 1 null', hello: 'hello null' },
    });
    expect((await api.post('{ me }')).body.errors).toEqual([
      expect.objectContaining({
        path: ['me'],
        message: 'Authentication credentials were not provided.',
        extensions: { code: 'UNAUTHENTICATED', refusal: 'not_authenticated', statusCode: 401 },
      }),
    ]);
    expect(refusals(await api.as('member', '{ secret }'))).toEqual(['permission_denied']);
    expect(await api.as('staff', '{ secret }')).toEqual({ data: { secret: 'secret' } });
    expect(await api.as('member', '{ filtered }')).toEqual({
      data: { filtered: 'caught permission_denied' },
    });
    expect(await api.as('member', '{ broken }')).toMatchObject({
      data: { broken: null },
      errors: [{ extensions: { code: 'INTERNAL_SERVER_ERROR' } }],
    });

    const token = await api.tokenOf('member');
    api.clock.advance(300);
    const { body } = await api.post('{ me again: me hello }', { token });
    expect(body.data).toEqual({ me: null, again: null, hello: 'hello null' });
    expect(refusals(body)).toEqual(['token_expired', 'token_expired']);
  });

  it('authenticates once for an operation, and hashes a password once for a batch', async () => {
    const api = await start(adapter, {}, { fieldResolverEnhancers: ['guards'] }, [GuardedFields]);
    const token = await api.tokenOf('staff');
    api.lookups.mockClear();
    const { body } = await api.post('{ a: me b: me secret songs { listener royalties } }', {
      token,
    });
    expect(body.errors).toBeUndefined();
    expect(api.lookups).toHaveBeenCalledTimes(1);

    const json = [1, 2, 3].map(() => ({ query: '{ a: byPassword b: byPassword }' }));
    const batch = await api.send('/graphql', { json, headers: { authorization: basic('other') } });
    expect(batch.body).toEqual(json.map(() => ({ data: { a: 'other', b: 'other' } })));
    expect(api.hashings).toHaveBeenCalledTimes(1);
  });

  it('tells policies that a query is safe and a mutation is not', async () => {
    const api = await start(adapter);
    seen.length = 0;
    await api.post('{ look(at: "a") }');
    await api.post('mutation { touch(at: "b") }');
    const common = { transport: 'graphql', ip: '127.0.0.1' };
    expect(seen).toEqual([
      { ...common, method: 'GET', isSafe: true, params: { at: 'a' } },
      { ...common, method: 'POST', isSafe: false, params: { at: 'b' } },
    ]);

    const json = [{ query: '{ songs { id } }' }, { query: 'mutation { like }' }];
    expect((await api.send('/graphql', { json })).body.map(refusals)).toEqual([
      undefined,
      ['not_authenticated'],
    ]);
    const headers = { 'apollo-require-preflight': '1' };
    const byGet = await api.get(`/graphql?query=${encodeURIComponent('mutation { like }')}`, {
      headers,
    });
    expect([byGet.status, byGet.body.data]).toEqual([405, undefined]);
  });

  it('asks for every model permission before a mutation, which could be any write', async () => {
    const api = await start(adapter);
    expect(refusals(await api.as('other', '{ catalogue }'))).toBeUndefined();
    expect(refusals(await api.as('other', 'mutation { erase }'))).toEqual(['permission_denied']);
    expect(refusals(await api.as('member', 'mutation { erase }'))).toEqual(['permission_denied']);
    api.users.named('member').permissions!.push('music.change_song', 'music.delete_song');
    expect(await api.as('member', 'mutation { erase }')).toEqual({ data: { erase: 'erased' } });
  });

  it('makes the cross-site check for a mutation, also behind a query in a batch', async () => {
    const api = await start(adapter);
    const cookie = `jwt=${await api.tokenOf('member')}`;
    const json = [{ query: '{ me }' }, { query: 'mutation { like }' }];
    const from = async (headers: object) =>
      (await api.send('/graphql', { json, headers: { cookie, ...headers } })).body.map(refusals);
    expect(await from(EVIL)).toEqual([undefined, ['cross_site_request']]);
    expect(await from({ origin: api.url })).toEqual([undefined, undefined]);
  });

  it("keeps one field's refusal out of the HTTP answer", async () => {
    const context = (first: any, reply: any) => ({ res: first.res ?? reply });
    const api = await start(adapter, { errors: 'problem' }, { context });
    const query = '{ hello secret refusing a: scarce b: scarce c: scarce byPassword }';
    const { status, headers, body } = await api.post(query, { token: await api.tokenOf('member') });
    expect([status, headers['content-type']]).toEqual([200, 'application/json; charset=utf-8']);
    expect([headers['www-authenticate'], headers['retry-after']]).toEqual([undefined, undefined]);
    expect(headers.ratelimit).toContain('r=0');
    expect(body.data).toMatchObject({ hello: 'hello null', a: 'scarce', b: 'scarce', c: null });
    expect(
      Object.fromEntries(body.errors.map((one: any) => [one.path[0], one.extensions])),
    ).toEqual({
      secret: { code: 'FORBIDDEN', refusal: 'permission_denied', statusCode: 403 },
      refusing: {
        code: 'FORBIDDEN',
        refusal: 'upgrade',
        statusCode: 403,
        detail: { plan: 'free' },
      },
      c: { code: 'TOO_MANY_REQUESTS', refusal: 'throttled', statusCode: 429, retryAfter: 60 },
      byPassword: { code: 'UNAUTHENTICATED', refusal: 'not_authenticated', statusCode: 401 },
    });
    expect(api.logs.filter((line) => line.startsWith('error'))).toEqual([]);
  });

  it('checks objects for each field apart', async () => {
    const body = await (
      await start(adapter)
    ).as('member', '{ a: song(id: 1) { id } b: song(id: 2) { id } c: song(id: 9) { id } }');
    expect(body.data).toEqual({ a: { id: 1 }, b: null, c: null });
    expect(refusals(body).sort()).toEqual(['not_found', 'permission_denied']);
  });

  it.each([[['guards', 'filters']], [['guards']]])(
    'guards field resolvers with %j',
    async (fieldResolverEnhancers) => {
      const options = { throttles: [UserRateThrottle], rates: { user: '2/min' } };
      const api = await start(adapter, options, { fieldResolverEnhancers }, [GuardedFields]);
      const notes = await api.as('other', '{ songs { notes } }');
      expect(notes.data.songs).toEqual([{ notes: null }, { notes: 'notes on 2' }, { notes: null }]);
      expect(refusals(notes)).toEqual(['permission_denied', 'permission_denied']);
      expect(refusals(await api.as('other', '{ songs { royalties } }'))).toEqual(
        Array(3).fill('permission_denied'),
      );
      // The module's throttle has counted the two root fields, and none of the six nested ones.
      expect(refusals(await api.as('other', '{ me }'))).toEqual(['throttled']);
    },
  );

  it("gives an unguarded field resolver its root field's user, and never its parent's", async () => {
    const api = await start(adapter);
    expect((await api.as('other', '{ songs { listener } }')).data.songs[0]).toEqual({
      listener: 'other',
    });
    expect((await api.post('{ songs { listener } }')).body.data.songs[0]).toEqual({
      listener: null,
    });
    expect(api.logs).toContainEqual(expect.stringMatching(/^warn: .*SongsResolver\.listener/));
  });

  it('lets a mutation log in through LoginService', async () => {
    const api = await start(
      adapter,
      {},
      { context: (first: any, reply: any) => ({ res: first.res ?? reply }) },
    );
    const { body, headers } = await api.post('mutation { login(password: "member-password") }');
    expect(headers['set-cookie']?.[0]).toContain(`jwt=${body.data.login}`);
    expect(
      (await api.post('mutation { login(password: "wrong") }')).body.errors[0].extensions,
    ).toMatchObject({
      code: 'BAD_REQUEST',
      refusal: 'invalid_credentials',
    });
  });

  it('reads the version, and says Vary once', async () => {
    @Resolver()
    class Versioned {
      @Query(...text)
      @Version('v2')
      novelty() {
        return 'new';
      }
      @Query(...text)
      @VersionedResponse({ v1: (name: string) => name.toUpperCase() })
      shaped() {
        return 'shaped';
      }
    }
    const versioning = { scheme: 'header', default: 'v1', allowed: ['v1', 'v2'] };
    const context = (first: any, reply: any) => ({ res: first.res ?? reply });
    const api = await start(adapter, { versioning }, { context }, [Versioned]);
    const token = await api.tokenOf('member');
    const v2 = await api.post('{ me novelty shaped }', { token, headers: { version: 'v2' } });
    expect(v2.body).toEqual({ data: { me: 'member 1 v2', novelty: 'new', shaped: 'shaped' } });
    expect(v2.headers.vary).toBe('version');
    const v1 = await api.as('member', '{ me novelty shaped }');
    expect(v1.data).toEqual({ me: 'member 1 v1', novelty: null, shaped: 'SHAPED' });
    expect(refusals(v1)).toEqual(['invalid_version']);
  });

  it('stands outside path versioning that has no default', async () => {
    const api = await start(adapter, { versioning: { scheme: 'path', allowed: ['v1'] } });
    expect(await api.as('member', '{ me }')).toEqual({ data: { me: 'member 1 null' } });
  });

  it('follows @UseGuards with `global: false`', async () => {
    @Resolver()
    class Mixed {
      @Query(...text)
      @UseGuards(PipelineGuard)
      closed() {
        return 'closed';
      }
      @Query(...text)
      open() {
        return 'open';
      }
    }
    const api = await startApi(adapter, {
      options: { global: false },
      imports: [graphql()],
      providers: [Mixed],
    });
    const { body } = await api.post('/graphql', { json: { query: '{ open closed }' } });
    expect([body.data, refusals(body)]).toEqual([
      { open: 'open', closed: null },
      ['not_authenticated'],
    ]);
  });

  it('guards a request-scoped resolver', async () => {
    @Resolver()
    @Injectable({ scope: Scope.REQUEST })
    class Scoped {
      @Query(...text)
      @Permissions(IsAdminUser)
      scoped(@CurrentUser() user: any) {
        return user.username;
      }
    }
    const api = await start(adapter, {}, {}, [Scoped]);
    expect(await api.as('staff', '{ scoped }')).toEqual({ data: { scoped: 'staff' } });
    expect(refusals(await api.as('member', '{ scoped }'))).toEqual(['permission_denied']);
  });

  it('refuses a context that has lost its request', async () => {
    const api = await start(adapter, { permissions: [AllowAny] }, { context: () => ({ req: {} }) });
    const { body } = await api.post('{ hello }');
    expect(body).toMatchObject({
      data: { hello: null },
      errors: [{ message: expect.stringContaining('has no request') }],
    });
  });
});

it("refuses a context that still holds another caller's request", async () => {
  const shared: any = {};
  const api = await start(
    'express',
    {},
    { context: ({ req }: any) => ({ req: (shared.req ??= req) }) },
  );
  expect((await api.as('member', '{ me }')).data.me).toBe('member 1 null');
  const { body } = await api.post('{ me }');
  expect([body.data.me, body.errors[0].message]).toEqual([
    null,
    expect.stringContaining('already sent'),
  ]);
});
