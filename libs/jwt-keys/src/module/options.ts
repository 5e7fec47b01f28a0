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

/** These authenticators get their user from `users`, so they work with any user type. */
export type BuiltInAuthenticator = Type<
  | JwtAuthentication
  | BasicAuthentication
  | SessionAuthentication
  | TokenAuthentication
  | TokenKindAuthenticator
>;

/**
 * The class or object in the `users` option must have these methods. It must have `idOf` if its
 * users have no `id` property.
 */
export type UsersOption<U extends AnyUser = AuthUser> =
  | (UserLookups<U & AuthUser> & { idOf?(user: U): UserId })
  | (UserLookups<U> & { idOf(user: U): UserId });

/** The `users` option finds users with these methods. */
export type UserLookups<U extends AnyUser = AuthUser> =
  Omit<UserProvider<U>, 'idOf'> | Omit<ClaimsUserProvider<U>, 'idOf'>;

/** The `jwt` option sets the claims and the lifetime of tokens, and where requests carry them. */
export interface JwtOptions<U extends AnyUser = AuthUser>
  extends TokenOptions<U>, JwtSourceOptions {}

/**
 * In `forRootAsync`, put these three options next to `useFactory`, not in the object that it
 * returns.
 */
export interface JwtKeysShape<U extends AnyUser = AuthUser> {
  /**
   * Connects the library to the service that loads your users. It has `findById`, and
   * `verifyCredentials` if users log in with a password. By default there is none, and the user is
   * built from the token's claims.
   */
  users?: PolicyOf<UsersOption<U>>;
  /**
   * Adds the `/auth` routes for login, refresh and logout, and the route with the public keys. Pass
   * an object to move, remove or change routes. The default is `false`.
   */
  endpoints?: boolean | EndpointsOptions<U>;
  /**
   * Checks every route of the application. With `false`, only routes that have one of this
   * library's guards in `@UseGuards` are checked. The default is `true`.
   */
  global?: boolean;
}

/**
 * Holds the options that you pass to `forRoot`, or return from the factory of `forRootAsync`. Only
 * `keys`, or `issuers`, is required.
 */
export interface JwtKeysConfig<U extends AnyUser = AuthUser>
  extends StoreOptions, ThrottleOptions<U> {
  /**
   * Sets the keys that sign and verify your tokens: an array, `keyRingFile(path)` or
   * `managedKeys(options)`. In an array, the first key that can sign does so, and every key
   * verifies. Each key here can sign for any of your users, so put another service's key in
   * `issuers[].keys`. This option is required, unless you set `issuers`.
   */
  keys?: KeysOption;
  /**
   * With `true`, a token that has no `kid` header is never checked against a key that has a `kid`.
   * The default is `false`.
   */
  insistOnKid?: boolean;
  /**
   * Accepts the access tokens of these identity providers, such as Keycloak or Auth0. There are
   * none by default.
   *
   * @example
   * ```ts
   * import { JwtKeysModule } from 'nestjs-jwt-keys';
   *
   * JwtKeysModule.forRoot({
   *   issuers: [{ issuer: 'https://login.example.com/realms/shop', audience: 'orders-api' }],
   * });
   * ```
   */
  issuers?: readonly IssuerOptions<U>[];
  /**
   * Sets the lifetime and the claims of access tokens, and where requests carry them. By default, a
   * token lasts five minutes and is sent as `Authorization: Bearer`.
   */
  jwt?: JwtOptions<U>;
  /**
   * Declares tokens that are not access tokens, such as password-reset links. Sign them with
   * `TokenService.kind(name)`. There are none by default.
   */
  tokenKinds?: Readonly<Record<string, TokenKindOptions>>;
  /**
   * Lists the authenticators that find out who the caller is. They are tried in order. The default
   * is `[JwtAuthentication]`.
   */
  authentication?: readonly (PolicyOf<Authenticator<U>> | BuiltInAuthenticator)[];
  /**
   * Sets the rules for each route that has no `@Permissions` of its own. A request is allowed only
   * if every rule passes. The default is `[IsAuthenticated]`.
   */
  permissions?: readonly PermissionRule<U>[];
  /**
   * Adds rules to every route that authenticates, such as a second factor or a tenant check. No
   * `@Permissions` replaces them. The logout routes are left out. There are none by default.
   */
  alwaysRequire?: readonly PermissionRule<U>[];
  /**
   * Sets the rate limits for each route that has no `@Throttle` of its own, such as `['100/min']`.
   * There are none by default.
   */
  throttles?: readonly ThrottleRule<U>[];
  /**
   * Says how many proxies are in front of the server, or lists their networks. The library needs it
   * to find the client's IP address. By default, `X-Forwarded-For` is ignored.
   */
  trustedProxies?: number | readonly string[];
  /**
   * Lists the other origins, such as `'https://app.example.com'`, whose pages may send POST, PUT,
   * PATCH and DELETE requests with your cookies. There are none by default.
   */
  trustedOrigins?: readonly string[];
  /**
   * Limits how many wrong passwords one IP address may try. By default, that is 5 a minute for one
   * login name, and 30 a minute in all. `false` turns the limit off.
   */
  failedAttempts?: boolean | FailedAttemptsOptions;
  /**
   * Turns on API versions, and says where a request names its version. It is off by default.
   *
   * @example
   * ```ts
   * import { JwtKeysModule, keyRingFile } from 'nestjs-jwt-keys';
   *
   * // Each route is served under /v1 and /v2, unless `@Version` limits it.
   * JwtKeysModule.forRoot({
   *   keys: keyRingFile('ring.json'),
   *   versioning: { scheme: 'path', allowed: ['v1', 'v2'] },
   * });
   * ```
   */
  versioning?: VersioningOptions;
  /**
   * Keeps each device logged in with a token in the `Permanent-Token` header. For a new
   * application, use `refreshTokens` instead. It needs `store` and `users`, and turns on
   * `revocation`. The default is `false`.
   */
  devices?: boolean | DeviceOptions<U>;
  /**
   * Gives each login a refresh token beside its access token. It needs `store` and `users`, turns
   * on `revocation`, and cannot be combined with `devices`. The default is `false`.
   *
   * @example
   * ```ts
   * import { JwtKeysModule, keyRingFile, type Store, type UserProvider } from 'nestjs-jwt-keys';
   *
   * export const authModule = (users: UserProvider, store: Store) =>
   *   JwtKeysModule.forRoot({
   *     keys: keyRingFile('ring.json'),
   *     users,
   *     store,
   *     endpoints: true,
   *     refreshTokens: { expiresIn: '30 days' },
   *   });
   * ```
   */
  refreshTokens?: boolean | RefreshTokenOptions<U>;
  /**
   * Checks every token against the `store`, so that a logout ends a token before it expires. The
   * default is `false`, but `refreshTokens`, `devices` and a revocable token kind turn it on.
   */
  revocation?: boolean;
  /**
   * Reuses an access token's user for a short time, instead of calling `users` on every request. It
   * needs `revocation`. Call `UserCache.invalidate` when a user changes. The default is `false`.
   */
  userCache?: boolean | UserCacheOptions;
  /**
   * Chooses the format of the body of error responses. The default is `'nest'`, which looks like
   * Nest's own errors and adds a `code`.
   */
  errors?: ErrorFormat<U>;
  /**
   * Logs one line with the exact reason for each rejected request, at Nest's `debug` level. The
   * default is `false`.
   */
  debug?: boolean;
  /**
   * Says how to check microservices and other types of context. `{ rpc: 'grpc' }` checks gRPC calls
   * by their metadata, `{ rpc: { headers } }` checks every microservice, and `'allow'` runs all the
   * handlers of a type without any check. By default their calls are denied.
   */
  contexts?: Readonly<Record<string, 'allow' | 'deny' | 'grpc' | ContextOptions>>;
  /**
   * Sets how often the library checks that an open socket or stream still has access. The default
   * is `'1m'`.
   */
  socketRecheck?: Duration;
  /**
   * Wraps the checks for which none of your middleware runs: handshakes, socket messages and
   * rechecks. Use it to give them the context that MikroORM or nestjs-cls needs. By default they
   * are not wrapped.
   */
  runInContext?: RunInContext;
  /**
   * Returns the current time in milliseconds. Tests replace it with `testClock()`. The default is
   * `Date.now`.
   */
  clock?: Clock;
}

/**
 * Configures the whole library, as the argument of `JwtKeysModule.forRoot`. The type of the user
 * comes from `users`.
 */
export interface JwtKeysOptions<U extends AnyUser = AuthUser>
  extends JwtKeysConfig<NoInfer<U>>, JwtKeysShape<U> {}

/** Implement this interface in the class that you give as `useClass` or `useExisting`. */
export interface JwtKeysOptionsFactory<U extends AnyUser = AuthUser> {
  /** Returns the module's options, or a promise of them. */
  createJwtKeysOptions(): Awaitable<JwtKeysConfig<U>>;
}

/**
 * Tells `JwtKeysModule.forRootAsync` where to get the module's options. Give one of `useFactory`,
 * `useClass` and `useExisting`.
 */
export interface JwtKeysAsyncOptions<
  U extends AnyUser = AuthUser,
  Tokens extends InjectList = InjectList,
  Injected extends unknown[] = InjectedBy<Tokens>,
> extends JwtKeysShape<U> {
  /**
   * Lists the modules that export the providers in `inject`, unless they are global. There are none
   * by default.
   */
  imports?: ModuleMetadata['imports'];
  /** Lists the providers that `useFactory` gets as its arguments. There are none by default. */
  inject?: Tokens;
  /**
   * Returns the module's options, or a promise of them. Its parameters get their types from the
   * classes in `inject`. One of `useFactory`, `useClass` and `useExisting` is required.
   */
  useFactory?(this: void, ...injected: Injected): Awaitable<JwtKeysConfig<NoInfer<U>>>;
  /**
   * Nest creates this class, and calls its `createJwtKeysOptions` to get the options. It is not
   * used by default.
   */
  useClass?: Type<JwtKeysOptionsFactory<NoInfer<U>>>;
  /**
   * Gets the options from the `createJwtKeysOptions` of a provider that one of `imports` exports.
   * It is not used by default.
   */
  useExisting?: Type<JwtKeysOptionsFactory<NoInfer<U>>>;
}
