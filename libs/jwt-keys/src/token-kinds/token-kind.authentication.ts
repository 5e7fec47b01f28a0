import { Inject, Injectable, type Type } from '@nestjs/common';
import type { Authenticator, AuthResult } from '../authentication/authenticator.js';
import { CrossSiteCheck } from '../authentication/cross-site.js';
import { type JwtSourceOptions, JwtSources } from '../authentication/jwt-sources.js';
import { JwtAuthentication } from '../authentication/jwt.authentication.js';
import { authorizationScheme, type OpenApiSecurity } from '../authentication/openapi-security.js';
import { OptionReader } from '../options/option-reader.js';
import { Route } from '../pipeline/route.js';
import { named } from '../policies/policy.js';
import type { AuthRequest } from '../request/auth-request.js';
import { RequestState } from '../request/request-state.js';
import { WrongKind } from '../tokens/kind-classifier.js';
import { requireActive, subjectOf } from '../tokens/token-authenticator.js';
import { type TokenKind, TokenKindLookup } from '../tokens/token-kind.js';
import { tokenWithClaims, type VerifiedToken } from '../tokens/verified-token.js';
import { UserProviderRef } from '../users/user-provider-ref.js';
import { type AuthUser, idOf } from '../users/user.js';

/**
 * Says where `TokenKindAuthentication` looks for the token. By default, it reads the
 * `Authorization` header with the same schemes as access tokens.
 */
export type TokenKindAuthenticationOptions = Pick<JwtSourceOptions, 'headerPrefix' | 'from'>;

/**
 * `TokenKindAuthentication` returns this authenticator, which accepts the tokens of one kind. Its
 * user comes from `users`.
 */
export interface TokenKindAuthenticator extends Authenticator {
  /** Names the entry of `tokenKinds` whose tokens this authenticator accepts. */
  readonly kindName: string;
}

/**
 * Makes an authenticator for routes whose credential is a token of one kind. The request's user is
 * the token's user, and `@CurrentAuth()` gives the token's claims. It does not consume the token.
 *
 * @example
 * ```ts
 * import { Controller, Get } from '@nestjs/common';
 * import { Authentication, type AuthUser, CurrentUser } from 'nestjs-jwt-keys';
 * import { TokenKindAuthentication } from 'nestjs-jwt-keys';
 *
 * @Controller('invitation')
 * export class InvitationController {
 *   @Get()
 *   @Authentication(TokenKindAuthentication('invite'))
 *   show(@CurrentUser() user: AuthUser) {
 *     return { username: user.username };
 *   }
 * }
 * ```
 */
export function TokenKindAuthentication(
  name: string,
  options: TokenKindAuthenticationOptions = {},
): Type<TokenKindAuthenticator> {
  class Configured extends KindAuthenticator {
    readonly kindName = name;
    protected readonly sourceOptions = options;
  }
  return named(`TokenKindAuthentication(${name})`, Configured);
}

@Injectable()
abstract class KindAuthenticator implements TokenKindAuthenticator {
  abstract readonly kindName: string;
  protected abstract readonly sourceOptions: TokenKindAuthenticationOptions;
  // `onPolicyInit` sets these two fields before the first request.
  #kind!: TokenKind;
  #sources!: JwtSources;

  // These are injected as properties, so that a subclass can have its own constructor.
  @Inject(TokenKindLookup) private readonly tokenKinds!: TokenKindLookup;
  @Inject(JwtSources) private readonly accessSources!: JwtSources;
  @Inject(CrossSiteCheck) private readonly crossSiteCheck!: CrossSiteCheck;
  @Inject(UserProviderRef) private readonly knownUsers!: UserProviderRef;

  onPolicyInit(): void {
    this.#kind = this.tokenKinds.get(this.kindName);
    const { prefixes } = this.accessSources;
    const { from, headerPrefix = from ? [] : prefixes.length > 0 ? prefixes : ['Bearer'] } =
      this.sourceOptions;
    const options = new OptionReader({ ...this.sourceOptions, headerPrefix, cookie: false });
    this.#sources = new JwtSources(options, this.crossSiteCheck);
    options.finish();
  }

  get challenge(): string {
    return this.#sources.challenge;
  }

  async authenticate(request: AuthRequest): Promise<AuthResult | null> {
    const jwt = this.#sources.tokenOf(request);
    if (jwt === undefined) return null;
    let token: VerifiedToken;
    try {
      token = tokenWithClaims(await this.#kind.verify(jwt)) as VerifiedToken;
    } catch (error) {
      if (error instanceof WrongKind && this.isFollowedByJwtReader(request)) return null;
      throw error;
    }
    const subject = subjectOf(token);
    const user = requireActive(await this.findUser(token, subject, request), subject);
    // Scopes and the expiry of sockets need the token, even if a subclass replaces the result.
    if (request instanceof RequestState) request.token = token;
    return { user, auth: token.claims };
  }

  describeOpenApiSecurity(): OpenApiSecurity {
    const { prefixes } = this.#sources;
    const prefix = prefixes.find((one) => /^bearer$/i.test(one)) ?? prefixes[0];
    if (prefix === undefined) return { schemes: {} };
    const scheme = authorizationScheme(prefix);
    const purpose = `A token of the kind \`${this.kindName}\`, not an access token.`;
    const description = [purpose, scheme.description ?? []].flat().join(' ');
    const format = scheme.type === 'http' && { bearerFormat: 'JWT' };
    return { schemes: { [`${this.kindName}Token`]: { ...scheme, ...format, description } } };
  }

  /** Checks whether a later authenticator of the route will accept or reject another kind. */
  private isFollowedByJwtReader(request: AuthRequest): boolean {
    if (!(request instanceof RequestState) || !(request.route instanceof Route)) return false;
    const { chain } = request.route.plan.stages.authentication;
    return chain
      .slice(chain.indexOf(this) + 1 || chain.length)
      .some((next) => next instanceof JwtAuthentication || next instanceof KindAuthenticator);
  }

  private async findUser(
    { authority, claims }: VerifiedToken,
    subject: string,
    request: AuthRequest,
  ): Promise<AuthUser | null | undefined> {
    if (this.knownUsers.findsById) return this.knownUsers.provider.findById(subject);
    // `findByClaims` is written for access tokens. If it reads a claim that this token lacks, an
    // ORM may return its first row, so the user's id is checked.
    const user = await authority.findUser(claims, subject, request);
    return user && idOf(user) === subject ? user : null;
  }
}
