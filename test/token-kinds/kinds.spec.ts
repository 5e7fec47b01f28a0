import { decodeJwt, decodeProtectedHeader, importJWK, jwtVerify } from 'jose';
import {
  type JwtKeysOptions,
  KeyRingService,
  memoryStore,
  RevocationService,
} from 'nestjs-jwt-keys';
import { testKeys } from 'nestjs-jwt-keys/testing';
import { describe, expect, it } from 'vitest';
import { collect } from '../keys/support.js';
import { manualClock, newSecret } from '../support/fixtures.js';
import { oldToken, outcomeOf, startServices } from './support.js';

const [SECRET, OLD] = [newSecret(), newSecret()];
const KINDS = { reset: { expiresIn: '1h', revocable: true }, invite: { expiresIn: '7 days' } };

async function start(options: JwtKeysOptions<any> = {}) {
  const clock = manualClock();
  const base = { keys: [{ secret: SECRET }], store: memoryStore(), tokenKinds: KINDS };
  const running = await startServices({ ...base, clock: clock.now, ...options });
  const verify = (kind: string, token: any) => outcomeOf(running.tokens.kind(kind).verify(token));
  const consume = (kind: string, token: any) => outcomeOf(running.tokens.kind(kind).consume(token));
  const logoutAll = (id: string) => running.app.get(RevocationService).logoutAll(id);
  return { ...running, clock, verify, consume, logoutAll };
}

describe('a token of a kind', () => {
  it('has a type and an audience that an outside verifier can check', async () => {
    const jwt = { issuer: 'us', audience: 'api' };
    const { app, tokens, clock } = await start({ keys: testKeys(), jwt });
    const token = await tokens.kind('invite').sign({ email: 'a@example.com' });
    const key = await importJWK((await app.get(KeyRingService).jwks()).keys[0]!);
    const check = (rules: object) =>
      jwtVerify(token, key, { currentDate: new Date(clock.now()), ...rules });

    const rules = { typ: 'invite+jwt', audience: 'urn:token-kind:invite:api', issuer: 'us' };
    expect((await check(rules)).payload.email).toBe('a@example.com');
    await expect(check({ audience: 'api' })).rejects.toThrow('"aud"');
  });

  it('is rejected by a replica without the kind, and by a service with another audience', async () => {
    const jwt = { audience: 'api' };
    const token = await (await start({ jwt })).tokens.kind('reset').sign({ sub: '1' });
    const unaware = await start({ jwt, tokenKinds: undefined });
    expect(await outcomeOf(unaware.tokens.verify(token))).toMatch(/"reset\+jwt" is not .* access/);
    const other = await start({ jwt: { audience: 'billing' } });
    expect(await other.verify('reset', token)).toMatch(/expected "aud"/);
  });

  it('expires, also with verifyExpiration off, and a call can only shorten its life', async () => {
    const { tokens, clock, verify } = await start({ jwt: { verifyExpiration: false } });
    const sign = (expiresIn?: any) => tokens.kind('reset').sign({ sub: '1' }, { expiresIn });
    const [long, short] = [await sign(), await sign('10m')];
    clock.advance(600);
    expect(await verify('reset', short)).toMatch(/^token_expired/);
    clock.advance(2999);
    expect(await verify('reset', long)).toBe('accepted');
    clock.advance(1);
    expect(await verify('reset', long)).toMatch(/^token_expired/);
    for (const bad of ['61m', 0]) await expect(sign(bad)).rejects.toThrow('1 second to 1 hour');
    await expect(sign('600')).rejects.toThrow('has no unit');
  });

  it('is not signed with claims that would mislead a verifier', async () => {
    const { tokens } = await start({ jwt: { userIdClaim: 'id' } });
    const sign = (claims: any) => tokens.kind('reset').sign(claims);
    for (const [claims, message] of [
      [{}, 'need a user'],
      [null, 'must be an object'],
      [{ sub: {} }, '"sub" must be'],
      [{ sub: '1', exp: 1, aud: 'api' }, 'may not set aud, exp'],
      [{ toJSON: () => ({ sub: '1', gen: 9e15 }) }, 'may not set gen'],
      [{ sub: '1', expiresIn: '5m' }, 'sign(claims, { expiresIn })'],
      [{ sub: '1', nbf: 9e12 }, '"nbf"'],
      [{ sub: '1', padding: 'x'.repeat(20_000) }, 'so it would be rejected. Use fewer claims.'],
    ] as const) {
      await expect(sign(claims)).rejects.toThrow(message);
    }
    expect(decodeJwt(await sign({ id: 7 })).sub).toBe('7');
    expect((await tokens.kind('reset').verify(await sign({ sub: 1, id: 7 }))).sub).toBe('1');
    expect(() => tokens.kind('constructor')).toThrow('only "reset", "invite"');
  });

  it('ends at logoutAll only if it is revocable, and a new one works at once', async () => {
    const { tokens, verify, consume, logoutAll } = await start();
    const sign = (kind: string, sub = '1') => tokens.kind(kind).sign({ sub });
    const [reset, others, invite] = [
      await sign('reset'),
      await sign('reset', '2'),
      await sign('invite'),
    ];
    await logoutAll('1');
    expect(await verify('reset', reset)).toMatch(/^token_revoked/);
    expect(await consume('reset', reset)).toMatch(/^token_revoked/);
    expect(await verify('reset', others)).toBe('accepted');
    expect(await verify('invite', invite)).toBe('accepted');
    expect(await consume('reset', await sign('reset'))).toBe('accepted');
  });

  it('is consumed once, in every spelling of its signature', async () => {
    const { tokens, verify, consume } = await start({ keys: testKeys('ES256') });
    const events = collect('tokenKind');
    const token = await tokens.kind('reset').sign({ sub: '1' });
    const [header, payload, encoded] = token.split('.');
    const signature = Buffer.from(encoded!, 'base64url');
    const order = 0xffffffff00000000ffffffffffffffffbce6faada7179e84f3b9cac2fc632551n;
    const s = order - BigInt(`0x${signature.toString('hex', 32)}`);
    signature.write(s.toString(16).padStart(64, '0'), 32, 'hex');
    const twin = `${header}.${payload}.${signature.toString('base64url')}`;

    expect(twin).not.toBe(token);
    expect(await verify('reset', twin)).toBe('accepted');
    expect(await consume('invite', token)).toMatch(/"invite", found a token of the kind "reset"/);
    expect(await consume('reset', decodeJwt(token))).toMatch(/^token_malformed/);
    expect(await consume('reset', token)).toBe('accepted');
    expect(await consume('reset', twin)).toMatch(/^token_used/);
    expect(await verify('reset', token)).toMatch(/^token_used/);

    const about = { kind: 'reset', userId: '1', id: decodeJwt(token).jti };
    expect(events).toMatchObject([
      { ...about, action: 'sign', succeeded: true },
      { ...about, action: 'verify', succeeded: true },
      { kind: 'invite', action: 'consume', succeeded: false, code: 'token_invalid' },
      { action: 'consume', code: 'token_malformed' },
      { ...about, action: 'consume', succeeded: true },
      { ...about, action: 'consume', succeeded: false, code: 'token_used' },
      { ...about, action: 'verify', succeeded: false },
    ]);
  });

  it('is verified without a store, but not consumed', async () => {
    const tokenKinds = { invite: KINDS.invite };
    const { tokens, verify, consume } = await start({ store: undefined, tokenKinds });
    const token = await tokens.kind('invite').sign({});
    expect(await verify('invite', token)).toBe('accepted');
    await expect(consume('invite', token)).rejects.toThrow('needs the `store` option');
  });
});

it('warns once that expiresIn is only a claim of an access token', async () => {
  const { tokens, logs, clock } = await start();
  await tokens.issue({ id: 1 }, { plan: 'free' });
  expect(logs).toEqual([]);
  await tokens.issue({ id: 1 }, { expiresIn: '1h' });
  const token = await tokens.issue({ id: 1 }, { expiresIn: '1h' });
  expect(logs).toEqual([expect.stringContaining('tokenKinds')]);
  expect(decodeJwt(token)).toMatchObject({ expiresIn: '1h', exp: clock.seconds() + 300 });
});

describe('an old, unmarked token', () => {
  const legacy = { expiresIn: '1h', legacyKeys: [{ secret: OLD }] };

  it('needs no exp, sub or jti, and stays consumed when its age limit grows', async () => {
    const store = memoryStore();
    const { tokens, clock, verify, consume } = await start({ store, tokenKinds: { link: legacy } });
    const [first, second] = ['a', 'b'].map((hash) => oldToken(OLD, { hash, iat: clock.seconds() }));
    expect(await consume('link', first)).toBe('accepted');
    expect(await consume('link', first)).toMatch(/^token_used/);
    expect(await verify('link', oldToken(OLD, { hash: 'c' }))).toMatch(/neither "exp" nor "iat"/);
    clock.advance(3599);
    expect(await verify('link', second)).toBe('accepted');
    clock.advance(1);
    expect(await verify('link', second)).toMatch(/^token_expired/);
    expect(decodeProtectedHeader(await tokens.kind('link').sign({})).typ).toBe('link+jwt');

    clock.advance(10 * 86_400);
    const link = { ...legacy, maxAgeWithoutExp: '30 days' };
    const later = await start({ store, clock: clock.now, tokenKinds: { link } });
    expect(await later.consume('link', second)).toBe('accepted');
    expect(await later.consume('link', first)).toMatch(/^token_used/);
  });

  it.for([
    ['id', { jwt: { userIdClaim: 'id' } }, {}],
    ['confirmEmailUserId', {}, { userIdClaim: 'confirmEmailUserId' }],
  ] as const)('has its user in %s, and is revoked with that user', async ([claim, more, own]) => {
    const tokenKinds = { link: { ...legacy, revocable: true, ...own } };
    const { tokens, clock, verify, logoutAll } = await start({ tokenKinds, ...more });
    const iat = clock.seconds();
    const both = [
      oldToken(OLD, { [claim]: 7, iat }),
      await tokens.kind('link').sign({ [claim]: 7 }),
    ];
    for (const token of both) {
      expect(await tokens.kind('link').verify(token)).toMatchObject({ sub: '7', [claim]: 7 });
    }
    await logoutAll('7');
    for (const token of both) expect(await verify('link', token)).toMatch(/^token_revoked/);
    expect(await verify('link', oldToken(OLD, { iat }))).toMatch(/without_user.*link.userIdClaim/);
  });

  it('is rejected if it is for another service or purpose, or is signed by another key', async () => {
    const tokenKinds = { link: legacy };
    const { clock, verify } = await start({ tokenKinds, jwt: { issuer: 'us' } });
    const check = (claims: object, header = {}, secret = OLD) =>
      verify('link', oldToken(secret, { iat: clock.seconds(), ...claims }, header));
    expect(await check({ iss: 'us' }, { typ: undefined, kid: 'any' })).toBe('accepted');
    expect(await check({ iss: 'them' })).toMatch(/expected the issuer/);
    expect(await check({ aud: 'billing' })).toMatch(/is for "billing"/);
    expect(await check({}, { typ: 'at+jwt' })).toMatch(/found the type "at\+jwt"/);
    expect(await check({}, { alg: 'none' })).toMatch(/^token_signature_invalid/);
    expect(await check({}, {}, newSecret())).toMatch(/^token_signature_invalid/);
    const marked = await check({ iss: 'us', aud: 'urn:token-kind:link' }, { typ: 'link+jwt' });
    expect(marked).toMatch(/^token_signature_invalid/);
  });

  it('is told from an access token by legacyClaims, whatever kid the shared key has', async () => {
    const legacyKeys = [{ kid: 'other', secret: SECRET }];
    const { tokens, clock, verify } = await start({
      keys: [{ kid: 'own', secret: SECRET }],
      tokenKinds: {
        reset: { expiresIn: '1h', legacyKeys, legacyClaims: { type: 'reset' } },
        confirm: { expiresIn: '1h', legacyClaims: { aud: 'confirm' } },
      },
    });
    const old = (claims: object) =>
      oldToken(SECRET, { sub: '1', exp: clock.seconds() + 60, ...claims }, { kid: 'own' });
    expect(await verify('reset', old({ type: 'reset' }))).toBe('accepted');
    expect(await outcomeOf(tokens.verify(old({ type: 'reset' })))).toMatch(/kind "reset"/);
    expect(await verify('confirm', old({ aud: ['confirm'] }))).toBe('accepted');
    expect(await verify('reset', old({}))).toMatch(/found an access token/);
    const both = old({ type: 'reset', aud: 'confirm' });
    for (const kind of ['reset', 'confirm']) {
      expect(await verify(kind, both)).toMatch(/"reset" or "confirm"/);
    }
    await expect(tokens.issue({ id: 1 }, { type: 'reset' })).rejects.toThrow("kind('reset').sign");
  });

  it('is told from another kind by a claim that it has or lacks', async () => {
    const withEmail = (exists: boolean) => ({ ...legacy, legacyClaims: { newEmail: { exists } } });
    const tokenKinds = { confirm: withEmail(false), change: withEmail(true) };
    const { clock, verify } = await start({ tokenKinds });
    const token = oldToken(OLD, { iat: clock.seconds(), newEmail: 'a@example.com' });
    expect(await verify('change', token)).toBe('accepted');
    expect(await verify('confirm', token)).toMatch(/"confirm", found a token of the kind "change"/);
  });
});

describe('start-up', () => {
  const kind = (more: object = {}) => ({ expiresIn: '1h', ...more });
  const old = (legacyClaims?: object, secret = OLD) =>
    kind({ legacyKeys: [{ secret }], legacyClaims });
  const LIKE_ACCESS = /tokenKinds.a: .* nothing distinguishes them from access tokens/;
  const LIKE_B = /tokenKinds.a: it shares a key with `b`/;

  it.for<[string, any, RegExp, object?]>([
    ['a standard type', { AT: kind() }, /tokenKinds.AT: .*"at\+jwt"/],
    ['the name access', { access: kind() }, /tokenKinds.access: is not a kind/],
    ['a name with a space', { 'a b': kind() }, /needs a name/],
    ['names that differ in case', { a: kind(), A: kind() }, /only in case/],
    ['no lifetime', { a: {} }, /tokenKinds.a.expiresIn: is required/],
    ['a secret', { a: kind({ secret: OLD }) }, /Write `legacyKeys: \[\{ secret \}\]`/],
    ['an unset secret', { a: kind({ legacyKeys: [{ secret: undefined }] }) }, /is undefined/],
    ['empty legacyClaims', { a: old({}) }, /a.legacyClaims: must give/],
    ['an unset claim', { a: old({ type: undefined }) }, /a.legacyClaims: must give/],
    ['no store', KINDS, /tokenKinds.reset.revocable: needs `store`/, { store: undefined }],
    ['revocation off', KINDS, /revocation: cannot be false/, { revocation: false }],
    ['no keys', KINDS, /tokenKinds: needs `keys`/, { keys: undefined }],
    ["the access token's secret", { a: old(undefined, SECRET) }, LIKE_ACCESS],
    ['a claim of every access token', { a: old({ sub: { exists: true } }, SECRET) }, LIKE_ACCESS],
    ['only an absent claim', { a: kind({ legacyClaims: { x: { exists: false } } }) }, LIKE_ACCESS],
    ['one secret for two kinds', { a: old(), b: old() }, LIKE_B],
    ['claims on one of two kinds', { a: old(), b: old({ type: 'b' }) }, LIKE_B],
    ['wider claims', { a: old({ type: { exists: true } }), b: old({ type: 'b' }) }, LIKE_B],
  ])('stops for %s', async ([, tokenKinds, expected, more]) => {
    const { message } = await start({ tokenKinds, ...more }).catch((error) => error);
    expect(message).toMatch(expected);
    for (const secret of [OLD, SECRET]) expect(message).not.toContain(secret);
  });
});
