import { createPublicKey } from 'node:crypto';
import { describe, expect, it } from 'vitest';
import { newSecret, userTable } from '../support/fixtures.js';
import { refused, startOffline } from './fake-network.js';
import { AUDIENCE, collect, newKey } from './provider.js';

const iss = 'https://id.example';
const [FIRST, SECOND] = [`${iss}/first`, `${iss}/second`];
const entry = { issuer: iss, audience: AUDIENCE };
const [one, two, three] = [await newKey('one'), await newKey('two'), await newKey('three')];
const secret = newSecret();
const hmac = (text: string, kid?: string) => ({ alg: 'HS256', kid, privateKey: Buffer.from(text) });
const pem = createPublicKey(one.privateKey).export({ type: 'spki', format: 'pem' }) as string;

describe("an issuer's keys in the options", () => {
  it("cannot sign for the application's own users", async () => {
    const own = newSecret();
    const api = await startOffline(
      { ...entry, keys: [{ secret }, { publicKey: pem }] },
      { keys: [{ secret: own }], users: userTable() },
    );
    for (const key of [hmac(secret), one]) {
      const { body } = await api.ask(api.sign(key, { iss, sub: '4' }));
      expect([body.id, body.isSuperuser]).toEqual([`${iss}#4`, undefined]);
      expect(await api.status(api.sign(key, { sub: '4', aud: undefined }))).toBe(401);
    }
    for (const key of [hmac(own), hmac(pem, 'one'), { ...hmac(secret), alg: 'HS384' }, two]) {
      expect(await api.status(api.sign(key, { iss }))).toBe(401);
    }
    expect(api.requests).toEqual([]);
  });

  it('work beside a key set, which never supplies a secret', async () => {
    const keys = [{ secret }, { publicKey: two.jwk }];
    const api = await startOffline({ ...entry, keys, jwksUri: FIRST });
    const published = newSecret();
    const k = Buffer.from(published).toString('base64url');
    api.documents[FIRST] = { keys: [one.jwk, { kty: 'oct', kid: 'oct', alg: 'HS256', k }] };
    for (const key of [one, two, hmac(secret), hmac(secret, 'any')]) {
      expect(await api.status(api.sign(key, { iss }))).toBe(200);
    }
    api.clock.advance(30);
    const forged = [hmac(pem, 'one'), hmac(published, 'oct'), { ...hmac(secret), alg: 'HS512' }];
    for (const key of forged) expect(await api.status(api.sign(key, { iss }))).toBe(401);
    expect(api.requests).toEqual([FIRST]);
  });

  it('work while the key set is down, without waiting for it again', async () => {
    const api = await startOffline({ ...entry, keys: [{ secret }], jwksUri: FIRST, timeout: 60 });
    expect(await api.status(api.sign(hmac(secret), { iss }))).toBe(200);
    expect(await api.status(api.sign(one, { iss }))).toBe(503);

    let respond!: (response: Response) => void;
    api.documents[FIRST] = () => new Promise((resolve) => (respond = resolve));
    api.clock.advance(5);
    expect(await api.status(api.sign(hmac(secret), { iss }))).toBe(200);
    const waiting = api.status(api.sign(one, { iss }));
    respond(Response.json({ keys: [one.jwk] }));
    expect(await waiting).toBe(200);
  });
});

describe('a list of key sets', () => {
  it('accepts the keys of each, and an outage affects only one', async () => {
    const outages = collect('outage');
    const api = await startOffline({ ...entry, jwksUri: [FIRST, SECOND] });
    api.documents[FIRST] = { keys: [one.jwk] };
    api.documents[SECOND] = { keys: [two.jwk] };
    const [first, second] = [await api.sign(one, { iss }), await api.sign(two, { iss })];
    expect([await api.status(first), await api.status(second)]).toEqual([200, 200]);
    expect(await api.ask(api.sign(three, { iss }))).toMatchObject(refused('the kid "three"'));
    expect(api.requests).toEqual([FIRST, SECOND]);

    api.documents[FIRST] = undefined;
    api.clock.advance(7 * 3600);
    expect([await api.status(first), await api.status(second)]).toEqual([503, 200]);
    expect(outages).toMatchObject([{ state: 'down', reason: expect.stringContaining(FIRST) }]);

    api.documents[SECOND] = { keys: [three.jwk] };
    api.clock.advance(30);
    expect(await api.status(api.sign(three, { iss }))).toBe(200);
    // The withdrawn key could have moved to the set that is down.
    expect(await api.status(second)).toBe(503);
  });
});

describe('the fetch option', () => {
  it('is held to the same limits as the global fetch', async () => {
    const api = await startOffline({ ...entry, jwksUri: FIRST, timeout: '100ms' });
    const body = () => Response.json({ keys: [one.jwk] }).body;
    for (const [reason, respond] of [
      ['within 0.1 s', () => new Promise(() => {})],
      ['within 0.1 s', () => new Response(new ReadableStream())],
      ['followed a redirect', () => ({ status: 200, body: body(), redirected: true })],
      ['over 1 MiB', () => new Response(new Uint8Array(2 ** 20 + 1))],
      ['did not return a Response', () => ({ keys: [one.jwk] })],
      ['The proxy is down', () => Promise.reject(new Error('The proxy is down'))],
    ] as const) {
      api.documents[FIRST] = respond;
      api.clock.advance(5);
      expect(await api.ask(api.sign(one, { iss }))).toMatchObject({
        status: 503,
        reason: expect.stringContaining(reason),
      });
    }
  });
});
