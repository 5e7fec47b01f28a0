import type { Awaitable } from '../async/awaitable.js';
import type { JwtCookieOptions } from '../authentication/jwt-sources.js';
import type { AuthRequest } from '../request/auth-request.js';
import type { Duration } from '../time/duration.js';
import type { AnyUser, AuthUser } from '../users/user.js';

/** These options work in both `devices` and `refreshTokens`. */
export interface LongLoginOptions<U extends AnyUser = AuthUser> {
  /** A login ends this long after it began, even if it is in use. By default, there is no limit. */
  maxAge?: Duration;
  /**
   * The time of a login's last use is written to the store at most this often, so a login can end
   * this much too early. The default is 30 minutes, or a tenth of `expiresIn` or `idle` if that is
   * shorter.
   */
  accuracy?: Duration;
  /**
   * Limits how many logins one user can have at a time. A further login ends the least recently
   * used one. The default is 50.
   */
  maxPerUser?: number;
  /**
   * For this long, a replaced token still works and gets the same replacement, so that retries and
   * parallel tabs are safe. The default is 30 seconds.
   */
  grace?: Duration;
  /**
   * Decides what happens when a replaced token is sent after `grace`. The default, `'logout'`, ends
   * that login. `'refuse'` rejects the token and keeps the login, and with `grace: 0` it makes
   * tokens single-use.
   */
  onReuse?: 'logout' | 'refuse';
  /**
   * Returns the user of a token from your previous system, or `null` if the token is not valid. It
   * may be called more than once for a token, so it must change nothing. By default, such tokens are
   * rejected. `request` is absent when you call `DeviceService` yourself.
   */
  exchange?(token: string, request?: AuthRequest): Awaitable<U | null | undefined>;
}

/** Configures the `devices` option, which keeps clients logged in with a permanent token. */
export interface DeviceOptions<U extends AnyUser = AuthUser> extends LongLoginOptions<U> {
  /**
   * A device that has not used its permanent token for this long is logged out. The default is 7
   * days.
   */
  idle?: Duration;
  /**
   * Replaces the permanent token at each refresh, so that the use of a stolen token is detected.
   * The default is `false`.
   */
  rotate?: boolean;
}

/** Configures the cookie that carries the refresh token for browsers. It is always `HttpOnly`. */
export interface RefreshCookieOptions extends JwtCookieOptions {
  /** Sets the name of the cookie. The default is `'refresh_token'`. */
  name?: string;
  /**
   * Browsers send the cookie only to this path and the paths below it. By default, the cookie is
   * set for the refresh and logout routes only. Set this if a proxy changes those paths, or if you
   * have written those routes yourself.
   */
  path?: string;
}

/**
 * Configures the `refreshTokens` option, which gives each login an access token and a refresh
 * token.
 *
 * @example
 * ```ts
 * import type { RefreshTokenOptions } from 'nestjs-jwt-keys';
 *
 * export const refreshTokens: RefreshTokenOptions = { expiresIn: '14 days', cookie: true };
 * ```
 */
export interface RefreshTokenOptions<U extends AnyUser = AuthUser> extends LongLoginOptions<U> {
  /** A refresh token expires this long after its last use. The default is 30 days. */
  expiresIn?: Duration;
  /**
   * Replaces the refresh token at each refresh, so that the use of a stolen token is detected. The
   * default is `true`.
   */
  rotate?: boolean;
  /**
   * Sends the refresh token in a cookie, and leaves it out of the body. Give `true`, the cookie's
   * name, or options. The default is `false`.
   */
  cookie?: boolean | string | RefreshCookieOptions;
}

/** Adds your own claims to the access tokens of one login. */
export interface LoginOptions {
  /**
   * Every access token of this login gets these claims, such as a workspace id. They must be JSON
   * values. By default, there are none.
   */
  claims?: Record<string, unknown>;
}
