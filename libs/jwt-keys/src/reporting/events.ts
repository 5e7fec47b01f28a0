import { channel } from 'node:diagnostics_channel';

/** Names one of the four stages that check a request. They run in the order listed here. */
export type StageName = 'version' | 'authentication' | 'permissions' | 'throttles';

/** The pipeline allowed or rejected a request. */
export interface DecisionEvent {
  /** This is `true` if the request was allowed, and `false` if it was rejected. */
  readonly allowed: boolean;
  /** Names the route, in the form `Controller.method`. */
  readonly route: string;
  /** Gives the request's method as policies see it, such as `GET` or `POST`. */
  readonly method: string;
  /**
   * Says how the request reached the application: `http`, `graphql`, `ws`, `grpc`, `rpc`, or the
   * type of another package's context.
   */
  readonly transport: string;
  /** Names the stage that rejected the request, or else the last stage that ran. */
  readonly stage: StageName;
  /** Names the authenticator, rule or throttle that rejected the request. */
  readonly policy?: string;
  /**
   * Gives the error code of a rejection. It is `http_<status>` for an `HttpException` that is not a
   * `Refusal`, and `internal_error` for any other error.
   */
  readonly code?: string;
  /** Gives the precise cause, which is not sent to the client. */
  readonly reason?: string;
  /** Says why `@OptionalAuth()` ignored the credentials of a request that it allowed. */
  readonly ignoredCredentials?: { readonly code: string; readonly reason: string };
  /**
   * Identifies the user who sent the request. It is `null` if the request is anonymous, or was
   * rejected before the user was known.
   */
  readonly userId: string | null;
  /** Gives the API version of the request, or `null` if no version was determined. */
  readonly version: string | null;
  /** The request came from this IP address. It is `'unknown'` if the address cannot be read. */
  readonly ip: string;
}

/**
 * Someone requested a token. The event leaves out the username that was typed, because people often
 * type their password there.
 */
export interface LoginEvent {
  /**
   * Says how the token was requested. `user` is `LoginService.withUser`, and `device` is a refresh
   * with a permanent token.
   */
  readonly kind: 'password' | 'user' | 'refresh' | 'device' | 'impersonation';
  /** This is `true` if a token was issued. */
  readonly succeeded: boolean;
  /** Identifies the user who got the token. It is set only after a success. */
  readonly userId?: string;
  /** Identifies the superuser who asked for the token, in an impersonation. */
  readonly actorId?: string;
  /** Identifies the login's device, if `refreshTokens` or `devices` is set. */
  readonly deviceId?: string;
  /** This is `true` if the client sent a token of your previous system, which `exchange` accepted. */
  readonly exchanged?: boolean;
  /** The request came from this IP address. It is `'unknown'` if the address cannot be read. */
  readonly ip?: string;
  /** Gives the error code of a failure, such as `invalid_credentials`. */
  readonly code?: string;
  /** Gives the precise cause of a failure, which is not sent to the client. */
  readonly reason?: string;
}

/** Tokens were revoked before they expired, for example by a logout. */
export interface RevocationEvent {
  /** Says what was revoked: one login, everything of a user, one device or one API key. */
  readonly kind: 'login' | 'user' | 'device' | 'api-token';
  /** Identifies the user whose tokens were revoked. */
  readonly userId: string;
  /** Identifies the login, device or API key that was revoked. */
  readonly id?: string;
  /** `logoutAll` left the device with this id logged in. */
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
  /** Names the entry of `tokenKinds` whose method was called. */
  readonly kind: string;
  /** Says which method of the token kind was called. */
  readonly action: 'sign' | 'verify' | 'consume';
  /** This is `true` if the token was signed or accepted. */
  readonly succeeded: boolean;
  /**
   * Identifies the user whom the token belongs to. It is set only if the token's signature and
   * claims are valid.
   */
  readonly userId?: string;
  /**
   * Identifies the token by its `jti` claim. It is set only if the token's signature and claims are
   * valid.
   */
  readonly id?: string;
  /** Gives the error code of a failure, such as `token_expired`. */
  readonly code?: string;
  /** Gives the precise cause of a failure, which is not sent to the client. */
  readonly reason?: string;
}

/** This process saw a key change its state. */
export interface RotationEvent {
  /** The key has entered this state. */
  readonly change: 'published' | 'signing' | 'retired' | 'withdrawn';
  /** Identifies the key, if the key has an id. */
  readonly kid: string | undefined;
  /** The key uses this algorithm, such as `ES256`. */
  readonly alg: string;
}

/** Something that the library depends on went down, or came back. */
export interface OutageEvent {
  /** Says which service went down or came back. */
  readonly service: 'store' | 'throttleStore' | 'issuer' | 'keys';
  /** This is `down` when the outage starts, and `up` when it ends. */
  readonly state: 'down' | 'up';
  /**
   * Names the issuer or the ring file that is affected. It is `data-loss` if a store has lost its
   * records.
   */
  readonly name?: string;
  /** Describes what went wrong with the service. */
  readonly reason?: string;
}

/**
 * Maps each `node:diagnostics_channel` channel to the type of its events. A channel is named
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
