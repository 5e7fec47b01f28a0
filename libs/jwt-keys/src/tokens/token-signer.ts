import { randomUUID } from 'node:crypto';
import { Inject, Injectable } from '@nestjs/common';
import { TokenRefused } from '../errors/refusals.js';
import { OwnKeys } from '../keys/ring/key-source.js';
import { UserProviderRef } from '../users/user-provider-ref.js';
import { type AnyUser, type AuthUser, type Claims, idOf, rawIdOf } from '../users/user.js';
import { idClaim, MAX_SECONDS_AHEAD } from './claim-rules.js';
import { MAX_TOKEN_LENGTH } from './decode.js';
import { KindClassifier } from './kind-classifier.js';
import { readNames, toClaim, whyIncomplete } from './name-lists.js';
import { constantClaims, unmetRequirement } from './required-claims.js';
import { checkNotReserved, RESERVED } from './reserved-claims.js';
import { loginExpiry, loginIdOf, Revocations } from './revocations.js';
import { roleClaims } from './roles.js';
import { commonScope, readScope, scopeClaim, userScope } from './scopes.js';
import type { TokenIdentity } from './token-identity.js';
import { TokenSettings } from './token-settings.js';

const CENTURY = 100 * 365 * 86_400;

/** The settings of one token, in addition to the claims that all of the user's tokens get. */
export interface IssueOptions {
  /** The extra claims that the caller passed. */
  readonly extra?: Claims;
  /** The library's own claims. They are not checked, and they override claims of the same name. */
  readonly reserved?: Claims;
  /** The token gets no scope outside this list, even if its user has more scopes. */
  readonly maxScope?: readonly string[] | undefined;
}

/** Builds the claims of a token, and signs it. */
@Injectable()
export class TokenSigner {
  constructor(
    @Inject(OwnKeys) private readonly keys: OwnKeys | null,
    private readonly settings: TokenSettings,
    private readonly revocations: Revocations,
    private readonly users: UserProviderRef,
    private readonly kinds: KindClassifier,
  ) {}

  async issue(given: AnyUser, options: IssueOptions = {}): Promise<string> {
    const user = this.users.register(given);
    const { extra = {}, reserved = {}, maxScope } = options;
    const { refreshWindow, revocation } = this.settings;
    // The generation is read first, so that a logout while `jwt.claims` runs revokes this token
    // too.
    const gen =
      reserved.gen ??
      (revocation ? (await this.revocations.generation(idOf(user))).number : undefined);
    const baseClaims = {
      ...(await this.buildClaims(user)),
      ...checkNotReserved(extra, 'extraClaims'),
    };
    const names = Object.keys(extra);
    return this.sign(user, maxScope ? withinScope(baseClaims, maxScope) : baseClaims, (iat) => ({
      ...(refreshWindow !== undefined && {
        orig_iat: iat,
        kept: names.length > 0 ? names : undefined,
      }),
      gen,
      ...reserved,
    }));
  }

  /** Issues a new token that belongs to the same login as the given token. */
  async refresh({ user, token, generation }: TokenIdentity): Promise<string> {
    const { claims } = token;
    this.checkRefreshable(claims, token.authority.isExternal);
    const baseClaims = await this.buildRefreshedClaims(user, claims);
    // A token without `exp` has no fixed end, because `jwt.maxAgeWithoutExp` may be raised later.
    const lastExpiry = loginExpiry({ exp: (claims.iat ?? 0) + CENTURY, ...claims });
    return this.sign(user, baseClaims, (iat) => ({
      // A user built from claims has a string id, but the original `user_id` may be a number
      // (Django writes numbers), so the original is kept.
      ...(!this.users.configured && { user_id: claims.user_id ?? user.id }),
      orig_iat: claims.orig_iat,
      orig_jti: loginIdOf(token),
      // If an earlier token expires after this one, a logout must be stored until that time.
      orig_exp: lastExpiry > iat + this.settings.expiresIn ? lastExpiry : undefined,
      kept: claims.kept,
      gen: generation ?? claims.gen,
      device_id: claims.device_id,
    }));
  }

  private checkRefreshable(claims: Claims, isExternal: boolean): void {
    const { refreshWindow, clock } = this.settings;
    const notRefreshable = (reason: string, message?: string): TokenRefused =>
      new TokenRefused('token_not_refreshable', reason, message);
    if (refreshWindow === undefined) {
      throw notRefreshable('`jwt.refreshWindow` is not set', 'Refreshing tokens is switched off.');
    }
    if (isExternal) throw notRefreshable('the token is from another issuer');
    if (claims.act !== undefined) throw notRefreshable('the token is an impersonation');
    if (typeof claims.orig_iat !== 'number' || !Number.isFinite(claims.orig_iat)) {
      throw notRefreshable('the token has no "orig_iat"', 'orig_iat field not found in token.');
    }
    if (claims.orig_iat > clock() / 1000 + MAX_SECONDS_AHEAD) {
      throw notRefreshable('its "orig_iat" is more than a day in the future');
    }
    if (!(Math.floor(clock() / 1000) <= claims.orig_iat + refreshWindow)) {
      throw new TokenRefused('refresh_expired', 'the login is older than `jwt.refreshWindow`');
    }
  }

  private async buildClaims(user: AuthUser): Promise<Claims> {
    const { issuer, audience, claims, requiredClaims } = this.settings;
    const { groups, permissions, scope } = user as AuthUser & { scope?: unknown };
    return {
      iss: issuer,
      aud: audience?.[0],
      ...constantClaims(requiredClaims),
      username: user.username ?? undefined,
      ...(!this.users.configured && {
        groups,
        permissions,
        ...roleClaims(user),
        scope: scope === undefined ? undefined : scopeClaim(userScope(user) ?? []),
      }),
      ...checkNotReserved((await claims?.(user)) ?? {}, 'jwt.claims'),
    };
  }

  /**
   * Builds the claims for a refresh from the current user, and keeps the old token's extra claims.
   */
  private async buildRefreshedClaims(user: AuthUser, old: Claims): Promise<Claims> {
    const entries = Object.entries(old).filter(([name]) => !RESERVED.has(name));
    if (!this.users.configured) return Object.fromEntries(entries);
    const kept = readNames(old.kept, '"kept"', 'spaced');
    const fresh = await this.buildClaims(user);
    return {
      ...fresh,
      scope: this.refreshedScope(user, old, fresh),
      ...Object.fromEntries(entries.filter(([name]) => kept.includes(name))),
    };
  }

  /**
   * Returns the scope of a refreshed token. A scope limits a token, so a refresh may remove names
   * from it, but never adds names or drops the claim.
   */
  private refreshedScope(user: AuthUser, old: Claims, fresh: Claims): unknown {
    const oldScope = readScope(old);
    if (oldScope === undefined) return fresh.scope;
    if (this.settings.claims === undefined) {
      return whyIncomplete(oldScope) === undefined ? (old.scope ?? old.scp) : oldScope;
    }
    const remaining = commonScope(oldScope, readScope(fresh) ?? userScope(user) ?? []) ?? [];
    return Array.isArray(fresh.scope) ? remaining : scopeClaim(remaining);
  }

  /** Returns the claim that `jwt.userIdClaim` names. The application may repeat the id there. */
  private ownIdClaim(claims: Claims, userId: string | number): Claims {
    const name = this.settings.userIdClaim;
    if (name === undefined) return {};
    const given = Object.hasOwn(claims, name) ? claims[name] : undefined;
    if (given === undefined) return { [name]: userId };
    // An ObjectId is written to JSON as its string.
    const written: unknown = JSON.parse(JSON.stringify(given) ?? 'null');
    if (idClaim(written) === String(userId)) return {};
    throw new TypeError(`The claim "${name}" is \`jwt.userIdClaim\`, so it must be the user's id.`);
  }

  private async sign(
    user: AuthUser,
    claims: Claims,
    libraryClaims: (iat: number) => Claims,
  ): Promise<string> {
    if (this.keys === null) {
      throw new Error(
        "Issuing a token needs the `keys` option, such as `keys: keyRingFile('ring.json')`.",
      );
    }
    const sub = idOf(user);
    const key = await this.keys.signer();
    const iat = Math.floor(this.settings.clock() / 1000);
    checkUsable(
      claims,
      this.settings.verifyExpiration ? iat + this.settings.expiresIn : Infinity,
      this.settings.leeway,
    );
    const id = rawIdOf(user);
    const userId = typeof id === 'number' ? id : sub;
    const payload = {
      ...Object.fromEntries(Object.entries(claims).map(([name, value]) => [name, toClaim(value)])),
      ...this.ownIdClaim(claims, userId),
      sub,
      user_id: userId,
      iat,
      exp: iat + this.settings.expiresIn,
      jti: randomUUID(),
      ...libraryClaims(iat),
    };
    const unmet = unmetRequirement(payload, this.settings.requiredClaims);
    if (unmet !== undefined) {
      throw new TypeError(
        `\`jwt.requiredClaims\` would reject this token: ${unmet}. Set the claim in \`jwt.claims\`.`,
      );
    }
    const token = await key.sign(payload);
    if (token.length > MAX_TOKEN_LENGTH) {
      throw new RangeError(
        `The token is over ${MAX_TOKEN_LENGTH} bytes, so it would be rejected. Use fewer claims.`,
      );
    }
    await this.kinds.checkNewAccessToken(token, key);
    return token;
  }
}

/** Throws if the claims would make every verifier reject the token. */
function checkUsable({ nbf, iss }: Claims, exp: number, leeway: number): void {
  if (iss !== undefined && typeof iss !== 'string') throw new TypeError('"iss" must be a string.');
  if (nbf === undefined || (Number.isFinite(nbf) && nbf - leeway < exp + leeway)) return;
  throw new RangeError('"nbf" must be a number of seconds since 1970, before the token expires.');
}

function withinScope(claims: Claims, maxScope: readonly string[]): Claims {
  const scope = commonScope(maxScope, readScope(claims)) ?? [];
  return { ...claims, scope: scopeClaim(scope), scp: undefined };
}
