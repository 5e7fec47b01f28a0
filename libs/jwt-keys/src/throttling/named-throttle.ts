import type { ExecutionContext } from '@nestjs/common';
import type { Awaitable } from '../async/awaitable.js';
import type { AuthRequest, PlatformRequest } from '../request/auth-request.js';
import type { AnyUser, AuthUser } from '../users/user.js';

/**
 * Give either a fixed value, or a function that returns the value for each request. The function
 * gets Nest's `ExecutionContext`, as in `@nestjs/throttler`, and then the request with its user.
 */
export type PerRequest<T, U extends AnyUser = AuthUser> =
  T | { get(context: ExecutionContext, request: AuthRequest<U>): Awaitable<T> }['get'];

/**
 * Describes one rate limit in the form that `@nestjs/throttler` uses. Each handler has its own
 * count for each user, and for each address of anonymous clients.
 */
export interface NamedThrottle<U extends AnyUser = AuthUser> {
  /** Allows this many requests within `ttl`. `Infinity` means no limit. */
  limit: PerRequest<number | string, U>;
  /** Sets the length of the window, in milliseconds or as a string with a unit, such as `'1m'`. */
  ttl: PerRequest<number | string, U>;
  /**
   * Sets how long a client is rejected after it has gone over the limit, in the same form as `ttl`.
   * The default is `ttl` for a name in `namedThrottles`, and otherwise 0, which means no block.
   */
  blockDuration?: PerRequest<number | string, U>;
  /** Makes each request count as this many requests. The default is 1. */
  cost?: PerRequest<number, U>;
  /** Return `true` to leave a request out of this limit. By default, every request is counted. */
  skipIf?(context: ExecutionContext, request: AuthRequest<U>): Awaitable<boolean>;
  /** Requests whose `User-Agent` matches one of these patterns are not counted. */
  ignoreUserAgents?: readonly RegExp[];
  /**
   * Returns the string or number that identifies the client. `req` is the request of Express or
   * Fastify. The default is the user, or else the address.
   */
  getTracker?(
    // The user is partial so that `req: Request` compiles, where Passport gives `user` an empty type.
    req: PlatformRequest & { readonly ip?: string; readonly user?: Partial<U> },
    context: ExecutionContext,
    request: AuthRequest<U>,
  ): unknown;
  /**
   * Returns the key to count under, so that several handlers can share a count. By default, the key
   * is made of the handler, the name and the tracker.
   */
  generateKey?(context: ExecutionContext, tracker: string, name: string): Awaitable<string>;
}

/**
 * Gives `@Throttle` its limits by name. For a name in `namedThrottles`, list only the fields that
 * change. Without that option, each limit needs `limit` and `ttl`.
 */
export type NamedLimits<U extends AnyUser = AuthUser> = Readonly<
  Record<string, Partial<NamedThrottle<U>>>
>;
