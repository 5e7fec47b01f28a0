import { isNonEmptyString, isRecord } from '../type-guards.js';
import type { Claims } from '../users/user.js';

/**
 * Says where a value is in a token. A string is the exact name of a claim
 * (`'https://example.com/roles'`) or, if there is no such claim, a path with dots
 * (`'realm_access.roles'`). An array is one path, for nested names that contain dots:
 * `['resource_access', 'api.example.com', 'roles']`.
 */
export type ClaimPath = string | readonly string[];

export type ClaimReader = (claims: Claims) => unknown;

/** A value that the application's function computes from the claims. */
export interface ComputedClaim {
  readonly read: ClaimReader;
  /** Describes the value in log messages. */
  readonly label: string;
}

/** Where a list is read from: the first path that a token has, or a function. */
export type ClaimSource = readonly (readonly string[])[] | ComputedClaim;

export function isClaimPath(value: unknown): value is ClaimPath {
  return (
    isNonEmptyString(value) ||
    (Array.isArray(value) && value.length > 0 && value.every(isNonEmptyString))
  );
}

/** Returns every possible meaning of `paths`, in order. Each is a list of property names. */
export function stepsOf(paths: readonly ClaimPath[]): string[][] {
  return paths.flatMap((path) => {
    if (typeof path !== 'string') return [[...path]];
    return path.includes('.') ? [[path], path.split('.')] : [[path]];
  });
}

/** Creates a reader that returns the value at the first of `paths` that a token has. */
export function claimReader(...paths: readonly ClaimPath[]): ClaimReader {
  const candidates = stepsOf(paths);
  return (claims) => {
    for (const steps of candidates) {
      const value = valueAt(claims, steps);
      if (value !== undefined && value !== null) return value;
    }
    return undefined;
  };
}

function valueAt(claims: Claims, steps: readonly string[]): unknown {
  let value: unknown = claims;
  for (const step of steps) {
    if (!isRecord(value) || !Object.hasOwn(value, step)) return undefined;
    value = value[step];
  }
  return value;
}
