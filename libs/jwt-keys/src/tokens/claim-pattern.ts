import type { Claims } from '../users/user.js';

/** Gives the value that a claim must have or contain, or says whether the claim must exist. */
export type ClaimCondition = string | number | boolean | { readonly exists: boolean };

/** Conditions by claim name. A token matches the pattern if it meets all of them. */
export type ClaimPattern = ReadonlyMap<string, ClaimCondition>;

export function matches(pattern: ClaimPattern, claims: Claims): boolean {
  for (const [name, condition] of pattern) {
    const value = Object.hasOwn(claims, name) ? claims[name] : undefined;
    if (!meets(condition, value)) return false;
  }
  return true;
}

/** Checks whether every token that matches `narrow` also matches `wide`. */
export function includes(wide: ClaimPattern, narrow: ClaimPattern): boolean {
  return [...wide].every(([name, condition]) => {
    const other = narrow.get(name);
    if (typeof other !== 'object') return other !== undefined && meets(condition, other);
    return typeof condition === 'object' && condition.exists === other.exists;
  });
}

function meets(condition: ClaimCondition, value: unknown): boolean {
  if (typeof condition === 'object') {
    return condition.exists === (value !== undefined && value !== null);
  }
  return Array.isArray(value) ? value.includes(condition) : value === condition;
}
