import { Injectable } from '@nestjs/common';
import { andThen, type Awaitable } from '../async/awaitable.js';
import { TokenRefused } from '../errors/refusals.js';
import { quote } from '../reporting/log-text.js';
import type { IncomingRequest } from '../users/incoming-request.js';
import { UserProviderRef } from '../users/user-provider-ref.js';
import { type AuthUser, idOf, isActive, rawIdOf } from '../users/user.js';
import { CachedUsers } from './cached-users.js';
import { invalid } from './claim-rules.js';
import { JwtVerifier } from './jwt-verifier.js';
import { Revocations, type UserStatus } from './revocations.js';
import type { TokenIdentity } from './token-identity.js';
import { TokenSettings } from './token-settings.js';
import type { VerifiedToken } from './verified-token.js';

export type { TokenIdentity };

/** Runs the checks that follow the signature: revocation, `jwt.validate` and the user lookup. */
@Injectable()
export class TokenAuthenticator {
  private readonly cachedUsers: CachedUsers | undefined;

  constructor(
    private readonly verifier: JwtVerifier,
    private readonly revocations: Revocations,
    private readonly settings: TokenSettings,
    private readonly users: UserProviderRef,
  ) {
    const { userCache, clock } = settings;
    this.cachedUsers = userCache && new CachedUsers(userCache, revocations, clock);
  }

  /** Runs every check, except that the user need not exist or be active. */
  async verify(jwt: string, request?: IncomingRequest): Promise<VerifiedToken> {
    const token = await this.verifier.verify(jwt);
    await this.checkRevocationAndValidate(token, request);
    const alias = this.settings.revocation ? await this.aliasOf(token, request) : undefined;
    if (alias !== undefined) await this.revocations.check(token, alias);
    return token;
  }

  /**
   * Returns every user id under which the token's revocation may be stored. Throws if there is
   * none.
   */
  async subjectsOf(token: VerifiedToken, request?: IncomingRequest): Promise<string[]> {
    const alias = await this.aliasOf(token, request);
    if (alias === undefined) return [subjectOf(token)];
    return token.subject === undefined ? [alias] : [alias, token.subject];
  }

  identify(jwt: string, request?: IncomingRequest): Awaitable<TokenIdentity> {
    return andThen(this.verifier.verify(jwt), (token) => this.checkAndFindUser(token, request));
  }

  /** Works like `identify`, but never reuses a user, because a new token is signed for that user. */
  async identifyForRefresh(jwt: string, request?: IncomingRequest): Promise<TokenIdentity> {
    const token = await this.verifier.verify(jwt);
    return this.checkAndFindUser(token, request, false);
  }

  private checkAndFindUser(
    token: VerifiedToken,
    request?: IncomingRequest,
    mayReuseUser = true,
  ): Awaitable<TokenIdentity> {
    const subject = token.subject ?? (token.authority.findsByClaims ? '' : subjectOf(token));
    return andThen(this.checkRevocationAndValidate(token, request), (status) => {
      this.settings.types.check(token.claims);
      const load = (): Awaitable<TokenIdentity> =>
        andThen(token.authority.findUser(token.claims, subject, request), (found) =>
          this.identityOf(token, found, status),
        );
      return mayReuseUser && this.cachedUsers?.covers(token)
        ? this.cachedUsers.find(token, status, load)
        : load();
    });
  }

  private identityOf(
    token: VerifiedToken,
    found: AuthUser | null | undefined,
    status: UserStatus | undefined,
  ): Awaitable<TokenIdentity> {
    // The `user` function of an identity provider returns a user that `users` has not seen.
    if (found && token.authority.isExternal) this.users.register(found);
    const user = userOf(token, found);
    const identity = { user, auth: token.claims, token, generation: status?.generation };
    if (!this.settings.revocation || !token.authority.findsByClaims) return identity;
    if (idOf(user) === token.subject) return identity;
    // `logoutAll` is stored under the user's id, which differs from this token's subject.
    const current = this.revocations.check(token, idOf(user));
    return andThen(current, ({ generation }) => ({ ...identity, generation }));
  }

  /**
   * Returns the id of the user that `findByClaims` finds, if it differs from the token's subject.
   */
  private async aliasOf(
    token: VerifiedToken,
    request?: IncomingRequest,
  ): Promise<string | undefined> {
    const { authority, claims, subject = '' } = token;
    const user = authority.findsByClaims
      ? await authority.findUser(claims, subject, request)
      : null;
    return user && idOf(user) !== subject ? idOf(user) : undefined;
  }

  private checkRevocationAndValidate(
    token: VerifiedToken,
    request?: IncomingRequest,
  ): Awaitable<UserStatus | undefined> {
    const { revocation, validate } = this.settings;
    const { subject } = token;
    const status =
      revocation && subject !== undefined ? this.revocations.check(token, subject) : undefined;
    if (validate === undefined) return status;
    return andThen(status, (current) =>
      andThen(validate(token.claims, request), (valid) => {
        if (valid !== true) throw invalid('`jwt.validate` did not return true');
        return current;
      }),
    );
  }
}

export function subjectOf({ subject, authority }: VerifiedToken): string {
  if (subject !== undefined) return subject;
  throw new TokenRefused(
    'token_without_user',
    `the token has no usable ${authority.subjectClaimLabel}`,
  );
}

function userOf(
  { subject, authority }: VerifiedToken,
  found: AuthUser | null | undefined,
): AuthUser {
  if (typeof found === 'object' && found !== null) {
    return requireActive(found, subject ?? idOf(found));
  }
  const description = subject === undefined ? 'the token' : quote(subject);
  throw new TokenRefused(
    'user_not_found',
    `\`${authority.userHookLabel}\` returned no user for ${description}`,
  );
}

export function requireActive(user: AuthUser | null | undefined, id: string): AuthUser {
  if (typeof user !== 'object' || user === null) {
    throw new TokenRefused('user_not_found', `there is no user ${quote(id)}`);
  }
  if (!isActive(user)) throw new TokenRefused('user_inactive', `user ${quote(id)} is not active`);
  return withId(user);
}

/**
 * Throws if the `users` provider returned an object that is not a user, such as `{ rows: [] }` or
 * `{ ok: false }`.
 */
export function withId<U extends AuthUser>(user: U): U {
  if (!Number.isFinite(rawIdOf(user))) idOf(user);
  return user;
}
