import { isRecord } from '../core/option-reader.js';
import { quote, TokenRefused } from '../core/refusals.js';
import type { Claims } from '../core/user.js';
import type { Authority } from './authority.js';

/** A reason to refuse a token that the client is not told. */
export function invalid(reason: string): TokenRefused {
  return new TokenRefused('token_invalid', reason);
}

/** Checks `nbf` and `exp` against `nowMs`. It runs on every request, cached or not. */
export function checkTime(claims: Claims, authority: Authority, nowMs: number): void {
  const now = nowMs / 1000;
  const { nbf, exp } = claims;
  // Each test is negated so that a clock which answers NaN refuses.
  if (nbf !== undefined && !(nbf <= now + authority.leeway)) {
    throw invalid(`the token is not valid for another ${Math.ceil(nbf - now)} s ("nbf")`);
  }
  if (exp === undefined) throw invalid('the token has no "exp"');
  if (authority.verifyExpiration && !(now < exp + authority.leeway)) {
    throw new TokenRefused('token_expired', `the token expired ${Math.floor(now - exp)} s ago`);
  }
}

/** Checks that the claim `name`, a text or a list, holds one of `expected`. */
export function checkAudience(claims: Claims, expected: readonly string[], name = 'aud'): void {
  const actual = claims[name];
  const named = (one: unknown): boolean => expected.includes(one as string);
  if (!(Array.isArray(actual) ? actual.some(named) : named(actual))) {
    throw invalid(`expected "${name}" to hold one of ${quote(expected)}, found ${quote(actual)}`);
  }
}

/** A claim that is an id, as text. Django writes ids as numbers. */
export function idClaim(value: unknown): string | undefined {
  if (typeof value === 'string') return value === '' ? undefined : value;
  // A larger number was rounded by JSON.parse, and may now be somebody else's id.
  return Number.isSafeInteger(value) ? String(value) : undefined;
}

/** The superuser behind an impersonation, in RFC 8693's `act`. */
export function actorOf({ act }: Claims): { sub: string; gen: unknown } | undefined {
  return isRecord(act) && typeof act.sub === 'string' ? { sub: act.sub, gen: act.gen } : undefined;
}

/** A claim that is a list of names, or names separated by spaces as in OAuth's `scope`. */
export function namesClaim(value: unknown): readonly string[] {
  if (typeof value === 'string') return value.split(' ').filter(Boolean);
  if (!Array.isArray(value)) return [];
  // A copy, which the request may change. `filter` would make a roomier one, and more slowly.
  const names = [...(value as unknown[])];
  return names.every(isString) ? names : names.filter(isString);
}

function isString(value: unknown): value is string {
  return typeof value === 'string';
}
