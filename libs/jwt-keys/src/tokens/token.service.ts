import { Injectable } from '@nestjs/common';
import { logger } from '../reporting/logger.js';
import type { IncomingRequest } from '../users/incoming-request.js';
import type { AnyUser, AuthUser, VerifiedClaims } from '../users/user.js';
import { decodeToken, type UnverifiedToken } from './decode.js';
import { TokenAuthenticator } from './token-authenticator.js';
import { type TokenKind, TokenKindLookup } from './token-kind.js';
import { TokenSigner } from './token-signer.js';
import { exposeClaims } from './verified-token.js';

/**
 * Issues and verifies JWTs. For a bad token, its methods throw `TokenRefused` with a `code`. To log
 * a user in with a refresh token or a cookie, use `LoginService` instead.
 *
 * @example
 * ```ts
 * import { Injectable } from '@nestjs/common';
 * import { type AuthUser, TokenService } from 'nestjs-jwt-keys';
 *
 * @Injectable()
 * export class WorkspaceTokens {
 *   constructor(private readonly tokens: TokenService) {}
 *
 *   issue(user: AuthUser, workspace: string) {
 *     return this.tokens.issue(user, { workspace });
 *   }
 * }
 * ```
 */
@Injectable()
export class TokenService<U extends AnyUser = AuthUser> {
  private hasWarnedAboutExpiresIn = false;

  /** @internal */
  constructor(
    private readonly signer: TokenSigner,
    private readonly authenticator: TokenAuthenticator,
    private readonly kinds: TokenKindLookup,
  ) {}

  /**
   * Issues an access token for the user. It checks no password, sets no cookie and creates no
   * device. `extraClaims` are kept when the token is refreshed.
   */
  issue(user: U, extraClaims?: Record<string, unknown>): Promise<string> {
    if (extraClaims?.expiresIn !== undefined && !this.hasWarnedAboutExpiresIn) {
      this.hasWarnedAboutExpiresIn = true;
      logger.warn(
        '`TokenService.issue(user, { expiresIn })` adds a claim with that name. The token is an ' +
          'access token, and lasts for `jwt.expiresIn`. For a token with its own purpose and ' +
          "lifetime, set `tokenKinds: { reset: { expiresIn: '1h' } }` and call " +
          "`tokenService.kind('reset').sign(claims)`.",
      );
    }
    return this.signer.issue(user, { extra: extraClaims });
  }

  /**
   * Returns one of `tokenKinds`, and throws if there is no kind with this name. Its tokens are
   * never accepted as access tokens or as another kind.
   *
   * @example
   * ```ts
   * import { Injectable } from '@nestjs/common';
   * import { TokenService } from 'nestjs-jwt-keys';
   *
   * // The module has `tokenKinds: { reset: { expiresIn: '1h' } }` and a `store`.
   * @Injectable()
   * export class ResetLinks {
   *   constructor(private readonly tokens: TokenService) {}
   *
   *   create(userId: number) {
   *     return this.tokens.kind('reset').sign({ sub: String(userId) });
   *   }
   *
   *   async redeem(token: string) {
   *     const { sub } = await this.tokens.kind('reset').consume(token);
   *     return sub;
   *   }
   * }
   * ```
   */
  kind<C extends object = Record<string, unknown>>(name: string): TokenKind<C> {
    return this.kinds.get(name) as TokenKind<C>;
  }

  /**
   * Returns the claims of a token that has a valid signature, has not expired and is not revoked.
   * It does not require an active user. `request` is passed on to `jwt.validate` and
   * `users.findByClaims`, here and in `authenticate` and `refresh`.
   */
  verify(token: string, request: IncomingRequest | undefined): Promise<VerifiedClaims>;
  /** Returns the claims of a valid token that is not revoked. It does not require an active user. */
  verify(token: string): Promise<VerifiedClaims>;
  async verify(token: string, request?: IncomingRequest): Promise<VerifiedClaims> {
    return exposeClaims(await this.authenticator.verify(token, request));
  }

  /**
   * Verifies a token like `verify`, and also returns its user, who must be active. It rejects a
   * refresh token.
   */
  authenticate(
    token: string,
    request: IncomingRequest | undefined,
  ): Promise<{ user: U; claims: VerifiedClaims }>;
  /** Verifies an access token, and also returns its user, who must be active. */
  authenticate(token: string): Promise<{ user: U; claims: VerifiedClaims }>;
  async authenticate(
    token: string,
    request?: IncomingRequest,
  ): Promise<{ user: U; claims: VerifiedClaims }> {
    const identity = await this.authenticator.identify(token, request);
    return { user: identity.user as AnyUser as U, claims: exposeClaims(identity.token) };
  }

  /**
   * Exchanges an unexpired token for a new one. This works until the login is older than
   * `jwt.refreshWindow`.
   */
  refresh(token: string, request: IncomingRequest | undefined): Promise<string>;
  /** Exchanges an unexpired token for a new one, within `jwt.refreshWindow` of the login. */
  refresh(token: string): Promise<string>;
  async refresh(token: string, request?: IncomingRequest): Promise<string> {
    return this.signer.refresh(await this.authenticator.identifyForRefresh(token, request));
  }

  /**
   * Decodes the header and claims without verifying them. Anyone could have written them, so do not
   * base any decision on them.
   */
  decodeUnverified(token: string): UnverifiedToken {
    return decodeToken(token);
  }
}
