import { Inject, Injectable, type Type } from '@nestjs/common';
import { ApiTokenService } from '../api-tokens/api-token.service.js';
import { andThen, type Awaitable } from '../async/awaitable.js';
import { AuthenticationFailed } from '../errors/refusals.js';
import { warnAboutUnknownOptions } from '../options/unknown-options.js';
import { named } from '../policies/policy.js';
import { UserRecords } from '../records/user-records.js';
import { type AuthRequest, HTTP_TOKEN, queryOf } from '../request/auth-request.js';
import { withId } from '../tokens/token-authenticator.js';
import { NEEDS_FIND_BY_ID, UserProviderRef } from '../users/user-provider-ref.js';
import { isActive } from '../users/user.js';
import { ApiTokenHeader, isAuthorization } from './api-token-header.js';
import type { Authenticator, AuthResult } from './authenticator.js';
import type { OpenApiSecurity } from './openapi-security.js';

/** These options say where `ApiTokenAuthentication` looks for the API key. */
export interface TokenAuthenticationOptions {
  /**
   * Names the header that holds the token, such as `'X-API-Key'`. The default is `'Authorization'`.
   */
  header?: string;
  /**
   * Sets the word that comes before the token in the header. The default is `'Token'` in the
   * `Authorization` header, and no word in any other header.
   */
  keyword?: string;
  /**
   * Also accepts the token in this query parameter. URLs end up in logs, so by default none is
   * read.
   */
  queryParam?: string;
}

/**
 * Accepts an API key from `ApiTokenService`, by default in `Authorization: Token <key>`.
 * `@CurrentAuth()` gives the key's `ApiToken`. This class is exported as `ApiTokenAuthentication`
 * and as `TokenAuthentication`.
 *
 * @example
 * ```ts
 * import { Controller, Get } from '@nestjs/common';
 * import { ApiTokenAuthentication, Authentication, HasScope, Permissions } from 'nestjs-jwt-keys';
 *
 * @Controller('reports')
 * @Authentication(ApiTokenAuthentication.with({ header: 'X-API-Key' }))
 * export class ReportsController {
 *   @Get()
 *   @Permissions(HasScope('read'))
 *   list() {}
 * }
 * ```
 */
@Injectable()
export class TokenAuthentication implements Authenticator {
  /** The token is read from the header that has this name. */
  readonly tokenHeader: string = 'Authorization';
  /**
   * This word must come before the token in the header. It is empty if the header holds only the
   * token.
   */
  readonly keyword: string = 'Token';
  /** This query parameter is read if the header has no token. */
  readonly queryParam: string | undefined;
  #header: ApiTokenHeader | undefined;

  // These are injected as properties, so that a subclass can have its own constructor.
  @Inject(ApiTokenService) private readonly apiTokenService!: ApiTokenService;
  @Inject(UserProviderRef) private readonly knownUsers!: UserProviderRef;
  @Inject(UserRecords) private readonly userRecords!: UserRecords;

  /** Returns an authenticator that looks in another place, such as `{ header: 'X-API-Key' }`. */
  static with(options: TokenAuthenticationOptions): Type<TokenAuthentication> {
    class Configured extends TokenAuthentication {
      override readonly tokenHeader = options.header ?? 'Authorization';
      override readonly keyword =
        options.keyword ?? (isAuthorization(this.tokenHeader) ? 'Token' : '');
      override readonly queryParam = options.queryParam;

      // The warning waits for start-up, when the application's logger is in place.
      override onPolicyInit(): void {
        const known = ['header', 'keyword', 'queryParam'];
        warnAboutUnknownOptions('TokenAuthentication.with()', options, known);
        super.onPolicyInit();
      }
    }
    return named(TokenAuthentication.name, Configured);
  }

  get challenge(): string {
    const { tokenHeader, keyword } = this;
    // HTTP requires a challenge in every 401, and has no standard challenge for another header.
    return isAuthorization(tokenHeader) ? keyword : `ApiKey header="${tokenHeader}"`;
  }

  authenticate(request: AuthRequest): Awaitable<AuthResult | null> {
    const { queryParam } = this;
    this.#header ??= new ApiTokenHeader(this.tokenHeader, this.keyword);
    const inHeader = this.#header.tokenOf(request);
    const token = inHeader ?? (queryParam === undefined ? undefined : queryOf(request, queryParam));
    if (token === undefined) return null;
    return andThen(this.apiTokenService.find(token), (auth) => {
      if (auth === null) {
        const reason = 'the store has no such API token, so it is wrong, expired or revoked';
        throw new AuthenticationFailed(undefined, { code: 'api_token_invalid', reason });
      }
      return andThen(this.knownUsers.provider.findById(auth.userId), (user) => {
        if (user && isActive(withId(user))) return { user, auth };
        const code = user ? 'user_inactive' : 'user_not_found';
        throw new AuthenticationFailed('User inactive or deleted.', { code });
      });
    });
  }

  describeOpenApiSecurity(): OpenApiSecurity {
    const { tokenHeader, keyword, queryParam } = this;
    const apiToken = new ApiTokenHeader(tokenHeader, keyword).describe();
    if (queryParam === undefined) return { schemes: { apiToken } };
    return {
      schemes: { apiToken, apiTokenQuery: { type: 'apiKey', in: 'query', name: queryParam } },
    };
  }

  onPolicyInit(): void {
    const { tokenHeader, keyword } = this;
    if (typeof tokenHeader !== 'string' || !HTTP_TOKEN.test(tokenHeader)) {
      throw new Error("its `header` must be the name of a header, as in `header: 'X-API-Key'`.");
    }
    if (!HTTP_TOKEN.test(keyword) && (keyword !== '' || isAuthorization(tokenHeader))) {
      throw new Error("its `keyword` must be a single word, as in `keyword: 'Key'`.");
    }
    if (!this.knownUsers.configured || !this.userRecords.available) {
      throw new Error('it needs the `users` option, and a `store` to keep its tokens in.');
    }
    if (!this.knownUsers.findsById) throw new Error(NEEDS_FIND_BY_ID);
  }
}

export { TokenAuthentication as ApiTokenAuthentication };
