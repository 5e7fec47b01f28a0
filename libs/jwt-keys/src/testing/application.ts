import type { INestApplicationContext } from '@nestjs/common';
import { JwtSources } from '../authentication/jwt-sources.js';
import { DeviceService } from '../devices/device.service.js';
import type { LoginOptions } from '../logins/login-options.js';
import type { JwtKeysConfig } from '../module/options.js';
import { OPTION_OVERRIDES } from '../module/settings.js';
import { Stores } from '../stores/stores.js';
import { TokenService } from '../tokens/token.service.js';
import { UserProviderRef } from '../users/user-provider-ref.js';
import type { AnyUser, AuthUser } from '../users/user.js';

/**
 * Overrides options of the `JwtKeysModule` that the tested modules import. Each option is replaced
 * as a whole, not merged. `builder` is what `Test.createTestingModule()` returns.
 *
 * @example
 * ```ts
 * import type { Type } from '@nestjs/common';
 * import { Test } from '@nestjs/testing';
 * import { memoryStore } from 'nestjs-jwt-keys';
 * import { overrideOptions, testKeys } from 'nestjs-jwt-keys/testing';
 *
 * export async function createTestApp(AppModule: Type) {
 *   const builder = Test.createTestingModule({ imports: [AppModule] });
 *   overrideOptions(builder, { keys: testKeys(), store: memoryStore() });
 *   return (await builder.compile()).createNestApplication().init();
 * }
 * ```
 */
export function overrideOptions<B, U extends AnyUser = AuthUser>(
  builder: { overrideProvider(token: unknown): { useValue(value: unknown): B } },
  options: JwtKeysConfig<U>,
): B {
  return builder.overrideProvider(OPTION_OVERRIDES).useValue(options);
}

/**
 * Returns the headers for a request by `user`. They contain a real token, so every stage runs. With
 * the `users` option, the user is looked up as usual, so the user must exist in your table.
 *
 * @example
 * ```ts
 * import type { INestApplication } from '@nestjs/common';
 * import { actingAs } from 'nestjs-jwt-keys/testing';
 *
 * export async function fetchProfile(app: INestApplication) {
 *   const headers = await actingAs(app, { id: 1 });
 *   return fetch(`${await app.getUrl()}/me`, { headers });
 * }
 * ```
 */
export async function actingAs<U extends AnyUser>(
  app: Pick<INestApplicationContext, 'get'>,
  user: U,
  extraClaims?: Record<string, unknown>,
): Promise<Record<string, string>> {
  const token = await app.get(TokenService, { strict: false }).issue(user, extraClaims);
  return headersFor(app, token);
}

/** Holds the tokens of a login that `loginAs` has made. */
export interface TestLogin {
  /** Send these headers to make a request with the access token. */
  readonly headers: Record<string, string>;
  /** Holds the access token, which `headers` also contains. */
  readonly accessToken: string;
  /** Holds the refresh token, or the permanent token under `devices`. */
  readonly refreshToken: string;
  /** Pass this id to `DeviceService.revoke` to end the login. */
  readonly deviceId: string;
}

/**
 * Logs `user` in without a password, so that a test can refresh and log out. It needs
 * `refreshTokens` or `devices`.
 */
export async function loginAs<U extends AnyUser>(
  app: Pick<INestApplicationContext, 'get'>,
  user: U,
  options: LoginOptions = {},
): Promise<TestLogin> {
  const devices = app.get(DeviceService, { strict: false });
  const { token, permanentToken, deviceId } = await devices.create(user, options);
  const headers = headersFor(app, token);
  return { headers, accessToken: token, refreshToken: permanentToken, deviceId };
}

function headersFor(
  app: Pick<INestApplicationContext, 'get'>,
  token: string,
): Record<string, string> {
  const { prefixes, cookie } = app.get(JwtSources, { strict: false });
  if (prefixes.length > 0) return { authorization: `${prefixes[0]} ${token}` };
  if (cookie !== undefined) return { cookie: `${cookie.name}=${token}` };
  throw new Error(
    'The test helper cannot tell where to put the token, because only `jwt.from` reads tokens. ' +
      'Get a token from `TokenService.issue(user)`, and put it where `jwt.from` looks.',
  );
}

/**
 * Returns the headers for a request to a route with `TokenKindAuthentication(kind)`. They contain a
 * real token of that kind for `user`, with the scheme that the authenticator reads by default.
 */
export async function actingWithKind(
  app: Pick<INestApplicationContext, 'get'>,
  kind: string,
  user: AnyUser,
  extraClaims?: Record<string, unknown>,
): Promise<Record<string, string>> {
  const [prefix = 'Bearer'] = app.get(JwtSources, { strict: false }).prefixes;
  const tokens = app.get(TokenService, { strict: false }).kind(kind);
  const sub = app.get(UserProviderRef, { strict: false }).idOf(user);
  return { authorization: `${prefix} ${await tokens.sign({ ...extraClaims, sub })}` };
}

/**
 * Resets this application's throttles and its count of wrong passwords. It works with any store.
 */
export function resetThrottles(app: Pick<INestApplicationContext, 'get'>): void {
  app.get(Stores, { strict: false }).resetCounters();
}
