import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { buildExample, type Example, newDataDir, PASSWORD, startExample } from './server.js';

const DATA_DIR = newDataDir();
const SONG = { title: 'Maple Leaf Rag', artist: 'Scott Joplin' };
let music: Example;

beforeAll(async () => {
  await buildExample();
  music = await startExample({ DATA_DIR });
}, 240_000);
afterAll(() => music?.stop());

const register = (json: unknown) => music.call('POST', '/auth/register', { json });
const statusOf = async (...call: Parameters<Example['call']>) => (await music.call(...call)).status;

it('redirects / to Swagger UI', async () => {
  const { status, headers } = await music.call('GET', '/');
  expect([status, headers.location]).toEqual([302, '/docs']);
  expect(await statusOf('GET', '/docs')).toBe(200);
});

describe('songs', () => {
  it('need a login, and differ in shape between versions', async () => {
    const { token } = await music.join('reader');
    expect(await statusOf('GET', '/v1/songs')).toBe(401);
    expect(await statusOf('GET', '/v2/songs', { token: `${token}x` })).toBe(401);
    expect(await statusOf('GET', '/v3/songs', { token })).toBe(404);
    const first = { id: 1, title: 'Greensleeves', artist: 'Traditional' };
    const shapes = {
      v1: { ...first, owner: 'admin' },
      v2: { ...first, owner: { id: 1, username: 'admin' }, createdAt: expect.any(String) },
    };
    for (const [version, shape] of Object.entries(shapes)) {
      const list = await music.call('GET', `/${version}/songs`, { token });
      expect(list.body.results[0]).toEqual(shape);
      expect((await music.call('GET', `/${version}/songs/1`, { token })).body).toEqual(shape);
    }
  });

  it.each(['v1', 'v2'])('are paged, with links that stay in %s', async (version) => {
    const { token } = await music.join(`pager-${version}`);
    const link = (page: number) => `${music.url}/${version}/songs?page=${page}&pageSize=2`;
    const follow = (url: string) => music.call('GET', url.slice(music.url.length), { token });
    const first = (await follow(link(1))).body;
    expect(first).toMatchObject({ count: 3, previous: null, next: link(2) });
    const second = (await follow(first.next)).body;
    expect(second).toMatchObject({ previous: link(1), next: null });
    expect([...first.results, ...second.results].map(({ id }) => id)).toEqual([1, 2, 3]);
    expect((await follow(link(3))).status).toBe(404);
  });

  it('are changed by their owner or staff, and by nobody else', async () => {
    const [owner, other] = [(await music.join('owner')).token, (await music.join('other')).token];
    const staff = (await music.logIn('admin', music.adminPassword)).body.token;
    const json = { ...SONG, id: 1, owner: { id: 1 }, owner_id: 1 };
    const made = await music.call('POST', '/v1/songs', { token: owner, json });
    expect(made).toMatchObject({ status: 201, body: { ...SONG, owner: 'owner' } });
    const path = `/v2/songs/${made.body.id}`;
    const rename = (token: string | undefined, title: string) =>
      music.call('PATCH', path, { token, json: { title } });

    expect((await rename(undefined, 'No')).status).toBe(401);
    expect((await rename(other, 'No')).status).toBe(403);
    expect(await statusOf('DELETE', path, { token: other })).toBe(403);
    expect(await statusOf('DELETE', '/v1/songs/1', { token: owner })).toBe(403);
    expect((await music.call('GET', path, { token: other })).body).toMatchObject(SONG);
    expect((await rename(owner, 'Mine')).body).toMatchObject({ ...SONG, title: 'Mine' });
    expect((await rename(staff, 'Edited')).body.title).toBe('Edited');
    expect(await statusOf('DELETE', path, { token: owner })).toBe(204);
    expect(await statusOf('DELETE', path, { token: owner })).toBe(404);
  });

  it('throttle one user at 100 a minute, and not the next', async () => {
    const [eager, calm] = [await music.join('eager'), await music.join('calm')];
    const get = ({ token }: any) => music.call('GET', '/v1/songs/1', { token });
    for (let n = 0; n < 100; n++) expect((await get(eager)).status).toBe(200);
    const refused = await get(eager);
    expect(refused.status).toBe(429);
    expect(Number(refused.headers['retry-after'])).toBeGreaterThan(0);
    expect((await get(calm)).status).toBe(200);
  });

  it('answer bad input with a 4xx', async () => {
    const { token } = await music.join('clumsy');
    const { id } = (await music.call('POST', '/v1/songs', { token, json: SONG })).body;
    const titles = [null, 5, true, '', ['a'], { a: 1 }, { constructor: 1 }, 'a\0b', '\ud800'];
    for (const title of [...titles, 'x'.repeat(201)]) {
      const json = { ...SONG, title };
      expect([title, await statusOf('POST', '/v1/songs', { token, json })]).toEqual([title, 400]);
      expect(await statusOf('PATCH', `/v1/songs/${id}`, { token, json })).toBe(400);
    }
    const headers = { 'content-type': 'application/json' };
    const nested = (depth: number) => `{"title":${'['.repeat(depth)}${']'.repeat(depth)}}`;
    for (const body of ['', '{', '[]', '[{}]', 'null', '"a"', nested(40_000)]) {
      expect(await statusOf('POST', '/v1/songs', { token, headers, body })).toBe(400);
    }
    expect(await statusOf('POST', '/v1/songs', { token, headers, body: nested(90_000) })).toBe(413);
    expect(await statusOf('POST', '/v1/songs', { token })).toBe(400);
    for (const bad of ['0', '-1', '1.5', 'abc', '%00', '%E0', '2147483648', '9'.repeat(400)]) {
      expect([bad, await statusOf('GET', `/v1/songs/${bad}`, { token })]).toEqual([bad, 400]);
      expect(await statusOf('GET', `/v2/songs?page=${bad}`, { token })).toBe(400);
    }
    expect(await statusOf('GET', '/v2/songs?page=1&page=2', { token })).toBe(400);
    expect(await statusOf('GET', '/v2/songs?pageSize=101', { token })).toBe(400);
    expect(await statusOf('GET', '/v2/songs/2147483647', { token })).toBe(404);
    expect(await statusOf('DELETE', `/v1/songs/${id}`, { token })).toBe(204);
  });
});

describe('accounts', () => {
  it('log in by name or email, and a name cannot shadow an email', async () => {
    const email = 'Ada@example.com';
    const made = await register({ username: 'Ada', email, password: PASSWORD, isStaff: true });
    expect(made.status).toBe(201);
    expect(made.body).toEqual({ id: expect.any(Number), username: 'Ada', email, isStaff: false });
    expect((await register({ username: email, password: PASSWORD })).status).toBe(400);
    for (const login of ['ada', 'ada@EXAMPLE.com']) {
      const { token } = (await music.logIn(login)).body;
      expect((await music.call('GET', '/auth/me', { token })).body).toEqual(made.body);
    }
    expect((await music.logIn('ada', 'not her password')).status).toBe(400);
    for (const login of ['nobody', 'a\0', '\ud800']) {
      expect((await music.logIn(login)).status).toBe(400);
    }
    const sameEmail = { username: 'eve', email: 'ada@example.com', password: PASSWORD };
    expect((await register(sameEmail)).status).toBe(409);
  });

  it('go to one of several who race for a name', async () => {
    const names = ['racer', 'Racer', 'RACER', 'racer'];
    const answers = await Promise.all(
      names.map((username) => register({ username, password: PASSWORD })),
    );
    expect(answers.map(({ status }) => status).sort((a, b) => a - b)).toEqual([201, 409, 409, 409]);
  });

  it.each([
    { username: 7 },
    { username: 'a\0' },
    { password: ['a long passphrase'] },
    { password: 'short' },
    { email: 'ada' },
    { email: '\ud800@example.com' },
    { email: {} },
  ])('are refused for %j', async (fault) => {
    expect((await register({ username: 'fine', password: PASSWORD, ...fault })).status).toBe(400);
  });

  it('are logged out everywhere by a new password', async () => {
    const phone = await music.join('mover');
    const laptop = (await music.logIn('mover')).body;
    const refresh = { headers: { 'permanent-token': phone.permanent_token } };
    const change = (currentPassword: string) =>
      statusOf('POST', '/auth/password', {
        token: laptop.token,
        json: { currentPassword, newPassword: 'another passphrase' },
      });
    expect(await change('a wrong guess')).toBe(400);
    expect((await music.call('GET', '/auth/devices', { token: phone.token })).body).toHaveLength(2);
    expect(await statusOf('POST', '/auth/device-refresh-token', refresh)).toBe(200);

    expect(await change(PASSWORD)).toBe(204);
    for (const { token } of [phone, laptop]) {
      expect((await music.call('GET', '/v1/songs', { token })).body.code).toBe('token_revoked');
    }
    expect(await statusOf('POST', '/auth/device-refresh-token', refresh)).toBe(400);
    expect((await music.logIn('mover')).status).toBe(400);
    const { token } = (await music.logIn('mover', 'another passphrase')).body;
    expect(await statusOf('GET', '/v1/songs', { token })).toBe(200);
  });
});
