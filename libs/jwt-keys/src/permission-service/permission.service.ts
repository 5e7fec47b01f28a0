import { HttpException, Injectable } from '@nestjs/common';
import { type Awaitable, isPromiseLike } from '../async/awaitable.js';
import { CombinedRule, type Permission, type PermissionRule } from '../permissions/permission.js';
import { compileRule, type Rule, type Verdict } from '../permissions/rule.js';
import type { PolicyOf, ResolvePolicy } from '../policies/policy.js';
import { messageOf } from '../reporting/log-text.js';
import { hintFor } from '../startup/policy-hints.js';
import { PolicyResolver } from '../startup/policy-resolver.js';
import { UserProviderRef } from '../users/user-provider-ref.js';
import type { AnyUser } from '../users/user.js';
import { requestOf } from './caller.js';
import { denyingUnknownParts } from './unknown-parts.js';

/** A rule that throws an `HttpException` with one of these statuses has denied the caller. */
const DENIALS = new Set([401, 403, 404]);

/**
 * Checks the rules that `@Permissions` takes, from a service, a resolver or a queue job. It changes
 * nothing in the request or the response, and publishes no event.
 *
 * @example
 * ```ts
 * import { Injectable } from '@nestjs/common';
 * import { type AuthUser, HasRole, IsAdminUser, or, PermissionService } from 'nestjs-jwt-keys';
 *
 * const mayExport = or(IsAdminUser, HasRole('analyst'));
 *
 * @Injectable()
 * export class ReportsService {
 *   constructor(private readonly permissions: PermissionService) {}
 *
 *   async formatsFor(user: AuthUser) {
 *     return (await this.permissions.can(user, mayExport)) ? ['html', 'csv'] : ['html'];
 *   }
 * }
 * ```
 */
@Injectable()
export class PermissionService {
  // The keys are weak, because a caller may build a new rule for each call.
  readonly #permissions = new WeakMap<object, Permission>();

  /** @internal */
  constructor(
    private readonly resolver: PolicyResolver,
    private readonly users: UserProviderRef,
  ) {}

  /**
   * Resolves to whether the caller passes the rule, or every rule of an array. `caller` is a
   * request, an `ExecutionContext`, a user, or `null` for an anonymous caller. Prefer the request,
   * because `HasScope` and other rules that read the credentials fail for a user.
   *
   * The result is `false` for an inactive user, for an `object` that is `null` or `undefined`, and
   * if the result depends on an object or on a part of the request that was not given.
   */
  can(
    caller: object | null,
    rule: PermissionRule | readonly PermissionRule[],
    object?: unknown,
  ): Promise<boolean>;
  /** This form takes rules for users who have no `id` property. */
  can(
    caller: object | null,
    rule: PermissionRule<AnyUser> | readonly PermissionRule<AnyUser>[],
    object?: unknown,
  ): Promise<boolean>;
  async can(caller: object | null, rule: unknown, ...objects: unknown[]): Promise<boolean> {
    const verdict = await this.verdictOf(caller, rule);
    return objects.length === 0 ? verdict === true : allows(verdict, objects[0]);
  }

  /**
   * Resolves to the objects for which `can` is `true`, in their order. The request checks run once,
   * and the objects are checked one at a time.
   */
  filter<T>(
    caller: object | null,
    rule: PermissionRule | readonly PermissionRule[],
    objects: Iterable<T>,
  ): Promise<NonNullable<T>[]>;
  /** This form takes rules for users who have no `id` property. */
  filter<T>(
    caller: object | null,
    rule: PermissionRule<AnyUser> | readonly PermissionRule<AnyUser>[],
    objects: Iterable<T>,
  ): Promise<NonNullable<T>[]>;
  async filter<T>(caller: object | null, rule: unknown, objects: Iterable<T>): Promise<T[]> {
    const verdict = await this.verdictOf(caller, rule);
    const allowed: T[] = [];
    for (const object of objects) if (await allows(verdict, object)) allowed.push(object);
    return allowed;
  }

  private async verdictOf(caller: unknown, given: unknown): Promise<Verdict> {
    const request = requestOf(caller, this.users);
    const rule = await this.compile(given);
    return request !== undefined && falseIfDenied(() => rule.check(request));
  }

  private async compile(given: unknown): Promise<Rule> {
    // An empty list opens a route on purpose. Here it is more likely to be a lookup that failed.
    if (Array.isArray(given) && given.length === 0) {
      throw new TypeError('PermissionService needs at least one rule. AllowAny allows everyone.');
    }
    const rule = Array.isArray(given) ? new CombinedRule('and', given) : (given as PermissionRule);
    const resolve = (policy: PolicyOf<Permission>): Promise<Permission> => this.resolve(policy);
    try {
      return await compileRule(rule, resolve as ResolvePolicy);
    } catch (error) {
      const hint = hintFor('permissions', rule);
      const message = `PermissionService: ${messageOf(error)}${hint ? ` ${hint}` : ''}`;
      throw new TypeError(message, { cause: error });
    }
  }

  private async resolve(policy: PolicyOf<Permission>): Promise<Permission> {
    const known = this.#permissions.get(policy);
    if (known !== undefined) return known;
    const permission = denyingUnknownParts(await this.resolver.within()(policy));
    this.#permissions.set(policy, permission);
    return permission;
  }
}

async function allows(verdict: Verdict, object: unknown): Promise<boolean> {
  // The rule would check the promise instead of the object, and a promise has no owner.
  if (isPromiseLike(object)) {
    throw new TypeError('PermissionService was given a promise as an object: await it first.');
  }
  if (object === null || object === undefined) return false;
  return typeof verdict === 'boolean' ? verdict : falseIfDenied(() => verdict(object));
}

async function falseIfDenied<T>(check: () => Awaitable<T>): Promise<T | false> {
  try {
    return await check();
  } catch (error) {
    if (error instanceof HttpException && DENIALS.has(error.getStatus())) return false;
    throw error;
  }
}
