import { writeFileSync } from 'node:fs';
import { Controller, Get, Query, Req } from '@nestjs/common';
import { JwtService } from '@nestjs/jwt';
import { SignJWT } from 'jose';
import { HasScope, keyRingFile, Public, TokenService, UrlService } from 'nestjs-jwt-keys';
import { describe, expect, it } from 'vitest';
import { newKey } from '../issuers/provider.js';
import { jwtKeys, scratchFolder } from '../keys/support.js';
import { ADAPTERS, startApp } from '../support/app.js';
import { newKeyPair, newSecret } from '../support/fixtures.js';

const keys = [{ secret: newSecret() }];
const start = (options: any) => startApp('express', { options });
const errorOf = (options: any): Promise<string> =>
  start(options).then(
    () => 'started',
    (error) => error.message,
  );
const lifetime = (token: string) => {
  const { exp, iat } = new JwtService().decode(token);
  return exp - iat;
};

it('says what each spelling of a duration means, and warns of a long one', async () => {
  const message = await errorOf({ keys, jwt: { expiresIn: '86400000' } });
  expect(message).toContain("'86400000s' for seconds (1,000 days)");
  const expiresIn = /'(\w+)' for milliseconds \(1 day\)/.exec(message)![1];
  const { app, logs } = await start({ keys, jwt: { expiresIn } });
  const theirs = new JwtService(keys[0]).sign({}, { expiresIn: '86400000' });
  expect(lifetime(await app.get(TokenService).issue({ id: 1 }))).toBe(lifetime(theirs));
  expect(logs.join()).not.toContain('over a year');
  const long = await start({ keys, jwt: { expiresIn: 86_400_000 } });
  expect(long.logs.join()).toMatch(/warn: `jwt.expiresIn`.*over a year: 1,000 days/);
});

it('suggests a command and an option that make a working key', async () => {
  const advice = /`npx jwt-keys (\w+) (\S+)`.*`keys: keyRingFile\('(.+)'\)`/;
  const [, command, made, read] = advice.exec(await errorOf({}))!;
  const { path } = scratchFolder();
  expect((await jwtKeys([command!, path(made!)], Date.now)).code).toBe(0);
  const tokens = (await start({ keys: keyRingFile(path(read!)) })).app.get(TokenService);
  expect(await tokens.verify(await tokens.issue({ id: 1 }))).toMatchObject({ sub: '1' });
});

it("shows our spelling of @nestjs/jwt's options, and that accepts its tokens", async () => {
  const secret = newSecret();
  const signOptions = { expiresIn: '1h', issuer: 'us', audience: 'api' } as const;
  const message = await errorOf({ secret, signOptions, jwt: { secret } });
  expect(message).toContain('- secret: is not an option. Write `keys: [{ secret }]`');
  expect(message).toContain('jwt.secret: is not an option. Write `keys: [{ secret }]`');
  expect(message).toContain('Write `jwt: { expiresIn, audience, issuer }`');
  expect(message).not.toContain(secret);
  const { app } = await start({ keys: [{ secret }], jwt: signOptions });
  const token = new JwtService({ secret, signOptions }).sign({ sub: '1' });
  expect(await app.get(TokenService).verify(token)).toMatchObject({ sub: '1' });
});

it('says how to keep a weak key of a ring file, and does not suggest replacing the file', async () => {
  const file = scratchFolder().path('ring.json');
  const weak = newKeyPair('rsa', { modulusLength: 1024 }).publicKey.export({ format: 'jwk' });
  const strong = newKeyPair('ed25519').privateKey.export({ format: 'jwk' });
  writeFileSync(file, JSON.stringify({ keys: [strong, weak] }));
  const message = await errorOf({ keys: keyRingFile(file) });
  expect(message).toContain('move it from the file to `alsoAccept`, and set `allowWeak: true`');
  expect(message).not.toContain('jwt-keys generate');
  writeFileSync(file, JSON.stringify({ keys: [strong] }));
  const alsoAccept = [{ publicKey: weak, allowWeak: true }];
  expect(await errorOf({ keys: keyRingFile(file, { alsoAccept }) })).toBe('started');
});

it("inspects a token against a provider's set, as a guarded route would", async () => {
  const [file, key] = [scratchFolder().path('set.json'), await newKey('a')];
  writeFileSync(file, JSON.stringify({ keys: [{ ...key.bare, kid: 'b', use: 'enc' }, key.jwk] }));
  const inspect = async (claims: object) => {
    const jwt = new SignJWT({ sub: '1', ...claims }).setProtectedHeader({ alg: 'ES256', kid: 'a' });
    const token = await jwt.setExpirationTime('1m').sign(key.privateKey);
    return (await jwtKeys(['inspect', '--ring', file], Date.now, token)).code;
  };
  expect([await inspect({}), await inspect({ type: 'refresh' })]).toEqual([0, 3]);
});

it('names what to check in a damaged JWK, and warns of one that is for encryption', async () => {
  const jwk = newKeyPair('ed25519').privateKey.export({ format: 'jwk' });
  const withKey = (privateKey: unknown) => ({ keys: [{ privateKey }] });
  expect(await errorOf(withKey(JSON.stringify(jwk).replace('}', ',}')))).toContain(
    'no comment or extra comma',
  );
  expect(await errorOf(withKey({ ...jwk, crv: 'ED25519 ' }))).toContain('Check "crv" and "x"');
  const logsOf = async (operation: string) =>
    (await start(withKey({ ...jwk, key_ops: [operation] }))).logs.join();
  expect(await logsOf('sign')).not.toContain('key_ops');
  expect(await logsOf('decrypt')).toContain('keys[0].privateKey is a JWK whose "key_ops"');
});

it('warns of a scope with a space in it', async () => {
  const { logs } = await start({ keys });
  HasScope('read write');
  expect(logs.join()).toContain('write HasScope("read", "write")');
});

describe.each(ADAPTERS)('UrlService.reverse on %s', (adapter) => {
  @Controller()
  @Public()
  class LinksController {
    constructor(private readonly urls: UrlService) {}
    @Get('albums/:id') album() {}
    @Get(adapter === 'express' ? 'pages{/:id}' : 'pages/:id?') page() {}
    @Get('link')
    link(@Req() request: object, @Query('to') to: 'album', @Query('id') id?: string) {
      return this.urls.reverse(request, LinksController, to, { params: { id }, relative: true });
    }
  }

  it('responds 400 to a value that no path can hold, and 500 to a missing one', async () => {
    const app = await startApp(adapter, { options: { keys }, controllers: [LinksController] });
    for (const query of ['album&id=..', 'album&id=.', 'album&id=', 'page&id=..']) {
      const { status, body } = await app.get(`/link?to=${query}`);
      expect([status, body.code]).toEqual([400, 'invalid_input']);
    }
    expect((await app.get('/link?to=album&id=...')).body).toBe('/albums/...');
    expect((await app.get('/link?to=page&id=')).body).toBe('/pages');
    expect((await app.get('/link?to=album')).status).toBe(500);
  });
});
