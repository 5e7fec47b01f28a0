import { Inject, Injectable } from '@nestjs/common';
import type { Awaitable } from '../core/awaitable.js';
import type { AuthRequest } from '../request/auth-request.js';
import { TokenChecker } from '../tokens/token-checker.js';
import type { Authenticator, AuthResult } from './authenticator.js';
import { JwtSources } from './jwt-sources.js';

/** Accepts a JWT signed by the key ring or by one of `issuers`. `auth` is its claims. */
@Injectable()
export class JwtAuthentication implements Authenticator {
  // Injected as properties, so that a subclass can have a constructor of its own.
  @Inject(JwtSources) private readonly jwtSources!: JwtSources;
  @Inject(TokenChecker) private readonly jwtChecker!: TokenChecker;

  get challenge(): string {
    return this.jwtSources.challenge;
  }

  authenticate(request: AuthRequest): Awaitable<AuthResult | null> {
    // The header comes first among the sources, and one that holds a known token needs no parsing.
    const header = request.headers.authorization;
    const known = typeof header === 'string' ? this.jwtChecker.identifyIfKnown(header) : undefined;
    if (known !== undefined) return known;
    const token = this.jwtSources.tokenOf(request);
    return token === undefined ? null : this.jwtChecker.identify(token);
  }
}
