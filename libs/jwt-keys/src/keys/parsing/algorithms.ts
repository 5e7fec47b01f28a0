import type { KeyObject } from 'node:crypto';

export const ALGORITHMS = [
  'HS256',
  'HS384',
  'HS512',
  'RS256',
  'RS384',
  'RS512',
  'PS256',
  'PS384',
  'PS512',
  'ES256',
  'ES384',
  'ES512',
  'EdDSA',
] as const;

/** Each key signs and verifies tokens with exactly one of these algorithms. */
export type Algorithm = (typeof ALGORITHMS)[number];

export function isAlgorithm(value: unknown): value is Algorithm {
  return ALGORITHMS.includes(value as Algorithm);
}

/** RFC 9864 names EdDSA on the Ed25519 curve `Ed25519`. The same key works for both names. */
export function canonicalAlgorithm<T>(name: T): Exclude<T, 'Ed25519'> | 'EdDSA' {
  return name === 'Ed25519' ? 'EdDSA' : (name as Exclude<T, 'Ed25519'>);
}

export const MIN_RSA_BITS = 2048;

const CURVES: Readonly<Record<string, Algorithm>> = {
  prime256v1: 'ES256',
  secp384r1: 'ES384',
  secp521r1: 'ES512',
};

/**
 * Returns the algorithms that work with `key`, with the default first. Throws if there are none.
 */
export function algorithmsOf(key: KeyObject): readonly [Algorithm, ...Algorithm[]] {
  if (key.type === 'secret') return ['HS256', 'HS384', 'HS512'];
  const type = key.asymmetricKeyType;
  if (type === 'rsa') return ['RS256', 'RS384', 'RS512', 'PS256', 'PS384', 'PS512'];
  if (type === 'ed25519') return ['EdDSA'];
  const curve = key.asymmetricKeyDetails?.namedCurve;
  const ofCurve = curve === undefined ? undefined : CURVES[curve];
  if (ofCurve !== undefined) return [ofCurve];
  if (type === 'rsa-pss') {
    throw new TypeError(
      'is an RSA-PSS key, which has no JWK form. PS256 needs a plain RSA key. ' +
        'Make one with `openssl genpkey -algorithm RSA`.',
    );
  }
  throw new TypeError(
    `is a key of the type ${curve ?? type}, which is not supported. ` +
      'Use RSA, Ed25519, or the curve P-256, P-384 or P-521.',
  );
}

/** Returns the hash length of an HMAC or RSA algorithm, in bytes. */
export function hashBytes(alg: Algorithm): number {
  return Number(alg.slice(2)) / 8;
}

/** Returns the reason if `key` is too weak for `alg` (RFC 7518, sections 3.2 and 3.3). */
export function weaknessOf(key: KeyObject, alg: Algorithm): string | undefined {
  const bytes = key.symmetricKeySize;
  if (bytes !== undefined && bytes < hashBytes(alg)) {
    return `is shorter than the ${hashBytes(alg)} bytes that ${alg} needs`;
  }
  const bits = key.asymmetricKeyDetails?.modulusLength;
  if (bits !== undefined && bits < MIN_RSA_BITS) {
    return `is an RSA key of ${bits} bits, and at least ${MIN_RSA_BITS} are needed`;
  }
  return undefined;
}
