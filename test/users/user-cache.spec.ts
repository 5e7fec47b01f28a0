import { Controller, Get, Injectable, Post } from '@nestjs/common';
import DataLoader from 'dataloader';
import { Mongoose, Schema, Types } from 'mongoose';
import {
  CurrentUser,
  JwtKeysModule,
  memoryStore,
  RevocationService,
  TokenService,
  UserCache,
} from 'nestjs-jwt-keys';
import { describe, expect, it, vi } from 'vitest';
import { type Adapter, ADAPTERS, startApp } from '../support/app.js';
import { manualClock, newSecret, userTable } from '../support/fixtures.js';

@Controller()
class MeController {
  @Get('me')
  me(@CurrentUser() user) {
    return user;
  }
}

/** Starts two replicas on one store and one table. A lookup returns a copy, as a database does. */
async function startPair(
  options = {},
  adapter: Adapter = 'fastify',
  lookups = (find) => ({ findById: find }) as any,
) {
  const [table, clock, store] = [userTable(), manualClock(), memoryStore()];
  const find = vi.fn(async (id) => structuredClone(table.findById(id)));
  const shared = {
    keys: [{ secret: newSecret() }],
    jwt: { expiresIn: '1h' },
    users: { verifyCredentials: table.verifyCredentials, ...lookups(find) },
    revocation: true,
    userCache: { ttl: '30s' },
    store,
    clock: clock.now,
    ...options,
  };
  const start = (more = {}) =>
    startApp(adapter, { options: { ...shared, ...more }, controllers: [MeController] });
  const [a, b] = [await start(), await start({ userCache: false })];
  const me = async (token) => {
    const { status, body } = await a.get('/me', { token });
    return status === 200 ? body.username : body.code;
  };
  const tokens = a.app.get(TokenService);
  const member = table.named('member');
  const token = await tokens.issue(member, { row: 1 });
  const invalidate = (user) => b.app.get(UserCache).invalidate(user);
  return { a, b, table, clock, store, find, me, tokens, member, token, invalidate };
}

it.for(ADAPTERS)('loads a user once for each `ttl` on %s', async (adapter) => {
  const { me, token, find, clock, member } = await startPair({}, adapter);
  expect(await me(token)).toBe('member');
  member.username = 'renamed';
  clock.advance(29);
  expect(await me(token)).toBe('member');
  expect(find).toHaveBeenCalledTimes(1);
  clock.advance(1);
  expect(await me(token)).toBe('renamed');
  member.username = 'renamed again';
  clock.advance(-1);
  expect(await me(token)).toBe('renamed again');
});

it('is off by default', async () => {
  const { me, token, find } = await startPair({ userCache: undefined });
  expect([await me(token), await me(token)]).toEqual(['member', 'member']);
  expect(find).toHaveBeenCalledTimes(2);
});

const LOOKUPS = {
  findById: (find) => ({ findById: find }),
  'findByClaims with the same id': (find) => ({ findByClaims: ({ sub }) => find(sub) }),
  'findByClaims with another id': (find) => ({
    findByClaims: async ({ row }) => ({ ...(await find(String(row))), id: `row-${row}` }),
  }),
};

describe.for(Object.entries(LOOKUPS))('with %s', ([name, lookups]) => {
  const id = name.includes('another') ? 'row-1' : 1;

  it('loads the user again after another replica has invalidated that user', async () => {
    const { me, token, find, member, invalidate, store } = await startPair({}, 'fastify', lookups);
    await me(token);
    await me(token);
    find.mockClear();
    member.username = 'renamed';
    await invalidate(2);
    expect(await me(token)).toBe('member');
    await invalidate({ id });
    expect([await me(token), await me(token)]).toEqual(['renamed', 'renamed']);
    expect(find).toHaveBeenCalledTimes(1);

    // The cache makes no read beyond those of the revocation check.
    const read = vi.spyOn(store, 'read');
    await me(token);
    expect(read).toHaveBeenCalledTimes(id === 1 ? 1 : 2);

    member.isActive = false;
    await invalidate(id);
    expect(await me(token)).toBe('user_inactive');
    member.isActive = true;
    expect(await me(token)).toBe('renamed');
  });

  it.for([0, 2])(
    'does not keep a lookup that overlaps an invalidation, after %i requests',
    async (earlier) => {
      const { me, token, find, member, invalidate, clock } = await startPair(
        {},
        'fastify',
        lookups,
      );
      for (let count = 0; count < earlier; count++) await me(token);
      clock.advance(30);
      find.mockImplementationOnce(async () => {
        const before = structuredClone(member);
        member.username = 'renamed';
        await invalidate(id);
        return before;
      });
      expect([await me(token), await me(token)]).toEqual(['member', 'renamed']);
    },
  );

  it('rejects a cached token after `logoutAll`', async () => {
    const { me, token, b, clock } = await startPair({}, 'fastify', lookups);
    expect([await me(token), await me(token)]).toEqual(['member', 'member']);
    clock.advance(1);
    await b.app.get(RevocationService).logoutAll(id);
    expect(await me(token)).toBe('token_revoked');
  });
});

it('keeps one copy for each token, since two tokens of a user may find different users', async () => {
  const lookups = () => ({ findByClaims: ({ sub, team }) => ({ id: sub, username: team }) });
  const { me, tokens, member } = await startPair({}, 'fastify', lookups);
  const [red, blue] = await Promise.all(
    ['red', 'blue'].map((team) => tokens.issue(member, { team })),
  );
  expect([await me(red), await me(blue), await me(red)]).toEqual(['red', 'blue', 'red']);
});

it('loads the user again for the device that `logoutAll` has spared', async () => {
  const { a, b, me, member } = await startPair({ refreshTokens: true, endpoints: true });
  const json = { username: 'member', password: 'member-password' };
  const token = (await a.post('/auth/token', { json })).body.access_token;
  expect(await me(token)).toBe('member');
  member.username = 'renamed';
  const { device_id } = await b.app.get(TokenService).verify(token);
  await b.app.get(RevocationService).logoutAll(member, { exceptDevice: device_id as string });
  expect(await me(token)).toBe('renamed');
});

it('still runs `jwt.validate`, checks the expiry, and needs the store on every request', async () => {
  const validate = vi.fn(() => true);
  const { me, token, clock, store } = await startPair({ jwt: { validate, expiresIn: '10s' } });
  await me(token);
  validate.mockReturnValueOnce(false);
  expect(await me(token)).toBe('token_invalid');
  vi.spyOn(store, 'read').mockRejectedValueOnce(new Error('down'));
  expect(await me(token)).toBe('store_unavailable');
  clock.advance(11);
  expect(await me(token)).toBe('token_expired');
});

it('rejects an invalidation that the store has not taken', async () => {
  const { invalidate, store } = await startPair();
  vi.spyOn(store, 'write').mockRejectedValue(new Error('down'));
  await expect(invalidate(1)).rejects.toMatchObject({ code: 'store_unavailable' });
});

it('never signs a new token for a cached user', async () => {
  const options = { jwt: { refreshWindow: '1 day' }, endpoints: true };
  const { a, me, token, tokens, member } = await startPair(options);
  await me(token);
  member.isActive = false;
  expect(await me(token)).toBe('member');
  await expect(tokens.refresh(token)).rejects.toMatchObject({ code: 'user_inactive' });
  expect((await a.post('/auth/refresh', { json: { token } })).body.code).toBe('user_inactive');
});

it('ends an impersonation as soon as the actor is no superuser', async () => {
  const { a, me, tokens, table } = await startPair({ endpoints: { impersonate: true } });
  const root = table.named('root');
  const call = { token: await tokens.issue(root), json: { user: 1 } };
  const { token } = (await a.post('/auth/impersonate', call)).body;
  expect(await me(token)).toBe('member');
  Object.assign(root, { isSuperuser: false });
  expect(await me(token)).toBe('token_invalid');
});

it('keeps at most `size` users, and forgets the least recently used', async () => {
  const { me, tokens, member, find } = await startPair({ userCache: { size: 2 } });
  const [one, two, three] = await Promise.all([1, 2, 3].map(() => tokens.issue(member)));
  for (const token of [one, two, one, three, one]) await me(token);
  expect(find).toHaveBeenCalledTimes(3);
  await me(two);
  expect(find).toHaveBeenCalledTimes(4);
});

it('warns once, and keeps nothing, if `findById` returns a user with another id', async () => {
  const findById = vi.fn(() => ({ id: 'another', username: 'member' }));
  const { a, b, me, token } = await startPair({}, 'fastify', () => ({ findById }));
  for (let count = 0; count < 3; count++) expect(await me(token)).toBe('member');
  expect(findById).toHaveBeenCalledTimes(3);
  expect([...a.logs, ...b.logs].filter((line) => line.includes('`userCache`'))).toHaveLength(1);
});

it('lets the `users` class itself inject `UserCache`', async () => {
  @Injectable()
  @Controller()
  class Users {
    static role = 'member';
    constructor(private readonly cache: UserCache) {}
    findById(id) {
      return { id, role: Users.role };
    }
    @Post('promote')
    async promote(@CurrentUser() user) {
      Users.role = 'admin';
      await this.cache.invalidate(user);
    }
  }
  const options = { keys: [{ secret: newSecret() }], store: memoryStore(), revocation: true };
  const { app, get, post } = await startApp('express', {
    imports: [JwtKeysModule.forRoot({ ...options, users: Users, userCache: true })],
    controllers: [MeController, Users],
  });
  const token = await app.get(TokenService).issue({ id: 1 });
  await post('/promote', { token });
  expect((await get('/me', { token })).body.role).toBe('admin');
});

it('warns once if an application without a store calls `invalidate`', async () => {
  const options = { keys: [{ secret: newSecret() }] };
  const { app, logs } = await startApp('express', { options });
  for (const id of [1, 2]) await expect(app.get(UserCache).invalidate(id)).resolves.toBeUndefined();
  expect(logs.filter((line) => line.includes('has no `store`'))).toHaveLength(1);
});

it.for<[string, (user: any) => unknown]>([
  ['a role', (user) => (user.role = 'admin')],
  ['the id', (user) => (user.id = 2)],
  ['a deleted property', (user) => delete user.id],
  ['a new property', (user) => (user.isSuperuser = true)],
  ['an array', (user) => user.groups.push('admins')],
  ['an inner object', (user) => (user.plan.name = 'pro')],
])('does not give the next request a change to %s', async ([, change]) => {
  const row = { id: 1, role: 'member', groups: ['readers'], plan: { name: 'free' } };
  const findById = vi.fn(() => structuredClone(row));
  const { a, b, tokens, token } = await startPair({}, 'fastify', () => ({ findById }));
  for (const lookups of [2, 3]) {
    change((await tokens.authenticate(token)).user);
    expect((await a.get('/me', { token })).body).toEqual(row);
    expect(findById).toHaveBeenCalledTimes(lookups);
  }
  expect([...a.logs, ...b.logs].filter((line) => line.includes('changed a user'))).toHaveLength(1);

  change(structuredClone((await tokens.authenticate(token)).user));
  await a.get('/me', { token });
  expect(findById).toHaveBeenCalledTimes(3);
});

it("notices a push to a Mongoose document's array", async () => {
  const User = new Mongoose({ autoCreate: false }).model('User', new Schema({ roles: [String] }));
  const _id = new Types.ObjectId();
  const findById = vi.fn(() => User.hydrate({ _id, roles: ['member'] }));
  const { tokens } = await startPair({}, 'fastify', () => ({ findById }));
  const token = await tokens.issue({ id: String(_id) });
  const roles = async () => (await tokens.authenticate(token)).user.roles as string[];
  await roles();
  (await roles()).push('admin');
  expect(findById).toHaveBeenCalledTimes(1);
  expect([...(await roles())]).toEqual(['member']);
});

it('caches a user that has a getter and contains itself', async () => {
  const findById = vi.fn(() => {
    const user = {
      id: 1,
      team: { members: [] as object[] },
      get roles() {
        return ['member'];
      },
    };
    user.team.members.push(user);
    return user;
  });
  const { tokens, token } = await startPair({}, 'fastify', () => ({ findById }));
  for (const _ of [1, 2, 3]) await tokens.authenticate(token);
  expect(findById).toHaveBeenCalledTimes(1);
});

it.for([new Types.ObjectId(), new Types.UUID()])('takes the BSON value %s as an id', async (id) => {
  let username = 'member';
  const lookups = () => ({ findById: () => ({ id: String(id), username }) });
  const { b, me, tokens, invalidate, clock } = await startPair({}, 'fastify', lookups);
  const token = await tokens.issue({ id: String(id) });
  await me(token);
  username = 'renamed';
  await invalidate(id);
  expect(await me(token)).toBe('renamed');
  clock.advance(1);
  await b.app.get(RevocationService).logoutAll(id);
  expect(await me(token)).toBe('token_revoked');
});

it('rejects an id whose string other users would share', async () => {
  let id: unknown;
  const lookups = () => ({ findById: () => ({ id }) });
  const { a, b, token, invalidate } = await startPair({ userCache: false }, 'fastify', lookups);
  for (id of [NaN, Infinity, true, () => 1, Buffer.from([0xff, 1])]) {
    await expect(invalidate(id)).rejects.toThrow('needs an `id`');
    await expect(b.app.get(RevocationService).logoutAll({ id })).rejects.toThrow('needs an `id`');
    expect((await a.get('/me', { token })).status).toBe(500);
  }
  for (id of [0, 1n, Buffer.from('text')]) {
    await expect(invalidate({ id })).resolves.toBeUndefined();
  }
});

it.for([
  [{ revocation: false }, /userCache: needs revocation, which .* `revocation: true`/],
  [{ users: undefined }, /userCache: caches what `users` loads/],
  [{ users: { findByClaims: (_claims, _request) => null } }, /`findByClaims` takes the request/],
  [{ userCache: { ttl: 30_000 } }, /userCache\.ttl: is a number of seconds/],
  [{ userCache: { ttl: '2 days' } }, /userCache\.ttl: must be at most one day/],
  [{ userCache: { size: 0 } }, /userCache\.size: must be a whole number/],
  [{ userCache: { tll: '5s' } }, /userCache\.tll: is not an option. Did you mean `ttl`\?/],
] as const)('does not start with %j', async ([options, message]) => {
  await expect(startPair(options)).rejects.toThrow(message);
});

it('works with a DataLoader that batches the lookups and keeps nothing', async () => {
  const batches: string[][] = [];
  const lookups = (find) => {
    const load = (ids) => (batches.push([...ids]), Promise.all(ids.map(find)));
    const loader = new DataLoader<string, unknown>(load, { cache: false });
    return { findById: (id) => loader.load(id) };
  };
  const { tokens, token, table, member, me } = await startPair(
    { userCache: false },
    'fastify',
    lookups,
  );
  const both = [token, await tokens.issue(table.named('other'))];
  for (const one of both) await tokens.verify(one);
  const found = await Promise.all(both.map((one) => tokens.authenticate(one)));
  expect(found.map(({ user }) => user.username)).toEqual(['member', 'other']);
  expect(batches).toEqual([['1', '2']]);
  member.isActive = false;
  expect(await me(token)).toBe('user_inactive');
});
