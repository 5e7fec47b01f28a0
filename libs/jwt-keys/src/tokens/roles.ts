import { isNonEmptyString } from '../type-guards.js';
import type { Claims, Role } from '../users/user.js';
import type { ClaimSource } from './claim-path.js';
import { incomplete, listReader, whyIncomplete } from './name-lists.js';

export function isRole(value: unknown): value is Role {
  return isNonEmptyString(value) || Number.isSafeInteger(value);
}

/** Copies one role or a list of roles into a new array. `source` describes it in log messages. */
function readRoles(value: unknown, source: string): readonly Role[] {
  if (value === undefined || value === null || value === '') return [];
  const items: unknown[] = Array.isArray(value) ? [...(value as unknown[])] : [value];
  const reason = whyIncomplete(value);
  if (reason === undefined && items.every(isRole)) return items;
  const problem = `${source} holds a value that is not a string or a whole number`;
  return incomplete(reason ?? problem, items.filter(isRole));
}

function readRolesProperty(roles: unknown): readonly Role[] {
  // A string such as 'admin,editor' may hold several roles, and a number may be a bit mask.
  if (isRole(roles)) return incomplete<Role>('`user.roles` is not a list');
  return readRoles(roles, '`user.roles`');
}

function merge(first: readonly Role[], second: readonly Role[]): readonly Role[] {
  const reason = whyIncomplete(first) ?? whyIncomplete(second);
  const roles = [...first, ...second];
  return reason === undefined ? roles : incomplete(reason, roles);
}

/** Returns all roles in `user.roles` and `user.role`. */
export function rolesOf({ roles, role }: { roles?: unknown; role?: unknown }): readonly Role[] {
  return merge(readRolesProperty(roles), readRoles(role, '`user.role`'));
}

/** Returns the claims in which a user's roles travel. They have the names of the properties. */
export function roleClaims({ roles, role }: { roles?: unknown; role?: unknown }): Claims {
  return {
    ...(roles !== undefined && roles !== null && { roles: readRolesProperty(roles) }),
    ...(role !== undefined &&
      role !== null && { role: isRole(role) ? role : readRoles(role, '`user.role`') }),
  };
}

/** Reads the role properties of a user who is built from claims. */
export type RolesReader = (claims: Claims) => { roles?: readonly Role[]; role?: Role };

/** Creates a reader that takes `roles` from a claim or from a function. */
export function rolesReader(from: ClaimSource): RolesReader {
  const read = listReader(from, readRoles);
  return (claims) => {
    const roles = read(claims);
    return roles === undefined ? {} : { roles };
  };
}

const readRolesClaim = rolesReader([['roles']]);

/** Reads the claims `roles` and `role`. */
export const readRoleClaims: RolesReader = (claims) => {
  const { role } = claims;
  const found = readRolesClaim(claims);
  if (role === undefined || role === null) return found;
  if (isRole(role)) return { ...found, role };
  return { roles: merge(found.roles ?? [], readRoles(role, 'the claim "role"')) };
};
