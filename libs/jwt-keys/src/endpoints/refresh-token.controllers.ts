import { Injectable, Req } from '@nestjs/common';
import { Public, SkipThrottle } from '../decorators/policy-decorators.js';
import { DeviceSettings } from '../devices/device-settings.js';
import { DeviceService } from '../devices/device.service.js';
import { parsePermanentToken } from '../devices/permanent-token.js';
import { NotAuthenticated, TokenRefused } from '../errors/refusals.js';
import { LoginCookies } from '../logins/login-cookies.js';
import { type Login, LoginService } from '../logins/login.service.js';
import type { PlatformRequest } from '../request/auth-request.js';
import { Requests } from '../request/request-state.js';
import { TokenService } from '../tokens/token.service.js';
import { fieldsOf, requiredToken } from './bodies.js';
import { defineEndpoint, type Requirement } from './endpoint-definition.js';
import { crossSiteResponse, objectSchema, STRING, tokenSchema } from './endpoint-docs.js';
import { EndpointSettings } from './endpoint-settings.js';
import { TokenResponses } from './token-responses.js';

const NEEDS_REFRESH_TOKENS: Requirement = {
  isMet: (has) => has.refreshTokens,
  options: '`refreshTokens`',
};
const MISSING_TOKEN = { 400: 'The token is missing.' };

// This route is not throttled, because a daily rate for anonymous clients would log users out
// within hours.
@Injectable()
@Public()
@SkipThrottle()
export class AuthRefreshTokenController {
  constructor(
    private readonly logins: LoginService,
    private readonly responses: TokenResponses,
    private readonly settings: EndpointSettings,
    private readonly cookies: LoginCookies,
    private readonly devices: DeviceSettings,
    private readonly requests: Requests,
  ) {}

  refresh(@Req() request: PlatformRequest): Promise<object> {
    return this.responses.of('refresh', this.logIn(request), request);
  }

  private async logIn(request: PlatformRequest): Promise<Login> {
    const field = this.settings.fields.refreshToken;
    const { [field]: given = this.cookies.refreshTokenOf(this.requests.stateOf(request)) } =
      fieldsOf(request);
    const { cookie } = this.devices;
    // A browser deletes an expired cookie, so a missing cookie is the usual end of a login.
    if (given === undefined && cookie !== undefined) {
      throw new NotAuthenticated(`The ${cookie.name} cookie was not sent. Log in again.`, {
        reason:
          'the refresh cookie has expired, or the browser did not send it. From another origin, ' +
          "`fetch` needs `credentials: 'include'`, and from another site the cookie needs " +
          "`sameSite: 'none'`",
      });
    }
    return this.logins.refresh(requiredToken(given, field), request);
  }
}

export const REFRESH_TOKEN_ENDPOINT = defineEndpoint({
  name: 'refresh',
  path: 'auth/refresh',
  controller: AuthRefreshTokenController,
  needs: NEEDS_REFRESH_TOKENS,
  takesRefreshCookie: true,
  returns: 'token',
  operations: [
    {
      handler: 'refresh',
      method: 'POST',
      status: 200,
      docs: (app) => ({
        summary: 'Exchange a refresh token for a new access token',
        body: { [app.fields.refreshToken]: STRING },
        optionalFields: app.refreshCookie ? [app.fields.refreshToken] : [],
        success: { description: 'The new tokens.', schema: tokenSchema(app, true) },
        otherResponses: {
          ...MISSING_TOKEN,
          401: 'The refresh token is invalid, expired, logged out or already used.',
          ...(app.refreshCookie && {
            400: 'The token in the body is blank or is not a string.',
            401: 'The cookie is missing, or its token is invalid, expired, logged out or already used.',
          }),
          ...crossSiteResponse(app),
        },
      }),
    },
  ],
});

@Injectable()
@Public()
export class AuthVerifyEitherController {
  constructor(
    private readonly tokens: TokenService,
    private readonly devices: DeviceService,
    private readonly responses: TokenResponses,
    private readonly requests: Requests,
  ) {}

  async verify(@Req() request: PlatformRequest): Promise<object> {
    const token = requiredToken(fieldsOf(request).token, 'token');
    await this.responses.settle('verify', this.check(token, request), request);
    return {};
  }

  private async check(token: string, request: object): Promise<void> {
    const asRefreshToken = (): Promise<void> =>
      this.devices.checkToken(token, { request: this.requests.stateOf(request) });
    if (parsePermanentToken(token)) return asRefreshToken();
    try {
      await this.tokens.authenticate(token, this.requests.stateOf(request));
    } catch (error) {
      if (!(error instanceof TokenRefused)) throw error;
      // It may be a refresh token of the previous system.
      await asRefreshToken().catch((second: unknown) => {
        throw second instanceof TokenRefused ? error : second;
      });
    }
  }
}

export const VERIFY_EITHER_ENDPOINT = defineEndpoint({
  name: 'verify',
  path: 'auth/verify',
  controller: AuthVerifyEitherController,
  needs: NEEDS_REFRESH_TOKENS,
  operations: [
    {
      handler: 'verify',
      method: 'POST',
      status: 200,
      docs: () => ({
        summary: 'Check an access token or a refresh token',
        body: { token: STRING },
        success: { description: 'The token is valid.', schema: objectSchema({}) },
        otherResponses: { ...MISSING_TOKEN, 401: 'The token is not valid.' },
      }),
    },
  ],
});
