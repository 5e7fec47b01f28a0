import type { Awaitable } from '../async/awaitable.js';
import type { Algorithm } from '../keys/parsing/algorithms.js';
import type { KeyOptions } from '../keys/sources/key-list.js';
import type { Duration } from '../time/duration.js';
import type { ClaimPath } from '../tokens/claim-path.js';
import type { ClaimsUser } from '../tokens/own-authority.js';
import type { RequiredClaimsOption } from '../tokens/required-claims.js';
import type { AnyUser, AuthUser, VerifiedClaims } from '../users/user.js';
import type { IssuerFetch } from './fetch-document.js';

/**
 * Computes a value from a token's claims, after the signature was verified. The result is read in
 * the same way as a claim, and `undefined` means that the claim is missing. The function must not be
 * async. If it throws, the response is 500.
 */
export type ClaimFunction = (claims: VerifiedClaims) => unknown;

/**
 * The library builds this user from the claims of an identity provider's token. Its `id` is
 * `<issuer>#<subject>`.
 */
export interface IssuerUser extends ClaimsUser {
  /** Names the tenant that issued the token. It is present only if `issuer` has `{tenant}`. */
  readonly tenant?: string;
}

/**
 * Describes an identity provider, such as Keycloak or Auth0, whose access tokens you accept.
 *
 * @example
 * ```ts
 * import { JwtKeysModule } from 'nestjs-jwt-keys';
 *
 * JwtKeysModule.forRoot({
 *   issuers: [{ issuer: 'https://id.example.com', audience: 'songs-api' }],
 * });
 * ```
 */
export interface IssuerOptions<U extends AnyUser = AuthUser> {
  /**
   * Gives the exact `iss` claim of the provider's tokens, or a list if the provider uses several
   * values. The first value is used for discovery, and is part of each user's id. One path segment
   * or the first label of the host may be `{tenant}`, which needs `tenants`. `undefined`, for
   * example from an unset environment variable, stops start-up.
   */
  issuer: string | readonly string[] | undefined;
  /**
   * Gives the provider's name for this API. A token's audience must contain one of these values. It
   * is required, unless `allowMissingAudience` is set.
   */
  audience?: string | readonly string[] | undefined;
  /**
   * Accepts tokens that have no audience, such as Clerk's. A token that has an audience must still
   * match `audience`. The default is `false`.
   */
  allowMissingAudience?: boolean;
  /**
   * Names the claim that holds the audience, or gives a function that returns the audience. The
   * default is `aud`.
   */
  audienceClaim?: string | readonly string[] | ClaimFunction;
  /**
   * Says whether to accept the tokens of a tenant. It is required if `issuer` has `{tenant}`. Only
   * `true` accepts, and an error is a 500. It is called on every request, before any key is fetched
   * and before the signature is checked, so anyone can choose the name that it gets.
   *
   * @example
   * ```ts
   * import type { IssuerOptions } from 'nestjs-jwt-keys';
   *
   * const realms = new Set(['acme', 'globex']);
   *
   * export const keycloak: IssuerOptions = {
   *   issuer: 'https://sso.example.com/realms/{tenant}',
   *   audience: 'songs-api',
   *   tenants: (tenant) => realms.has(tenant),
   * };
   * ```
   */
  tenants?: (tenant: string) => Awaitable<boolean>;
  /**
   * Sets how many tenants have their keys cached in each process. The keys that were used least
   * recently are dropped first, and are fetched again when they are needed. The default is 1000.
   */
  tenantCacheSize?: number;
  /**
   * Sets the URL of the key set, or a list of URLs whose keys are all accepted. A URL may have
   * `{tenant}`. By default, the key set is found through OpenID Connect discovery.
   */
  jwksUri?: string | readonly string[];
  /**
   * Lists the provider's public keys or shared secrets. They verify only this issuer's tokens.
   * Never put them in the top-level `keys`, where they could sign for your own users. With this
   * option there is no discovery, so set `jwksUri` to use a key set too. By default, all keys are
   * fetched.
   *
   * @example
   * ```ts
   * import type { IssuerOptions } from 'nestjs-jwt-keys';
   *
   * export const partner: IssuerOptions = {
   *   issuer: 'https://partner.example.com',
   *   audience: 'songs-api',
   *   keys: [{ publicKey: process.env.PARTNER_PUBLIC_KEY }],
   * };
   * ```
   */
  keys?: readonly KeyOptions[];
  /**
   * Sends the requests for the discovery document and the key sets, for example through a proxy or
   * with credentials. The default is the global `fetch`.
   */
  fetch?: IssuerFetch;
  /**
   * Returns the user of a token, or `null` to reject the token. It is called on every request.
   * `built` is the user that the request would get without this function. Link accounts by
   * `built.id`, which is `<issuer>#<subject>`, because a bare `sub` could equal another user's id.
   * By default, the user is `built`.
   */
  user?: (claims: VerifiedClaims, built: IssuerUser) => Awaitable<U | null | undefined>;

  /**
   * Accepts only tokens that have this `typ` header, such as `'at+jwt'`. By default, `at+jwt`,
   * `JWT`, `JOSE` and a missing `typ` are accepted.
   */
  typ?: string;
  /**
   * Accepts a token only if each of these claims has the given value, or one of the values in a
   * list. An example is `{ token_use: 'access' }`. By default, there are none.
   */
  requiredClaims?: RequiredClaimsOption;
  /**
   * Accepts only tokens that are signed with one of these algorithms. The default is every
   * algorithm that uses a public key, and the algorithm of each secret in `keys`. A fetched key is
   * never used for HMAC.
   */
  algorithms?: readonly (Algorithm | 'Ed25519')[];
  /**
   * Sets how far the provider's clock may differ from yours when `exp` and `nbf` are checked. The
   * default is 0.
   */
  leeway?: Duration;

  /** Names the claim that identifies the user. The default is `sub`. */
  subjectClaim?: ClaimPath | ClaimFunction;
  /**
   * Names the claim that holds the username. The default is `preferred_username`, or else
   * `username`.
   */
  usernameClaim?: ClaimPath | ClaimFunction;
  /** Names the claim with the user's groups, which `HasGroup` checks. The default is `groups`. */
  groupsClaim?: ClaimPath | ClaimFunction;
  /**
   * Names the claim with the user's roles, which `@Roles` and `HasRole` check. By default, users
   * get no roles.
   */
  rolesClaim?: ClaimPath | ClaimFunction;
  /**
   * Names the claim with the user's permissions, which `HasPermission` checks. The default is
   * `permissions`.
   */
  permissionsClaim?: ClaimPath | ClaimFunction;
  /**
   * Names the claim with the token's scopes, which `HasScope` checks. The default is `scope`, or
   * else `scp`.
   */
  scopeClaim?: ClaimPath | ClaimFunction;

  /**
   * The key set is fetched again, in the background, when it is this old. The default is `'10m'`.
   */
  refreshEvery?: Duration;
  /** Sets how much longer the key set is used if it cannot be refreshed. The default is `'6h'`. */
  maxStale?: Duration;
  /**
   * Sets the minimum time between fetches, even if many unknown key ids arrive. The default is
   * `'30s'`.
   */
  cooldown?: Duration;
  /** Sets how long one request to the provider may take, up to a minute. The default is `'5s'`. */
  timeout?: Duration;

  /**
   * Allows keys to be fetched over plain HTTP from these hosts, in addition to loopback. Anyone on
   * the network path could replace those keys. By default, there are none.
   */
  allowHttp?: readonly string[];
  /**
   * Accepts tokens that are bound to a client's key (`cnf`). The library does not check the proof
   * of possession, so a gateway must check it. The default is `false`.
   */
  allowBoundTokens?: boolean;
}
