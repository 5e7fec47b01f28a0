import { isUtf8 } from 'node:buffer';
import { Inject, Injectable } from '@nestjs/common';
import type { Awaitable } from '../async/awaitable.js';
import { AuthenticationFailed } from '../errors/refusals.js';
import type { AuthRequest } from '../request/auth-request.js';
import { NEEDS_FIND_BY_ID } from '../users/user-provider-ref.js';
import type { Authenticator, AuthResult, LongLivedOptions } from './authenticator.js';
import { AuthorizationHeader } from './authorization-header.js';
import { CredentialChecker } from './credential-checker.js';
import { authorizationScheme, type OpenApiSecurity } from './openapi-security.js';
import { isPassword, MAX_PASSWORD_BYTES } from './passwords.js';

const BASE64 = /^[A-Za-z\d+/]+={0,2}$/;
// Hashing is slow, so an open connection notices a changed password only after this time.
const PASSWORD_CACHE_MS = 5 * 60_000;
const header = new AuthorizationHeader(['Basic'], { header: 'basic', credentials: 'Credentials' });

/**
 * Accepts a username and a password in `Authorization: Basic`, and checks them with
 * `users.verifyCredentials`. The `failedAttempts` option limits wrong passwords.
 *
 * @example
 * ```ts
 * import { Controller } from '@nestjs/common';
 * import { Authentication, BasicAuthentication } from 'nestjs-jwt-keys';
 *
 * @Controller('exports')
 * @Authentication(BasicAuthentication)
 * export class ExportsController {}
 * ```
 */
@Injectable()
export class BasicAuthentication implements Authenticator {
  readonly challenge: string = 'Basic realm="api"';
  readonly longLivedOptions: LongLivedOptions = {
    cacheMs: PASSWORD_CACHE_MS,
    reloadUser: (user) => this.credentialChecker.reloadUser(user),
    browserSendsAuthorization: true,
  };

  // This is injected as a property, so that a subclass can have its own constructor.
  @Inject(CredentialChecker) private readonly credentialChecker!: CredentialChecker;

  authenticate(request: AuthRequest): Awaitable<AuthResult | null> {
    const encoded = header.credentialsOf(request);
    if (encoded === undefined) return null;
    if (encoded.length % 4 !== 0 || !BASE64.test(encoded)) {
      throw header.malformed('Credentials not correctly base64 encoded.');
    }
    const bytes = Buffer.from(encoded, 'base64');
    // RFC 7617 leaves the encoding open, and older clients send Latin-1.
    const [login = '', ...rest] = bytes.toString(isUtf8(bytes) ? 'utf8' : 'latin1').split(':');
    const password = rest.join(':');
    if (!isPassword(password)) {
      throw header.malformed(`Password is longer than ${MAX_PASSWORD_BYTES} bytes.`);
    }
    return this.credentialChecker.check(login, password, request.ip, request).then((user) => {
      if (user === null) throw new AuthenticationFailed(undefined, { code: 'invalid_credentials' });
      return { user };
    });
  }

  describeOpenApiSecurity(): OpenApiSecurity {
    return { schemes: { basic: authorizationScheme('Basic') }, limitsWrongPasswords: true };
  }

  onPolicyInit(): void {
    if (!this.credentialChecker.available) {
      throw new Error('it needs the `users` option, with a `verifyCredentials` method.');
    }
    if (this.credentialChecker.canReloadUser) return;
    throw new Error(`${NEEDS_FIND_BY_ID} It loads the user of an open connection again.`);
  }
}
