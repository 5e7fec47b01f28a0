import type { RefusalMessage } from '../errors/refusals.js';
import type { OptionReader } from '../options/option-reader.js';
import type { AuthRequest } from '../request/auth-request.js';
import { parseRate, type Rate } from '../time/rate.js';
import { isNonEmptyString, isRecord } from '../type-guards.js';
import type { AnyUser, AuthUser } from '../users/user.js';
import type { NamedThrottle } from './named-throttle.js';

const HEADERS = ['RateLimit', 'RateLimit-Policy', 'X-RateLimit'] as const;

/**
 * Names a response header that tells the client its quota. `X-RateLimit` stands for `-Limit`,
 * `-Remaining` and `-Reset`.
 */
export type RateLimitHeader = (typeof HEADERS)[number];

/** A header, in the form that `rateLimitDraft` selects. */
export type HeaderForm = RateLimitHeader | 'RateLimit of draft 12';

/** These options set the rates of throttles, and what their responses contain. */
export interface ThrottleOptions<U extends AnyUser = AuthUser> {
  /**
   * Sets the rate of each scope, such as `{ anon: '100/day' }`. `null` means no limit. There are no
   * rates by default.
   */
  rates?: Readonly<Record<string, string | null>>;
  /**
   * Defines limits that apply to every handler, as in `@nestjs/throttler`. `@Throttle({ short: {
   * limit: 10 } })` changes one of them, and `@SkipThrottle({ long: true })` skips one. There are
   * none by default.
   *
   * @example
   * ```ts
   * import { JwtKeysModule, keyRingFile } from 'nestjs-jwt-keys';
   *
   * export const auth = JwtKeysModule.forRoot({
   *   keys: keyRingFile('ring.json'),
   *   namedThrottles: { short: { limit: 3, ttl: 1000 }, long: { limit: 100, ttl: 60_000 } },
   * });
   * ```
   */
  namedThrottles?: Readonly<Record<string, NamedThrottle<U>>>;
  /**
   * Chooses the headers that tell a client its quota when a request is counted. The default is
   * `['RateLimit']`. Use `false` or `[]` for none.
   */
  rateLimitHeaders?: readonly RateLimitHeader[] | false;
  /**
   * Chooses the IETF draft that the `RateLimit` header follows. Draft 11, the default, has `r` and
   * `t`, and draft 12 has `a` and `w`.
   */
  rateLimitDraft?: 11 | 12;
  /**
   * Sets the message of a 429 response, unless the throttle has its own `message`. The default is
   * "Request was throttled.", followed by the time to wait.
   */
  throttledMessage?:
    | RefusalMessage
    | { word(retryAfter: number | undefined, request: AuthRequest<U>): RefusalMessage }['word'];
}

/** The options about throttles, validated. */
export class ThrottleSettings {
  readonly rates = new Map<string, Rate | null>();
  readonly headers: readonly HeaderForm[];
  readonly #message: ThrottleOptions['throttledMessage'];

  constructor(options: OptionReader) {
    const given = options.value('rates');
    const rates = options.section('rates');
    for (const scope of Object.keys(isRecord(given) ? given : {})) {
      const rate = rates.parsed(scope, (value) => (value === null ? null : parseRate(value)));
      if (rates.value(scope) === undefined) {
        rates.addError(scope, 'is undefined. For no limit, set it to null.');
      }
      this.rates.set(scope, rate ?? null);
    }
    const headers = options.checked<RateLimitHeader[] | false>(
      'rateLimitHeaders',
      `false, or a list of ${HEADERS.map((name) => `'${name}'`).join(', ')}`,
      (value) => value === false || (Array.isArray(value) && value.every(isHeader)),
    );
    const draft = options.oneOf('rateLimitDraft', [11, 12]);
    const names: RateLimitHeader[] = headers === false ? [] : (headers ?? ['RateLimit']);
    this.headers = names.map((name) =>
      name === 'RateLimit' && draft === 12 ? 'RateLimit of draft 12' : name,
    );
    this.#message = options.checked(
      'throttledMessage',
      'a string, an object, or a function that returns one',
      (value) => isNonEmptyString(value) || isRecord(value) || typeof value === 'function',
    );
  }

  messageFor(retryAfter: number | undefined, request: AuthRequest): RefusalMessage | undefined {
    const message = this.#message;
    return typeof message === 'function' ? message(retryAfter, request) : message;
  }
}

function isHeader(name: unknown): boolean {
  return HEADERS.includes(name as RateLimitHeader);
}
