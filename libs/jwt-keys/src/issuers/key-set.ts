import { createPublicKey, type JsonWebKey, type KeyObject } from 'node:crypto';
import { setImmediate } from 'node:timers/promises';
import {
  type Algorithm,
  ALGORITHMS,
  algorithmsOf,
  canonicalAlgorithm,
  weaknessOf,
} from '../keys/parsing/algorithms.js';
import { KeyRing } from '../keys/ring/key-ring.js';
import { RingKey } from '../keys/ring/ring-key.js';
import { messageOf, quote } from '../reporting/log-text.js';
import { isRecord } from '../type-guards.js';
import { parseDocument } from './fetch-document.js';

/**
 * The algorithms that are allowed for a published key. HMAC is excluded, because anyone could sign
 * with a published secret.
 */
export const PUBLIC_KEY_ALGORITHMS = ALGORITHMS.filter((alg) => !alg.startsWith('HS'));

const KEYS_PER_BATCH = 16;

const issuersOfKeys = new WeakMap<RingKey, unknown>();

/** Returns the `issuer` member with which a key was published, if it has one. */
export function issuerOfKey(key: RingKey): unknown {
  return issuersOfKeys.get(key);
}

/** The usable keys of a provider's JWK set. */
export interface KeySet {
  readonly ring: KeyRing;
  /** One message for each key that was skipped, with the reason. */
  readonly skipped: readonly string[];
}

/**
 * Parses a JWK set. A key that cannot be used is skipped, and the others are kept (RFC 7517,
 * section 5).
 */
export async function readKeySet(body: string, allowed: readonly Algorithm[]): Promise<KeySet> {
  const { keys: jwks } = parseDocument(body, 'the key set');
  if (!Array.isArray(jwks)) throw new Error('the key set has no list of "keys"');
  const keys: RingKey[] = [];
  const skipped: string[] = [];
  for (const [index, jwk] of (jwks as unknown[]).entries()) {
    // A 1 MiB set can hold thousands of keys, so the loop yields to let requests run.
    if (index > 0 && index % KEYS_PER_BATCH === 0) await setImmediate();
    try {
      keys.push(...bindPublishedKey(jwk, allowed));
    } catch (error) {
      const name = isRecord(jwk) && jwk.kid !== undefined ? quote(jwk.kid) : `number ${index + 1}`;
      skipped.push(`key ${name} ${messageOf(error)}`);
    }
  }
  return { ring: new KeyRing(keys, false), skipped };
}

/**
 * Returns one `RingKey` for each algorithm that the JWK may be used with. If there is none, it
 * throws an error that says why.
 */
function bindPublishedKey(jwk: unknown, allowed: readonly Algorithm[]): RingKey[] {
  if (!isRecord(jwk)) throw new Error('is not an object');
  const { kid, use, key_ops: operations } = jwk;
  if (kid !== undefined && typeof kid !== 'string') {
    throw new Error('has a "kid" that is not a string');
  }
  const verifies = Array.isArray(operations) ? operations.includes('verify') : !operations;
  if ((use ?? 'sig') !== 'sig' || !verifies) throw new Error('is not for signatures');
  if (jwk.kty === 'oct' || jwk.d !== undefined) {
    throw new Error('is published with its secret, so anyone can sign with it');
  }
  const key = importKey(jwk);
  const suitable = suitableAlgorithms(key, jwk.alg);
  const weakness = weaknessOf(key, suitable[0]);
  if (weakness !== undefined) throw new Error(weakness);
  // With an exponent of 1, every message is its own signature.
  const exponent = key.asymmetricKeyDetails?.publicExponent ?? 3n;
  if (exponent < 3n || exponent % 2n === 0n) throw new Error('has a bad RSA exponent');
  const algorithms = suitable.filter((alg) => allowed.includes(alg));
  if (algorithms.length === 0) throw new Error('works with none of `algorithms`');
  const keys = algorithms.map((alg) => new RingKey(kid, alg, key));
  for (const bound of keys) issuersOfKeys.set(bound, jwk.issuer ?? undefined);
  return keys;
}

function importKey({ kty, crv, n, e, x, y }: Record<string, unknown>): KeyObject {
  try {
    return createPublicKey({ key: { kty, crv, n, e, x, y } as JsonWebKey, format: 'jwk' });
  } catch {
    throw new Error(`cannot be read as a public key of the type ${quote(kty)}`);
  }
}

function suitableAlgorithms(key: KeyObject, named: unknown): readonly [Algorithm, ...Algorithm[]] {
  const suitable = algorithmsOf(key);
  if (named === undefined || named === null) return suitable;
  const alg = suitable.find((candidate) => candidate === canonicalAlgorithm(named));
  if (alg === undefined) throw new Error(`cannot verify with its algorithm ${quote(named)}`);
  return [alg];
}
