import { UnauthorizedException } from '@nestjs/common';
import { AuthenticationFailed } from '../errors/refusals.js';
import { warnAboutUnknownOptions } from '../options/unknown-options.js';
import type { AuthRequest } from '../request/auth-request.js';
import { registeredStrategy, watchVerify } from '../third-party/passport-strategies.js';
import type { AuthUser } from '../users/user.js';
import type { Authenticator, AuthResult } from './authenticator.js';

/** The key under which a strategy finds the pipeline's request, when it runs as an authenticator. */
export const AUTH_REQUEST = Symbol('auth request');

/** Describes the part of a Passport strategy that the library uses. Every strategy has it. */
export interface PassportStrategyLike {
  /** Logs and the route audit show the strategy by this name, such as `'google'`. */
  readonly name?: string;
  /** Checks the request, and calls one of Passport's methods such as `success` or `fail`. */
  authenticate(request: never, options?: never): unknown;
}

/** Sets the challenge of a Passport strategy, and the options that the strategy gets. */
export interface PassportAuthenticationOptions {
  /**
   * Sets the `WWW-Authenticate` header of a 401, such as `'Bearer realm="api"'`. By default there
   * is none, and the status is then 403.
   */
  challenge?: string;
  /**
   * The strategy gets these options, as it would from `passport.authenticate`. There are none by
   * default.
   */
  options?: object;
}

/**
 * Turns a Passport strategy into an authenticator. Give the strategy or its registered name.
 * Strategies that redirect are not supported.
 *
 * @example
 * ```ts
 * import { Controller } from '@nestjs/common';
 * import { Authentication, JwtAuthentication, passportAuthentication } from 'nestjs-jwt-keys';
 *
 * @Controller('reports')
 * @Authentication(JwtAuthentication, passportAuthentication('headerapikey'))
 * export class ReportsController {}
 * ```
 */
export function passportAuthentication(
  strategyOrName: PassportStrategyLike | string,
  options: PassportAuthenticationOptions = {},
): Authenticator<never> {
  // The strategy's user has no type to check, and `never` fits every application's.
  return new PassportAuthentication(
    strategyOrName,
    options,
  ) as Authenticator as Authenticator<never>;
}

class PassportAuthentication implements Authenticator {
  readonly name: string;
  readonly challenge: string | undefined;
  readonly #given: PassportStrategyLike | string;
  readonly #settings: PassportAuthenticationOptions;
  readonly #options: object;
  #strategy: PassportStrategyLike | undefined;

  constructor(given: PassportStrategyLike | string, options: PassportAuthenticationOptions) {
    this.name = `passport(${typeof given === 'string' ? given : (given?.name ?? 'unnamed')})`;
    this.challenge = options.challenge;
    this.#given = given;
    this.#settings = options;
    this.#options = { session: false, ...options.options };
  }

  async onPolicyInit(): Promise<void> {
    warnAboutUnknownOptions('passportAuthentication()', this.#settings, ['challenge', 'options']);
    const given = this.#given;
    const strategy = typeof given === 'string' ? await registeredStrategy(given) : given;
    this.#strategy = strategy as PassportStrategyLike | undefined;
    if (typeof this.#strategy?.authenticate === 'function') return;
    throw new Error(
      'there is no such strategy. Pass an instance of the strategy, or add its class to the `providers` of a module.',
    );
  }

  authenticate(request: AuthRequest): Promise<AuthResult | null> {
    return new Promise((resolve, reject) => {
      // Each request gets its own copy, as in Passport, because a strategy reports its result
      // through `this`.
      const attempt = Object.create(this.#strategy ?? null) as Record<string, unknown>;
      const sawCredentials = watchVerify(attempt);
      const rejectCredentials = (reason: string, message?: string): void =>
        reject(new AuthenticationFailed(message, { reason: `${this.name} ${reason}` }));
      Object.assign(attempt, {
        [AUTH_REQUEST]: request,
        success: (user: AuthUser, auth: unknown) => resolve({ user, auth }),
        pass: () => resolve(null),
        // Strategies call `fail` both for missing and for wrong credentials. Only wrong credentials
        // reject the request.
        fail: (info: unknown) => {
          if (info instanceof AuthenticationFailed) reject(info);
          else if (sawCredentials() || isCredentialError(info)) {
            rejectCredentials('rejected the credentials');
          } else resolve(null);
        },
        redirect: () =>
          rejectCredentials('asked for a redirect, and strategies that redirect are not supported'),
        // A Nest strategy's `validate` rejects a user by throwing, and the 401 still needs a
        // challenge.
        error: (error: Error) =>
          error instanceof UnauthorizedException
            ? rejectCredentials('threw UnauthorizedException', error.message)
            : reject(error),
      });
      const start = attempt.authenticate as (request: unknown, options: object) => unknown;
      Promise.resolve(start.call(attempt, request.raw, this.#options)).catch(reject);
    });
  }
}

/**
 * Whether `info` is an RFC 6750 challenge that names an error, or an error from passport-jwt's
 * verifier.
 */
function isCredentialError(info: unknown): boolean {
  if (typeof info === 'string') return info.includes('error=');
  return info instanceof Error && /^(JsonWebToken|TokenExpired|NotBefore)Error$/.test(info.name);
}
