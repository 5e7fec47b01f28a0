import { Inject, Injectable } from '@nestjs/common';
import { PassportStrategy } from '@nestjs/passport';
import { Strategy } from 'passport-jwt';
import type { Awaitable } from '../async/awaitable.js';
import type { AuthResult } from '../authentication/authenticator.js';
import { JwtAuthentication } from '../authentication/jwt.authentication.js';
import { AUTH_REQUEST } from '../authentication/passport.authentication.js';
import { OtherGuards } from '../connections/other-guards.js';
import { AuthenticationFailed } from '../errors/refusals.js';
import type { AuthRequest } from '../request/auth-request.js';
import { rememberResponses, responseOf } from '../third-party/passport-responses.js';
import type { AnyUser, AuthUser, VerifiedClaims } from '../users/user.js';

/**
 * This Passport `jwt` strategy verifies tokens with the module's keys. List it as a provider
 * instead of your own strategy, and `AuthGuard('jwt')` gets key rotation and revocation. The `jwt`
 * options say where to look for tokens.
 *
 * @example
 * ```ts
 * import { Module } from '@nestjs/common';
 * import { JwtKeysModule } from 'nestjs-jwt-keys';
 * import { JwtKeysStrategy } from 'nestjs-jwt-keys/passport';
 *
 * @Module({
 *   imports: [JwtKeysModule.forRoot({ global: false, keys: [{ secret: process.env.JWT_SECRET }] })],
 *   providers: [JwtKeysStrategy],
 * })
 * export class AuthModule {}
 * ```
 */
@Injectable()
export class JwtKeysStrategy<U extends AnyUser = AuthUser> extends PassportStrategy(
  Strategy,
  'jwt',
) {
  // These are injected as properties, so that a subclass can have its own constructor.
  @Inject(JwtAuthentication) private readonly jwtAuthentication!: JwtAuthentication;
  @Inject(OtherGuards) private readonly jwtOtherGuards!: OtherGuards;

  constructor() {
    // passport-jwt requires both options, but `authenticate` below does not use them.
    super({
      jwtFromRequest: () => null,
      secretOrKeyProvider: (_, __, done) => done(new Error('unused')),
    });
    rememberResponses();
  }

  /**
   * Returns the value for `request.user`. Override it with the code of your old strategy's
   * `validate`.
   */
  validate(_claims: VerifiedClaims, user: U): Awaitable<unknown> {
    return user;
  }

  /** Passport calls this method for each request. Override `validate`, and not this method. */
  override authenticate(request: object): void {
    this.runAuthentication(request).catch((error: Error) =>
      error instanceof AuthenticationFailed ? this.fail(error, 401) : this.error(error),
    );
  }

  private async runAuthentication(request: object): Promise<void> {
    // In a chain, the pipeline logs and publishes the result. Under `AuthGuard('jwt')`,
    // `OtherGuards` has to do that.
    const inChain = (this as { [AUTH_REQUEST]?: AuthRequest })[AUTH_REQUEST];
    const identify = (state: AuthRequest): Promise<AuthResult | null> => this.identifyJwt(state);
    const found = await (inChain
      ? identify(inChain)
      : this.jwtOtherGuards.authenticate(request, responseOf(request), identify));
    // This is passport-jwt's message, which guards that override `handleRequest` may compare.
    if (found === null) return this.fail(new Error('No auth token'), 401);
    this.success(found.user, found.auth);
  }

  private async identifyJwt(request: AuthRequest): Promise<AuthResult | null> {
    const found = await this.jwtAuthentication.authenticate(request);
    if (found === null) return null;
    const result = await this.validate(found.auth as VerifiedClaims, found.user as AnyUser as U);
    // As in any Nest strategy, an array holds the user and the `authInfo`.
    const [user, auth = found.auth]: unknown[] = Array.isArray(result) ? result : [result];
    if (!user) throw new AuthenticationFailed(undefined, { reason: '`validate` returned no user' });
    return { user: user as AuthUser, auth };
  }
}
