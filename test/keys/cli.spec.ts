import { spawnSync } from 'node:child_process';
import { lstatSync, readdirSync, readFileSync, statSync, symlinkSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';
import { describe, expect, it } from 'vitest';
import { ALGORITHMS } from '../../libs/jwt-keys/src/keys/parsing/algorithms.js';
import { keyRingFile } from '../../libs/jwt-keys/src/keys/index.js';
import { manualClock } from '../support/fixtures.js';
import { jwtKeys, keyPair, openKeys, scratchFolder } from './support.js';

async function newRing(...flags: string[]) {
  const scratch = scratchFolder();
  const file = scratch.path('ring.json');
  const clock = manualClock();
  const cli = (command: string, ...args: string[]) => jwtKeys([command, file, ...args], clock.now);
  expect((await cli('generate', '--kid', 'a', ...flags)).code).toBe(0);
  const open = () => openKeys({ keys: keyRingFile(file) }, { clock: clock.now });
  return {
    ...scratch,
    file,
    clock,
    cli,
    text: () => readFileSync(file, 'utf8'),
    states: async () =>
      JSON.parse((await cli('list', '--json')).out).keys.map(
        (key: any) => `${key.kid} ${key.state}`,
      ),
    sign: async (claims: object = {}) =>
      (await (await open()).signer()).sign({ sub: '1', exp: clock.seconds() + 300, ...claims }),
    inspect: (token: string | Buffer, ...args: string[]) =>
      jwtKeys(['inspect', '--ring', file, ...args], clock.now, token),
  };
}

describe('generate', () => {
  it.each(ALGORITHMS)('makes a working %s ring', async (alg) => {
    const ring = await newRing('--alg', alg);
    const { out } = await ring.inspect(await ring.sign(), '--json');
    expect(JSON.parse(out)).toMatchObject({ verdict: 'accepted', header: { alg, kid: 'a' } });
  });

  it('writes with mode 0600, and replaces a file only when forced', async () => {
    const ring = await newRing();
    const before = ring.text();
    expect(statSync(ring.file).mode & 0o777).toBe(0o600);
    expect(await ring.cli('generate')).toMatchObject({
      code: 3,
      err: expect.stringMatching(/exists/),
    });
    expect(ring.text()).toBe(before);
    expect((await ring.cli('generate', '--force', '--kid', 'b')).code).toBe(0);
    expect(await ring.states()).toEqual(['b signing']);
    expect(readdirSync(ring.folder)).toEqual(['ring.json']);
  });
});

describe('rotate and retire', () => {
  it('takes a key from published to retired, each step at its time', async () => {
    const ring = await newRing('--token-lifetime', '5m');
    const inode = statSync(ring.file).ino;
    await ring.cli('rotate', '--kid', 'b', '--alg', 'EdDSA');
    expect(statSync(ring.file).ino).not.toBe(inode);
    ring.clock.advance(899);
    expect(await ring.states()).toEqual(['a signing', 'b published']);
    ring.clock.advance(1);
    expect(await ring.states()).toEqual(['a verifying', 'b signing']);
    expect((await ring.cli('list')).out).toMatch(
      /^a +ES256 +verifying +2027-01-01T00:00:00Z .* 2027-01-01T00:21:00Z$/m,
    );

    ring.clock.advance(359);
    expect(await ring.cli('retire', 'a')).toMatchObject({
      code: 3,
      err: expect.stringMatching(/until 2027-01-01T00:21:00Z/),
    });
    expect(JSON.parse((await ring.cli('retire', '--json')).out).retired).toEqual([]);
    ring.clock.advance(1);
    expect(JSON.parse((await ring.cli('retire', '--json')).out).retired).toEqual(['a']);
    expect(await ring.states()).toEqual(['b signing']);
  });

  it('refuses each step that would log users out, and changes nothing', async () => {
    const ring = await newRing();
    const refuses = async (reason: RegExp, command: string, ...args: string[]) => {
      const before = ring.text();
      expect(await ring.cli(command, ...args)).toEqual({
        code: 3,
        out: '',
        err: expect.stringMatching(reason),
      });
      expect(ring.text()).toBe(before);
    };
    await refuses(/is the key that signs/, 'retire', 'a');
    await refuses(/other services need 360 s/, 'rotate', '--publish-for', '1m');
    await ring.cli('rotate', '--kid', 'b');
    await refuses(/"b" is already waiting/, 'rotate');
    ring.clock.advance(880);
    await refuses(/about to sign/, 'retire', 'b');
    for (let count = 2; count < 10; count++) {
      await ring.cli('rotate', '--force', '--publish-for', '0');
    }
    await refuses(/more than 10 ES256 keys/, 'rotate');
  });

  it('calls off a rotation when its waiting key is retired', async () => {
    const ring = await newRing();
    const before = ring.text();
    await ring.cli('rotate', '--kid', 'b');
    expect((await ring.cli('retire', 'b')).code).toBe(0);
    expect(ring.text()).toBe(before);
  });

  it('replaces a leaked signer when forced, with the waiting key or a new one', async () => {
    const ring = await newRing();
    const token = await ring.sign();
    await ring.cli('rotate', '--kid', 'b');
    await ring.cli('retire', 'a', '--force');
    expect(await ring.states()).toEqual(['b signing']);
    expect((await ring.inspect(token)).code).toBe(3);
    await ring.cli('retire', 'b', '--force');
    expect(await ring.states()).toEqual([expect.stringMatching(/^2027-01-01-\w+ signing$/)]);
  });

  it("takes over a plain JWK set, keeping its signer and other tools' members", async () => {
    const ring = await newRing();
    const keys = ['a', 'b'].map((kid) => ({
      ...keyPair('ec').privateObject.export({ format: 'jwk' }),
      kid,
      note: kid,
    }));
    ring.write('ring.json', JSON.stringify({ owner: 'ops', keys }));
    await ring.cli('rotate', '--kid', 'c');
    expect(await ring.states()).toEqual(['a signing', 'b verifying', 'c published']);
    expect(JSON.parse(ring.text())).toMatchObject({
      version: 1,
      owner: 'ops',
      keys: [...keys, {}],
    });
    ring.clock.advance(86_400);
    expect((await ring.cli('retire', 'a')).err).toMatch(/--token-lifetime/);
    await ring.cli('retire', '--token-lifetime', '1h');
    expect(await ring.states()).toEqual(['b verifying', 'c signing']);
  });

  it('writes through a symlink', async () => {
    const ring = await newRing();
    symlinkSync(ring.file, ring.path('link'));
    await jwtKeys(['rotate', ring.path('link'), '--kid', 'b'], ring.clock.now);
    expect(lstatSync(ring.path('link')).isSymbolicLink()).toBe(true);
    expect(await ring.states()).toEqual(['a signing', 'b published']);
  });

  it('lets one of two commands at once through', async () => {
    const ring = await newRing();
    const results = await Promise.all([ring.cli('rotate'), ring.cli('rotate')]);
    expect(results.filter(({ code }) => code === 0)).toHaveLength(1);
    expect(await ring.states()).toHaveLength(2);
  });

  it('fails on a held lock, an unknown or repeated kid and a broken file', async () => {
    const ring = await newRing();
    const failed = (reason: RegExp) => ({ code: 1, err: expect.stringMatching(reason) });
    expect(await ring.cli('retire', 'z')).toMatchObject(failed(/no key with the kid "z"/));
    expect(await ring.cli('rotate', '--kid', 'a')).toMatchObject(failed(/two keys have the kid/));
    ring.write('ring.json', '{"keys": [');
    expect(await ring.cli('rotate', '--force')).toMatchObject(failed(/not valid JSON/));
    expect(ring.text()).toBe('{"keys": [');
    ring.write('ring.json.lock', '');
    expect(await ring.cli('rotate')).toMatchObject(failed(/another command/));
    expect(readdirSync(ring.folder)).toContain('ring.json.lock');
  });
});

describe('output', () => {
  it('holds a private key only when asked', async () => {
    const ring = await newRing();
    const outputs = [await ring.cli('rotate', '--alg', 'HS256')];
    for (const command of ['list', 'jwks', 'retire']) {
      outputs.push(await ring.cli(command), await ring.cli(command, '--json'));
    }
    const [{ d }, { k }] = JSON.parse(ring.text()).keys;
    for (const secret of [d, k]) {
      expect(JSON.stringify(outputs)).not.toContain(secret);
      expect((await ring.cli('jwks', '--private')).out).toContain(secret);
    }
    expect(JSON.parse((await ring.cli('jwks')).out).keys).toEqual([
      expect.objectContaining({ kid: 'a', use: 'sig' }),
    ]);
  });

  it('has help, and tells bad usage from failure', async () => {
    expect(await jwtKeys(['--help'])).toMatchObject({
      code: 0,
      out: expect.stringContaining('Exit codes'),
    });
    const misuses = [
      [],
      ['nothing'],
      ['list'],
      ['inspect'],
      ['generate', 'x', '--alg', 'none'],
      ['rotate', 'x', '--publish-for', 'soon'],
    ];
    for (const args of misuses) expect(await jwtKeys(args)).toMatchObject({ code: 2, out: '' });
    const { code, out } = await jwtKeys(['list', 'no-such.json', '--json']);
    expect([code, JSON.parse(out)]).toEqual([
      1,
      { error: 'failed', message: expect.stringMatching(/no such file/) },
    ]);
  });

  it('runs as a program', async () => {
    const ring = await newRing();
    const root = (path: string) => fileURLToPath(new URL(`../../${path}`, import.meta.url));
    const outfile = ring.path('jwt-keys.mjs');
    symlinkSync(root('node_modules'), ring.path('node_modules'));
    await build({
      entryPoints: [root('libs/jwt-keys/src/cli/main.ts')],
      bundle: true,
      platform: 'node',
      format: 'esm',
      packages: 'external',
      outfile,
    });
    const input = await ring.sign({ exp: 1 });
    const result = spawnSync(process.execPath, [outfile, 'inspect', '--ring', ring.file], {
      input,
      encoding: 'utf8',
    });
    expect(result).toMatchObject({
      status: 3,
      stdout: expect.stringContaining('Rejected (token_expired)'),
    });
    expect(readFileSync(outfile, 'utf8')).toMatch(/^#!\/usr\/bin\/env node\n/);
  });
});

describe('inspect', () => {
  it('decodes without a ring, says that it did not verify, and leaves the terminal alone', async () => {
    const token = await (await newRing()).sign({ name: '\u001b[2J\u009b' });
    const { code, out } = await jwtKeys(['inspect'], Date.now, token);
    expect(code).toBe(0);
    expect(out).toMatch(/"sub": "1"[^]*exp: 2027-01-01T00:05:00Z\nNot verified/);
    expect(out).toContain(String.raw`"\u001b[2J\u009b"`);
    expect(out).not.toContain(token.split('.')[2]);
  });

  it('takes a token as it is pasted or piped', async () => {
    const ring = await newRing();
    const token = await ring.sign();
    const inputs = [
      `Authorization: Bearer ${token}\r\n`,
      `"${token}"\n`,
      token.replace(/.{60}/g, '$&\n'),
      Buffer.from(`\ufeff${token}\r\n`, 'utf16le'),
    ];
    for (const input of inputs) expect((await ring.inspect(input)).out).toContain('Accepted');
  });

  it('says exactly why a token would be refused', async () => {
    const ring = await newRing();
    const expired = await ring.sign({ exp: ring.clock.seconds() - 7 });
    const cases: [string, string[], RegExp][] = [
      [expired, [], /token_expired\): the token expired 7 s ago/],
      [await ring.sign({ aud: 'web' }), [], /for "web", and no audience is configured/],
      [await ring.sign({ aud: 'web' }), ['--audience', 'api'], /\["api"\], found "web"/],
      [await ring.sign(), ['--issuer', 'us'], /expected the issuer "us"/],
      [await ring.sign({ sub: undefined }), [], /token_without_user/],
      [await (await newRing()).sign(), [], /token_signature_invalid.*tried "a"/],
      [await (await newRing('--kid', 'z')).sign(), [], /no ES256 key with the kid "z"/],
      ['not.a-token', [], /token_malformed/],
      ['a'.repeat(200_000), [], /token_too_large/],
    ];
    for (const [token, flags, reason] of cases) {
      expect(await ring.inspect(token, ...flags)).toMatchObject({
        code: 3,
        out: expect.stringMatching(reason),
      });
    }
    expect((await ring.inspect(expired, '--leeway', '10s')).code).toBe(0);
  });
});
