import { MikroORM } from '@mikro-orm/postgresql';
import { ValidationPipe } from '@nestjs/common';
import { ConfigModule } from '@nestjs/config';
import mongoose from 'mongoose';
import { RevocationService } from 'nestjs-jwt-keys';
import { actingAs, overrideOptions, resetThrottles, testKeys } from 'nestjs-jwt-keys/testing';
import { type TOTP, URI } from 'otpauth';
import passport from 'passport';
import { Strategy } from 'passport-google-oauth20';
import { Pool } from 'pg';
import { DataSource } from 'typeorm';
import { afterEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { type Answer, startApp } from '../support/app.js';
import { POSTGRES, startPostgres } from '../support/postgres.js';
import { describeWith } from '../support/programs.js';
import { start as startChat, reply } from '../transports/chat-gateway.js';
import { cheapHashes, load, startGoogle, tutorial, withRecipe } from './recipe-apps.js';

const SETTINGS = {
  KEY_RING: 'unused.json',
  ADMIN_EMAIL: 'admin@example.com',
  ADMIN_PASSWORD: 'admin-passphrase',
  GOOGLE_CLIENT_ID: 'client',
  GOOGLE_CLIENT_SECRET: 'client-secret',
  GOOGLE_CALLBACK_URL: 'http://127.0.0.1/auth/google/callback',
  SESSION_SECRET: 'session-secret',
};
const ADMIN = { username: 'admin', password: SETTINGS.ADMIN_PASSWORD };

async function startRecipe(heading: string, file: string, name: string, replaced = {}) {
  const imports = await load(
    withRecipe(heading, tutorial()),
    `import { AuthModule } from './auth.module.js';
    import { DatabaseModule } from './database.module.js';
    import { ${name} } from './${file}.module.js';
    export const AppModule = [DatabaseModule, AuthModule, ${name}];`,
    { 'nestjs-jwt-keys': cheapHashes, ...replaced },
  );
  const config = { isGlobal: true, ignoreEnvFile: true, load: [() => SETTINGS] };
  const api = await startApp('express', {
    imports: [await ConfigModule.forRoot({ ...config, skipProcessEnv: true }), ...imports],
    override: (builder) => overrideOptions(builder, { keys: testKeys() }),
    main: (app) => app.useGlobalPipes(new ValidationPipe({ whitelist: true })),
  });
  expect(api.logs.filter((line) => !line.startsWith('log'))).toEqual([]);
  return { ...api, table: (entity: string) => api.app.get(DataSource).getRepository(entity) };
}

afterEach(() => void vi.useRealTimers());

describe('the recipe', () => {
  it('for Mongoose sends no query for a bad id, and reads the hash only at login', async () => {
    const { UsersService, User } = await load(
      withRecipe('Mongoose'),
      `import * as all from './users.module.js'; export const AppModule = all;`,
      { 'nestjs-jwt-keys': cheapHashes },
    );
    const { SchemaFactory } = await import('@nestjs/mongoose');
    const offline = new mongoose.Mongoose({ bufferCommands: false, autoIndex: false });
    const schema = SchemaFactory.createForClass(User).set('autoCreate', false);
    const model = offline.model('User', schema);
    const row = { _id: new mongoose.Types.ObjectId(), username: 'alice' };
    // The driver's call stands in for the server. Mongoose itself casts and builds each query.
    const findOne = vi.fn(async (_filter, { projection }) =>
      projection?.passwordHash === 0 ? row : { ...row, passwordHash: 'hash of right' },
    );
    Object.assign(model.collection, { findOne });
    const users = new UsersService(model);

    for (const id of ['1', 'twelve-chars', '']) expect(await users.findById(id)).toBeNull();
    expect(findOne).not.toHaveBeenCalled();
    expect(await users.findById(users.idOf(row))).toEqual(row);
    expect(await users.verifyCredentials('alice', 'right')).toEqual(row);
    expect(await users.verifyCredentials('alice', 'wrong')).toBeNull();
  });

  it('for Google needs the state and a verified address, and links no account', async () => {
    const google = await startGoogle();
    class AtMock extends Strategy {
      constructor(options, verify) {
        super({ ...options, ...google.urls }, verify);
      }
    }
    onTestFinished(() => void passport.unuse('google'));
    const { get, post, table } = await startRecipe('Google login', 'google', 'GoogleModule', {
      'passport-google-oauth20': { Strategy: AtMock },
    });
    const cookiesOf = ({ headers }: Answer) => ({
      cookie: (headers['set-cookie'] ?? []).map((line) => line.split(';')[0]).join('; '),
    });
    const visit = async (profile: object) => {
      const started = await get('/auth/google');
      const path = google.consent(started.headers.location!, profile);
      return { path, headers: { ...cookiesOf(started), 'sec-fetch-site': 'cross-site' } };
    };
    const logIn = (profile: object) => visit(profile).then(({ path, ...call }) => get(path, call));
    const userOf = async (response: Answer) => {
      expect([response.status, response.headers.location]).toEqual([302, '/']);
      const { body } = await post('/auth/refresh', { headers: cookiesOf(response) });
      return (await get('/users/me', { token: body.access_token })).body;
    };

    const profile = { sub: '108', email: 'alice@example.com', email_verified: true };
    const alice = { id: 2, username: profile.email, email: profile.email, role: 'member' };
    expect(await userOf(await logIn(profile))).toEqual(alice);
    expect(await userOf(await logIn({ ...profile, email: 'new@example.com' }))).toEqual(alice);

    const other = { sub: '109', email: 'bob@example.com' };
    expect((await logIn(other)).status).toBe(401);
    expect((await logIn({ ...other, email_verified: false })).status).toBe(401);
    expect((await logIn({ ...profile, sub: undefined })).status).toBe(401);
    expect((await logIn({ ...profile, sub: '110', email: SETTINGS.ADMIN_EMAIL })).status).toBe(409);
    expect(await table('User').count()).toBe(2);

    const [first, second] = [await visit(profile), await visit(profile)];
    expect((await get(first.path)).status).toBe(401);
    expect((await get(first.path, { headers: second.headers })).status).toBe(401);
    expect((await get(first.path, { headers: first.headers })).status).toBe(302);
    expect((await get(first.path, { headers: first.headers })).status).toBe(401);
  });

  it('for a second factor takes each code and token once, and limits guesses', async () => {
    vi.useFakeTimers({ toFake: ['Date'] });
    const api = await startRecipe('A second factor', 'second-factor', 'SecondFactorModule');
    const { app, get, post } = api;
    const password = async () => (await post('/auth/password', { json: ADMIN })).body;
    const send = (token: string, code: unknown) => post('/auth/code', { token, json: { code } });
    const statusOf = async (token: string, code: unknown) => (await send(token, code)).status;
    expect((await post('/auth/token', { json: ADMIN })).status).toBe(404);
    const wrong = { ...ADMIN, password: 'wrong' };
    expect((await post('/auth/password', { json: wrong })).status).toBe(401);

    const token = (await password()).access_token;
    expect((await post('/auth/totp', { token, json: wrong })).status).toBe(401);
    const totp = URI.parse((await post('/auth/totp', { token, json: ADMIN })).body.uri) as TOTP;
    const nextCode = () => (vi.setSystemTime(Date.now() + 30_000), totp.generate());
    expect(await password()).toHaveProperty('access_token');
    const json = { code: totp.generate() };
    expect((await post('/auth/totp/confirm', { token, json })).status).toBe(201);
    expect((await post('/auth/totp', { token, json: ADMIN })).status).toBe(409);

    const pending = await password();
    expect(Object.keys(pending)).toEqual(['mfa_token']);
    expect((await get('/users/me', { token: pending.mfa_token })).status).toBe(401);
    expect(await statusOf(pending.mfa_token, json.code)).toBe(401);
    expect(await statusOf(pending.mfa_token, undefined)).toBe(400);
    expect(await statusOf(token, nextCode())).toBe(401);
    const { body } = await send(pending.mfa_token, totp.generate());
    expect((await get('/users/me', { token: body.access_token })).body.username).toBe('admin');
    expect((await send(pending.mfa_token, nextCode())).body.code).toBe('token_used');

    resetThrottles(app);
    const both = [await password(), await password()];
    const statuses = both.map(({ mfa_token }) => statusOf(mfa_token, totp.generate()));
    expect(new Set(await Promise.all(statuses))).toEqual(new Set([201, 401]));

    const beforeReset = await password();
    await app.get(RevocationService).logoutAll(1);
    expect((await send(beforeReset.mfa_token, nextCode())).body.code).toBe('token_revoked');

    resetThrottles(app);
    const { mfa_token } = await password();
    const guess = ['000000', '000001'].find((one) => totp.validate({ token: one }) === null);
    for (let i = 0; i < 5; i++) expect(await statusOf(mfa_token, guess)).toBe(401);
    expect(await statusOf((await password()).mfa_token, totp.generate())).toBe(429);
  });

  it('for multi-tenancy keeps the claim through a refresh, and checks it each time', async () => {
    const api = await startRecipe('Multi-tenancy', 'workspaces', 'WorkspacesModule');
    const { get, post, table } = api;
    await post('/users', {
      json: { username: 'bob', email: 'bob@example.com', password: 'bob-passphrase' },
    });
    const acme = { workspace: 'acme', userId: 1 };
    await table('Membership').insert([{ ...acme }, { workspace: 'globex', userId: 2 }]);
    const logIn = (fields: object) => post('/workspace/login', { json: { ...ADMIN, ...fields } });
    const statusOf = async ({ body }: Answer) =>
      (await get('/users/me', { token: body.access_token })).status;

    const { refresh_token, workspace } = (await logIn({ workspace: 'acme' })).body;
    expect(workspace).toBe('acme');
    const refreshed = await post('/auth/refresh', { json: { refresh_token } });
    const token = refreshed.body.access_token;
    expect((await get('/workspace/members', { token })).body).toEqual([acme]);
    expect(await statusOf(refreshed)).toBe(200);

    const outsider = await logIn({ workspace: 'globex' });
    expect(outsider.body).not.toHaveProperty('workspace');
    expect(await statusOf(outsider)).toBe(403);
    expect(await statusOf(await post('/auth/token', { json: ADMIN }))).toBe(403);
    expect((await logIn({})).status).toBe(400);
    expect((await logIn({ workspace: 'acme', password: 'wrong' })).status).toBe(401);

    await table('Membership').delete(acme);
    expect(await statusOf(refreshed)).toBe(403);
    expect((await post('/auth/logout', { token })).status).toBe(204);
  });
});

describeWith(POSTGRES, 'the recipe for MikroORM', () => {
  it("gives a socket's checks a context", async () => {
    let factory: any;
    const JwtKeysModule = { forRootAsync: (options) => void (factory = options.useFactory) };
    const { User, UsersService } = await load(
      withRecipe('MikroORM on sockets'),
      `import * as all from './auth.module.js'; export const AppModule = all;`,
      { 'nestjs-jwt-keys': { JwtKeysModule } },
    );
    const server = await startPostgres();
    onTestFinished(() => server.stop());
    const orm = await MikroORM.init({ clientUrl: server.url, entities: [User] });
    onTestFinished(() => orm.close());
    await orm.schema.createSchema();
    await orm.em.fork().insert(User, { id: 1, username: 'member', passwordHash: 'hash' });
    const users = new UsersService(orm);
    const { runInContext } = factory(orm);
    await expect(users.findById('1')).rejects.toThrow(/global EntityManager/);
    for (const id of ['abc', '2', String(2 ** 31)]) {
      expect(await runInContext({}, () => users.findById(id))).toBeNull();
    }

    const chat = await startChat('ws', { users, runInContext });
    const { authorization } = await actingAs(chat.app, { id: 1 });
    const member = await chat.connect({ token: authorization!.split(' ')[1] });
    expect(await member.ask('me')).toEqual(reply('member 1 null'));
  });
});

describeWith(POSTGRES, 'the recipe for DataLoader', () => {
  it('makes one query, gives each request its own user, and says who is inactive', async () => {
    const { UsersService } = await load(
      withRecipe('If you cannot cache: batch the queries', {}, 'docs/user-cache.md'),
      `import * as all from './users.service.js'; export const AppModule = all;`,
    );
    const server = await startPostgres();
    onTestFinished(() => server.stop());
    await server.query(`CREATE TABLE users (id integer, role text, is_active boolean);
      INSERT INTO users VALUES (1, 'admin', false), (2147483647, 'member', true)`);
    const pool = new Pool({ connectionString: server.url });
    onTestFinished(() => pool.end());
    const query = vi.spyOn(pool, 'query');
    const users = new UsersService(pool);

    const ids = ['1', '1', '2147483647', '2', '2147483648', 'abc'];
    const found = await Promise.all(ids.map(async (id) => users.findById(id)));
    const inactive = { id: 1, role: 'admin', isActive: false };
    const last = { id: 2_147_483_647, role: 'member', isActive: true };
    expect(found).toEqual([inactive, inactive, last, null, null, null]);
    expect(found[0]).not.toBe(found[1]);
    expect(query).toHaveBeenCalledTimes(1);
  });
});
