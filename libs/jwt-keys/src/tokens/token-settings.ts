import type { Awaitable } from '../async/awaitable.js';
import type { OptionReader } from '../options/option-reader.js';
import { logger } from '../reporting/logger.js';
import { type Clock, describeDuration, type Duration } from '../time/duration.js';
import type { IncomingRequest } from '../users/incoming-request.js';
import type { AnyUser, AuthUser, VerifiedClaims } from '../users/user.js';
import type { OwnTokenRules } from './own-authority.js';
import {
  parseRequiredClaims,
  type RequiredClaim,
  type RequiredClaimsOption,
} from './required-claims.js';
import { parseUserIdClaim } from './reserved-claims.js';
import { TokenTypes } from './token-types.js';
import type { UserCacheSettings } from './user-cache-options.js';

/** These options set how the application issues and verifies its own access tokens. */
export interface TokenOptions<U extends AnyUser = AuthUser> {
  /** Sets how long an access token is valid. The default is `'5m'`. */
  expiresIn?: Duration;
  /**
   * Sets how far the clocks of servers may differ when `exp` and `nbf` are checked. The default is
   * 0.
   */
  leeway?: Duration;
  /**
   * Issued tokens get this value as their `iss` claim, and tokens without it are rejected. By
   * default, `iss` is neither written nor checked.
   */
  issuer?: string;
  /**
   * A token's `aud` claim must contain one of these values, and issued tokens get the first value.
   * By default, there is no audience, and a token that has an `aud` claim is rejected.
   */
  audience?: string | readonly string[];
  /** Set this to `false` to accept expired tokens. The default is `true`. */
  verifyExpiration?: boolean;
  /**
   * Accepts a token that has no `exp` claim until this long after its `iat`. By default, such
   * tokens are rejected. `@nestjs/jwt` makes them unless it is given `expiresIn`.
   */
  maxAgeWithoutExp?: Duration;
  /**
   * Names the claim that holds the user's id, such as `'userId'`. Issued tokens get it beside
   * `sub`. By default, and in a token without this claim, the id is read from `sub` or else
   * `user_id`.
   */
  userIdClaim?: string;
  /**
   * Accepts a token only if each of these claims has the given value, or one of the values in a
   * list, such as `{ type: 'access' }`. Issued tokens get a single string or number automatically.
   * Flags, lists and roles must come from `claims`. By default, no claim is required.
   */
  requiredClaims?: RequiredClaimsOption;
  /**
   * Lets a client exchange an unexpired access token for a new one, until this long after the
   * login. By default, tokens cannot be refreshed.
   */
  refreshWindow?: Duration;
  /**
   * Sets how many verified tokens are cached. The default is 10,000. With 0, the signature is
   * verified on every request.
   */
  cacheSize?: number;
  /**
   * Returns extra claims for a user's tokens. With the `users` option, it is called again at each
   * refresh. By default, there are no extra claims.
   */
  claims?: (user: U) => Awaitable<Record<string, unknown>>;
  /**
   * Runs your own check of a verified token on every request. The token is rejected unless the
   * function returns `true`. `request` is absent if the token is checked outside a request. By
   * default, there is no such check.
   */
  validate?(claims: VerifiedClaims, request?: IncomingRequest): Awaitable<boolean>;
  /**
   * Lists the token types that never log a user in, such as `'password_reset'`.
   * `TokenService.verify` still accepts them. The type is read from `token_type`, `tokenType`,
   * `token_use`, `type` and `typ`. By default, only refresh tokens are rejected for their type.
   */
  refusedTypes?: string | readonly string[];
  /**
   * Lists the token types that are meant to log a user in, so that they cause no warning. By
   * default, only the usual types, such as `access` and `bearer`, cause no warning.
   */
  acceptedTypes?: string | readonly string[];
}

const YEAR = 366 * 86_400;

/** The validated `jwt` options that concern tokens. Durations are in seconds. */
export class TokenSettings implements OwnTokenRules {
  readonly expiresIn: number;
  readonly leeway: number;
  readonly issuer: string | undefined;
  readonly audience: readonly string[] | undefined;
  readonly verifyExpiration: boolean;
  readonly maxAgeWithoutExp: number | undefined;
  readonly userIdClaim: string | undefined;
  readonly requiredClaims: readonly RequiredClaim[];
  readonly refreshWindow: number | undefined;
  readonly cacheSize: number;
  readonly claims: TokenOptions['claims'];
  readonly validate: TokenOptions['validate'];
  readonly types: TokenTypes;

  constructor(
    jwt: OptionReader,
    readonly clock: Clock,
    readonly revocation: boolean,
    readonly userCache?: UserCacheSettings,
  ) {
    this.expiresIn = Math.ceil(jwt.duration('expiresIn') ?? 300);
    this.leeway = jwt.duration('leeway', 0) ?? 0;
    this.issuer = jwt.string('issuer');
    this.audience = jwt.strings('audience');
    this.verifyExpiration = jwt.boolean('verifyExpiration') ?? true;
    this.maxAgeWithoutExp = jwt.duration('maxAgeWithoutExp');
    this.userIdClaim = jwt.parsed('userIdClaim', parseUserIdClaim);
    this.requiredClaims = jwt.parsed('requiredClaims', parseRequiredClaims) ?? [];
    this.refreshWindow = jwt.duration('refreshWindow');
    this.cacheSize = jwt.integer('cacheSize', 0) ?? 10_000;
    this.claims = jwt.callback('claims');
    this.validate = jwt.callback('validate');
    if (this.audience?.length === 0) {
      jwt.addError('audience', "must name at least one audience, as in `audience: 'my-api'`.");
    }
    this.types = new TokenTypes(jwt);
    if (this.expiresIn + this.leeway > YEAR) {
      const option = this.expiresIn >= this.leeway ? 'expiresIn' : 'leeway';
      logger.warn(
        `\`jwt.${option}\` makes an access token last over a year: ` +
          `${describeDuration(this.expiresIn + this.leeway)}. A number is read as seconds, not ` +
          "milliseconds. Write a unit, as in '15m', and use `refreshTokens` for long logins.",
      );
    }
  }
}
