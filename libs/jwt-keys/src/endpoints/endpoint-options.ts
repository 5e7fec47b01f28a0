import type { Awaitable } from '../async/awaitable.js';
import type { AuthRequest } from '../request/auth-request.js';
import type { ThrottleRule } from '../throttling/throttle.js';
import type { AnyUser, AuthUser } from '../users/user.js';

/**
 * Configures one of the library's routes. `false` removes the route, and a string sets its path.
 * `true` adds the route, and stops start-up if an option that it needs is missing. An object can
 * also replace the route's throttles and the status of a successful response.
 */
export type EndpointOption =
  | boolean
  | string
  | {
      /** The path of the route. By default, the route keeps its usual path. */
      path?: string;
      /**
       * Replaces the route's throttles, and `[]` removes them. By default, login, verify,
       * impersonation and a `jwt.refreshWindow` refresh have the module's throttles, and the other
       * routes have none.
       */
      throttles?: readonly ThrottleRule[];
      /** The status of a successful POST or DELETE. The default is 200, or 204 without a body. */
      status?: number;
    };

/** `endpoints.response` receives these details as its fourth argument. */
export interface TokenResponseDetails {
  /** Says which route is responding, by its name in the `endpoints` option. */
  readonly endpoint: 'token' | 'verify' | 'refresh' | 'deviceRefresh' | 'impersonate';
  /** With `refreshTokens`, this is the refresh token, unless it went into the cookie. */
  readonly refreshToken: string | undefined;
  /**
   * Identifies the device that this login belongs to. It is set only with `refreshTokens` or
   * `devices`.
   */
  readonly deviceId: string | undefined;
  /** A new access token is valid for this many seconds. */
  readonly expiresIn: number;
}

/**
 * Configures the library's own routes. A route exists only if the options that it needs are set.
 *
 * @example
 * ```ts
 * import type { EndpointsOptions } from 'nestjs-jwt-keys';
 *
 * export const endpoints: EndpointsOptions = {
 *   token: { path: 'auth/login', throttles: ['10/min'] },
 *   verify: false,
 *   loginField: 'email',
 * };
 * ```
 */
export interface EndpointsOptions<U extends AnyUser = AuthUser> {
  /**
   * Configures the login route. By default, it is `POST /auth/token`, and exists if `keys` is set.
   * It needs `users.verifyCredentials`.
   */
  token?: EndpointOption;
  /** Configures the route that checks a token. By default, it is `POST /auth/verify`. */
  verify?: EndpointOption;
  /**
   * Configures the route that issues a new access token. By default, it is `POST /auth/refresh`,
   * and exists if `keys` is set. It responds with 400 unless you set `refreshTokens` or
   * `jwt.refreshWindow`.
   */
  refresh?: EndpointOption;
  /**
   * Configures the logout route. By default, it is `POST /auth/logout`, and exists if `revocation`
   * is on or `jwt.cookie` is set.
   */
  logout?: EndpointOption;
  /**
   * Configures the route that ends all of the caller's logins. By default, it is
   * `POST /auth/logout-all`, and exists if `revocation` is on.
   */
  logoutAll?: EndpointOption;
  /**
   * Adds `POST /auth/impersonate`, which gives a superuser another user's token. It needs `keys`
   * and `users`. The default is `false`.
   */
  impersonate?: EndpointOption;
  /**
   * Configures the route that exchanges a permanent token for an access token. By default, it is
   * `POST /auth/device-refresh-token`, and exists if the `devices` option is set.
   */
  deviceRefresh?: EndpointOption;
  /**
   * Configures the route that logs out the device in the `Device-Id` header. By default, it is
   * `DELETE /auth/device-logout`, and exists if the `devices` option is set.
   */
  deviceLogout?: EndpointOption;
  /**
   * Configures the routes that list and log out the caller's devices. By default, they are
   * `GET /auth/devices` and `DELETE /auth/devices/:id`, and exist with `refreshTokens` or
   * `devices`.
   */
  devices?: EndpointOption;
  /**
   * Configures the route that publishes your public keys. By default, it is
   * `GET /.well-known/jwks.json`, exists if `keys` is set, and has no throttles.
   */
  jwks?: EndpointOption;
  /** Names the field of the login request that identifies the user. The default is `'username'`. */
  loginField?: string;
  /**
   * Renames the fields that hold tokens, in requests and responses. By default, they are
   * `access_token` and `refresh_token` with `refreshTokens`, and otherwise `token` and
   * `permanent_token`.
   */
  fields?: {
    /**
     * The field that holds the access token. The default is `'access_token'` with `refreshTokens`,
     * and otherwise `'token'`.
     */
    accessToken?: string;
    /**
     * The field that holds the refresh token. The default is `'refresh_token'`, or
     * `'permanent_token'` with `devices`.
     */
    refreshToken?: string;
  };
  /**
   * Builds the body of each response that contains a token. With `refreshTokens`, the result is the
   * whole body, so put `details.refreshToken` in it. With `devices`, the device's fields are added
   * to the result. The default body is `{ access_token, refresh_token, token_type, expires_in }`
   * with `refreshTokens`, and otherwise `{ token }`.
   */
  response?: (
    token: string,
    user: U,
    request: AuthRequest<U>,
    details: TokenResponseDetails,
  ) => Awaitable<object>;
}
