import type { Awaitable } from '../async/awaitable.js';
import type { KeyRing } from '../keys/ring/key-ring.js';
import type { VerifyingKeys } from '../keys/ring/key-source.js';
import type { IncomingRequest } from '../users/incoming-request.js';
import type { AuthUser, Claims, VerifiedClaims } from '../users/user.js';

/** The header fields that the library reads. It never reads `jku`, `jwk`, `x5u` or `x5c`. */
export interface TokenHeader {
  readonly alg: string;
  readonly kid?: string;
  readonly typ?: string;
}

/** The keys of one issuer. A tenant's keys throw `TokenRefused` if the tenant is not accepted. */
export interface AuthorityKeys extends VerifyingKeys {
  /**
   * Looks for a newer ring after a token matched no key. With the token's `header`, an outage of a
   * key set that the token does not need is ignored.
   */
  reload(header?: TokenHeader): Awaitable<KeyRing>;
}

/**
 * A trusted issuer of tokens, with its keys, claim rules and user lookup. It is either this
 * application or an identity provider.
 */
export interface Authority {
  /** This is `true` for an identity provider. The library never refreshes a provider's tokens. */
  readonly isExternal: boolean;
  readonly keys: AuthorityKeys;
  /** The clock difference that is allowed, in seconds. */
  readonly leeway: number;
  readonly verifyExpiration: boolean;
  /** For how many seconds after its `iat` a token without `exp` is valid. By default it never is. */
  readonly maxAgeWithoutExp?: number | undefined;
  /** The name of the token kind. It is `undefined` for access tokens. */
  readonly kindName?: string;
  /** Runs the checks that do not depend on the time, once for each token. Throws `TokenRefused`. */
  checkClaims(claims: Claims, header: TokenHeader): void;
  /** Returns the id of the token's user. Two different issuers never return the same id. */
  subjectOf(claims: Claims): string | undefined;
  /** The names of the claims that `subjectOf` reads, quoted for log messages. */
  readonly subjectClaimLabel: string;
  /** Returns the scopes to which the token is limited, or `undefined` if it has no limit. */
  scopeOf(claims: Claims): readonly string[] | undefined;
  /** The name of the application's function that `findUser` calls, for log messages. */
  readonly userHookLabel: string;
  /** The `iss` claim that this application's own tokens must have, if `jwt.issuer` is set. */
  readonly issuer?: string | undefined;
  /**
   * This is `true` if the user is found by `users.findByClaims`. The subject may then be missing,
   * or differ from the user's id.
   */
  readonly findsByClaims?: boolean;
  /** Finds the token's user, on every request. `subject` is the result of `subjectOf`, or `''`. */
  findUser(
    claims: VerifiedClaims,
    subject: string,
    request?: IncomingRequest,
  ): Awaitable<AuthUser | null | undefined>;
}

/** The identity providers of the `issuers` option. */
export interface Issuers {
  /**
   * Returns the provider whose issuer is this `iss` claim. It has no side effects. For an issuer
   * with `{tenant}`, only the provider's `keys` check whether the tenant is accepted.
   */
  find(iss: string): Authority | undefined;
  /**
   * Suggests for the log why `iss` matches no provider, for example because of a trailing slash.
   */
  hint(iss: string): string | undefined;
  close(): void;
}
