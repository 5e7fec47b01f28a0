import { ApiTokenService, memoryStore, TokenAuthentication } from 'nestjs-jwt-keys';
import { describe, expect, it, vi } from 'vitest';
import { ADAPTERS } from '../support/app.js';
import { eventsOf, outcome, startWith } from './support.js';

const EXISTING = '0123456789abcdef'.repeat(2);

describe.each(ADAPTERS)('API tokens on %s', (adapter) => {
  async function start(authenticator: any = TokenAuthentication, store = memoryStore()) {
    const app = await startWith(adapter, { store, authentication: [authenticator] });
    const send = (authorization: string) => app.get('/me', { headers: { authorization } });
    const judge = async (token: string) => outcome(await send(`Token ${token}`));
    return { ...app, service: app.app.get(ApiTokenService), send, judge };
  }

  it('are created, listed without their text, and revoked by their owner only', async () => {
    const [app, revocations] = [await start(), eventsOf('revocation')];
    const { token, ...first } = await app.service.create(app.table.named('member'), { name: 'CI' });
    const { token: kept, ...second } = await app.service.create('1');

    expect((await app.send(`token  ${token}`)).body).toMatchObject({
      user: { id: 1 },
      auth: { id: first.id, userId: '1', name: 'CI', expires: null },
    });
    expect(await app.service.list(1)).toEqual([
      { ...first, lastUsed: new Date(app.clock.now()) },
      second,
    ]);
    expect(await app.service.list(2)).toEqual([]);
    expect(await app.service.revoke(2, first.id)).toBe(false);
    expect(await app.judge(token)).toBe('200');

    expect(await app.service.revoke(1, first.id)).toBe(true);
    expect([await app.judge(token), await app.judge(kept)]).toEqual([
      '401 api_token_invalid',
      '200',
    ]);
    expect(await app.service.list(1)).toEqual([{ ...second, lastUsed: new Date(app.clock.now()) }]);
    expect(revocations).toMatchObject([{ kind: 'api-token', userId: '1', id: first.id }]);
  });

  it('are stored as hashes, of which none is a token', async () => {
    const store = memoryStore();
    const writes = vi.spyOn(store, 'write');
    const app = await start(TokenAuthentication, store);
    const { token } = await app.service.create(1);
    await app.service.import(1, EXISTING);

    const stored = JSON.stringify(writes.mock.calls);
    expect(stored).not.toMatch(new RegExp(`${token}|${EXISTING}`));
    const words = new Set(stored.match(/[\w-]{20,}/g));
    expect(words.size).toBeGreaterThanOrEqual(4);
    for (const word of words) expect(await app.judge(word)).toBe('401 api_token_invalid');
    expect(await (await start(TokenAuthentication, store)).judge(token)).toBe('200');
  });

  it('are imported once, for one user, and only if they are long enough', async () => {
    const app = await start();
    const imported = await app.service.import(1, EXISTING);

    expect(await app.service.import(1, EXISTING)).toEqual(imported);
    await expect(app.service.import(2, EXISTING)).rejects.toThrow('another user');
    expect([await app.service.list(1), await app.service.list(2)]).toEqual([[imported], []]);
    expect((await app.send(`Token ${EXISTING}`)).body.user.id).toBe(1);
    for (const bad of ['short', `${EXISTING}\n`, undefined]) {
      await expect(app.service.import(1, bad as string)).rejects.toThrow('20 to 1,024');
    }
  });

  it('expire when told to, and keep a bounded name', async () => {
    const app = await start();
    const made = await app.service.create(1, { expiresIn: '1h', name: '🎵'.repeat(200) });

    expect(made.name).toBe('🎵'.repeat(127));
    await expect(app.service.create(1, { name: {} as string })).rejects.toThrow('must be a string');
    app.clock.advance(3599);
    expect(await app.judge(made.token)).toBe('200');
    app.clock.advance(1);
    expect(await app.judge(made.token)).toBe('401 api_token_invalid');
    expect(await app.service.list(1)).toEqual([]);
  });

  it('are all listed when two applications make them at once', async () => {
    const store = memoryStore();
    const apps = [await start(undefined, store), await start(undefined, store)];
    await Promise.all(Array.from({ length: 20 }, (_, n) => apps[n % 2]!.service.create(1)));

    expect(await apps[0]!.service.list(1)).toHaveLength(20);
  });

  it('refuse a malformed header, and an inactive or deleted user', async () => {
    const app = await start();

    expect(await app.judge((await app.service.create(5)).token)).toBe('401 user_inactive');
    expect(await app.judge((await app.service.create(99)).token)).toBe('401 user_not_found');
    for (const [header, fault] of [
      ['Token', 'No credentials provided.'],
      ['Token a b', 'Token string should not contain spaces.'],
      ['Token \xff', 'Token string should not contain invalid characters.'],
    ] as const) {
      expect(await app.send(header)).toMatchObject({
        status: 401,
        headers: { 'www-authenticate': 'Token' },
        body: { message: `Invalid token header. ${fault}` },
      });
    }
  });

  it('travel under another keyword, or in the query, only by choice', async () => {
    const plain = await start();
    const chosen = await start(TokenAuthentication.with({ keyword: 'Key', queryParam: 'key' }));
    for (const app of [plain, chosen]) await app.service.import(1, EXISTING);

    expect(outcome(await plain.get(`/me?key=${EXISTING}`))).toBe('401 not_authenticated');
    expect(outcome(await chosen.get(`/me?key=${EXISTING}`))).toBe('200');
    expect(outcome(await chosen.get('/me?key='))).toBe('401 api_token_invalid');
    expect(outcome(await chosen.send(`Key ${EXISTING}`))).toBe('200');
    expect((await chosen.send(`Token ${EXISTING}`)).headers['www-authenticate']).toBe('Key');
  });

  it('answer 503 when the store is down, and need one to start', async () => {
    const store = memoryStore();
    const app = await start(undefined, store);
    const { token } = await app.service.create(1);
    vi.spyOn(store, 'read').mockRejectedValue(new Error('down'));

    expect(await app.judge(token)).toBe('503 store_unavailable');
    await expect(startWith(adapter, { authentication: [TokenAuthentication] })).rejects.toThrow(
      /TokenAuthentication cannot be used.*`store`/,
    );
  });
});
