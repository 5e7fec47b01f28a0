import type { OptionReader } from '../options/option-reader.js';
import type { Duration } from '../time/duration.js';

/** Configures the cache that keeps each access token's user between requests. */
export interface UserCacheOptions {
  /**
   * Sets how long a loaded user is reused. A change that you do not report with
   * `UserCache.invalidate` goes unnoticed for this long. The default is `'30s'`. It can be from one
   * second to one day.
   */
  ttl?: Duration;
  /** Each process keeps the users of at most this many tokens. The default is 10,000. */
  size?: number;
}

/** The validated `userCache` option. */
export interface UserCacheSettings {
  readonly ttlMs: number;
  readonly size: number;
}

export const LONGEST_TTL_MS = 86_400_000;

/** Returns `undefined` if the cache is off. */
export function readUserCache(options: OptionReader): UserCacheSettings | undefined {
  const cache = options.feature('userCache');
  if (cache === undefined) return undefined;
  const ttlMs = (cache.duration('ttl') ?? 30) * 1000;
  if (typeof cache.value('ttl') === 'number' && ttlMs >= 1_000_000) {
    // Nest's own cache counts `ttl` in milliseconds, and 30,000 seconds would be eight hours.
    cache.addError('ttl', "is a number of seconds, not milliseconds. Write a unit: `ttl: '30s'`.");
  } else if (ttlMs > LONGEST_TTL_MS) {
    cache.addError('ttl', "must be at most one day. Write `ttl: '30s'`, for example.");
  }
  return { ttlMs, size: cache.integer('size', 1) ?? 10_000 };
}
