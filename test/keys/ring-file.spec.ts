import { mkdirSync, readFileSync, renameSync, rmSync, symlinkSync } from 'node:fs';
import { KeyRingService, keyRingFile, TokenService } from 'nestjs-jwt-keys';
import { describe, expect, it, vi } from 'vitest';
import { ADAPTERS, startApp } from '../support/app.js';
import { manualClock, newSecret } from '../support/fixtures.js';
import {
  collect,
  faultOf,
  jwtKeys,
  keyPair,
  kidOf,
  MeController,
  openKeys,
  scratchFolder,
} from './support.js';

const jwk = (kid: string, more: object = {}) => ({
  ...keyPair('ec').privateObject.export({ format: 'jwk' }),
  kid,
  ...more,
});
const setOf = (...keys: unknown[]) => JSON.stringify({ keys });

describe.each(ADAPTERS)('keyRingFile on %s', (adapter) => {
  async function start(file: string, clock = manualClock()) {
    const running = await startApp(adapter, {
      options: { keys: keyRingFile(file), clock: clock.now },
      controllers: [MeController],
    });
    return {
      ...running,
      clock,
      issue: () => running.app.get(TokenService).issue({ id: 1 }),
      status: async (token: string) => (await running.get('/me', { token })).status,
    };
  }

  it("follows the command's rotation and a forced retirement, which ends a cached token", async () => {
    const file = scratchFolder().path('ring.json');
    const clock = manualClock();
    await jwtKeys(['generate', file, '--kid', 'a'], clock.now);
    const { app, issue, status } = await start(file, clock);
    const events = collect('rotation');
    await jwtKeys(['rotate', file, '--kid', 'b'], clock.now);
    clock.advance(899);
    const before = await issue();
    clock.advance(1);
    const after = await issue();
    expect([before, after].map(kidOf)).toEqual(['a', 'b']);
    expect([await status(before), await status(after)]).toEqual([200, 200]);

    await jwtKeys(['retire', file, 'a', '--force'], clock.now);
    clock.advance(2);
    expect([await status(before), await status(after)]).toEqual([401, 200]);
    expect(events.map(({ change, kid }) => `${kid} ${change}`)).toEqual([
      'b published',
      'b signing',
      'a withdrawn',
    ]);
    await expect(app.get(KeyRingService).rotate()).rejects.toThrow(/`jwt-keys` command/);
  });

  it('follows one atomic rename after another, with the clock standing still', async () => {
    const { write } = scratchFolder();
    const file = write('ring.json', setOf(jwk('a')));
    const { issue } = await start(file);
    for (const kid of ['b', 'c']) {
      renameSync(write('next.json', setOf(jwk(kid))), file);
      await vi.waitFor(async () => expect(kidOf(await issue())).toBe(kid), { timeout: 20_000 });
    }
  });

  it('follows the symlink swaps of a mounted Kubernetes secret', async () => {
    const { path, write } = scratchFolder();
    const keys = [jwk('k0')];
    const mount = (version: number) => {
      mkdirSync(path(`..${version}`));
      write(`..${version}/ring.json`, setOf(...keys));
      symlinkSync(`..${version}`, path('..data_tmp'));
      renameSync(path('..data_tmp'), path('..data'));
      rmSync(path(`..${version - 1}`), { recursive: true, force: true });
    };
    mount(0);
    symlinkSync('..data/ring.json', path('ring.json'));
    const { issue, status, clock } = await start(path('ring.json'));
    const first = await issue();
    for (const version of [1, 2]) {
      keys.unshift(jwk(`k${version}`));
      mount(version);
      clock.advance(2);
      expect(kidOf(await issue())).toBe(`k${version}`);
      expect(await status(first)).toBe(200);
    }
  });

  it('keeps the last good ring while the file is broken, and says so once', async () => {
    const { write } = scratchFolder();
    const key = jwk('a');
    const file = write('ring.json', setOf(key));
    const { issue, status, clock, logs } = await start(file);
    const outages = collect('outage');
    const breakages = [
      setOf(key).slice(0, -20),
      '',
      setOf(),
      setOf(jwk('b', { x: 'AA' })),
      setOf(jwk('b', { d: undefined })),
      undefined,
    ];
    for (const text of breakages) {
      if (text === undefined) rmSync(file);
      else write('ring.json', text);
      clock.advance(2);
      const token = await issue();
      expect([kidOf(token), await status(token)]).toEqual(['a', 200]);
    }
    write('ring.json', setOf(jwk('c')));
    clock.advance(2);
    expect(kidOf(await issue())).toBe('c');
    expect(outages).toMatchObject([
      {
        service: 'keys',
        state: 'down',
        name: file,
        reason: expect.stringMatching(/not valid JSON/),
      },
      { service: 'keys', state: 'up', name: file },
    ]);
    expect(logs.filter((line) => line.includes('last valid keys stay in use'))).toHaveLength(1);
    expect(logs.join()).not.toContain(key.d);
  });

  it('warns when tokens outlive what the file says', async () => {
    const file = scratchFolder().path('ring.json');
    await jwtKeys(['generate', file, '--token-lifetime', '1m']);
    expect((await start(file)).logs.join()).toMatch(
      /warn: Tokens are accepted for 300 s.*says 60 s/,
    );
  });

  it('warns of a waiting key that says too little, and not of one that has stopped signing', async () => {
    const warnings = async (...keys: object[]) => {
      const { logs } = await start(scratchFolder().write('ring.json', setOf(...keys)));
      return logs.filter((line) => line.includes('Tokens are accepted'));
    };
    const [past, future] = ['2026-01-01T00:00:00Z', '2028-01-01T00:00:00Z'];
    const signer = jwk('a', { signs_from: past, token_lifetime: 300 });
    const short = jwk('b', { token_lifetime: 60 });
    expect(await warnings(signer, { ...short, signs_from: past, signs_until: past })).toEqual([]);
    expect(await warnings(signer, { ...short, signs_from: future })).toEqual([
      expect.stringContaining('60 s for the key "b"'),
    ]);
  });
});

describe('the ring file', () => {
  it('reads as Windows saves it, and with a zone as `date` writes it', async () => {
    const text = setOf(jwk('a', { signs_from: '2020-01-01T02:00:00+0200' }));
    for (const encoding of ['utf8', 'utf16le'] as const) {
      const file = scratchFolder().write('ring.json', Buffer.from(`\ufeff${text}\r\n`, encoding));
      const [key] = await (await openKeys({ keys: keyRingFile(file) })).list();
      expect(key).toMatchObject({ state: 'signing', signsFrom: new Date('2020-01-01T00:00:00Z') });
    }
  });

  it('only verifies with public keys, even beside a secret in alsoAccept', async () => {
    const file = scratchFolder().write('jwks.json', setOf(jwk('a', { d: undefined })));
    const keys = await openKeys({
      keys: keyRingFile(file, { alsoAccept: [{ secret: newSecret() }] }),
    });
    expect(keys.canSign).toBe(false);
    expect((await keys.current()).candidates('HS256', undefined)).toHaveLength(1);
    await expect(keys.signer()).rejects.toThrow(/public keys only/);
  });

  it.each<[string, RegExp]>([
    [JSON.stringify({ version: 2, keys: [jwk('a')] }), /"version" is not the number 1/],
    [JSON.stringify(jwk('a')), /not a JWK set/],
    [`// ours\n${setOf(jwk('a'))}`, /not valid JSON at line 1/],
    [keyPair('ec').privateKey, /PEM, not a JWK set/],
    [setOf(jwk('a'), jwk('a')), /two keys have the kid "a"/],
    [setOf(jwk('a'), jwk('b', { kty: 'ec' })), /keys\[1\] is a JWK whose "kty"/],
    [setOf(jwk('a', { signs_from: '2027-01-01T00:00:00' })), /not a time with a time zone/],
    [setOf(jwk('a', { token_lifetime: '7d' })), /keys\[0\] has a "token_lifetime" that is not/],
    [setOf({ kty: 'oct', k: 'c2hvcnQ' }), /shorter than the 32 bytes/],
    [setOf(...Array.from({ length: 11 }, (_, n) => jwk(`k${n}`))), /more than 10 ES256 keys/],
    [' '.repeat(2 ** 20) + setOf(jwk('a')), /larger than 1 MiB/],
  ])('stops start-up with fault %#', async (text, expected) => {
    const file = scratchFolder().write('ring.json', text);
    const message = await faultOf({ keys: keyRingFile(file) });
    expect(message).toMatch(expected);
    expect(message.replace(file, '')).not.toMatch(/[\w+-]{30}/);
    expect(readFileSync(file, 'utf8')).toBe(text);
  });

  it('stops start-up without a file', async () => {
    expect(await faultOf({ keys: keyRingFile('no-such.json') })).toMatch(
      /no such file.*jwt-keys generate/,
    );
    expect(await faultOf({ keys: keyRingFile(undefined) })).toMatch(/probably unset/);
  });
});
