import type { Authenticator } from '../authentication/authenticator.js';
import type { PermissionRule } from '../permissions/permission.js';
import type { PolicyOf } from '../policies/policy.js';
import type { AuthRequest } from '../request/auth-request.js';
import type { NamedLimit } from '../throttling/limit-fields.js';
import type { ThrottleRule } from '../throttling/throttle.js';
import type { VersioningOptions } from '../versioning/versioning-settings.js';

/** Converts a handler's result into the response body of one API version. */
export type Reshape = { reshape(result: never, request: AuthRequest): unknown }['reshape'];

/** The policies that decorators can set on a handler or a controller. Every value is a list. */
export interface Policies {
  authentication: readonly PolicyOf<Authenticator>[];
  permissions: readonly PermissionRule[];
  throttles: readonly (ThrottleRule | NamedLimit)[];
  /** The argument of each `@SkipThrottle` that has names. */
  skippedThrottles: readonly Readonly<Record<string, boolean>>[];
  /** The `namedThrottles` option. The default `throttles` list them too, so that list is not empty. */
  namedThrottles: readonly NamedLimit[];
  public: readonly [];
  optionalAuth: readonly true[];
  /** One `HasRole` rule for each `@Roles`. */
  roles: readonly PermissionRule[];
  /** Marks the library's logout routes, which the `alwaysRequire` option leaves out. */
  skipAlwaysRequire: readonly true[];
  throttleScope: readonly string[];
  versioning: readonly Partial<VersioningOptions>[];
  reshapes: readonly Readonly<Record<string, Reshape>>[];
  parameters: readonly (
    'CheckObject' | 'ApiVersion' | 'PermanentToken' | 'CurrentUser' | 'CurrentAuth'
  )[];
}

/** Where a route's policy was set. */
export type PolicySource = 'handler' | 'controller' | 'module';

/** The value of one policy for a route, and where that value was set. */
export interface Declared<T> {
  readonly value: T;
  readonly source: PolicySource;
}
