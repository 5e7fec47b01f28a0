import type { ModuleMetadata, Type } from '@nestjs/common';
import type { Awaitable } from '../async/awaitable.js';
import type { Authenticator } from '../authentication/authenticator.js';
import type { BasicAuthentication } from '../authentication/basic.authentication.js';
import type { FailedAttemptsOptions } from '../authentication/failed-attempts.js';
import type { JwtSourceOptions } from '../authentication/jwt-sources.js';
import type { JwtAuthentication } from '../authentication/jwt.authentication.js';
import type { SessionAuthentication } from '../authentication/session.authentication.js';
import type { TokenAuthentication } from '../authentication/token.authentication.js';
import type { ErrorFormat } from '../decisions/error-formats.js';
import type { EndpointsOptions } from '../endpoints/endpoint-options.js';
import type { IssuerOptions } from '../issuers/issuer-options.js';
import type { KeysOption } from '../keys/sources/key-options.js';
import type { DeviceOptions, RefreshTokenOptions } from '../logins/login-options.js';
import type { PermissionRule } from '../permissions/permission.js';
import type { ContextOptions } from '../pipeline/context-settings.js';
import type { RunInContext } from '../pipeline/run-in-context.js';
import type { PolicyOf } from '../policies/policy.js';
import type { StoreOptions } from '../stores/store-options.js';
import type { ThrottleOptions } from '../throttling/throttle-settings.js';
import type { ThrottleRule } from '../throttling/throttle.js';
import type { Clock, Duration } from '../time/duration.js';
import type { TokenKindOptions } from '../token-kinds/kind-options.js';
import type { TokenKindAuthenticator } from '../token-kinds/token-kind.authentication.js';
import type { TokenOptions } from '../tokens/token-settings.js';
import type { UserCacheOptions } from '../tokens/user-cache-options.js';
import type { AnyUser, AuthUser, ClaimsUserProvider, UserId, UserProvider } from '../users/user.js';
import type { VersioningOptions } from '../versioning/versioning-settings.js';
import type { InjectedBy, InjectList } from './injected-types.js';

/** The authenticators that get their user from `users`, and so work with any user type. */
export type BuiltInAuthenticator = Type<
  | JwtAuthentication
  | BasicAuthentication
  | SessionAuthentication
  | TokenAuthentication
  | TokenKindAuthenticator
>;

/** What the `users` option provides. It must have `idOf` if its users have no `id` property. */
export type UsersOption<U extends AnyUser = AuthUser> =
  | (UserLookups<U & AuthUser> & { idOf?(user: U): UserId })
  | (UserLookups<U> & { idOf(user: U): UserId });

/** The methods with which the `users` option finds users. */
export type UserLookups<U extends AnyUser = AuthUser> =
  Omit<UserProvider<U>, 'idOf'> | Omit<ClaimsUserProvider<U>, 'idOf'>;

/** The `jwt` option: the claims and lifetime of tokens, and where requests carry them. */
export interface JwtOptions<U extends AnyUser = AuthUser>
  extends TokenOptions<U>, JwtSourceOptions {}

/**
 * In `forRootAsync`, put these three options next to `useFactory`, not in the object that it
 * returns.
 */
export interface JwtKeysShape<U extends AnyUser = AuthUser> {
  /** Loads your users. Without it, the user is built from the token's claims. */
  users?: PolicyOf<UsersOption<U>>;
  /** Mounts the `/auth` routes and the public key set. Default `false`. */
  endpoints?: boolean | EndpointsOptions<U>;
  /**
   * If `false`, only routes with one of this library's guards in `@UseGuards` are checked. Default
   * `true`.
   */
  global?: boolean;
}

/** The options that a factory can return. Only `keys`, or `issuers`, is required. */
export interface JwtKeysConfig<U extends AnyUser = AuthUser>
  extends StoreOptions, ThrottleOptions<U> {
  /**
   * The key ring. In a list, the first key that can sign is used for signing, and all keys are used
   * for verifying. Every key here can sign for any of your users, so put another service's key in
   * `issuers[].keys`.
   */
  keys?: KeysOption;
  /**
   * If `true`, a token without a `kid` is never checked against a key that has one. Default
   * `false`.
   */
  insistOnKid?: boolean;
  /** Identity providers whose tokens are accepted too. */
  issuers?: readonly IssuerOptions<U>[];
  jwt?: JwtOptions<U>;
  /**
   * Tokens that are not access tokens, such as password-reset links, by name. Sign them with
   * `TokenService.kind(name)`. By default, there are none.
   */
  tokenKinds?: Readonly<Record<string, TokenKindOptions>>;
  /** The authenticators, which are tried in order. Default `[JwtAuthentication]`. */
  authentication?: readonly (PolicyOf<Authenticator<U>> | BuiltInAuthenticator)[];
  /**
   * The default permissions. A request is allowed only if every rule passes. Default
   * `[IsAuthenticated]`.
   */
  permissions?: readonly PermissionRule<U>[];
  /**
   * Rules for every route that authenticates, such as a second factor or a tenant check. No
   * `@Permissions` replaces them. The logout routes are left out. There are none by default.
   */
  alwaysRequire?: readonly PermissionRule<U>[];
  /** The default throttles. There are none unless you set this. */
  throttles?: readonly ThrottleRule<U>[];
  /**
   * The number of proxies in front of the server, or their networks. By default, no proxy is
   * trusted.
   */
  trustedProxies?: number | readonly string[];
  /** Other origins that may send unsafe requests with the cookie or a session. */
  trustedOrigins?: readonly string[];
  /** Limits wrong passwords. Default `true`. */
  failedAttempts?: boolean | FailedAttemptsOptions;
  versioning?: VersioningOptions;
  /** Keeps devices logged in by permanent tokens. It needs `store`, and implies `revocation`. */
  devices?: boolean | DeviceOptions<U>;
  /**
   * Gives each login an access token and a refresh token. It needs `store` and `users`, implies
   * `revocation`, and cannot be combined with `devices`. The default is `false`.
   */
  refreshTokens?: boolean | RefreshTokenOptions<U>;
  /** Checks every token against the store, so that it can be revoked. Default `false`. */
  revocation?: boolean;
  /**
   * Reuses an access token's user for a short time, instead of calling `users` on every request. It
   * needs `revocation`. Call `UserCache.invalidate` when a user changes. The default is `false`.
   */
  userCache?: boolean | UserCacheOptions;
  /** The format of error responses. Default `'nest'`. */
  errors?: ErrorFormat<U>;
  /** Logs one line for each rejected request, with the exact reason, at the `debug` level. */
  debug?: boolean;
  /**
   * How to check microservices and other types of context. `{ rpc: 'grpc' }` checks gRPC calls by
   * their metadata, `{ rpc: { headers } }` checks every microservice, and `'allow'` runs all the
   * handlers of a type without any check. By default their calls are denied.
   */
  contexts?: Readonly<Record<string, 'allow' | 'deny' | 'grpc' | ContextOptions>>;
  /** How often open sockets and event streams are checked again. Default `'1m'`. */
  socketRecheck?: Duration;
  /**
   * Wraps the checks for which none of your middleware runs: handshakes, socket messages and
   * rechecks. Use it to give them the context that MikroORM or nestjs-cls needs. By default they
   * are not wrapped.
   */
  runInContext?: RunInContext;
  /** The clock for tokens, devices and in-process counters. Default `Date.now`. */
  clock?: Clock;
}

/** The options of `JwtKeysModule.forRoot`. The type of the user comes from `users`. */
export interface JwtKeysOptions<U extends AnyUser = AuthUser>
  extends JwtKeysConfig<NoInfer<U>>, JwtKeysShape<U> {}

/** The interface of the class that you give as `useClass` or `useExisting`. */
export interface JwtKeysOptionsFactory<U extends AnyUser = AuthUser> {
  createJwtKeysOptions(): Awaitable<JwtKeysConfig<U>>;
}

/**
 * The options of `JwtKeysModule.forRootAsync`. Give one of `useFactory`, `useClass` and
 * `useExisting`.
 */
export interface JwtKeysAsyncOptions<
  U extends AnyUser = AuthUser,
  Tokens extends InjectList = InjectList,
  Injected extends unknown[] = InjectedBy<Tokens>,
> extends JwtKeysShape<U> {
  /** The modules that export the providers in `inject`. A global module need not be listed. */
  imports?: ModuleMetadata['imports'];
  /** The providers that `useFactory` gets as its arguments. There are none by default. */
  inject?: Tokens;
  /** Returns the options. Its parameters get their types from the classes in `inject`. */
  useFactory?(this: void, ...injected: Injected): Awaitable<JwtKeysConfig<NoInfer<U>>>;
  /** A class that returns the options. Nest creates it for this module. */
  useClass?: Type<JwtKeysOptionsFactory<NoInfer<U>>>;
  /** A provider that returns the options, and that one of `imports` exports. */
  useExisting?: Type<JwtKeysOptionsFactory<NoInfer<U>>>;
}
