import type { Duration } from '../time/duration.js';

/**
 * Describes an API key, so that you can show it to its user. The token string is not included,
 * because only its hash is stored. `ApiTokenService` and `@CurrentAuth()` always give every
 * property.
 */
export interface ApiToken {
  /** Pass this id to `ApiTokenService.revoke` to revoke the token. It is not a secret. */
  readonly id: string;
  /** The token logs in the user who has this id. */
  readonly userId: string;
  /**
   * Helps the user to recognize the token. It is an empty string if the token was given no name.
   */
  readonly name: string;
  /** The token was created or imported at this time. */
  readonly created: Date;
  /** The token expires at this time. It is `null` if the token is valid until it is revoked. */
  readonly expires: Date | null;
  /**
   * Lists the scopes that `HasScope` finds in the token. It is `null` if the token was created
   * without any.
   */
  readonly scope?: readonly string[] | null;
  /** Says when the token was last used, to within 30 minutes. It is `null` before the first use. */
  readonly lastUsed?: Date | null;
}

/** Sets the name, the lifetime and the scopes of a new API key. */
export interface ApiTokenOptions {
  /**
   * Labels the token, so that the user can recognize it in a list. It is cut to 255 characters. The
   * default is an empty string.
   */
  name?: string;
  /** Sets how long the token is valid. By default, it is valid until it is revoked. */
  expiresIn?: Duration;
  /**
   * Sets the scopes that the token has on routes with `HasScope`, such as `['read']`. By default,
   * the token has no scope of its own. Routes without `HasScope` accept every token.
   */
  scope?: readonly string[] | null;
  /**
   * Takes the request that asks for the token, from `@Req()`. Pass it whenever a client can create
   * tokens. If that request's own credentials have a scope, the new token inherits it, and asking
   * for more is a 403. By default, nothing limits the new token's scope.
   */
  request?: object;
}
