import { Controller, Sse } from '@nestjs/common';
import { type IssuerOptions, memoryStore, RevocationService, TokenService } from 'nestjs-jwt-keys';
import { NEVER, startWith } from 'rxjs';
import { describe, expect, it, vi } from 'vitest';
import { openStream } from '../support/event-stream.js';
import { newSecret } from '../support/fixtures.js';
import { refused, startOffline } from './fake-network.js';
import { AUDIENCE, DISCOVERY, newKey } from './provider.js';

const realm = (name: string) => `https://sso.example/realms/${name}`;
// Every realm has the same `kid`, so only the issuer can tell their keys apart.
const keys = { a: await newKey('k'), b: await newKey('k'), c: await newKey('k') };
type Name = keyof typeof keys;
const secret = newSecret();
const ownKey = { alg: 'HS256', privateKey: Buffer.from(secret) };

@Controller()
class NewsController {
  @Sse('news')
  news() {
    return NEVER.pipe(startWith({ data: 'open' }));
  }
}

async function startRealms(entry: Partial<IssuerOptions> = {}, options = {}, others: any[] = []) {
  const known = new Set(['a', 'b', 'c']);
  const tenants = vi.fn((name: string): any => known.has(name));
  const api = await startOffline(
    [{ issuer: realm('{tenant}'), audience: AUDIENCE, tenants, ...entry }, ...others],
    options,
    { controllers: [NewsController] },
  );
  for (const [name, key] of Object.entries(keys)) {
    const issuer = realm(name);
    api.documents[issuer + DISCOVERY] = { issuer, jwks_uri: `${issuer}/keys` };
    api.documents[`${issuer}/keys`] = { keys: [key.jwk] };
  }
  const tokenOf = (name: Name, claims = {}) =>
    api.sign(keys[name], { iss: realm(name), ...claims });
  const fetches = (name: Name) =>
    api.requests.filter((url) => url === `${realm(name)}/keys`).length;
  return { ...api, known, tenants, tokenOf, fetches };
}

describe('the tenants of an issuer', () => {
  it('have separate users, limits and keys', async () => {
    const api = await startRealms();
    for (const name of ['a', 'b'] as const) {
      const token = await api.tokenOf(name, { tenant: 'forged' });
      expect((await api.ask(token)).body).toMatchObject({ id: `${realm(name)}#ada`, tenant: name });
      const count = () => api.status(token, '/counted');
      expect([await count(), await count(), await count()]).toEqual([200, 200, 429]);
    }
    expect(await api.ask(api.tokenOf('a', { iss: realm('b') }))).toMatchObject({
      code: 'token_signature_invalid',
    });
    expect(api.requests).toHaveLength(4);
  });

  it('cause no request until `tenants` returns true', async () => {
    const api = await startRealms();
    const token = await api.tokenOf('a');
    for (const result of [false, undefined, 1, 'true', { id: 'a' }, Promise.resolve('yes')]) {
      api.tenants.mockReturnValueOnce(result);
      expect(await api.ask(token)).toMatchObject(refused('`tenants` did not return true for "a"'));
    }
    api.tenants.mockImplementationOnce(() => {
      throw new Error('The database is down.');
    });
    expect(await api.status(token)).toBe(500);
    api.tenants.mockRejectedValueOnce(new Error('The database is down.'));
    expect(await api.status(token)).toBe(500);
    expect(api.requests).toEqual([]);

    api.tenants.mockResolvedValueOnce(true);
    expect(await api.status(token)).toBe(200);
  });

  it('cause no request with a name that could change the URL', async () => {
    const api = await startRealms();
    api.tenants.mockReturnValue(true);
    const names = ['', '.', '..', 'a.b', 'a/b', 'a/', 'a/../b', '%61', 'a%2fb', 'a\\b', 'a?b'];
    names.push('a#b', 'a@b', 'a:1', 'a b', 'a\n', 'ä', '\u212a', '{tenant}', '$&', 'a'.repeat(65));
    for (const name of names) {
      const answer = await api.ask(api.tokenOf('a', { iss: realm(name) }));
      expect(answer, name).toMatchObject(refused('a tenant must be 1 to 64 letters'));
    }
    expect(api.tenants).not.toHaveBeenCalled();
    expect(api.requests).toEqual([]);
  });

  it.each([
    { issuer: 'https://{tenant}.id.example', jwksUri: 'https://id.example/{tenant}?t={tenant}' },
    { issuer: 'https://id.example/{tenant}', jwksUri: 'https://{tenant}.id.example/keys' },
  ])('must be one lower-case label in the host of %j', async (entry) => {
    const api = await startRealms(entry);
    api.tenants.mockReturnValue(true);
    const url = entry.jwksUri.replaceAll('{tenant}', 'a-1');
    api.documents[url] = { keys: [keys.a.jwk] };
    const status = (name: string) =>
      api.status(api.tokenOf('a', { iss: entry.issuer.replace('{tenant}', name) }));
    for (const name of ['A-1', 'x.a-1', 'other.example/', 'a@b', 'xn--a', 'a'.repeat(64)]) {
      expect(await status(name), name).toBe(401);
    }
    expect(await status('a-1')).toBe(200);
    expect(api.requests).toEqual([url]);
  });

  it('are checked once on every request, also for a cached token and in TokenService', async () => {
    const api = await startRealms();
    const token = await api.tokenOf('a');
    const service = api.app.get(TokenService);
    expect([await api.status(token), await api.status(token)]).toEqual([200, 200]);
    await service.verify(token);
    expect(api.tenants.mock.calls).toEqual([['a'], ['a'], ['a']]);

    api.tenants.mockRejectedValueOnce(new Error('The database is down.'));
    expect(await api.status(token)).toBe(500);
    api.known.delete('a');
    expect(await api.ask(token)).toMatchObject(refused('`tenants`'));
    await expect(service.verify(token)).rejects.toMatchObject({ code: 'token_invalid' });
    expect(api.fetches('a')).toBe(1);

    api.known.add('a');
    expect([await api.status(token), api.fetches('a')]).toEqual([200, 2]);
  });

  it('lose their open streams when they are removed', async () => {
    const api = await startRealms({}, { socketRecheck: 1 });
    const open = async (name: Name) =>
      openStream(`${api.url}/news`, { authorization: `Bearer ${await api.tokenOf(name)}` });
    const [removed, kept] = [await open('a'), await open('b')];
    await expect
      .poll(() => removed.events.length + kept.events.length, { timeout: 20_000 })
      .toBe(2);
    api.known.delete('a');
    api.clock.advance(2);
    await expect.poll(() => removed.isClosed, { timeout: 20_000 }).toBe(true);
    expect(removed.text).toContain('token_invalid');
    expect(kept.isClosed).toBe(false);
  });

  it("need their own discovery document, and do not share another's outage", async () => {
    const api = await startRealms();
    api.documents[realm('a') + DISCOVERY] = api.documents[realm('b') + DISCOVERY];
    expect(await api.ask(api.tokenOf('b', { iss: realm('a') }))).toMatchObject({
      status: 503,
      reason: expect.stringContaining(`is for the issuer "${realm('b')}"`),
    });
    expect(api.fetches('b')).toBe(0);
    expect(await api.status(api.tokenOf('b'))).toBe(200);
  });

  it('are evicted least recently used first, and their cached tokens meet fresh keys', async () => {
    const api = await startRealms({ tenantCacheSize: 2 });
    const [a, b, c] = [await api.tokenOf('a'), await api.tokenOf('b'), await api.tokenOf('c')];
    for (const token of [a, b, a, c, a, b]) expect(await api.status(token)).toBe(200);
    expect([api.fetches('a'), api.fetches('b'), api.fetches('c')]).toEqual([1, 2, 1]);

    api.documents[`${realm('c')}/keys`] = { keys: [keys.a.jwk] };
    expect(await api.ask(c)).toMatchObject({ code: 'token_signature_invalid' });
  });

  it('finish a fetch that eviction overtakes, and abort it at shutdown', async () => {
    const api = await startRealms({ tenantCacheSize: 1 });
    const service = api.app.get(TokenService);
    const hold = async (name: Name) => {
      const held = await new Promise<any>((started) => {
        api.documents[`${realm(name)}/keys`] = (_: string, { signal }: any) =>
          new Promise((respond) => started({ respond, signal, result }));
        const result = api.tokenOf(name).then((token) => service.verify(token).catch((e) => e));
      });
      expect(await api.status(api.tokenOf('b'))).toBe(200);
      return held;
    };
    const first = await hold('a');
    first.respond(Response.json({ keys: [keys.a.jwk] }));
    expect(await first.result).toMatchObject({ sub: 'ada' });

    const second = await hold('c');
    await api.close();
    expect(second.signal.aborted).toBe(true);
    expect(await second.result).toMatchObject({ code: 'issuer_unavailable' });
  });

  it('have no refresh timer, so the first request after a quiet period waits for new keys', async () => {
    const api = await startRealms();
    const [a, b] = [await api.tokenOf('a'), await api.tokenOf('b')];
    const timers = vi.spyOn(globalThis, 'setInterval');
    for (const token of [a, b]) await api.app.get(TokenService).verify(token);
    const started = timers.mock.calls.length;
    timers.mockRestore();
    expect(started).toBe(0);

    api.documents[`${realm('a')}/keys`] = { keys: [keys.c.jwk] };
    api.documents[`${realm('b')}/keys`] = undefined;
    api.clock.advance(660);
    expect([await api.status(a), await api.status(b)]).toEqual([401, 200]);
    api.clock.advance(6 * 3600);
    expect(await api.status(b)).toBe(503);
  });

  it('are logged out separately, and cannot be imitated by a local subject', async () => {
    const options = { keys: [{ secret }], store: memoryStore(), revocation: true };
    const api = await startRealms({}, options);
    const [a, b] = [await api.tokenOf('a'), await api.tokenOf('b')];
    await api.app.get(RevocationService).logoutAll((await api.ask(a)).body);
    expect(await api.ask(a)).toMatchObject({ code: 'token_revoked' });
    expect(await api.status(b)).toBe(200);

    const local = (sub: string) => api.ask(api.sign(ownKey, { sub, aud: undefined }));
    expect(await local('ada')).toMatchObject({ status: 200 });
    for (const name of ['b', 'not-yet-a-tenant']) {
      expect(await local(`${realm(name)}#ada`)).toMatchObject(refused('belongs to one of'));
    }
    expect(await api.status(api.sign(ownKey, { iss: realm('b'), aud: undefined }))).toBe(401);
  });

  it('give way to a fixed entry and to jwt.issuer, under every name', async () => {
    const alias = (name: string) => `https://old.example/${name}/`;
    const api = await startRealms(
      { issuer: [realm('{tenant}'), alias('{tenant}')] },
      { keys: [{ secret }], jwt: { issuer: realm('c') } },
      [{ issuer: realm('a'), audience: 'special' }],
    );
    expect(await api.status(api.tokenOf('a', { aud: 'special' }))).toBe(200);
    expect(await api.status(api.tokenOf('a'))).toBe(401);
    expect(await api.ask(api.tokenOf('a', { iss: alias('a') }))).toMatchObject(
      refused('configured separately'),
    );
    expect(await api.status(api.app.get(TokenService).issue({ id: 1 }))).toBe(200);
    expect(await api.status(api.tokenOf('c'))).toBe(401);
    expect(api.tenants).not.toHaveBeenCalled();

    const { body } = await api.ask(api.tokenOf('b', { iss: alias('b') }));
    expect(body.id).toBe(`${realm('b')}#ada`);
  });
});
