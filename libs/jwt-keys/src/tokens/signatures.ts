import { andThen, type Awaitable } from '../async/awaitable.js';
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
  const suitable = keys.filter((key) => key.alg === canonicalAlgorithm(alg));
  if (suitable.length === 0) return undefined;
  const [firstDot, lastDot] = [jwt.indexOf('.'), jwt.lastIndexOf('.')];
  checkLength('header', firstDot);
  checkLength('signature', jwt.length - lastDot - 1);
  // A token without a `kid` may try several keys, so their costs are added up.
  const cost = suitable.reduce((sum, key) => sum + key.verifyCost, 0);

  const tryFrom = (index: number): Awaitable<RingKey | undefined> => {
    const key = suitable[index];
    if (key === undefined) return undefined;
    return andThen(key.verify(jwt, cost > MAX_MAIN_THREAD_COST), (isValid) => {
      if (!isValid) return tryFrom(index + 1);
      checkLength('payload', lastDot - firstDot - 1);
      return key;
    });
  };
  return tryFrom(0);
}

/** No base64url string has 4n + 1 characters. Node's decoder would ignore the last character. */
function checkLength(part: string, length: number): void {
  if (length % 4 === 1) throw malformed(`the ${part} is not base64url`);
}
