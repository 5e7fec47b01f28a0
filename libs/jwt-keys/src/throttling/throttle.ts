import type { ExecutionContext } from '@nestjs/common';
import type { Awaitable } from '../async/awaitable.js';
import type { RefusalMessage } from '../errors/refusals.js';
import type { PolicyHooks, PolicyOf } from '../policies/policy.js';
import { addressKey } from '../request/addresses.js';
import type { AuthRequest } from '../request/auth-request.js';
import { USER_KEY } from '../stores/key-parts.js';
import { type AnyUser, type AuthUser, idOf } from '../users/user.js';
import type { NamedLimits } from './named-throttle.js';

/**
 * Implement this interface for a throttle that keeps its own count. To count in the store, extend
 * `RateThrottle`.
 */
export interface CustomThrottle<U extends AnyUser = AuthUser> extends PolicyHooks {
  /** Sets the message of the 429 response when this throttle denies a request. */
  readonly message?: RefusalMessage;
  /**
   * Return `true` to allow the request. Any other value denies it, and `{ retryAfter }` also gives
   * the seconds to wait.
   */
  allowRequest(request: AuthRequest<U>): Awaitable<boolean | { readonly retryAfter: number }>;
  /**
   * This method is called if this throttle allowed a request and another throttle then denied it.
   */
  refund?(request: AuthRequest<U>): Awaitable<void>;
}

/** Gives limits by name, in the form that `@nestjs/throttler` uses. `ttl` is in milliseconds. */
export type ThrottlerLimits = Readonly<Record<string, { limit: number; ttl: number }>>;

/**
 * `@Throttle` and the `throttles` option take throttles in any of these forms. A rate such as
 * `'10/min'` is counted separately for each route.
 */
export type ThrottleRule<U extends AnyUser = AuthUser> =
  string | PolicyOf<RateThrottle<U> | CustomThrottle<U>> | NamedLimits<U>;

/**
 * Extend this class to write a throttle that counts in the store. The rate comes from the `rates`
 * option, under the throttle's `scope`. Override `key`, `rate` or `cost` to change how requests are
 * counted.
 *
 * @example
 * ```ts
 * import { type AuthRequest, RateThrottle } from 'nestjs-jwt-keys';
 *
 * export class SearchThrottle extends RateThrottle {
 *   readonly scope = 'search';
 *   override readonly blockDuration = '5m';
 *
 *   override cost({ query }: AuthRequest): number {
 *     return query.fullText === undefined ? 1 : 10;
 *   }
 * }
 * ```
 */
export abstract class RateThrottle<U extends AnyUser = AuthUser> implements PolicyHooks {
  /**
   * Names the entry of the `rates` option that sets this throttle's rate. Throttles with the same
   * scope share their counts.
   */
  abstract readonly scope: string;
  /** Sets the message of the 429 response when this throttle denies a request. */
  declare readonly message?: RefusalMessage;
  /** If `true`, each route's `@ThrottleScope` replaces `scope`, and other routes are skipped. */
  declare readonly usesThrottleScope?: boolean;
  /**
   * Sets how long a client is rejected after it has gone over the limit, in milliseconds or as a
   * string with a unit, such as `'15m'`. By default, a client may continue as soon as its window
   * has room.
   */
  declare readonly blockDuration?: number | string;

  /** This method is called once at start-up. Throw an error to stop start-up with its message. */
  onPolicyInit?(): Awaitable<void>;

  /**
   * Returns the key to count under: by default the user, or else the address. `null` skips this
   * request.
   */
  key(request: AuthRequest<U>): Awaitable<string | null> {
    return request.user === null ? `ip:${addressKey(request.ip)}` : USER_KEY + idOf(request.user);
  }

  /**
   * Returns the rate for this request, such as the rate of the user's plan. `null` means no limit,
   * and `undefined` means the scope's rate.
   */
  rate(_request: AuthRequest<U>): Awaitable<string | null | undefined> {
    return undefined;
  }

  /**
   * Returns the number of requests that this request counts as, such as the size of a batch. It
   * must be a whole number above 0, and the default is 1. `context` has the arguments of a GraphQL
   * field and the data of a socket's message.
   */
  cost(_request: AuthRequest<U>, _context: ExecutionContext): Awaitable<number> {
    return 1;
  }
}

/** Limits anonymous requests for each address, at the rate `rates.anon`. It skips logged-in users. */
export class AnonRateThrottle<U extends AnyUser = AuthUser> extends RateThrottle<U> {
  readonly scope: string = 'anon';

  override key(request: AuthRequest<U>): Awaitable<string | null> {
    return request.user === null ? super.key(request) : null;
  }
}

/** Limits each user at the rate `rates.user`. Anonymous requests are counted for each address. */
export class UserRateThrottle<U extends AnyUser = AuthUser> extends RateThrottle<U> {
  readonly scope: string = 'user';
}

/**
 * Limits each user or anonymous address at the rate that the route's `@ThrottleScope` names. It skips
 * routes without that decorator.
 */
export class ScopedRateThrottle<U extends AnyUser = AuthUser> extends RateThrottle<U> {
  /** This value is not used, because each route has its own scope. */
  readonly scope: string = 'scoped';
  override readonly usesThrottleScope: boolean = true;
}
