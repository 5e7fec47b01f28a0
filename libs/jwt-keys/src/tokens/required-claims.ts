import { quote } from '../reporting/log-text.js';
import { isNonEmptyString, isRecord } from '../type-guards.js';
import type { Claims } from '../users/user.js';
import { type ClaimReader, claimReader } from './claim-path.js';

/** Gives the value that each claim must have, or a list of the values that it may have. */
export type RequiredClaimsOption = Readonly<
  Record<string, string | number | boolean | readonly (string | number | boolean)[]>
>;

/** A claim that must hold one of `values`. */
export interface RequiredClaim {
  readonly name: string;
  readonly read: ClaimReader;
  readonly values: readonly unknown[];
}

const CLAIMS_THAT_GRANT_ACCESS = new Set('groups permissions role roles scope scp'.split(' '));

export function parseRequiredClaims(claims: unknown): RequiredClaim[] {
  if (!isRecord(claims)) throw new TypeError("must be an object, such as { token_use: 'access' }.");
  const isValue = (value: unknown): boolean =>
    isNonEmptyString(value) || typeof value === 'boolean' || Number.isFinite(value);
  return Object.entries(claims).map(([name, expected]) => {
    const values = [expected].flat();
    if (values.length === 0 || !values.every(isValue)) {
      throw new TypeError(
        `must give "${name}" a string, a number, true, false, or a list of those.`,
      );
    }
    return { name, read: claimReader(name), values };
  });
}

/** Describes the first required claim that `claims` lacks. Returns `undefined` if it has them all. */
export function unmetRequirement(
  claims: Claims,
  required: readonly RequiredClaim[],
): string | undefined {
  for (const { name, read, values } of required) {
    const actual = read(claims);
    if (![actual].flat().some((value) => values.includes(value))) {
      return `expected "${name}" to hold one of ${quote(values)}, found ${quote(actual)}`;
    }
  }
  return undefined;
}

/**
 * Returns the required claims that every issued token gets, such as `type: 'access'`. A flag, a
 * choice, a nested claim or a role says something about one user, so the application must set it.
 */
export function constantClaims(required: readonly RequiredClaim[]): Claims {
  const constants = required.filter(
    ({ name, values }) =>
      values.length === 1 &&
      typeof values[0] !== 'boolean' &&
      !name.includes('.') &&
      !CLAIMS_THAT_GRANT_ACCESS.has(name),
  );
  return Object.fromEntries(constants.map(({ name, values }) => [name, values[0]]));
}
