import type { Type } from '@nestjs/common';
import type { Authenticator } from '../authentication/authenticator.js';
import { Declarations, type Declared, type Policies } from '../declarations/declarations.js';
import { OptionReader } from '../options/option-reader.js';
import type { PermissionRule } from '../permissions/permission.js';
import type { PolicyOf } from '../policies/policy.js';
import type { ThrottleRule } from '../throttling/throttle.js';
import type { AnyUser, AuthUser } from '../users/user.js';

/**
 * Sets the policies of one middleware. Each list replaces the module's list, as a decorator does.
 */
export interface PipelineMiddlewareOptions<U extends AnyUser = AuthUser> {
  /**
   * Lists the authenticators that find out who the caller is, in the order in which they are tried.
   * The default is the module's `authentication`.
   */
  authentication?: readonly PolicyOf<Authenticator<U> | Authenticator>[];
  /**
   * Allows a request only if all of these rules pass. The default is the module's `permissions`.
   */
  permissions?: readonly PermissionRule<U>[];
  /** Sets the rate limits that count each request. The default is the module's `throttles`. */
  throttles?: readonly ThrottleRule<U>[];
}

const KINDS = ['authentication', 'permissions', 'throttles'] as const;

/** Returns the lists that the options set. Throws a `ConfigurationError` for anything else. */
export function readPolicies(options: unknown): Partial<Policies> {
  const reader = new OptionReader(options, 'PipelineMiddleware.create');
  const lists = KINDS.flatMap((kind) => {
    const list = reader.list(kind);
    return list === undefined ? [] : [[kind, [...list]]];
  });
  reader.finish();
  return Object.fromEntries(lists) as Partial<Policies>;
}

/** The declarations of a middleware, whose options take the place of a handler's decorators. */
export class MiddlewareDeclarations extends Declarations {
  constructor(
    controller: Type,
    methodName: string,
    defaults: Partial<Policies>,
    private readonly given: Partial<Policies>,
  ) {
    super(controller, methodName, { ...defaults, ...given });
  }

  override get<K extends keyof Policies>(kind: K): Declared<Policies[K]> {
    const declared = super.get(kind);
    return kind in this.given ? { ...declared, source: 'handler' } : declared;
  }
}
