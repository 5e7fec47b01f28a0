import { describe, expect, it } from 'vitest';
import { claimsOf, startWith } from '../authentication/support.js';
import { ADAPTERS } from '../support/app.js';

describe.each(ADAPTERS)('the claims of a token on %s', (adapter) => {
  it('names the user for Nest and for Django, and lasts five minutes', async () => {
    const app = await startWith(adapter);
    const [token, iat] = [await app.issue(), app.clock.seconds()];

    expect(await app.tokens.verify(token)).toEqual({
      sub: '1',
      user_id: 1,
      username: 'member',
      iat,
      exp: iat + 300,
      jti: expect.any(String),
    });
    expect(claimsOf(await app.issue()).jti).not.toBe(claimsOf(token).jti);
    expect((await app.get('/me', { token })).body).toEqual({
      user: app.table.named('member'),
      platformUser: app.table.named('member'),
      auth: claimsOf(token),
    });
  });

  it('adds the claims of the hook and of the caller, who has the last word', async () => {
    const claims = async (user: any) => ({ staff: user.isStaff, plan: 'free' });
    const app = await startWith(adapter, { jwt: { claims, expiresIn: '2h' } });

    expect(claimsOf(await app.issue('staff', { plan: 'trial' }))).toMatchObject({
      staff: true,
      plan: 'trial',
      exp: app.clock.seconds() + 7200,
    });
  });

  it('issues no token that forges its own claims, has no user, or would be refused', async () => {
    const app = await startWith(adapter);
    for (const name of ['sub', 'user_id', 'exp', 'jti', 'orig_iat', 'gen', 'device_id', 'act']) {
      await expect(app.issue('member', { [name]: 4 })).rejects.toThrow(`may not set ${name}`);
    }
    await expect(app.issue('member', { big: 'x'.repeat(13_000) })).rejects.toThrow('fewer claims');
    await expect(app.tokens.issue({ username: 'nobody' })).rejects.toThrow('needs an `id`');
    const hooked = await startWith(adapter, { jwt: { claims: () => ({ sub: '4' }) } });
    await expect(hooked.issue()).rejects.toThrow('`jwt.claims` may not set sub');
  });

  it('reads the id from sub, else from user_id', async () => {
    const app = await startWith(adapter);
    const idFor = async (claims: object) =>
      (await app.tokens.authenticate(app.foreign(claims))).user.id;

    expect(await idFor({ sub: '2', user_id: 3 })).toBe(2);
    expect(await idFor({ sub: undefined, user_id: 3 })).toBe(3);
    expect(await idFor({ sub: 2 })).toBe(2);
  });

  it('writes and requires the issuer and an audience', async () => {
    const app = await startWith(adapter, { jwt: { issuer: 'us', audience: ['songs', 'old'] } });
    const token = await app.issue();

    expect(claimsOf(token)).toMatchObject({ iss: 'us', aud: 'songs' });
    expect(await app.judge(token)).toBe('200');
    expect(await app.judge(app.foreign({ iss: 'us', aud: ['billing', 'old'] }))).toBe('200');
    for (const claims of [
      { aud: 'songs' },
      { iss: 'us/', aud: 'songs' },
      { iss: 'us' },
      { iss: 'us', aud: 'song' },
      { iss: 'us', aud: [] },
      { iss: 'us', aud: [['songs']] },
    ]) {
      expect(await app.judge(app.foreign(claims))).toBe('401 token_invalid');
    }
  });

  it('forgives the leeway at both ends, and no more', async () => {
    const app = await startWith(adapter, { jwt: { leeway: '10s' } });
    const now = app.clock.seconds();

    expect(await app.judge(app.foreign({ exp: now - 9 }))).toBe('200');
    expect(await app.judge(app.foreign({ exp: now - 10 }))).toBe('401 token_expired');
    expect(await app.judge(app.foreign({ nbf: now + 10 }))).toBe('200');
    expect(await app.judge(app.foreign({ nbf: now + 11 }))).toBe('401 token_invalid');
  });

  it('accepts an expired token with verifyExpiration off, but none without exp', async () => {
    const app = await startWith(adapter, { jwt: { verifyExpiration: false } });

    expect(await app.judge(app.foreign({ exp: 1 }))).toBe('200');
    expect(await app.judge(app.foreign({ exp: undefined }))).toBe('401 token_invalid');
  });

  it('asks validate on every request, and takes only true', async () => {
    let answer: any = true;
    const validate = async (claims: any) => claims.sub === '1' && answer;
    const app = await startWith(adapter, { jwt: { validate } });
    const token = await app.issue();

    expect(await app.judge(token)).toBe('200');
    for (answer of [false, undefined, 1, 'true']) {
      expect(await app.judge(token)).toBe('401 token_invalid');
      await expect(app.tokens.verify(token)).rejects.toMatchObject({ code: 'token_invalid' });
    }
  });

  it('reads any text, also the character that stands for bytes that are none', async () => {
    const app = await startWith(adapter);
    for (const name of ['\u{1F3B8}'.repeat(2000), 'a\uFFFDb', 'é']) {
      expect((await app.tokens.verify(app.foreign({ name }))).name).toBe(name);
    }
    const broken = Buffer.from(`{"sub":"1","exp":4000000000,"name":"\xff"}`, 'latin1');
    const token = app.foreign().split('.').with(1, broken.toString('base64url')).join('.');
    expect(await app.judge(token)).toBe('401 token_malformed');
  });

  it('takes only names from a list of groups', async () => {
    const app = await startWith(adapter, { users: false });
    const token = app.foreign({ groups: ['a', 1, ['b'], null, 'c'], permissions: ['d', 'e'] });
    expect((await app.get('/me', { token })).body.user).toMatchObject({
      groups: ['a', 'c'],
      permissions: ['d', 'e'],
    });
  });

  it('decodes a token that it would refuse', async () => {
    const app = await startWith(adapter);
    const forged = `${app.foreign({ exp: 1 }).slice(0, -8)}AAAAAAAA`;

    expect(app.tokens.decodeUnverified(forged)).toEqual({
      header: { alg: 'HS256' },
      claims: { sub: '1', exp: 1 },
    });
  });
});
