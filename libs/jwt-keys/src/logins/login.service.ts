import { Injectable } from '@nestjs/common';
import { isScopedApiToken } from '../api-tokens/public-view.js';
import { CredentialChecker } from '../authentication/credential-checker.js';
import { CrossSiteCheck } from '../authentication/cross-site.js';
import { JwtSources } from '../authentication/jwt-sources.js';
import { DeviceSettings } from '../devices/device-settings.js';
import { DeviceService } from '../devices/device.service.js';
import { parsePermanentToken } from '../devices/permanent-token.js';
import {
  AuthenticationFailed,
  InvalidInput,
  PermissionDenied,
  Refusal,
} from '../errors/refusals.js';
import { events, type LoginEvent } from '../reporting/events.js';
import { utf8HeaderOf } from '../request/auth-request.js';
import { credentialScope } from '../request/credential-scope.js';
import { type PlatformResponse, Requests, type RequestState } from '../request/request-state.js';
import { JwtVerifier } from '../tokens/jwt-verifier.js';
import { tokenOfKind } from '../tokens/kind-classifier.js';
import { type Generation, Revocations } from '../tokens/revocations.js';
import { commonScope, tokenScope } from '../tokens/scopes.js';
import { requireActive, TokenAuthenticator } from '../tokens/token-authenticator.js';
import { TokenSettings } from '../tokens/token-settings.js';
import { TokenSigner } from '../tokens/token-signer.js';
import type { VerifiedToken } from '../tokens/verified-token.js';
import { UserProviderRef } from '../users/user-provider-ref.js';
import { type AnyUser, type AuthUser, idOf, type IdOf, idOrNull, isSet } from '../users/user.js';
import { LoginCookies } from './login-cookies.js';
import type { LoginOptions } from './login-options.js';

// The allowed clock difference between the replica that logs a user out and the replica that logs
// them in.
const CLOCK_SKEW_MS = 10_000;

/**
 * Holds the result of a login: the user, their new access token and, if there is one, their device.
 */
export interface Login<U extends AnyUser = AuthUser> {
  /** This user has logged in. It is your whole user object, so pick its fields for a response. */
  readonly user: U;
  /** The client sends this new access token, which is a JWT, with each request. */
  readonly token: string;
  /**
   * Pass this id to `DeviceService.revoke` to end the login. It is set only with `refreshTokens` or
   * `devices`.
   */
  readonly deviceId?: string;
  /**
   * With `devices`, this is the token for the next refresh. It is set after a login and after a
   * rotation.
   */
  readonly permanentToken?: string;
  /** With `refreshTokens`, this is the token for the next refresh, unless it went into the cookie. */
  readonly refreshToken?: string;
}

/**
 * Logs users in and refreshes their tokens from your own routes, as the `/auth` routes do. Pass
 * `@Req()` or an `AuthRequest` as `request`. With `jwt.cookie` or `refreshTokens.cookie`, every
 * method except `impersonate` checks the request's origin and sets the cookies.
 *
 * @example
 * ```ts
 * import { Body, Controller, Post, Req } from '@nestjs/common';
 * import { LoginService, Public } from 'nestjs-jwt-keys';
 *
 * @Controller('sessions')
 * export class SessionsController {
 *   constructor(private readonly logins: LoginService) {}
 *
 *   @Post()
 *   @Public()
 *   async logIn(@Body() body: { email: string; password: string }, @Req() request: object) {
 *     const login = await this.logins.withPassword(body.email, body.password, request);
 *     return { accessToken: login.token, refreshToken: login.refreshToken };
 *   }
 * }
 * ```
 */
@Injectable()
export class LoginService<U extends AnyUser = AuthUser> {
  /** @internal */
  constructor(
    private readonly requests: Requests,
    private readonly credentials: CredentialChecker,
    private readonly users: UserProviderRef,
    private readonly signer: TokenSigner,
    private readonly verifier: JwtVerifier,
    private readonly authenticator: TokenAuthenticator,
    private readonly revocations: Revocations,
    private readonly tokens: TokenSettings,
    private readonly devices: DeviceService<U>,
    private readonly deviceSettings: DeviceSettings,
    private readonly sources: JwtSources,
    private readonly crossSite: CrossSiteCheck,
    private readonly cookies: LoginCookies,
  ) {}

  /**
   * Checks a password and logs the user in. A wrong password counts towards `failedAttempts`. It
   * throws `AuthenticationFailed` (401) with `refreshTokens`, and otherwise `InvalidInput` (400).
   */
  withPassword(
    login: string,
    password: string,
    request: object,
    options: LoginOptions = {},
  ): Promise<Login<U>> {
    return this.attempt('password', request, async (state) => {
      const check = async (): Promise<U> => {
        const user = await this.credentials.check(login, password, state.ip, state);
        if (user !== null) return user as AnyUser as U;
        const message = 'Unable to log in with provided credentials.';
        const Failure = this.deviceSettings.hasRefreshTokens ? AuthenticationFailed : InvalidInput;
        throw new Failure(message, { code: 'invalid_credentials' });
      };
      const started = this.tokens.clock();
      const user = await check();
      const generation = await this.generationOf(user);
      // A `logoutAll` during the slow check may come from a password change that the check missed,
      // so the password is checked again.
      const mayBeStale = generation !== undefined && generation.at >= started - CLOCK_SKEW_MS;
      return this.startLogin(mayBeStale ? await check() : user, state, options, generation?.number);
    });
  }

  /** Logs in a user whom you have authenticated in another way, or who has just registered. */
  withUser(user: U, request: object, options: LoginOptions = {}): Promise<Login<U>> {
    return this.attempt('user', request, async (state) => {
      const token = await this.tokenOf(state);
      const id = this.users.idOf(user);
      const isSameUser = [token?.subject, idOrNull(state.user)].includes(id);
      if (isSameUser && token?.claims.act !== undefined) {
        throw new PermissionDenied(undefined, {
          reason: 'an impersonation token cannot start a login',
        });
      }
      if (isSameUser && isScopedApiToken(state.auth)) {
        const reason = 'an API token with a scope cannot start a login';
        throw new PermissionDenied(undefined, { reason });
      }
      requireActive(this.users.register(user), id);
      return this.startLogin(user, state, options);
    });
  }

  /**
   * Exchanges a token for a new access token of the same login. With `refreshTokens`, pass the
   * refresh token. Otherwise pass an unexpired access token.
   */
  refresh(token: string, request: object): Promise<Login<U>> {
    if (this.deviceSettings.hasRefreshTokens) return this.refreshDevice(token, request);
    return this.attempt('refresh', request, async (state) => {
      const identity = await this.authenticator.identifyForRefresh(token, state);
      return { user: identity.user as AnyUser as U, token: await this.signer.refresh(identity) };
    });
  }

  /** Exchanges a device's permanent token for a new access token. */
  refreshDevice(permanentToken: string, request: object): Promise<Login<U>> {
    const { hasRefreshTokens } = this.deviceSettings;
    const logIn = async (state: RequestState): Promise<Login<U>> => {
      const sender = { ...labelsOf(state), request: state };
      const login = await this.devices.refreshFor(permanentToken, sender);
      // Without rotation, the client gets back the refresh token that it sent.
      return hasRefreshTokens ? { permanentToken, ...login } : login;
    };
    const details = parsePermanentToken(permanentToken) ? {} : { exchanged: true };
    return this.attempt(hasRefreshTokens ? 'refresh' : 'device', request, logIn, details);
  }

  /**
   * Issues another user's token to the superuser who made the request. That token cannot be
   * refreshed.
   */
  impersonate(userId: IdOf<U>, request: object): Promise<Login<U>> {
    return this.attempt('impersonation', request, async (state) => {
      const actor = state.user;
      const token = await this.tokenOf(state);
      if (actor === null || !isSet(actor.isSuperuser) || token?.claims.act !== undefined) {
        const reason = 'only a superuser who is not being impersonated may impersonate a user';
        throw new PermissionDenied(undefined, { reason });
      }
      // Such a token may stand for a login that still lacks its second factor.
      const kind = token?.authority.kindName;
      if (kind !== undefined) {
        throw new PermissionDenied(undefined, {
          reason: `${tokenOfKind(kind)} cannot impersonate`,
        });
      }
      const [id, sub] = [this.users.idOf(userId), idOf(actor)];
      // The generation comes from the actor's token, so that a `logoutAll` since that token was
      // checked also revokes the new token.
      const own = state.token?.authority.isExternal === false ? state.token.claims.gen : undefined;
      const gen = own ?? (await this.generationOf(actor))?.number;
      const user = requireActive(await this.users.provider.findById(id), id) as AnyUser as U;
      const reserved = { act: { sub, gen }, orig_iat: undefined };
      const maxScope = commonScope(token && tokenScope(token), credentialScope(state));
      return { user, token: await this.signer.issue(user, { reserved, maxScope }) };
    });
  }

  /**
   * Returns the request's JWT. An authenticator may have verified it by other means, such as
   * passport-jwt with the same secret, and the token's limits must apply even then.
   */
  private async tokenOf(state: RequestState): Promise<VerifiedToken | undefined> {
    if (state.token !== undefined) return state.token;
    try {
      const jwt = this.sources.tokenOf(state);
      return jwt === undefined ? undefined : await this.verifier.verify(jwt);
    } catch (error) {
      // The request may be authenticated by a credential that is not a JWT of ours at all.
      if (error instanceof AuthenticationFailed || error instanceof PermissionDenied) {
        return undefined;
      }
      throw error;
    }
  }

  private async generationOf(user: AnyUser): Promise<Generation | undefined> {
    return this.tokens.revocation ? this.revocations.generation(idOf(user)) : undefined;
  }

  /**
   * `gen` is the user's generation at the time when their credentials were checked. The default is
   * the current generation.
   */
  private async startLogin(
    user: U,
    request: RequestState,
    { claims }: LoginOptions,
    gen?: number,
  ): Promise<Login<U>> {
    if (this.deviceSettings.enabled) {
      return this.devices.createAt(gen, user, { ...labelsOf(request), claims });
    }
    const reserved = gen === undefined ? {} : { gen };
    return { user, token: await this.signer.issue(user, { extra: claims, reserved }) };
  }

  /** With `refreshTokens`, the permanent token is the refresh token, unless the cookie has it. */
  private toResult(login: Login<U>): Login<U> {
    const { hasRefreshTokens, cookie } = this.deviceSettings;
    if (!hasRefreshTokens) return login;
    const { permanentToken: refreshToken, ...rest } = login;
    return cookie || refreshToken === undefined ? rest : { ...rest, refreshToken };
  }

  private async attempt(
    kind: LoginEvent['kind'],
    request: object,
    logIn: (request: RequestState) => Promise<Login<U>>,
    details: Pick<LoginEvent, 'exchanged'> = {},
  ): Promise<Login<U>> {
    // If none of the library's guards has run, the response is known only on Express, as
    // `request.res`.
    const state = this.requests.stateOf(request, (request as { res?: PlatformResponse }).res);
    const isOwn = kind !== 'impersonation';
    const setsCookies = isOwn && this.cookies.areUsed;
    const eventFields = {
      kind,
      ip: state.ip,
      actorId: isOwn || !state.user ? undefined : idOf(state.user),
    };
    try {
      // Otherwise another site could log the browser in as a user of its own choice.
      if (setsCookies) this.crossSite.check(this.requests.standaloneStateOf(request));
      const login = await logIn(state);
      if (setsCookies) this.cookies.set(state, login.token, login.permanentToken);
      const { user, deviceId } = login;
      events.login.publish({
        ...eventFields,
        ...details,
        succeeded: true,
        userId: idOf(user),
        deviceId,
      });
      return this.toResult(login);
    } catch (error) {
      const cause = error instanceof Refusal ? { code: error.code, reason: error.reason } : {};
      events.login.publish({ ...eventFields, succeeded: false, code: 'internal_error', ...cause });
      throw error;
    }
  }
}

function labelsOf(request: RequestState): { name?: string; details?: string } {
  const [model, agent] = ['x-device-model', 'user-agent'].map((name) =>
    utf8HeaderOf(request, name),
  );
  return model ? { name: model, details: agent } : { name: agent };
}
