import type { Awaitable } from '../async/awaitable.js';
import { canonicalAlgorithm } from '../keys/parsing/algorithms.js';
import type { RingKey } from '../keys/ring/ring-key.js';
import { MAX_MAIN_THREAD_COST } from '../keys/ring/signature-verifier.js';
import type { TokenHeader } from './authority.js';
import { malformed } from './decode.js';

/**
 * Returns the first of `keys` that signed the token, which must have passed `decodeToken`. The
 * result is a promise only if the checks are slow enough to go to the thread pool.
 */
export function keyThatSigned(
  jwt: string,
  { alg }: TokenHeader,
  keys: readonly RingKey[],
): Awaitable<RingKey | undefined> {
  const suitable: RingKey[] = [];
  // A token without a `kid` may try several keys, so their costs are added up.
  let cost = 0;
  for (const key of keys) {
    if (key.alg !== canonicalAlgorithm(alg)) continue;
    suitable.push(key);
    cost += key.verifyCost;
  }
  if (suitable.length === 0) return undefined;
  checkLength('header', jwt.indexOf('.'));
  checkLength('signature', jwt.length - jwt.lastIndexOf('.') - 1);
  if (cost > MAX_MAIN_THREAD_COST) return findInThreadPool(jwt, suitable);
  for (const key of suitable) if (key.verify(jwt) === true) return checkPayload(jwt, key);
  return undefined;
}

async function findInThreadPool(jwt: string, keys: RingKey[]): Promise<RingKey | undefined> {
  for (const key of keys) if (await key.verify(jwt, true)) return checkPayload(jwt, key);
  return undefined;
}

function checkPayload(jwt: string, signer: RingKey): RingKey {
  checkLength('payload', jwt.lastIndexOf('.') - jwt.indexOf('.') - 1);
  return signer;
}

/** No base64url string has 4n + 1 characters. Node's decoder would ignore the last character. */
function checkLength(part: string, length: number): void {
  if (length % 4 === 1) throw malformed(`the ${part} is not base64url`);
}
