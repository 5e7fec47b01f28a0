import type { Awaitable } from '../async/awaitable.js';
import { quote } from '../reporting/log-text.js';
import type { Authority, AuthorityKeys, TokenHeader } from '../tokens/authority.js';
import { checkAudience, idClaim, invalid } from '../tokens/claim-rules.js';
import type { NamesReader } from '../tokens/name-lists.js';
import { checkTokenType } from '../tokens/own-authority.js';
import { type RequiredClaim, unmetRequirement } from '../tokens/required-claims.js';
import { type AuthUser, builtByLibrary, type Claims, type VerifiedClaims } from '../users/user.js';
import type { ClaimReaders } from './claim-options.js';
import type { IssuerOptions, IssuerUser } from './issuer-types.js';
import type { KeySourceSettings } from './key-source-options.js';
import type { TenantSettings } from './tenants.js';

/** One validated entry of `issuers`. */
export interface ProviderSettings {
  readonly source: KeySourceSettings;
  /** This is set if the issuer has `{tenant}`. */
  readonly tenants: TenantSettings | undefined;
  readonly audience: readonly string[];
  readonly allowMissingAudience: boolean;
  readonly typ: string | undefined;
  readonly requiredClaims: readonly RequiredClaim[];
  readonly allowBoundTokens: boolean;
  readonly leeway: number;
  readonly read: ClaimReaders;
  readonly user: IssuerOptions['user'];
}

/**
 * Holds the keys, claim rules and user lookup for the tokens that one identity provider, or one of
 * its tenants, signed.
 */
export class IdentityProvider implements Authority {
  readonly isExternal = true;
  readonly verifyExpiration = true;
  readonly leeway: number;
  readonly subjectClaimLabel: string;
  readonly scopeOf: NamesReader;
  readonly userHookLabel = 'issuers[].user';

  constructor(
    private readonly settings: ProviderSettings,
    readonly keys: AuthorityKeys,
    /** The issuer name with which the id of each user starts. */
    private readonly issuerName: string,
    private readonly tenant?: string,
  ) {
    this.leeway = settings.leeway;
    this.subjectClaimLabel = settings.read.subjectLabel;
    this.scopeOf = settings.read.scope;
  }

  checkClaims(claims: Claims, header: TokenHeader): void {
    const { typ, requiredClaims, allowBoundTokens } = this.settings;
    if (typ !== undefined && mediaType(header.typ ?? '') !== mediaType(typ)) {
      throw invalid(`expected the type ${quote(typ)}, found ${quote(header.typ)}`);
    }
    // The `typ` that is set in the options is accepted even if it is not a standard type.
    checkTokenType(claims, typ === undefined ? header : { alg: header.alg });
    this.checkAudience(claims);
    const unmet = unmetRequirement(claims, requiredClaims);
    if (unmet !== undefined) throw invalid(unmet);
    if (claims.cnf !== undefined && !allowBoundTokens) {
      throw invalid('the token is bound to a key of its client ("cnf"), which is not checked here');
    }
  }

  subjectOf(claims: Claims): string | undefined {
    const subject = idClaim(this.settings.read.subject(claims));
    // An issuer name cannot contain '#', so the first '#' always ends the issuer name.
    return subject === undefined ? undefined : `${this.issuerName}#${subject}`;
  }

  findUser(claims: VerifiedClaims, subject: string): Awaitable<AuthUser | null | undefined> {
    const { read, user } = this.settings;
    const username = read.username(claims);
    const built = builtByLibrary<IssuerUser>({
      id: subject,
      username: typeof username === 'string' ? username : undefined,
      groups: read.groups(claims) ?? [],
      permissions: read.permissions(claims) ?? [],
      scope: read.scope(claims) ?? [],
      ...read.roles(claims),
      ...(this.tenant !== undefined && { tenant: this.tenant }),
    });
    return user === undefined ? built : user(claims, built);
  }

  private checkAudience(claims: Claims): void {
    const { audience, allowMissingAudience, read } = this.settings;
    let [name, found] = [read.audienceLabel, read.audience(claims)];
    if (allowMissingAudience && (found === undefined || found === null)) {
      // A token that lacks a custom audience claim may still name another API in `aud`.
      [name, found] = ['aud', claims.aud];
      if (found === undefined) return;
    }
    if (audience.length === 0) {
      throw invalid(`the token is for ${quote(found)}, and its issuer has no \`audience\``);
    }
    checkAudience({ [name]: found }, audience, name);
  }
}

/**
 * Normalizes `typ`, which ignores case and may leave out `application/` (RFC 7515, section 4.1.9).
 */
function mediaType(typ: string): string {
  return typ.toLowerCase().replace(/^application\//, '');
}
