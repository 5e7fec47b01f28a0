import { generateKeyPair, type KeyObject } from 'node:crypto';
import { promisify } from 'node:util';
import { describe, expect, it } from 'vitest';
import { RingKey } from '../keys/ring/ring-key.js';
import { PUBLIC_KEY_ALGORITHMS, readKeySet } from './key-set.js';

const generate = promisify(generateKeyPair);
const jwkOf = ({ publicKey }: { publicKey: KeyObject }) => publicKey.export({ format: 'jwk' });
const onCurve = (namedCurve: string) => generate('ec', { namedCurve });
const rsaPair = await generate('rsa', { modulusLength: 2048 });
const [rsa, ec] = [jwkOf(rsaPair), jwkOf(await onCurve('P-256'))];
const read = (...keys: unknown[]) => readKeySet(JSON.stringify({ keys }), PUBLIC_KEY_ALGORITHMS);

describe('a remote key set', async () => {
  it.each([
    ['RSA', ['RS256', 'RS384', 'RS512', 'PS256', 'PS384', 'PS512'], rsaPair],
    ['P-256', ['ES256'], await onCurve('P-256')],
    ['P-384', ['ES384'], await onCurve('P-384')],
    ['P-521', ['ES512'], await onCurve('P-521')],
    ['Ed25519', ['EdDSA'], await generate('ed25519')],
  ])('binds a bare %s key to %j', async (_, algorithms, pair) => {
    const { ring } = await read(jwkOf(pair));
    expect(ring.keys.map((key) => key.alg)).toEqual(algorithms);
    for (const key of ring.keys) {
      const token = await new RingKey(undefined, key.alg, pair.privateKey).sign({});
      expect(await key.verify(token)).toBe(true);
    }
  });

  it('binds a key that names its algorithm to that one', async () => {
    const { ring } = await read({ ...rsa, alg: 'PS256', key_ops: ['verify'], x5c: ['ignored'] });
    expect(ring.keys.map((key) => key.alg)).toEqual(['PS256']);
  });

  it.each([
    ['is not an object', null],
    ['has a "kid" that is not a string', { ...rsa, kid: 1 }],
    ['is not for signatures', { ...rsa, use: 'enc' }],
    ['is not for signatures', { ...rsa, key_ops: ['wrapKey'] }],
    ['its algorithm "RSA-OAEP"', { ...rsa, alg: 'RSA-OAEP' }],
    ['its algorithm "HS256"', { ...rsa, alg: 'HS256' }],
    ['its algorithm "none"', { ...rsa, alg: 'none' }],
    ['its algorithm "ES384"', { ...ec, alg: 'ES384' }],
    ['with its secret', { kty: 'oct', alg: 'HS256', k: 'A'.repeat(43) }],
    ['with its secret', rsaPair.privateKey.export({ format: 'jwk' })],
    ['of the type "AKP"', { kty: 'AKP' }],
    ['secp256k1, which is not supported', jwkOf(await onCurve('secp256k1'))],
    ['x25519, which is not supported', jwkOf(await generate('x25519'))],
    ['RSA key of 1024 bits', jwkOf(await generate('rsa', { modulusLength: 1024 }))],
    ['RSA exponent', { ...rsa, e: 'AQ' }],
    ['cannot be read', { kty: 'RSA', x5c: ['AAAA'] }],
    ['cannot be read', { ...ec, y: ec.x }],
    ['cannot be read', { ...ec, kty: 'OKP' }],
  ])('skips a key and says "%s"', async (reason, jwk) => {
    const { ring, skipped } = await read(jwk, { ...ec, kid: 'good' });
    expect(ring.keys.map((key) => key.kid)).toEqual(['good']);
    expect(skipped).toEqual([expect.stringContaining(reason)]);
  });

  it('lets other work run while it reads many keys', async () => {
    let turned = false;
    setImmediate(() => (turned = true));
    const { ring } = await read(...Array.from({ length: 40 }, (_, n) => ({ ...ec, kid: `${n}` })));
    expect([ring.keys.length, turned]).toEqual([40, true]);
  });

  it.each(['', 'null', '[]', '{}', '{"keys":{}}'])('is not read from %j', async (text) => {
    await expect(readKeySet(text, PUBLIC_KEY_ALGORITHMS)).rejects.toThrow(/^the key set /);
  });
});
