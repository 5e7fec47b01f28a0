import { channel } from 'node:diagnostics_channel';

/** The stages of the pipeline, in order. */
export type StageName = 'version' | 'authentication' | 'permissions' | 'throttles';

/** The pipeline allowed or rejected a request. */
export interface DecisionEvent {
  /** This is `true` if the request was allowed, and `false` if it was rejected. */
  readonly allowed: boolean;
  /** The name of the route, in the form `Controller.method`. */
  readonly route: string;
  /** The request's method as policies see it, such as `GET` or `POST`. */
  readonly method: string;
  /**
   * How the request reached the application: `http`, `graphql`, `ws`, `grpc`, `rpc`, or the type of
   * another package's context.
   */
  readonly transport: string;
  /** The stage that rejected the request, or else the last stage that ran. */
  readonly stage: StageName;
  /** The name of the authenticator, rule or throttle that rejected the request. */
  readonly policy?: string;
  /**
   * The error code of a rejection. It is `http_<status>` for an `HttpException` that is not a
   * `Refusal`, and `internal_error` for any other error.
   */
  readonly code?: string;
  /** The precise cause, which is not sent to the client. */
  readonly reason?: string;
  /** Why `@OptionalAuth()` ignored the credentials of a request that it allowed. */
  readonly ignoredCredentials?: { readonly code: string; readonly reason: string };
  /**
   * The id of the user. It is `null` if the request is anonymous, or was rejected before the user
   * was known.
   */
  readonly userId: string | null;
  /** The API version of the request, or `null` if no version was determined. */
  readonly version: string | null;
  /** The client's IP address, or `'unknown'`. */
  readonly ip: string;
}

/**
 * Someone requested a token. The event leaves out the username that was typed, because people often
 * type their password there.
 */
export interface LoginEvent {
  /**
   * How the token was requested. `user` is `LoginService.withUser`, and `device` is a refresh with
   * a permanent token.
   */
  readonly kind: 'password' | 'user' | 'refresh' | 'device' | 'impersonation';
  /** This is `true` if a token was issued. */
  readonly succeeded: boolean;
  /** The id of the user who got the token. It is set only after a success. */
  readonly userId?: string;
  /** The id of the superuser who impersonates the user. */
  readonly actorId?: string;
  /** The id of the login's device, with `refreshTokens` or `devices`. */
  readonly deviceId?: string;
  /** This is `true` if the client sent a token of your previous system, which `exchange` accepted. */
  readonly exchanged?: boolean;
  /** The client's IP address, or `'unknown'`. */
  readonly ip?: string;
  /** The error code of a failure, such as `invalid_credentials`. */
  readonly code?: string;
  /** The precise cause of a failure, which is not sent to the client. */
  readonly reason?: string;
}

/** Tokens were revoked before they expired, for example by a logout. */
export interface RevocationEvent {
  /** Says what was revoked: one login, everything of a user, one device or one API key. */
  readonly kind: 'login' | 'user' | 'device' | 'api-token';
  /** The id of the user whose tokens were revoked. */
  readonly userId: string;
  /** The id of the login, device or API token. */
  readonly id?: string;
  /** The device that `logoutAll` left logged in. */
  readonly exceptDevice?: string;
  /**
   * Says why the tokens were revoked. `requested` is a logout or a call from your code, `expired`
   * is a login that has run out, `reused` is a replaced refresh token that was sent again, and
   * `limit` is `maxPerUser`.
   */
  readonly cause: 'requested' | 'expired' | 'reused' | 'limit';
}

/** A token of one of `tokenKinds` was signed, or was checked by `verify` or `consume`. */
export interface TokenKindEvent {
  /** The name of the kind whose method was called. */
  readonly kind: string;
  /** The name of the method that was called. */
  readonly action: 'sign' | 'verify' | 'consume';
  /** This is `true` if the token was signed or accepted. */
  readonly succeeded: boolean;
  /** The id of the token's user. It is set only if the token's signature and claims are valid. */
  readonly userId?: string;
  /** The `jti` claim of the token. It is set only if the token's signature and claims are valid. */
  readonly id?: string;
  /** The error code of a failure, such as `token_expired`. */
  readonly code?: string;
  /** The precise cause of a failure, which is not sent to the client. */
  readonly reason?: string;
}

/** This process saw a key change its state. */
export interface RotationEvent {
  /** The state that the key has entered. */
  readonly change: 'published' | 'signing' | 'retired' | 'withdrawn';
  /** The id of the key, if it has one. */
  readonly kid: string | undefined;
  /** The algorithm of the key, such as `ES256`. */
  readonly alg: string;
}

/** Something that the library depends on went down, or came back. */
export interface OutageEvent {
  /** Says which service went down or came back. */
  readonly service: 'store' | 'throttleStore' | 'issuer' | 'keys';
  /** This is `down` when the outage starts, and `up` when it ends. */
  readonly state: 'down' | 'up';
  /**
   * The issuer or the ring file that is affected. It is `data-loss` if a store has lost its
   * records.
   */
  readonly name?: string;
  /** Describes what went wrong with the service. */
  readonly reason?: string;
}

/**
 * The event type of each `node:diagnostics_channel` channel. A channel is named
 * `nestjs-jwt-keys:<key>`.
 */
export interface JwtKeysEvents {
  /** The pipeline allowed or rejected a request. */
  decision: DecisionEvent;
  /** Someone logged in or refreshed a token, or failed to do so. */
  login: LoginEvent;
  /** Tokens were revoked before they expired. */
  revocation: RevocationEvent;
  /** A token of one of `tokenKinds` was signed, verified or consumed. */
  tokenKind: TokenKindEvent;
  /** This process saw a key change its state. */
  rotation: RotationEvent;
  /** A store, an identity provider or a source of keys went down or came back. */
  outage: OutageEvent;
}

interface EventChannel<E> {
  readonly hasSubscribers: boolean;
  publish(event: E): void;
}

export const events: { readonly [K in keyof JwtKeysEvents]: EventChannel<JwtKeysEvents[K]> } = {
  decision: channel('nestjs-jwt-keys:decision'),
  login: channel('nestjs-jwt-keys:login'),
  revocation: channel('nestjs-jwt-keys:revocation'),
  tokenKind: channel('nestjs-jwt-keys:tokenKind'),
  rotation: channel('nestjs-jwt-keys:rotation'),
  outage: channel('nestjs-jwt-keys:outage'),
};

/**
 * Calls `listener` for each event of one channel, and returns a function that unsubscribes. The
 * listener runs inside the request, so it should be quick and must not throw.
 *
 * @example
 * ```ts
 * import { Logger } from '@nestjs/common';
 * import { onEvent } from 'nestjs-jwt-keys';
 *
 * onEvent('login', ({ succeeded, ip, code }) => {
 *   if (!succeeded) Logger.warn(`A login from ${ip} failed with ${code}.`);
 * });
 * ```
 */
export function onEvent<K extends keyof JwtKeysEvents>(
  name: K,
  listener: (event: JwtKeysEvents[K]) => void,
): () => void {
  const source = channel(`nestjs-jwt-keys:${name}`);
  const subscriber = (event: unknown): void => listener(event as JwtKeysEvents[K]);
  source.subscribe(subscriber);
  return () => source.unsubscribe(subscriber);
}
