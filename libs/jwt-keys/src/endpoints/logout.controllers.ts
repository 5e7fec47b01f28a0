import { Injectable, Req } from '@nestjs/common';
import { declare } from '../declarations/declarations.js';
import { SkipAlwaysRequire } from '../declarations/skip-always-require.js';
import { OptionalAuth, Permissions, SkipThrottle } from '../decorators/policy-decorators.js';
import { LoginCookies } from '../logins/login-cookies.js';
import { RevocationService } from '../logins/revocation.service.js';
import { IsAuthenticated } from '../permissions/built-in.js';
import { named } from '../policies/policy.js';
import { Requests } from '../request/request-state.js';
import { idOf } from '../users/user.js';
import { accountOwnerOf } from './account-owner.js';
import { defineEndpoint } from './endpoint-definition.js';
import { crossSiteResponse, LOGGED_OUT, STRING } from './endpoint-docs.js';
import { Logouts } from './logouts.js';

const NOT_A_JWT = { 400: 'The request was not made with a JWT.' };

// These routes are not throttled, because someone who stole a token could use up the quota that is
// needed to revoke it.

@Injectable()
@Permissions(IsAuthenticated)
@SkipAlwaysRequire()
@SkipThrottle()
export class AuthLogoutController {
  constructor(private readonly logouts: Logouts) {}

  logout(@Req() request: object): Promise<void> {
    return this.logouts.logout(request);
  }
}

export const LOGOUT_ENDPOINT = defineEndpoint({
  name: 'logout',
  path: 'auth/logout',
  controller: AuthLogoutController,
  needs: { isMet: (has) => has.revocation || has.cookie, options: '`revocation` or `jwt.cookie`' },
  operations: [
    {
      handler: 'logout',
      method: 'POST',
      status: 204,
      docs: () => ({
        summary: 'Log out',
        success: LOGGED_OUT,
        otherResponses: NOT_A_JWT,
      }),
    },
  ],
});

/** With cookies or devices, there is something to end even if the access token is not valid. */
@Injectable()
@OptionalAuth()
@SkipAlwaysRequire()
@SkipThrottle()
export class AuthOpenLogoutController {
  constructor(private readonly logouts: Logouts) {}

  @declare('parameters', ['PermanentToken'])
  logout(@Req() request: object): Promise<void> {
    return this.logouts.logout(request);
  }
}

export const OPEN_LOGOUT_ENDPOINT = defineEndpoint({
  name: 'logout',
  path: 'auth/logout',
  // Events and OpenAPI's operationId show the class's name, which is the same in every set-up.
  controller: named(AuthLogoutController.name, AuthOpenLogoutController),
  needs: { isMet: (has) => has.devices || has.cookie, options: '`devices` or `jwt.cookie`' },
  takesRefreshCookie: true,
  operations: [
    {
      handler: 'logout',
      method: 'POST',
      status: 204,
      docs: (app) => ({
        summary: 'Log out',
        ...(app.hasRefreshTokens && {
          body: { [app.fields.refreshToken]: STRING },
          optionalFields: [app.fields.refreshToken],
        }),
        headers:
          app.hasDevices && !app.hasRefreshTokens
            ? [{ name: 'Permanent-Token', required: false, description: 'Logs out its device.' }]
            : [],
        success: LOGGED_OUT,
        otherResponses: {
          ...NOT_A_JWT,
          401: 'The request has no credentials that can be logged out.',
          ...crossSiteResponse(app),
        },
      }),
    },
  ],
});

@Injectable()
@Permissions(IsAuthenticated)
@SkipAlwaysRequire()
@SkipThrottle()
export class AuthLogoutAllController {
  constructor(
    private readonly revocation: RevocationService,
    private readonly cookies: LoginCookies,
    private readonly requests: Requests,
  ) {}

  async logoutAll(@Req() request: object): Promise<void> {
    const user = accountOwnerOf(request);
    const state = this.requests.stateOf(request);
    // A provider's token, or a token whose user is found by its claims, is stored under a subject
    // that differs from the user's id.
    for (const subject of new Set([idOf(user), state.token?.subject ?? idOf(user)])) {
      await this.revocation.logoutAll(subject);
    }
    // A token from another issuer is compared by its `iat`, which is in the future if that issuer's
    // clock is fast. So the caller's token is also revoked by itself.
    const { token } = state;
    if (token && (token.authority.isExternal || token.claims.gen === undefined)) {
      await this.revocation.logout(token.jwt, state);
    }
    this.cookies.clear(state);
  }
}

export const LOGOUT_ALL_ENDPOINT = defineEndpoint({
  name: 'logoutAll',
  path: 'auth/logout-all',
  controller: AuthLogoutAllController,
  needs: { isMet: (has) => has.revocation, options: '`revocation`' },
  operations: [
    {
      handler: 'logoutAll',
      method: 'POST',
      status: 204,
      docs: () => ({ summary: 'Log out everywhere', success: LOGGED_OUT }),
    },
  ],
});
