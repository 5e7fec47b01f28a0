import { isScopedApiToken } from '../api-tokens/public-view.js';
import { quote } from '../reporting/log-text.js';
import { logger } from '../reporting/logger.js';
import type { AuthRequest } from '../request/auth-request.js';
import { credentialScope } from '../request/credential-scope.js';
import { RequestState } from '../request/request-state.js';
import { readNames, whyIncomplete } from '../tokens/name-lists.js';
import { isRole, rolesOf } from '../tokens/roles.js';
import { commonScope, userScope } from '../tokens/scopes.js';
import { isNonEmptyString } from '../type-guards.js';
import { type AnyUser, isSet, type Role } from '../users/user.js';
import type { DenialDetail, Permission, RequestKind } from './permission.js';

/** The result of a check: `true`, `false`, or the reason why the result cannot be known. */
type CheckResult = boolean | { readonly unknown: string };

type UserCheck = (user: AnyUser, request: AuthRequest<AnyUser>) => CheckResult;

interface UserRuleOptions {
  readonly allowsAnonymousReads?: boolean;
  readonly scopes?: readonly string[];
  /** Says what the user has, for the log. It runs only after a denial. */
  readonly describe: (user: AnyUser, request: AuthRequest<AnyUser>) => string;
}

/** A rule about the groups, roles, permissions or scopes that a user holds. */
class UserRule implements Permission<AnyUser> {
  readonly name: string;

  constructor(
    kind: string,
    names: readonly string[],
    private readonly check: UserCheck,
    private readonly options: UserRuleOptions,
  ) {
    if (names.length === 0 || !names.every(isNonEmptyString)) {
      throw new TypeError(`${kind} takes one or more names, as in ${kind}('name').`);
    }
    this.name = `${kind}(${names.join(', ')})`;
  }

  hasPermission(request: AuthRequest<AnyUser>): boolean {
    const result = this.find(request);
    // `null` fails both this rule and its negation.
    return (typeof result === 'boolean' ? result : null) as boolean;
  }

  predictPermission({ isAuthenticated, isSafe }: RequestKind): boolean | undefined {
    return isAuthenticated ? undefined : isSafe && this.options.allowsAnonymousReads === true;
  }

  denialDetailFor(request: AuthRequest<AnyUser>): DenialDetail | undefined {
    const result = this.find(request);
    if (result === true) return undefined;
    const { scopes, describe } = this.options;
    if (result !== false) return { scopes, reason: result.unknown };
    return { scopes, reason: request.user === null ? undefined : describe(request.user, request) };
  }

  private find(request: AuthRequest<AnyUser>): CheckResult {
    if (this.options.allowsAnonymousReads && request.isSafe) return true;
    return request.user !== null && this.check(request.user, request);
  }
}

/**
 * Allows users who have at least one of the groups in `user.groups`.
 *
 * @example
 * ```ts
 * import { Controller } from '@nestjs/common';
 * import { HasGroup, Permissions } from 'nestjs-jwt-keys';
 *
 * @Controller('drafts')
 * @Permissions(HasGroup('editors', 'reviewers'))
 * export class DraftsController {}
 * ```
 */
export function HasGroup(...groups: string[]): Permission<AnyUser> {
  const check: UserCheck = ({ groups: held }) => {
    if (groups.some((one) => has(held, one))) return true;
    return missingFrom(readNames(held, '`user.groups`', 'unreadable'));
  };
  return new UserRule('HasGroup', groups, check, {
    describe: (user) => describeNames('the user', 'groups', user.groups),
  });
}

/**
 * Allows users who have at least one of the roles, in `user.roles` or `user.role`. A role is a
 * string or a number, and `1` is the same role as `'1'`.
 *
 * @example
 * ```ts
 * import { Controller } from '@nestjs/common';
 * import { HasRole, IsSuperUser, or, Permissions } from 'nestjs-jwt-keys';
 *
 * @Controller('settings')
 * @Permissions(or(HasRole('admin'), IsSuperUser))
 * export class SettingsController {}
 * ```
 */
export function HasRole(...roles: Role[]): Permission<AnyUser> {
  if (roles.length === 0 || !roles.every(isRole)) {
    throw new TypeError(
      "HasRole and @Roles take one or more strings or whole numbers, as in HasRole('admin').",
    );
  }
  // Some database drivers return numbers as strings, which must not get past `not(HasRole(1))`.
  const wanted = roles.map(String);
  const check: UserCheck = (user) => {
    const held = rolesOf(user);
    return held.some((role) => wanted.includes(String(role))) || missingFrom(held);
  };
  return new UserRule('HasRole', wanted, check, { describe: describeRoles });
}

/**
 * Allows users who have all of these names in `user.permissions`. A superuser always passes.
 *
 * @example
 * ```ts
 * import { Controller } from '@nestjs/common';
 * import { HasPermission, Permissions } from 'nestjs-jwt-keys';
 *
 * @Controller('invoices')
 * @Permissions(HasPermission('invoices.read'))
 * export class InvoicesController {}
 * ```
 */
export function HasPermission(...permissions: string[]): Permission<AnyUser> {
  return new UserRule(
    'HasPermission',
    permissions,
    (user) => hasAllPermissions(user, permissions),
    {
      describe: describePermissions,
    },
  );
}

/**
 * Allows requests that have all of the scopes. Scopes come from the JWT or the API key, and from
 * `user.scope`. If both have scopes, a request has only the scopes that are in both.
 *
 * @example
 * ```ts
 * import { Controller } from '@nestjs/common';
 * import { HasScope, Permissions } from 'nestjs-jwt-keys';
 *
 * @Controller('reports')
 * @Permissions(HasScope('reports:read'))
 * export class ReportsController {}
 * ```
 */
export function HasScope(...scopes: string[]): Permission<AnyUser> {
  return scopeRule('HasScope', scopes, () => false);
}

/**
 * Allows logins, and limits API keys to their scopes: a key that has a scope needs all of these
 * scopes. So does one of your own JWTs with a `scope` claim. A key that was created without a scope
 * passes, and so does an identity provider's token. Anonymous requests get 401.
 *
 * @example
 * ```ts
 * import { Controller } from '@nestjs/common';
 * import { ApiTokenScope, Permissions } from 'nestjs-jwt-keys';
 *
 * @Controller('reports')
 * @Permissions(ApiTokenScope('reports:read'))
 * export class ReportsController {}
 * ```
 */
export function ApiTokenScope(...scopes: string[]): Permission<AnyUser> {
  // A provider gives scopes such as `openid` to every login. Your own JWTs stay limited, because a
  // key with a scope can get one by impersonation.
  return scopeRule('ApiTokenScope', scopes, (request) => {
    if (isScopedApiToken(request.auth)) return false;
    return hasProviderToken(request) || credentialScope(request) === undefined;
  });
}

function scopeRule(
  kind: string,
  scopes: string[],
  isExempt: (request: AuthRequest<AnyUser>) => boolean,
): Permission<AnyUser> {
  const check: UserCheck = (user, request) => {
    if (isExempt(request)) return true;
    const granted = grantedScopes(user, request);
    return scopes.every((one) => granted.includes(one)) || missingFrom(granted);
  };
  const rule = new UserRule(kind, scopes, check, {
    scopes,
    describe: (user, request) =>
      describeNames('the request', 'scopes', grantedScopes(user, request)),
  });
  for (const scope of scopes.filter((one) => one.includes(' '))) {
    const separated = scope.split(' ').filter(Boolean).map(quote).join(', ');
    logger.warn(
      `Spaces separate a token's scopes, so for ${rule.name} write ${kind}(${separated}).`,
    );
  }
  return rule;
}

/**
 * Requires a name in `user.permissions` that depends on the HTTP method. For `'music.song'`, POST
 * needs `music.add_song`, PUT and PATCH need `music.change_song`, and DELETE needs
 * `music.delete_song`. Every logged-in user can read.
 */
export function ModelPermissions(model: string): Permission<AnyUser> {
  return new UserRule('ModelPermissions', [model], modelCheck(model), {
    describe: describePermissions,
  });
}

/** Works like `ModelPermissions`, and also allows anonymous requests to read. */
export function ModelPermissionsOrAnonReadOnly(model: string): Permission<AnyUser> {
  return new UserRule('ModelPermissionsOrAnonReadOnly', [model], modelCheck(model), {
    allowsAnonymousReads: true,
    describe: describePermissions,
  });
}

function grantedScopes(user: AnyUser, request: AuthRequest<AnyUser>): readonly string[] {
  return commonScope(credentialScope(request), userScope(user)) ?? [];
}

function hasProviderToken(request: AuthRequest<AnyUser>): boolean {
  return RequestState.find(request)?.token?.authority.isExternal === true;
}

function describeNames(owner: string, noun: string, names: unknown): string {
  const hasSome = Array.isArray(names) && names.length > 0;
  return hasSome ? `${owner} has only the ${noun} ${quote(names)}` : `${owner} has no ${noun}`;
}

function describeRoles(user: AnyUser, request: AuthRequest<AnyUser>): string {
  const roles = rolesOf(user);
  const description = describeNames('the user', 'roles', roles);
  if (roles.length > 0 || !hasProviderToken(request)) return description;
  return `${description} (check the issuer's \`rolesClaim\`)`;
}

function describePermissions(user: AnyUser): string {
  return describeNames('the user', 'permissions', user.permissions);
}

function modelCheck(model: string): UserCheck {
  const [, app, name] = /^(\w+)\.(\w+)$/.exec(model) ?? [];
  if (!app || !name) {
    throw new TypeError("A model is named 'app.model', as in ModelPermissions('music.song').");
  }
  const actions = { POST: 'add', PUT: 'change', PATCH: 'change', DELETE: 'delete' };
  const needs = new Map(
    Object.entries(actions).map(([method, verb]) => [
      method,
      `${app}.${verb}_${name.toLowerCase()}`,
    ]),
  );
  return (user, request) => {
    if (request.isSafe) return true;
    // A mutation or a socket message could be any kind of write, so it needs all three permissions.
    if (request.transport !== 'http') return hasAllPermissions(user, [...needs.values()]);
    const needed = needs.get(request.method);
    return needed !== undefined && hasAllPermissions(user, [needed]);
  };
}

function hasAllPermissions(user: AnyUser, permissions: readonly string[]): CheckResult {
  if (isSet(user.isSuperuser) || permissions.every((one) => has(user.permissions, one))) {
    return true;
  }
  if (readFlag(user.isSuperuser) === null) {
    return { unknown: '`user.isSuperuser` is not a boolean' };
  }
  return missingFrom(readNames(user.permissions, '`user.permissions`', 'unreadable'));
}

/**
 * Reads a user's flag. A value such as `'true'` gives `null`, which fails both a rule and its
 * negation.
 */
export function readFlag(flag: unknown): boolean | null {
  return isSet(flag) || (flag ? null : false);
}

// A string has `includes` too, and would match any part of a name.
function has(names: unknown, name: string): boolean {
  return Array.isArray(names) && names.includes(name);
}

/** The result for a name that is not in the list. It is `false` only if the list is complete. */
function missingFrom(names: readonly unknown[]): CheckResult {
  const unknown = whyIncomplete(names);
  return unknown === undefined ? false : { unknown };
}
