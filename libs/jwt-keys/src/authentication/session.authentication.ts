import { Inject, Injectable, type Type } from '@nestjs/common';
import { andThen, type Awaitable } from '../async/awaitable.js';
import { warnAboutUnknownOptions } from '../options/unknown-options.js';
import { named } from '../policies/policy.js';
import type { AuthRequest } from '../request/auth-request.js';
import { withId } from '../tokens/token-authenticator.js';
import { isRecord } from '../type-guards.js';
import { NEEDS_FIND_BY_ID, UserProviderRef } from '../users/user-provider-ref.js';
import type { UserId } from '../users/user.js';
import type { Authenticator, AuthResult, LongLivedOptions } from './authenticator.js';
import { CrossSiteCheck } from './cross-site.js';
import { cookieScheme, type OpenApiSecurity } from './openapi-security.js';

/**
 * Logs in the user whose id is in `session.userId`, with express-session or `@fastify/session`. It
 * also reads the id that Passport's `serializeUser` has stored. Requests that write are checked
 * against cross-site request forgery (CSRF).
 *
 * @example
 * ```ts
 * import { Controller } from '@nestjs/common';
 * import { Authentication, SessionAuthentication } from 'nestjs-jwt-keys';
 *
 * @Controller('account')
 * @Authentication(SessionAuthentication)
 * export class AccountController {}
 * ```
 */
@Injectable()
export class SessionAuthentication implements Authenticator {
  /** The user's id is read from this field of the session. */
  readonly field: string = 'userId';
  readonly longLivedOptions: LongLivedOptions = { reloadSession: true };

  // These are injected as properties, so that a subclass can have its own constructor.
  @Inject(UserProviderRef) private readonly knownUsers!: UserProviderRef;
  @Inject(CrossSiteCheck) private readonly crossSiteCheck!: CrossSiteCheck;

  /** Returns an authenticator that reads another field of the session: `{ field: 'uid' }`. */
  static with(options: { field: string }): Type<SessionAuthentication> {
    class Configured extends SessionAuthentication {
      override readonly field = options.field;

      // The warning waits for start-up, when the application's logger is in place.
      override onPolicyInit(): void {
        warnAboutUnknownOptions('SessionAuthentication.with()', options, ['field']);
        super.onPolicyInit();
      }
    }
    return named(SessionAuthentication.name, Configured);
  }

  authenticate(request: AuthRequest): Awaitable<AuthResult | null> {
    const { session } = request.raw as { session?: unknown };
    if (!isRecord(session)) return null;
    const id = session[this.field] ?? (isRecord(session.passport) ? session.passport.user : null);
    if (!id && id !== 0) return null;
    return andThen(
      this.knownUsers.provider.findById(this.knownUsers.idOf(id as UserId)),
      (user) => {
        // A deleted user's session counts as anonymous, so that the person can still log in again.
        if (!user) return null;
        this.crossSiteCheck.check(request);
        return { user: withId(user) };
      },
    );
  }

  describeOpenApiSecurity(): OpenApiSecurity {
    return { schemes: { session: cookieScheme('connect.sid') }, rejectsCrossSite: true };
  }

  onPolicyInit(): void {
    if (!this.knownUsers.configured) {
      throw new Error('it needs the `users` option, to load the user of a session.');
    }
    if (!this.knownUsers.findsById) throw new Error(NEEDS_FIND_BY_ID);
  }
}
