import crypto, {
  constants,
  createHmac,
  createPublicKey,
  createSecretKey,
  type KeyObject,
  randomBytes,
  sign,
} from 'node:crypto';
import { syncBuiltinESMExports } from 'node:module';
import fc from 'fast-check';
import { compactVerify, errors } from 'jose';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { type Algorithm, ALGORITHMS } from '../../libs/jwt-keys/src/keys/parsing/algorithms.js';
import { KeyRing } from '../../libs/jwt-keys/src/keys/ring/key-ring.js';
import { RingKey } from '../../libs/jwt-keys/src/keys/ring/ring-key.js';
import { decodeToken } from '../../libs/jwt-keys/src/tokens/decode.js';
import { JwtVerifier } from '../../libs/jwt-keys/src/tokens/jwt-verifier.js';
import { OwnAuthority } from '../../libs/jwt-keys/src/tokens/own-authority.js';
import { keyThatSigned } from '../../libs/jwt-keys/src/tokens/signatures.js';
import { encode } from '../authentication/support.js';
import { newKeyPair } from '../support/fixtures.js';

const secret = createSecretKey(randomBytes(64));
const rsa = newKeyPair('rsa', { modulusLength: 2048 }).privateKey;
const onCurve = (namedCurve: string) => newKeyPair('ec', { namedCurve }).privateKey;
const KEYS: Record<string, KeyObject> = {
  HS: secret,
  RS: rsa,
  PS: rsa,
  ES256: onCurve('P-256'),
  ES384: onCurve('P-384'),
  ES512: onCurve('P-521'),
  EdDSA: newKeyPair('ed25519').privateKey,
};
const keyFor = (alg: string) => KEYS[alg] ?? KEYS[alg.slice(0, 2)]!;
const PUBLIC = new Map(
  Object.values(KEYS).map((key) => [key, key === secret ? key : createPublicKey(key)]),
);
const ALPHABET = 'ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_';
const CLAIMS = { sub: '1', exp: 4_000_000_000 };

/** Signs as RFC 7518 says, unless `changes` says otherwise. */
function signatureOf(alg: string, text: string, changes: object = {}): Buffer {
  const [key, bits] = [keyFor(alg), Number(alg.slice(2))];
  if (key === secret) return createHmac(`sha${bits}`, key).update(text).digest();
  const pss = { padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: bits / 8 };
  const options = { key, dsaEncoding: 'ieee-p1363', ...(alg.startsWith('PS') && pss), ...changes };
  return sign(alg === 'EdDSA' ? null : `sha${bits}`, Buffer.from(text), options as any);
}

const join = (text: string, signature: Buffer) => `${text}.${signature.toString('base64url')}`;
const textOf = (alg: string, claims: object = CLAIMS) => `${encode({ alg })}.${encode(claims)}`;

function tokenOf(alg: string, changes?: object, text = textOf(alg)): string {
  return join(text, signatureOf(alg, text, changes));
}

async function joseSays(alg: Algorithm, token: string): Promise<string> {
  const algorithms = alg === 'EdDSA' ? [alg, 'Ed25519'] : [alg];
  try {
    await compactVerify(token, PUBLIC.get(keyFor(alg))!, { algorithms });
    return 'valid';
  } catch (error) {
    if (error instanceof errors.JWSInvalid) return 'token_malformed';
    if (error instanceof errors.JWSSignatureVerificationFailed) return 'invalid';
    if (error instanceof errors.JOSEAlgNotAllowed) return 'invalid';
    throw error;
  }
}

const RING_KEYS = new Map(ALGORITHMS.map((alg) => [alg, new RingKey(undefined, alg, keyFor(alg))]));

async function weSay(alg: Algorithm, token: string): Promise<string> {
  const key = RING_KEYS.get(alg)!;
  try {
    const { header } = decodeToken(token);
    const isValid = (await keyThatSigned(token, header, [key])) === key;
    // The main thread and the thread pool must agree, whichever of them the key's cost chose.
    if (header.alg === alg) {
      expect([await key.verify(token, false), await key.verify(token, true)]).toEqual([
        isValid,
        isValid,
      ]);
    }
    return isValid ? 'valid' : 'invalid';
  } catch (error: any) {
    if (error.code === undefined) throw error;
    return error.code;
  }
}

async function expectBoth(alg: Algorithm, token: string, expected: string) {
  expect([await joseSays(alg, token), await weSay(alg, token)]).toEqual([expected, expected]);
}

type Change = (alg: Algorithm, text: string, n: number) => string;

const ofBytes =
  (change: (signature: Buffer, n: number) => Buffer): Change =>
  (alg, text, n) =>
    join(text, change(signatureOf(alg, text), n));
const zeros = (n: number) => Buffer.alloc(1 + (n % 3));

const CHANGES: Record<string, Change> = {
  none: ofBytes((bytes) => bytes),
  'one bit': ofBytes((bytes, n) => {
    bytes[(n >> 3) % bytes.length]! ^= 1 << (n & 7);
    return bytes;
  }),
  'the end cut off': ofBytes((bytes, n) => bytes.subarray(0, n % bytes.length)),
  'the start cut off': ofBytes((bytes, n) => bytes.subarray(1 + (n % 3))),
  'zeros in front': ofBytes((bytes, n) => Buffer.concat([zeros(n), bytes])),
  'zeros behind': ofBytes((bytes, n) => Buffer.concat([bytes, zeros(n)])),
  'zeros before each half': ofBytes((bytes, n) => {
    const half = bytes.length / 2;
    return Buffer.concat([zeros(n), bytes.subarray(0, half), zeros(n), bytes.subarray(half)]);
  }),
  'one repeated byte': ofBytes((bytes, n) => bytes.fill([0, 1, 255][n % 3]!)),
  'any length': ofBytes((bytes, n) => Buffer.alloc(n % 1100, bytes)),
  'DER encoding': (alg, text) => tokenOf(alg, { dsaEncoding: 'der' }, text),
  'another algorithm': (_, text, n) => tokenOf(ALGORITHMS[n % ALGORITHMS.length]!, {}, text),
  'another algorithm in the header': (alg, _, n) =>
    tokenOf(alg, {}, textOf([...ALGORITHMS, 'Ed25519', 'none'][n % (ALGORITHMS.length + 2)]!)),
  'another payload': (alg, text, n) => join(textOf(alg, { n }), signatureOf(alg, text)),
  'characters cut off': (alg, text, n) => tokenOf(alg, {}, text).slice(0, -1 - (n % 5)),
  'characters added': (alg, text, n) => tokenOf(alg, {}, text) + 'A'.repeat(1 + (n % 5)),
  'spare bits in the last character': (alg, text, n) => {
    const token = tokenOf(alg, {}, text);
    return token.slice(0, -1) + ALPHABET[ALPHABET.indexOf(token.at(-1)!) ^ (1 + (n % 3))];
  },
};

describe.each(ALGORITHMS)('%s signatures', (alg) => {
  it('are accepted exactly when jose accepts them', async () => {
    const seen = new Set<string>();
    for (const [name, change] of Object.entries(CHANGES)) {
      const property = fc.asyncProperty(fc.string(), fc.nat(99_999), async (sub, n) => {
        const token = change(alg, textOf(alg, { sub }), n);
        const expected = await joseSays(alg, token);
        expect(await weSay(alg, token), `${name}: ${token}`).toBe(expected);
        seen.add(expected);
      });
      const numRuns = Number(process.env.SIGNATURE_RUNS ?? 5);
      await fc.assert(property, { seed: 17 + ALGORITHMS.indexOf(alg), numRuns, unbiased: true });
    }
    expect([...seen]).toEqual(expect.arrayContaining(['valid', 'invalid']));
  });

  it('are malformed if a part has a character too many for base64url', async () => {
    // JSON of 3n bytes takes 4n characters, and a lenient decoder drops one character more.
    const overlong = (part: object) => `${encode(JSON.stringify(part).padEnd(48))}A`;
    const token = tokenOf(alg);
    const signatureLength = token.length - token.lastIndexOf('.') - 1;
    for (const bad of [
      tokenOf(alg, {}, `${overlong({ alg })}.${encode(CLAIMS)}`),
      tokenOf(alg, {}, `${encode({ alg })}.${overlong(CLAIMS)}`),
      token + 'A'.repeat((5 - (signatureLength % 4)) % 4),
    ]) {
      await expectBoth(alg, bad, 'token_malformed');
    }
  });

  it('are malformed with padding, white space or the base64 alphabet, though jose allows some', async () => {
    const token = tokenOf(alg);
    for (const end of ['=', '==', ' ', '\n', '+', '/']) {
      expect(await weSay(alg, token + end)).toBe('token_malformed');
    }
  });
});

describe('RSA signatures', () => {
  it.each(['PS256', 'PS384', 'PS512'] as const)(
    'of %s need a salt as long as the hash',
    async (alg) => {
      const right = Number(alg.slice(2)) / 8;
      for (const saltLength of [
        0,
        20,
        right - 1,
        right,
        right + 1,
        constants.RSA_PSS_SALTLEN_MAX_SIGN,
      ]) {
        await expectBoth(
          alg,
          tokenOf(alg, { saltLength }),
          saltLength === right ? 'valid' : 'invalid',
        );
      }
    },
  );

  it('need the padding of their algorithm', async () => {
    await expectBoth('PS256', tokenOf('RS256', {}, textOf('PS256')), 'invalid');
    await expectBoth('RS256', tokenOf('PS256', {}, textOf('RS256')), 'invalid');
  });

  it.each(['RS256', 'PS256'] as const)(
    'of %s without their leading zero get the result of jose',
    async (alg) => {
      for (let n = 0; ; n++) {
        const text = textOf(alg, { n });
        const signature = signatureOf(alg, text);
        if (signature[0] !== 0) continue;
        const token = join(text, signature.subarray(1));
        return expect(await weSay(alg, token)).toBe(await joseSays(alg, token));
      }
    },
  );
});

it('accepts the name Ed25519 for an EdDSA key', async () => {
  await expectBoth('EdDSA', tokenOf('EdDSA', {}, textOf('Ed25519')), 'valid');
});

it('binds no key to an algorithm of another key type or curve', () => {
  const others = [onCurve('secp256k1'), newKeyPair('ed448').privateKey];
  for (const alg of ALGORITHMS) {
    for (const key of [...PUBLIC.keys(), ...others].filter((one) => one !== keyFor(alg))) {
      expect(() => new RingKey(undefined, alg, key)).toThrow(TypeError);
    }
  }
});

it('compares an HMAC in constant time', async () => {
  const compare = vi.spyOn(crypto, 'timingSafeEqual').mockReturnValue(false);
  syncBuiltinESMExports();
  onTestFinished(() => {
    compare.mockRestore();
    syncBuiltinESMExports();
  });

  expect(await weSay('HS256', tokenOf('HS256'))).toBe('invalid');
});

describe('a token that is not in the cache', () => {
  function verify(token: string, keys: RingKey[]) {
    const ring = new KeyRing(keys, false);
    const rules = { leeway: 0, verifyExpiration: true, issuer: undefined, audience: undefined };
    const own = new OwnAuthority({ current: () => ring, reload: () => ring }, rules);
    return new JwtVerifier({ own, issuers: undefined, clock: Date.now, cacheSize: 0 }).verify(
      token,
    );
  }

  /** An RSA public key that no one can sign for. */
  function rsaKey(bits: number, e = 'AQAB') {
    const n = Buffer.alloc(bits / 8, 0xab).toString('base64url');
    const key = createPublicKey({ key: { kty: 'RSA', n, e }, format: 'jwk' });
    return new RingKey(undefined, 'RS256', key);
  }

  it.each(ALGORITHMS)('is verified synchronously unless %s is a slow algorithm', async (alg) => {
    const result = verify(tokenOf(alg), [RING_KEYS.get(alg)!]);

    expect(result instanceof Promise).toBe(alg === 'ES384' || alg === 'ES512');
    expect(await result).toMatchObject({ subject: '1' });
  });

  it.each([
    ['a 4096-bit key', false, () => [rsaKey(4096)]],
    ['an 8192-bit key', true, () => [rsaKey(8192)]],
    ['a key with a long exponent', true, () => [rsaKey(2048, 'B'.repeat(340))]],
    ['two keys', false, () => [rsaKey(2048), rsaKey(2048)]],
    ['nine keys', true, () => Array.from({ length: 9 }, () => rsaKey(2048))],
  ])('that must first try %s goes to the thread pool: %s', async (_, isInPool, others) => {
    const signer = RING_KEYS.get('RS256')!;
    const result = verify(tokenOf('RS256'), [...others(), signer]);

    expect(result instanceof Promise).toBe(isInPool);
    expect((await result).key).toBe(signer);
    await expect(async () => verify(tokenOf('RS256'), others())).rejects.toMatchObject({
      code: 'token_signature_invalid',
    });
  });
});
