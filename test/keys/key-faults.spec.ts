import { randomBytes } from 'node:crypto';
import { inspect } from 'node:util';
import { describe, expect, it } from 'vitest';
import { keyFile, managedKeys } from '../../libs/jwt-keys/src/keys/index.js';
import { newSecret } from '../support/fixtures.js';
import {
  base64,
  bodyOf,
  ec,
  ed,
  exported,
  jwkOf,
  passphrase,
  rsa,
  shortRsa,
} from './sample-keys.js';
import { faultOf, keyPair, openKeys, scratchFolder } from './support.js';

describe('start-up faults', () => {
  const encrypted = exported(ec, 'pkcs8', { cipher: 'aes-256-cbc', passphrase });
  const publicJwk = JSON.stringify(rsa.publicObject.export({ format: 'jwk' }));
  const notASecret = /^keys\[0\]\.secret: holds a key/;
  const cases: [string, unknown, RegExp][] = [
    [
      'an unset variable',
      { privateKey: undefined },
      /^keys\[0\]\.privateKey: is undefined.*probably unset/,
    ],
    [
      'an unset variable beside a public key',
      { privateKey: undefined, publicKey: ec.publicKey },
      /privateKey: is undefined/,
    ],
    ['an empty variable', { secret: '', allowWeak: true }, /secret: is empty.*probably unset/],
    ['no key', { kid: 'a' }, /^keys\[0\]: needs exactly one/],
    ['two kinds', { secret: newSecret(), publicKey: ec.publicKey }, /needs exactly one/],
    ['a bare key', ec.privateKey, /^keys\[0\]: must be `\{ secret \}`/],
    ['a bare JWK', jwkOf(ec), /^keys\[0\]: must be/],
    ['PEM as a secret', { secret: rsa.publicKey, allowWeak: true }, notASecret],
    ['escaped PEM as a secret', { secret: JSON.stringify(rsa.publicKey) }, notASecret],
    ['PEM in base64 as a secret', { secret: base64(rsa.publicKey) }, notASecret],
    ["a PEM's body as a secret", { secret: bodyOf(rsa.publicKey) }, notASecret],
    ['DER as a secret', { secret: Buffer.from(bodyOf(ec.publicKey), 'base64') }, notASecret],
    ['JWK text as a secret', { secret: publicJwk }, notASecret],
    ['a key object as a secret', { secret: rsa.publicObject }, notASecret],
    ['a short secret', { secret: 'hunter2-hunter2' }, /shorter than the 32 bytes.*allowWeak/],
    [
      'a secret short for its hash',
      { alg: 'HS512', secret: randomBytes(63) },
      /64 bytes that HS512/,
    ],
    ['short RSA', { publicKey: shortRsa.publicKey }, /1024 bits.*allowWeak/],
    [
      'RSA too short for PSS',
      { alg: 'PS512', publicKey: shortRsa.publicKey, allowWeak: true },
      /too short to hold/,
    ],
    [
      'a public key for HMAC',
      { alg: 'HS256', publicKey: rsa.publicKey },
      /cannot be used with HS256/,
    ],
    ['a secret for RSA', { alg: 'RS256', secret: newSecret() }, /cannot be used with RS256/],
    [
      'the wrong curve',
      { alg: 'ES384', privateKey: ec.privateKey },
      /cannot be used with ES384.*works with ES256/,
    ],
    ['the algorithm none', { alg: 'none', secret: newSecret() }, /^keys\[0\]\.alg: must be one of/],
    [
      'secp256k1',
      { publicKey: keyPair('ec', { namedCurve: 'secp256k1' }).publicKey },
      /secp256k1.*not supported/,
    ],
    ['Ed448', { publicKey: keyPair('ed448').publicKey }, /ed448.*not supported/],
    [
      'RSA-PSS',
      { publicKey: keyPair('rsa-pss', { modulusLength: 1024 }).publicKey },
      /plain RSA key/,
    ],
    ['a public key to sign with', { privateKey: ec.publicKey }, /holds a public key/],
    ['a private key as public', { publicKey: ec.privateKey }, /holds a private key/],
    [
      'halves of two keys',
      { privateKey: ec.privateKey, publicKey: keyPair('ec').publicKey },
      /not the public key of `privateKey`/,
    ],
    ['a JWK of two keys', { privateKey: { ...jwkOf(ec), d: jwkOf(keyPair('ec')).d } }, /damaged/],
    [
      'a JWK for another algorithm',
      { alg: 'RS256', privateKey: { ...jwkOf(rsa), alg: 'PS256' } },
      /for PS256/,
    ],
    [
      'a JWK for encryption',
      { privateKey: { ...jwkOf(rsa), use: 'enc' } },
      /not meant for signatures/,
    ],
    ['a JWK cut short', { privateKey: JSON.stringify(jwkOf(ec)).slice(0, -9) }, /not valid JSON/],
    ['a set of keys', { privateKey: { keys: [jwkOf(ec), jwkOf(ed)] } }, /keyRingFile/],
    ['two PEMs', { publicKey: ec.publicKey + rsa.publicKey }, /holds 2 keys/],
    ['only the first line', { privateKey: ec.privateKey.split('\n')[0] }, /is incomplete.*\.env/],
    [
      'a lost line',
      { privateKey: rsa.privateKey.split('\n').toSpliced(3, 1).join('\n') },
      /is damaged/,
    ],
    ['no passphrase', { privateKey: encrypted }, /is encrypted.*`passphrase`/],
    [
      'a wrong passphrase',
      { privateKey: encrypted, passphrase: 'hunter2' },
      /`passphrase` is wrong/,
    ],
    ['a path', { privateKey: './keys/private.pem' }, /write `keyFile\(path\)`/],
    ['a promise', { privateKey: Promise.resolve('') }, /is a promise/],
    [
      'a missing file',
      { privateKey: keyFile('no-such.pem') },
      /no-such\.pem: there is no such file/,
    ],
    ['a folder', { privateKey: keyFile('.') }, /it is a folder/],
    ['an unset path', { privateKey: keyFile(undefined) }, /was given no path.*probably unset/],
    ['a key for a path', { privateKey: keyFile(ec.privateKey) }, /a key instead of the path/],
    [
      'a misspelt option',
      { secret: newSecret(), algorithm: 'HS256' },
      /^keys\[0\]\.algorithm: is not an option/,
    ],
  ];

  it.each(cases)('names %s, and shows no key', async (_name, entry, expected) => {
    const message = await faultOf({ keys: [entry] });
    expect(message.split('\n  - ')[1]).toMatch(expected);
    expect(message).not.toMatch(/[\w+]{30}|hunter2/);
  });

  it('refuses a secret file whose bytes are in doubt', async () => {
    const { write } = scratchFolder();
    const faultIn = (content: string | Buffer) =>
      faultOf({ keys: [{ secret: keyFile(write('secret', content)) }] });
    expect(await faultIn(`${newSecret()} \r\n`)).toMatch(/spaces or empty lines/);
    expect(await faultIn(`${newSecret()}\n\n`)).toMatch(/spaces or empty lines/);
    expect(await faultIn(Buffer.from(`${newSecret()}é\n`, 'latin1'))).toMatch(
      /Save the file as UTF-8/,
    );
    expect(await faultIn(Buffer.alloc(2 ** 20 + 1, 'a'))).toMatch(/larger than 1 MiB/);
  });

  it('lists every fault at once', async () => {
    const message = await faultOf({
      keys: [
        { kid: 'a', secret: newSecret() },
        { secret: 'short' },
        { kid: 'a', publicKey: ec.publicKey },
      ],
    });
    expect(message).toMatch(
      /keys\[1\]\.secret: .*\n.*keys\[2\]\.kid: is already the kid of keys\[0\]/,
    );
  });

  it.each([[[]], [{ secret: 'x' }], ['text'], [null]])('wants a list, not %j', async (keys) => {
    expect(await faultOf({ keys })).toMatch(/keys: must be a list of at least one key/);
  });

  it('lets one token try ten keys, and no more', async () => {
    const named = Array.from({ length: 11 }, (_, n) => ({ kid: `k${n}`, secret: newSecret() }));
    const unnamed = named.map(({ secret }) => ({ secret }));
    await openKeys({ keys: named.slice(1) });
    await openKeys({ keys: named, insistOnKid: true });
    expect(await faultOf({ keys: named })).toMatch(/more than 10 HS256 keys.*insistOnKid/);
    expect(await faultOf({ keys: unnamed, insistOnKid: true })).toMatch(/more than 10/);
  });

  it('only verifies with public keys alone', async () => {
    const keys = await openKeys({ keys: [{ publicKey: ec.publicKey }] });
    expect(keys.canSign).toBe(false);
    expect(() => keys.signer()).toThrow(/public keys only/);
  });

  it('shows no secret when printed', async () => {
    const secret = newSecret();
    const keys = await openKeys({ keys: [{ secret }, { privateKey: ec.privateKey }] });
    const things = [
      keys,
      await keys.current(),
      keyFile(secret),
      managedKeys({ encryptWith: secret }),
    ];
    const shown = inspect(things, { depth: null, showHidden: true }) + JSON.stringify(things);
    expect(shown).toContain('ES256');
    expect(shown).not.toMatch(/[\w+/-]{30}|Buffer|KeyObject/);
  });
});
