import type { Awaitable } from '../async/awaitable.js';
import type { PolicyHooks } from '../policies/policy.js';
import type { AuthRequest } from '../request/auth-request.js';
import type { AnyUser, AuthUser } from '../users/user.js';
import type { OpenApiSecurity } from './openapi-security.js';

/** An authenticator returns this object to log a request in. */
export interface AuthResult<U extends AnyUser = AuthUser> {
  /** The request is logged in as this user. It becomes `request.user` and `@CurrentUser()`. */
  readonly user: U;
  /**
   * Holds data from the credentials, such as claims. It becomes `request.auth` and
   * `@CurrentAuth()`.
   */
  readonly auth?: unknown;
}

/**
 * Finds the user who made a request, from one kind of credentials. It does the job of a Passport
 * strategy. List it in `@Authentication()` or in the `authentication` option.
 *
 * @example
 * ```ts
 * import { AuthenticationFailed, type Authenticator, type AuthRequest } from 'nestjs-jwt-keys';
 *
 * declare function findPartner(key: string): Promise<{ id: number } | null>;
 *
 * export class PartnerAuthentication implements Authenticator {
 *   readonly challenge = 'Partner-Key';
 *
 *   async authenticate({ headers }: AuthRequest) {
 *     const key = headers['partner-key'];
 *     if (typeof key !== 'string') return null;
 *     const user = await findPartner(key);
 *     if (user === null) throw new AuthenticationFailed('Unknown key.');
 *     return { user };
 *   }
 * }
 * ```
 */
export interface Authenticator<U extends AnyUser = AuthUser> extends PolicyHooks {
  /**
   * Return a result to log the request in, or `null` to let the next authenticator try. Throw
   * `AuthenticationFailed` to reject the request, even on a route that allows anonymous requests.
   */
  authenticate(request: AuthRequest<U>): Awaitable<AuthResult<U> | null>;
  /**
   * This method is called instead of `authenticate` when an open socket or stream is checked again.
   * Use it for credentials that work only once, or that are slow to check.
   */
  reauthenticate?(request: AuthRequest<U>, earlier: AuthResult<U>): Awaitable<AuthResult<U> | null>;
  /**
   * Sets the `WWW-Authenticate` header of a 401, which tells the client how to log in. If a route's
   * first authenticator has no challenge, the route responds with 403 instead.
   */
  readonly challenge?: string;
  /** Says how to treat these credentials on sockets, on streams and in GraphQL batches. */
  readonly longLivedOptions?: LongLivedOptions<U>;
  /** Describes these credentials for `createOpenApiDocument`. It has no effect on requests. */
  describeOpenApiSecurity?(): OpenApiSecurity;
}

/** Sets how an authenticator works where one request or connection is authenticated many times. */
export interface LongLivedOptions<U extends AnyUser = AuthUser> {
  /**
   * A successful result is reused for this many milliseconds on the same connection or GraphQL
   * batch. `authenticate` is not called during that time, so none of its checks run. By default, no
   * result is reused.
   */
  readonly cacheMs?: number;
  /**
   * Loads the user of the cached result again, for each message and each recheck. Return `null` to
   * reject the connection. By default, the cached user is kept.
   */
  reloadUser?(user: U): Awaitable<U | null | undefined>;
  /**
   * Reloads `request.session` from its store before each message and recheck. The default is
   * `false`.
   */
  readonly reloadSession?: boolean;
  /**
   * Set this if a browser adds the `Authorization` header by itself, as it does for Basic and
   * Negotiate. A socket handshake with that header then gets the cross-site check. The default is
   * `false`.
   */
  readonly browserSendsAuthorization?: boolean;
}
