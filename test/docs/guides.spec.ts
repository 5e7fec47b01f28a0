// Pastes the first examples of the guides into the application that the tutorial ends with.
import { Controller, Get, Post, ValidationPipe } from '@nestjs/common';
import { ConfigModule } from '@nestjs/config';
import { SignJWT } from 'jose';
import {
  AllowAny,
  ApiTokenScope,
  ApiTokenService,
  Permissions,
  PermissionService,
  TokenService,
} from 'nestjs-jwt-keys';
import { overrideOptions, testKeys } from 'nestjs-jwt-keys/testing';
import { io } from 'socket.io-client';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { runRecipe } from '../from-django/recipes.js';
import { type Answer, startApp } from '../support/app.js';
import { newSecret } from '../support/fixtures.js';
import { connect } from '../transports/support.js';
import { applyDiff, type Sources } from './diffs.js';
import { readPage } from './markdown.js';
import { cheapHashes, load, tutorial, withRecipe } from './recipe-apps.js';

const ADMIN = { username: 'admin', password: 'admin-passphrase' };
const BOB = { username: 'bob', password: 'bob-passphrase' };
const SETTINGS = {
  KEY_RING: 'unused.json',
  ADMIN_EMAIL: 'admin@example.com',
  ADMIN_PASSWORD: ADMIN.password,
};

/** Runs the block of a page that exports `name`, and returns that export. */
function exported(page: string, name: string) {
  const { blocks } = readPage(`docs/${page}.md`);
  const { code } = blocks.find((one) => RegExp(`export \\w+ ${name}\\b`).test(one.code))!;
  return load({}, `${code}\nexport const AppModule = ${name};`);
}

async function start(sources: Sources, setup: object, options = {}) {
  const imports = await load(
    sources,
    `import { AuthModule } from './auth.module.js';
    import { DatabaseModule } from './database.module.js';
    import { NotesModule } from './notes.module.js';
    export const AppModule = [DatabaseModule, AuthModule, NotesModule];`,
    { 'nestjs-jwt-keys': cheapHashes },
  );
  const config = { isGlobal: true, ignoreEnvFile: true, load: [() => SETTINGS] };
  const api = await startApp('express', {
    imports: [await ConfigModule.forRoot({ ...config, skipProcessEnv: true }), ...imports],
    override: (builder) => overrideOptions(builder, { keys: testKeys(), debug: true, ...options }),
    ...setup,
  });
  await api.post('/users', { json: { ...BOB, email: 'bob@example.com' } });
  const logIn = async (json: object) => ({
    token: (await api.post('/auth/token', { json })).body.access_token,
  });
  const keyWith = async (scope?: string[]) => ({
    headers: { 'x-api-key': (await api.app.get(ApiTokenService).create(1, { scope })).token },
  });
  return { ...api, logIn, keyWith };
}

const withApiKeys = () => withRecipe('Accepting keys', tutorial(), 'docs/api-keys.md');
const withProvider = () =>
  applyDiff(tutorial(), readPage('docs/identity-providers.md').blocks[0]!.code);
const validateBodies = (app) => app.useGlobalPipes(new ValidationPipe({ whitelist: true }));
const statusesOf = async (...responses: Promise<Answer>[]) =>
  (await Promise.all(responses)).map(({ status }) => status);

describe("in the tutorial's application, the example", () => {
  it('of scopes lets logins do everything, and limits keys to their scope', async () => {
    const controllers = [await exported('api-keys', 'ReportsController')];
    const { app, get, post, logIn, keyWith, logs } = await start(withApiKeys(), { controllers });
    const readAndWrite = (call: object) =>
      statusesOf(get('/reports', call), post('/reports', call));

    expect(await readAndWrite(await logIn(BOB))).toEqual([200, 201]);
    expect(await readAndWrite(await keyWith(['read', 'write']))).toEqual([200, 201]);
    expect(await readAndWrite(await keyWith(['read']))).toEqual([200, 403]);
    expect(logs.join()).toContain('the request has only the scopes ["read"]');
    expect(await readAndWrite(await keyWith([]))).toEqual([403, 403]);
    expect(await readAndWrite(await keyWith())).toEqual([200, 201]);
    expect(await readAndWrite({})).toEqual([401, 401]);
    const token = await app.get(TokenService).issue({ id: 1 }, { scope: 'read' });
    expect(await readAndWrite({ token })).toEqual([200, 403]);
    // A user alone does not show whether a key was sent.
    expect(await app.get(PermissionService).can({ id: 1 }, ApiTokenScope('read'))).toBe(false);
  });

  it('of read-only keys limits a key on routes that have no rule about scopes', async () => {
    const sources = withRecipe('Read-only keys', withApiKeys(), 'docs/api-keys.md');
    @Controller('open')
    @Permissions(AllowAny)
    class OpenController {
      @Get() read() {}
      @Post() write() {}
    }
    const { get, post, logIn, keyWith } = await start(sources, { controllers: [OpenController] });
    const readAndWrite = (call: object) => statusesOf(get('/open', call), post('/open', call));
    expect(await readAndWrite(await keyWith(['read']))).toEqual([200, 403]);
    for (const call of [await keyWith(['write']), await keyWith(), await logIn(BOB), {}]) {
      expect(await readAndWrite(call)).toEqual([200, 201]);
    }
  });

  it('of managing keys can revoke a key that has used up the limit', async () => {
    const controllers = [await exported('api-keys', 'ApiKeysController')];
    const api = await start(withApiKeys(), { controllers }, { throttles: ['2/hour'] });
    const bob = await api.logIn(BOB);
    const { id, token } = (await api.post('/api-keys', bob)).body;
    const use = async () =>
      (await api.get('/users/me', { headers: { 'x-api-key': token } })).status;
    expect([await use(), await use(), await use()].at(-1)).toBe(429);
    expect((await api.get('/api-keys', bob)).body).toMatchObject([{ id }]);
    expect((await api.send('DELETE', `/api-keys/${id}`, bob)).status).toBe(200);
    expect(await use()).toBe(401);
    expect(api.logs.join()).toContain('it is wrong, expired or revoked');
  });

  it('of permissions allows the admin, and the log says what another user has', async () => {
    const controllers = [await exported('permissions', 'AlbumsController')];
    const { post, logIn, logs } = await start(tutorial(), { controllers });
    const [admin, bob] = [await logIn(ADMIN), await logIn(BOB)];
    expect(await statusesOf(post('/albums', admin), post('/albums', bob))).toEqual([201, 403]);
    expect(logs.join()).toContain('the user has only the roles ["member"]');
  });

  it('of sessions marks the current one, and ends the others but no API key', async () => {
    const controllers = [await exported('devices', 'SessionsController')];
    const { get, send, logIn, keyWith } = await start(withApiKeys(), { controllers });
    const [other, current, key] = [await logIn(ADMIN), await logIn(ADMIN), await keyWith(['read'])];
    const { body } = await get('/sessions', current);
    expect(body.map(({ isCurrent }) => isCurrent)).toEqual([false, true]);

    expect((await send('DELETE', '/sessions/others', key)).status).toBe(401);
    expect((await send('DELETE', '/sessions/others', current)).status).toBe(204);
    const responses = [other, current, key].map((one) => get('/users/me', one));
    expect(await statusesOf(...responses)).toEqual([401, 200, 200]);
  });

  it("of middleware shows Swagger UI to the admin's browser, and uses no quota", async () => {
    const main = await exported('middleware', 'setUpSwagger');
    const namedThrottles = { plan: { ...(await exported('throttling', 'plan')), limit: 1 } };
    const { get, logIn } = await start(tutorial(), { main }, { namedThrottles });
    const as = ({ username, password }: typeof BOB) => ({
      headers: { authorization: `Basic ${btoa(`${username}:${password}`)}` },
    });
    for (const path of ['/docs', '/docs/swagger-ui-init.js', '/docs-json', '/docs-yaml']) {
      expect((await get(path)).headers['www-authenticate']).toMatch(/^Basic/);
      expect(await statusesOf(get(path, as(ADMIN)), get(path, as(BOB)))).toEqual([200, 403]);
    }
    await logIn(ADMIN);
    const admin = await logIn(ADMIN);
    expect((await get('/users/me', admin)).status).toBe(200);
    expect((await get('/users/me', admin)).status).toBe(429);
  });

  it('of the cookie logs in, refreshes and logs out from another origin', async () => {
    const page = 'docs/refresh-tokens.md';
    const main = await exported('refresh-tokens', 'allowFrontEnd');
    const { post } = await start(withRecipe('The cookie', tutorial(), page), { main });
    const origin = 'https://app.example.com';
    let cookie = '';
    // This does what a browser does with CORS and with one cookie.
    const fetch = async (url: string, { credentials, body }: RequestInit) => {
      expect(credentials).toBe('include');
      const response = await post(new URL(url).pathname, {
        headers: { origin, cookie, 'sec-fetch-site': 'same-site' },
        json: body && Object.fromEntries(body as URLSearchParams),
      });
      expect(response.headers).toMatchObject({
        'access-control-allow-origin': origin,
        'access-control-allow-credentials': 'true',
      });
      cookie = response.headers['set-cookie']?.[0]?.split(';')[0] ?? cookie;
      const { status } = response;
      return status === 204 ? new Response() : Response.json(response.body, { status });
    };
    const { logIn, refresh, logOut } = runRecipe(page, 'In the browser', { fetch });

    expect(await logIn(BOB.username, BOB.password)).toMatch(/^eyJ/);
    expect(await refresh()).toMatch(/^eyJ/);
    await logOut();
    expect(await refresh()).toBeNull();
    expect(await post('/auth/refresh')).toMatchObject({
      status: 401,
      headers: { 'www-authenticate': expect.stringMatching(/^Bearer/) },
      body: { message: 'The refresh_token cookie was not sent. Log in again.' },
    });
  });

  it('of an identity provider keeps the password login working', async () => {
    const { get, logIn } = await start(withProvider(), {});
    expect((await get('/users', await logIn(ADMIN))).status).toBe(200);
  });

  it("of your own users gives a provider's user one row, with no way to a password", async () => {
    const sources = withRecipe('The user', withProvider(), 'docs/identity-providers.md');
    const [file, secret] = ['src/auth/auth.module.ts', newSecret()];
    sources[file] = sources[file]!.replace('rolesClaim:', `keys: [{ secret: '${secret}' }], $&`);
    const { get, post, logs } = await start(sources, { main: validateBodies });
    const as = async (sub: string, roles: string[]) => ({
      token: await new SignJWT({ iss: 'https://id.example.com', aud: 'songs-api', sub, roles })
        .setProtectedHeader({ alg: 'HS256' })
        .setExpirationTime('1h')
        .sign(Buffer.from(secret)),
    });
    const [ada, eve] = [await as('1', ['admin']), await as('2', [])];
    const first = await Promise.all([get('/users/me', ada), get('/users/me', ada)]);
    const { id, username, email } = first[0].body;
    expect(first.map(({ body }) => body.id)).toEqual([3, 3]);
    expect(await statusesOf(get('/users', ada), get('/users', eve))).toEqual([200, 403]);
    expect((await get('/users/me', eve)).body.id).toBeGreaterThan(id);

    expect((await post('/auth/token', { json: { username, password: '!' } })).status).toBe(401);
    expect((await post('/password/forgot', { json: { email } })).status).toBe(400);
    expect(logs.filter((line) => /^(warn|error)/.test(line))).toEqual([]);
  });

  it("of a gateway lets only a note's owner into its room, until the logout", async () => {
    const sources = withRecipe('Gateways', tutorial(), 'docs/transports.md');
    const module = 'src/notes/notes.module.ts';
    sources[module] =
      `import { NotesGateway } from './notes.gateway.js';\n` +
      sources[module]!.replace('controllers:', 'providers: [NotesGateway], $&');
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'], shouldAdvanceTime: true });
    onTestFinished(() => void vi.useRealTimers());
    const { url, post, logIn } = await start(sources, {}, { socketRecheck: '5s' });
    const [bob, admin] = [await logIn(BOB), await logIn(ADMIN)];
    const { id } = (await post('/notes', { ...bob, json: { text: 'Mine' } })).body;

    const other = await connect('socket.io', url, admin);
    expect((await other.ask('watch', id)).data.code).toBe('permission_denied');
    expect((await other.ask('watch', { id })).data.statusCode).toBe(404);
    const owner = io(url, { auth: bob, transports: ['websocket'], reconnection: false });
    onTestFinished(() => void owner.close());
    expect(await owner.emitWithAck('watch', id)).toMatchObject({ text: 'Mine' });
    const disconnected = new Promise((resolve) => owner.once('disconnect', resolve));
    await post('/auth/logout', bob);
    await vi.advanceTimersByTimeAsync(5000);
    expect(await disconnected).toBe('io server disconnect');
  });
});
