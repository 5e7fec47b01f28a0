import { isNonEmptyString } from '../type-guards.js';
import type { Claims } from '../users/user.js';

/**
 * Only the library may write these claims, because identity, expiry and revocation depend on them.
 */
export const RESERVED = new Set(
  'sub user_id iat exp jti orig_iat orig_jti orig_exp gen device_id act kept'.split(' '),
);

const HAVE_A_MEANING = 'iss aud nbf scope scp groups permissions role roles __proto__'.split(' ');

export function checkNotReserved(claims: Claims, source: string): Claims {
  const reservedNames = Object.keys(claims).filter((name) => RESERVED.has(name));
  if (reservedNames.length === 0) return claims;
  throw new TypeError(
    `\`${source}\` may not set ${reservedNames.join(', ')}, because the library writes those ` +
      'claims. Remove or rename them.',
  );
}

export function parseUserIdClaim(name: unknown): string {
  const example = "as in `jwt: { userIdClaim: 'userId' }`";
  if (!isNonEmptyString(name)) throw new TypeError(`must be the name of a claim, ${example}.`);
  if (name === 'sub' || name === 'user_id') return name;
  if (!RESERVED.has(name) && !HAVE_A_MEANING.includes(name)) return name;
  throw new TypeError(`names a claim that has another meaning. Choose another, ${example}.`);
}
