import { applyDecorators, UseInterceptors } from '@nestjs/common';
import type { Authenticator } from '../authentication/authenticator.js';
import { declare, type Reshape } from '../declarations/declarations.js';
import { HasRole } from '../permissions/built-in.js';
import type { PermissionRule } from '../permissions/permission.js';
import { VersioningInterceptor } from '../pipeline/versioning.interceptor.js';
import type { PolicyOf } from '../policies/policy.js';
import type { ThrottleRule } from '../throttling/throttle.js';
import { isRecord } from '../type-guards.js';
import type { AnyUser, Role } from '../users/user.js';
import type { SchemeName } from '../versioning/schemes.js';
import type { VersioningOptions } from '../versioning/versioning-settings.js';

/**
 * This decorator can go on a controller or on a handler. A handler's setting replaces its
 * controller's, and a controller's setting replaces the module's.
 */
export type PolicyDecorator = ClassDecorator & MethodDecorator;

/**
 * Sets the authenticators, which are tried in order. With no arguments, every request is anonymous.
 *
 * @example
 * ```ts
 * import { Controller } from '@nestjs/common';
 * import { Authentication, JwtAuthentication } from 'nestjs-jwt-keys';
 *
 * @Authentication(JwtAuthentication)
 * @Controller('songs')
 * export class SongsController {}
 * ```
 */
export function Authentication(...chain: PolicyOf<Authenticator>[]): PolicyDecorator;
/** This form takes authenticators for users who have no `id` property. */
export function Authentication(...chain: PolicyOf<Authenticator<AnyUser>>[]): PolicyDecorator;
export function Authentication(...chain: PolicyOf<Authenticator<AnyUser>>[]): PolicyDecorator {
  return declare('authentication', chain as PolicyOf<Authenticator>[]);
}

/**
 * Allows a request only if every rule passes. With no arguments, it allows every request. On a
 * handler, this replaces the controller's rules.
 *
 * @example
 * ```ts
 * import { Controller, Post } from '@nestjs/common';
 * import { HasGroup, IsAuthenticated, Permissions } from 'nestjs-jwt-keys';
 *
 * @Controller('songs')
 * export class SongsController {
 *   @Permissions(IsAuthenticated, HasGroup('editors'))
 *   @Post()
 *   create() {}
 * }
 * ```
 */
export function Permissions(...rules: PermissionRule[]): PolicyDecorator;
/** This form takes rules for users who have no `id` property. */
export function Permissions(...rules: PermissionRule<AnyUser>[]): PolicyDecorator;
export function Permissions(...rules: PermissionRule<AnyUser>[]): PolicyDecorator {
  return declare('permissions', rules);
}

/**
 * Allows only users who have at least one of the roles, in `user.roles` or `user.role`. It adds to
 * the route's permissions, and to the `@Roles` of the controller. It replaces neither.
 *
 * @example
 * ```ts
 * import { Controller, Delete } from '@nestjs/common';
 * import { Roles } from 'nestjs-jwt-keys';
 *
 * @Controller('songs')
 * export class SongsController {
 *   @Roles('admin', 'editor')
 *   @Delete(':id')
 *   remove() {}
 * }
 * ```
 */
export function Roles(...roles: Role[]): PolicyDecorator {
  return declare('roles', [HasRole(...roles)]);
}

/**
 * Opens a route to everyone, and finds the user if the credentials are good. A request with wrong or
 * expired credentials is anonymous. If a store or an identity provider is down, the response is 503.
 *
 * @example
 * ```ts
 * import { Controller, Get } from '@nestjs/common';
 * import { type AuthUser, CurrentUser, OptionalAuth } from 'nestjs-jwt-keys';
 *
 * @Controller('songs')
 * export class SongsController {
 *   @OptionalAuth()
 *   @Get('feed')
 *   feed(@CurrentUser() user: AuthUser | null) {}
 * }
 * ```
 */
export function OptionalAuth(): PolicyDecorator {
  // `@OptionalAuth(false)` would open the route that it is meant to close.
  if (arguments.length > 0) throw new TypeError('@OptionalAuth() takes no argument.');
  return declare('optionalAuth', [true]);
}

/**
 * Turns off authentication and permissions. The route ignores credentials, so an expired token
 * causes no 401. Throttles still apply.
 *
 * @example
 * ```ts
 * import { Controller, Get } from '@nestjs/common';
 * import { Public } from 'nestjs-jwt-keys';
 *
 * @Controller('songs')
 * export class SongsController {
 *   @Public()
 *   @Get('charts')
 *   charts() {}
 * }
 * ```
 */
export function Public(): PolicyDecorator {
  // `@Public(false)` would open the route that it is meant to close.
  if (arguments.length > 0 && !arguments[0]) {
    throw new TypeError(
      '@Public() takes no argument. To require a login: @Permissions(IsAuthenticated).',
    );
  }
  return declare('public', []);
}

/**
 * Sets the rate limits of a controller or a handler, in place of the outer ones. Each is a rate such
 * as `'10/min'`, a throttle class or instance, or `{ default: { limit, ttl } }`. The limits of the
 * `namedThrottles` option are not replaced: `{ short: { limit: 10 } }` changes one of them.
 *
 * @example
 * ```ts
 * import { Controller, Post } from '@nestjs/common';
 * import { Throttle } from 'nestjs-jwt-keys';
 *
 * @Controller('songs')
 * export class SongsController {
 *   @Throttle('10/min', '100/day')
 *   @Post()
 *   create() {}
 * }
 * ```
 */
export function Throttle(...throttles: ThrottleRule[]): PolicyDecorator;
/** This form takes throttles for users who have no `id` property. */
export function Throttle(...throttles: ThrottleRule<AnyUser>[]): PolicyDecorator;
export function Throttle(...throttles: ThrottleRule<AnyUser>[]): PolicyDecorator {
  return declare('throttles', throttles);
}

/**
 * Names the scope that `ScopedRateThrottle` counts requests under. Routes with the same scope share
 * their counts.
 */
export function ThrottleScope(name: string): PolicyDecorator {
  return declare('throttleScope', [name]);
}

/** Turns off all throttles for a controller or a handler, including all of `namedThrottles`. */
export function SkipThrottle(): PolicyDecorator;
/**
 * Skips the limits of `namedThrottles` that are set to `true`, and keeps the others. On a handler,
 * `false` turns on a limit that the controller skips.
 *
 * @example
 * ```ts
 * import { Controller, Get } from '@nestjs/common';
 * import { SkipThrottle } from 'nestjs-jwt-keys';
 *
 * @Controller('songs')
 * export class SongsController {
 *   @SkipThrottle({ long: true })
 *   @Get('count')
 *   count() {}
 * }
 * ```
 */
export function SkipThrottle(names: Readonly<Record<string, boolean>>): PolicyDecorator;
export function SkipThrottle(names?: Readonly<Record<string, boolean>>): PolicyDecorator {
  if (arguments.length === 0) return declare('throttles', []);
  // `@SkipThrottle(false)` would turn off the throttles that it is meant to keep.
  if (!isRecord(names) || !Object.values(names).every((value) => typeof value === 'boolean')) {
    throw new TypeError(
      '@SkipThrottle() takes no argument, or true or false for each name, as in ' +
        '@SkipThrottle({ default: false }).',
    );
  }
  return declare('skippedThrottles', [names]);
}

/**
 * Gives a controller its own versioning. Pass the name of another scheme, or the options that
 * differ from the module's.
 */
export function VersionScheme(scheme: SchemeName | Partial<VersioningOptions>): ClassDecorator {
  return declare('versioning', [typeof scheme === 'string' ? { scheme } : scheme]);
}

/**
 * Converts the handler's result with the function for the request's version. A version without a
 * function gets the result unchanged.
 *
 * @example
 * ```ts
 * import { Controller, Get } from '@nestjs/common';
 * import { VersionedResponse } from 'nestjs-jwt-keys';
 *
 * type Song = { title: string };
 *
 * @Controller('songs')
 * export class SongsController {
 *   @VersionedResponse({ v1: (song: Song) => ({ name: song.title }) })
 *   @Get(':id')
 *   findOne(): Song {
 *     return { title: 'Yesterday' };
 *   }
 * }
 * ```
 */
export function VersionedResponse(shapes: Readonly<Record<string, Reshape>>): PolicyDecorator {
  // The interceptor is attached only where it is needed, because a global one slows every route.
  return applyDecorators(declare('reshapes', [shapes]), UseInterceptors(VersioningInterceptor));
}
