import { Inject, Injectable } from '@nestjs/common';
import type { Awaitable } from '../async/awaitable.js';
import type { AuthRequest } from '../request/auth-request.js';
import { RequestState } from '../request/request-state.js';
import { TokenAuthenticator, type TokenIdentity } from '../tokens/token-authenticator.js';
import { exposeClaims } from '../tokens/verified-token.js';
import type { Authenticator, AuthResult } from './authenticator.js';
import { JwtSources } from './jwt-sources.js';
import {
  authorizationScheme,
  cookieScheme,
  type OpenApiSecurity,
  type OpenApiSecurityScheme,
} from './openapi-security.js';

/** Accepts a JWT signed by the key ring or by one of `issuers`. `auth` is its claims. */
@Injectable()
export class JwtAuthentication implements Authenticator {
  // These are injected as properties, so that a subclass can have its own constructor.
  @Inject(JwtSources) private readonly jwtSources!: JwtSources;
  @Inject(TokenAuthenticator) private readonly jwtChecker!: TokenAuthenticator;

  get challenge(): string {
    return this.jwtSources.challenge;
  }

  authenticate(request: AuthRequest): Awaitable<AuthResult | null> {
    const token = this.jwtSources.tokenOf(request);
    if (token === undefined) return null;
    const identity = this.jwtChecker.identify(token, request);
    return 'then' in identity
      ? identity.then((found) => storeToken(request, found))
      : storeToken(request, identity);
  }

  describeOpenApiSecurity(): OpenApiSecurity {
    const { prefixes, cookie } = this.jwtSources;
    const prefix = prefixes.find((one) => /^bearer$/i.test(one)) ?? prefixes[0];
    const schemes: Record<string, OpenApiSecurityScheme> = {};
    if (prefix !== undefined) {
      const scheme = authorizationScheme(prefix);
      schemes.bearer = scheme.type === 'http' ? { ...scheme, bearerFormat: 'JWT' } : scheme;
    }
    if (cookie !== undefined) schemes.jwtCookie = cookieScheme(cookie.name);
    return { schemes, rejectsCrossSite: cookie !== undefined };
  }
}

/**
 * Logout, scopes and the limits on impersonation need the token. It is stored on the request,
 * because a subclass or a Passport strategy may replace the result with its own.
 */
function storeToken(request: AuthRequest, identity: TokenIdentity): TokenIdentity {
  if (request instanceof RequestState) request.token = identity.token;
  else exposeClaims(identity.token);
  return identity;
}
