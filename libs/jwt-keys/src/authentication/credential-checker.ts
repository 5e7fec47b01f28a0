import { Injectable } from '@nestjs/common';
import type { Awaitable } from '../async/awaitable.js';
import { withId } from '../tokens/token-authenticator.js';
import type { IncomingRequest } from '../users/incoming-request.js';
import { UserProviderRef } from '../users/user-provider-ref.js';
import { type AuthUser, idOf, isActive } from '../users/user.js';
import { FailedAttempts } from './failed-attempts.js';
import { isPassword } from './passwords.js';

export const MAX_LOGIN_LENGTH = 1024;

/** Checks a password with the `users` option, under the limits of `failedAttempts`. */
@Injectable()
export class CredentialChecker {
  constructor(
    private readonly users: UserProviderRef,
    private readonly attempts: FailedAttempts,
  ) {}

  get available(): boolean {
    return this.users.configured && this.users.provider.has('verifyCredentials');
  }

  get canReloadUser(): boolean {
    return this.users.findsById;
  }

  /** Returns the user with these credentials. An inactive user is treated like a wrong password. */
  async check(
    login: string,
    password: string,
    ip: string,
    request?: IncomingRequest,
  ): Promise<AuthUser | null> {
    if (!this.available) {
      throw new Error(
        'Checking a password needs the `users` option, with a `verifyCredentials` method.',
      );
    }
    if (!isUsableString(login) || login.length > MAX_LOGIN_LENGTH) return null;
    if (!isUsableString(password) || !isPassword(password)) return null;
    return this.attempts.limit(ip, login, async () => {
      const user = await this.users.provider.verifyCredentials(login, password, request);
      return typeof user === 'object' && user !== null && isActive(withId(user)) ? user : null;
    });
  }

  /** Loads a user again whose password has already been checked. */
  reloadUser(user: AuthUser): Awaitable<AuthUser | null | undefined> {
    return this.users.provider.findById(idOf(user));
  }
}

function isUsableString(value: unknown): boolean {
  // Postgres throws an error for a NUL in a string, and some hash functions stop reading at a NUL.
  return typeof value === 'string' && value !== '' && !value.includes('\0');
}
