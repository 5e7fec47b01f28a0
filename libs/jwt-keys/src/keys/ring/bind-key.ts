import { createPublicKey, type KeyObject, sign, verify } from 'node:crypto';
import { isNonEmptyString } from '../../type-guards.js';
import {
  type Algorithm,
  algorithmsOf,
  canonicalAlgorithm,
  hashBytes,
  isAlgorithm,
  weaknessOf,
} from '../parsing/algorithms.js';
import type { ParsedKey } from '../parsing/parse-key.js';
import { type KeyRing, MAX_ATTEMPTS } from './key-ring.js';
import { RingKey } from './ring-key.js';

/** The options that are configured next to a key. */
export interface KeyBinding {
  readonly kid?: string;
  readonly alg?: Algorithm | 'Ed25519';
  readonly allowWeak?: boolean;
  /** A key in a ring file cannot have `allowWeak`, so its error message gives different advice. */
  readonly isInRingFile?: boolean;
}

/**
 * Binds a key to its id and to one algorithm. If that is not possible, it throws an error that says
 * why.
 */
export function bindKey({ key, jwk }: ParsedKey, binding: KeyBinding): RingKey {
  const suitable = algorithmsOf(key);
  const declared = canonicalAlgorithm(jwk?.alg);
  if (declared !== undefined && !isAlgorithm(declared)) {
    throw new TypeError(`is a JWK whose "alg" is not one of ${suitable.join(', ')}.`);
  }
  const alg = canonicalAlgorithm(binding.alg) ?? declared ?? suitable[0];
  if (declared !== undefined && declared !== alg) {
    throw new TypeError(`is a JWK for ${declared}, but \`alg\` says ${alg}.`);
  }
  if (!suitable.includes(alg)) {
    throw new TypeError(
      `cannot be used with ${alg}. This type of key works with ${suitable.join(', ')}.`,
    );
  }
  const weakness = weaknessOf(key, alg);
  if (weakness !== undefined && binding.allowWeak !== true) {
    throw new RangeError(
      `${weakness}. Make a stronger key. To keep accepting this key during a migration, ` +
        (binding.isInRingFile ? 'move it from the file to `alsoAccept`, and ' : '') +
        'set `allowWeak: true` on it.',
    );
  }
  // With PSS, the modulus must have room for a hash and for a salt of the same length.
  const bits = key.asymmetricKeyDetails?.modulusLength ?? Infinity;
  if (alg.startsWith('PS') && bits < 16 * hashBytes(alg) + 16) {
    throw new RangeError(`is too short to hold a ${alg} signature.`);
  }
  if (key.type === 'private' && !isMatchingPair(key)) {
    throw new TypeError('is damaged: its public key does not match its private key.');
  }
  const kid = binding.kid ?? jwk?.kid;
  if (kid !== undefined && !isNonEmptyString(kid)) {
    throw new TypeError('is a JWK whose "kid" is not a string.');
  }
  return new RingKey(kid, alg, key, binding.alg);
}

function isMatchingPair(key: KeyObject): boolean {
  const hash = key.asymmetricKeyType === 'ed25519' ? null : 'sha256';
  const probe = Buffer.from('probe');
  try {
    return verify(hash, probe, createPublicKey(key), sign(hash, probe, key));
  } catch {
    return false;
  }
}

/** Returns an error message if one token could need too many signature checks with this ring. */
export function tooManyKeysError(ring: KeyRing): string | undefined {
  const algorithms = ring.algorithmsWithTooManyKeys();
  if (algorithms.length === 0) return undefined;
  return (
    `a token without a "kid" could try more than ${MAX_ATTEMPTS} ${algorithms.join(' or ')} keys. ` +
    'Give each key a `kid` and set `insistOnKid: true`, or remove old keys.'
  );
}
