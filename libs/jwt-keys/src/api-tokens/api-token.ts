import type { Duration } from '../time/duration.js';

/**
 * The details of an API token. The token string is not included, because only its hash is stored.
 * `ApiTokenService` and `@CurrentAuth()` always give every property.
 */
export interface ApiToken {
  /** The id that `revoke` takes. It is not a secret. */
  readonly id: string;
  /** The id of the user whom the token logs in. */
  readonly userId: string;
  /** The name that the token was given, or an empty string. */
  readonly name: string;
  /** When the token was created or imported. */
  readonly created: Date;
  /** When the token expires, or `null` if it is valid until it is revoked. */
  readonly expires: Date | null;
  /** The scopes that `HasScope` finds in the token, or `null` if it was created without any. */
  readonly scope?: readonly string[] | null;
  /** When the token was last used, to within 30 minutes. It is `null` before the first use. */
  readonly lastUsed?: Date | null;
}

/** The options for a new API token. */
export interface ApiTokenOptions {
  /** A name that the user chooses. It is cut to 255 characters. The default is an empty string. */
  name?: string;
  /** How long the token is valid. By default, it is valid until it is revoked. */
  expiresIn?: Duration;
  /**
   * The scopes that the token has on routes with `HasScope`, such as `['read']`. By default, the
   * token has no scope of its own. Routes without `HasScope` accept every token.
   */
  scope?: readonly string[] | null;
  /**
   * The request that asks for the token, from `@Req()`. Pass it whenever a client can create
   * tokens. If that request's own credentials have a scope, the new token inherits it, and asking
   * for more is a 403. By default, nothing limits the new token's scope.
   */
  request?: object;
}
