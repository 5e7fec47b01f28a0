import { andThen, type Awaitable } from '../async/awaitable.js';
import type { VerifyingKeys } from '../keys/ring/key-source.js';
import { quote } from '../reporting/log-text.js';
import type { IncomingRequest } from '../users/incoming-request.js';
import type { UserProviderRef, Users } from '../users/user-provider-ref.js';
import {
  type AuthUser,
  type Claims,
  isActive,
  isSet,
  type Role,
  type VerifiedClaims,
} from '../users/user.js';
import type { Authority, TokenHeader } from './authority.js';
import { actorOf, checkAudience, idClaim, invalid } from './claim-rules.js';
import { namesReader } from './name-lists.js';
import { type RequiredClaim, unmetRequirement } from './required-claims.js';
import { readRoleClaims } from './roles.js';
import { readScope } from './scopes.js';

/** The rules that this application's own tokens must pass. */
export interface OwnTokenRules {
  readonly leeway: number;
  readonly verifyExpiration: boolean;
  readonly issuer: string | undefined;
  readonly audience: readonly string[] | undefined;
  readonly userIdClaim?: string | undefined;
  readonly maxAgeWithoutExp?: number | undefined;
  readonly requiredClaims?: readonly RequiredClaim[];
}

// A logout token or a DPoP proof is also a JWT. Its `typ` header tells it from an access token (RFC
// 8725, section 3.11).
const ACCESS_TOKEN_TYPE = /^(application\/)?(jwt|at\+jwt|jose)$/i;

/** Rejects a token whose type shows that it is not an access token. */
export function checkTokenType(claims: Claims, { typ }: TokenHeader): void {
  if (typ !== undefined && !ACCESS_TOKEN_TYPE.test(typ)) {
    throw invalid(`the type ${quote(typ)} is not an access token type`);
  }
  if (claims.token_type === 'refresh') throw invalid('it is a refresh token ("token_type")');
}

/** Holds the keys, claim rules and user lookup for the tokens that this application signed. */
export class OwnAuthority implements Authority {
  readonly isExternal = false;
  readonly subjectClaimLabel: string;
  readonly scopeOf = readScope;
  readonly issuer: string | undefined;
  readonly leeway: number;
  readonly verifyExpiration: boolean;
  readonly maxAgeWithoutExp: number | undefined;

  constructor(
    readonly keys: VerifyingKeys,
    private readonly rules: OwnTokenRules,
    private readonly users?: UserProviderRef,
  ) {
    this.issuer = rules.issuer;
    this.leeway = rules.leeway;
    this.verifyExpiration = rules.verifyExpiration;
    this.maxAgeWithoutExp = rules.maxAgeWithoutExp;
    this.subjectClaimLabel = rules.userIdClaim ? quote(rules.userIdClaim) : '"sub" or "user_id"';
  }

  get findsByClaims(): boolean {
    return this.users?.configured === true && this.users.provider.has('findByClaims');
  }

  get userHookLabel(): string {
    return this.findsByClaims ? 'users.findByClaims' : 'users.findById';
  }

  checkClaims(claims: Claims, header: TokenHeader): void {
    const { issuer, audience, requiredClaims = [] } = this.rules;
    checkTokenType(claims, header);
    if (issuer !== undefined && claims.iss !== issuer) {
      throw invalid(`expected the issuer ${quote(issuer)}, found ${quote(claims.iss)}`);
    }
    if (audience !== undefined) {
      checkAudience(claims, audience);
    } else if (claims.aud !== undefined) {
      throw invalid(`the token is for ${quote(claims.aud)}, and no audience is configured`);
    }
    const unmet = unmetRequirement(claims, requiredClaims);
    if (unmet !== undefined) throw invalid(unmet);
  }

  subjectOf(claims: Claims): string | undefined {
    const { userIdClaim } = this.rules;
    // The tokens that were issued before `userIdClaim` was set do not have that claim.
    const hasClaim = userIdClaim !== undefined && Object.hasOwn(claims, userIdClaim);
    return idClaim(hasClaim ? claims[userIdClaim] : (claims.sub ?? claims.user_id));
  }

  findUser(
    claims: VerifiedClaims,
    subject: string,
    request?: IncomingRequest,
  ): Awaitable<AuthUser | null | undefined> {
    if (!this.users?.configured) return userFromClaims(claims, subject);
    const { provider } = this.users;
    const actor = actorOf(claims);
    if (actor === undefined) return findIn(provider, claims, subject, request);
    if (!provider.has('findById')) {
      throw invalid(
        'it is an impersonation, and `users` has no `findById` to load the impersonator',
      );
    }
    return andThen(provider.findById(actor.sub), (user) => {
      if (user && isActive(user) && isSet(user.isSuperuser)) {
        return findIn(provider, claims, subject, request);
      }
      throw invalid(`the impersonator ${quote(actor.sub)} is not an active superuser`);
    });
  }
}

function findIn(
  provider: Users,
  claims: VerifiedClaims,
  subject: string,
  request: IncomingRequest | undefined,
): Awaitable<AuthUser | null | undefined> {
  return provider.has('findByClaims')
    ? provider.findByClaims(claims, request)
    : provider.findById(subject);
}

/** The library builds this user from a token's claims when the `users` option is not set. */
export interface ClaimsUser extends AuthUser {
  /**
   * Holds the id of the user as a string. It is read from the token, usually from the `sub` claim.
   */
  readonly id: string;
  /** Lists the groups in the token, which `HasGroup` checks. */
  readonly groups: readonly string[];
  /** Lists the permissions in the token, which `HasPermission` checks. */
  readonly permissions: readonly string[];
  /**
   * Lists the scopes of the token, which `HasScope` checks. The array is empty if the token has
   * none.
   */
  readonly scope: readonly string[];
  /**
   * Lists the roles that `@Roles` and `HasRole` check. It is absent if the token has no list of
   * roles.
   */
  readonly roles?: readonly Role[];
  /** Holds the user's single role. It is absent if the token has no `role` claim with one role. */
  readonly role?: Role;
}

// A string is one group and is not split, because "Former admins" must not count as "admins".
const readGroups = namesReader([['groups']], 'one');
const readPermissions = namesReader([['permissions']], 'spaced');

function userFromClaims(claims: VerifiedClaims, id: string): ClaimsUser {
  return {
    id,
    username: typeof claims.username === 'string' ? claims.username : undefined,
    groups: readGroups(claims) ?? [],
    permissions: readPermissions(claims) ?? [],
    scope: readScope(claims) ?? [],
    ...readRoleClaims(claims),
  };
}
