import type { Awaitable } from '../async/awaitable.js';
import type { RefusalMessage } from '../errors/refusals.js';
import type { PolicyHooks, PolicyOf } from '../policies/policy.js';
import type { AuthRequest } from '../request/auth-request.js';
import type { AnyUser, AuthUser } from '../users/user.js';

/**
 * Decides whether a request is allowed, as a guard does. Implement `hasPermission`,
 * `hasObjectPermission` or both. The rule passes if each of them returns `true`.
 *
 * @example
 * ```ts
 * import type { AuthRequest, AuthUser, Permission } from 'nestjs-jwt-keys';
 *
 * export class IsOwner implements Permission<AuthUser, { ownerId: number }> {
 *   hasObjectPermission({ user }: AuthRequest, song: { ownerId: number }) {
 *     return user !== null && song.ownerId === user.id;
 *   }
 * }
 * ```
 */
export interface Permission<U extends AnyUser = AuthUser, O = unknown> extends PolicyHooks {
  /**
   * Sets the message of the 403 response when this rule denies a request. By default, the response
   * has a general message.
   */
  readonly message?: RefusalMessage;
  /** Returns whether the request is allowed. It runs before the handler. */
  hasPermission?(request: AuthRequest<U>): Awaitable<boolean>;
  /** Returns whether the object is allowed. It runs when the handler calls `@CheckObject()`. */
  hasObjectPermission?(request: AuthRequest<U>, object: O): Awaitable<boolean>;
  /**
   * Tells the route audit and the OpenAPI document what `hasPermission` returns for every request of
   * this kind. Return `undefined` if that depends on the request. It has no effect on requests, and
   * it is ignored in a subclass that overrides only `hasPermission`.
   */
  predictPermission?(kind: RequestKind): boolean | undefined;
  /**
   * Adds details to a denial. It is called for every permission of a rule that denied the request,
   * so return `undefined` if this permission was not the cause.
   */
  denialDetailFor?(request: AuthRequest<U>): DenialDetail | undefined;
}

/** Describes the kind of request that `Permission.predictPermission` is asked about. */
export interface RequestKind {
  /** Says whether the request has a logged-in user. */
  readonly isAuthenticated: boolean;
  /** Says whether the request only reads, as GET, HEAD and OPTIONS do. */
  readonly isSafe: boolean;
}

/** A permission returns this from `denialDetailFor` to explain why it denied a request. */
export interface DenialDetail {
  /** Gives the cause of the denial, for logs and events. The client does not see it. */
  readonly reason?: string;
  /** Lists the OAuth scopes that the permission needs, for the `insufficient_scope` challenge. */
  readonly scopes?: readonly string[];
}

/** A rule is a permission's class or instance, or the result of `and`, `or` or `not`. */
export type PermissionRule<U extends AnyUser = AuthUser> = PolicyOf<Permission<U>> | CombinedRule;

/**
 * `@CheckObject()` injects this function. It checks the route's object rules, and resolves to the
 * object. It throws a 401 or a 403 if a rule fails, and a 404 for `null` or `undefined`.
 */
export type ObjectCheck = <T>(object: T | null | undefined) => Promise<T>;

/** `and`, `or` and `not` return this rule, which you can use like any other permission. */
export class CombinedRule {
  /** @internal */
  constructor(
    /** Says which of `and`, `or` and `not` has combined the rules. */
    readonly operator: 'and' | 'or' | 'not',
    /** Lists the rules that are combined, in the order in which they are checked. */
    readonly rules: readonly PermissionRule[],
    /** Holds the message of the 403 response, which `withMessage` sets. */
    readonly message?: RefusalMessage,
  ) {}

  /** Returns a copy of the rule with this message for its 403. */
  withMessage(message: RefusalMessage): CombinedRule {
    return new CombinedRule(this.operator, this.rules, message);
  }
}

/**
 * Returns a rule that passes if all of the rules pass.
 *
 * @example
 * ```ts
 * import { and, FromNetwork, IsAdminUser } from 'nestjs-jwt-keys';
 *
 * export const isAdminInOffice = and(IsAdminUser, FromNetwork('10.0.0.0/8'));
 * ```
 */
export function and(...rules: [PermissionRule, ...PermissionRule[]]): CombinedRule;
/** This form takes rules for users who have no `id` property. */
export function and(
  ...rules: [PermissionRule<AnyUser>, ...PermissionRule<AnyUser>[]]
): CombinedRule;
export function and(...rules: PermissionRule<AnyUser>[]): CombinedRule {
  return new CombinedRule('and', rules);
}

/**
 * Returns a rule that passes if at least one of the rules passes, in both its request check and
 * its object check.
 *
 * @example
 * ```ts
 * import { HasRole, IsAdminUser, or } from 'nestjs-jwt-keys';
 *
 * export const mayEdit = or(IsAdminUser, HasRole('editor')).withMessage('Editors only.');
 * ```
 */
export function or(...rules: [PermissionRule, ...PermissionRule[]]): CombinedRule;
/** This form takes rules for users who have no `id` property. */
export function or(...rules: [PermissionRule<AnyUser>, ...PermissionRule<AnyUser>[]]): CombinedRule;
export function or(...rules: PermissionRule<AnyUser>[]): CombinedRule {
  return new CombinedRule('or', rules);
}

/**
 * Returns a rule that passes if the given rule returns `false`. Any other value, such as
 * `undefined`, denies the request. An anonymous request has no roles, so add `IsAuthenticated`.
 *
 * @example
 * ```ts
 * import { and, HasRole, IsAuthenticated, not } from 'nestjs-jwt-keys';
 *
 * export const mayComment = and(IsAuthenticated, not(HasRole('banned')));
 * ```
 */
export function not(rule: PermissionRule): CombinedRule;
/** This form takes a rule for users who have no `id` property. */
export function not(rule: PermissionRule<AnyUser>): CombinedRule;
export function not(rule: PermissionRule<AnyUser>): CombinedRule {
  return new CombinedRule('not', [rule]);
}
