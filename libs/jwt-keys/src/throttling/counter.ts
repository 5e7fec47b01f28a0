import { LRUCache } from 'lru-cache';
import { andThen, type Awaitable, isPromiseLike } from '../async/awaitable.js';
import { digest } from '../digest.js';
import type { AuthRequest } from '../request/auth-request.js';
import type { RequestState } from '../request/request-state.js';
import { isStart, type PartedWindow, USER_KEY } from '../stores/key-parts.js';
import type { CounterFeature } from '../stores/store.js';
import { parseRate, type Rate } from '../time/rate.js';
import { idOf } from '../users/user.js';
import { RateThrottle } from './throttle.js';

// A key may come from a header, and a store should not have to keep whatever a client sends.
const MAX_KEY_LENGTH = 128;

// oxlint-disable-next-line typescript/unbound-method -- It is only compared.
const DEFAULT_KEY = RateThrottle.prototype.key;

/** A window to count a request in, with the counter that it belongs to. */
export interface Quota extends PartedWindow {
  readonly counter: Counter;
}

export interface KeyedRate extends Rate {
  readonly keyPrefix: string;
}

/** Whether a request costs more than the whole limit, so that no wait would let it pass. */
export function exceedsLimit({ cost = 1, limit }: Quota): boolean {
  return cost > limit;
}

export function choosesRate(throttle: RateThrottle): boolean {
  return throttle.rate !== RateThrottle.prototype.rate;
}

/** A `RateThrottle` under one scope, with everything that can be computed at start-up. */
export class Counter {
  /** `quotaName`, quoted as a structured field string (RFC 9651). */
  readonly label: string;
  /** Whether a rate or a named limit made this counter for one handler. */
  readonly isPerRoute: boolean;
  readonly #scope: string;
  readonly #rate: KeyedRate | null | undefined;
  readonly #parsedRates: LRUCache<string, KeyedRate> | undefined;
  /** The prefix of a user's id in the default key. It is set only if the rate is fixed. */
  readonly #userPrefix: string | undefined;

  constructor(
    readonly name: string,
    readonly throttle: RateThrottle,
    /**
     * The rate to use if the throttle returns none for a request. It is `undefined` if the scope
     * has no rate.
     */
    rate: Rate | null | undefined,
    /** The name under which the count is stored. Counters with the same scope share their count. */
    scope: string,
    /** The counter's name in the rate limit headers and for `ThrottleService`. */
    readonly quotaName = scope,
  ) {
    this.label = `"${quotaName.replace(/[^\x20-\x7e]|["\\]/g, '_')}"`;
    this.isPerRoute = quotaName !== scope;
    this.#scope = scope;
    this.#rate = rate && this.keyed(rate);
    this.#parsedRates = choosesRate(throttle) ? new LRUCache({ max: 64 }) : undefined;
    const start =
      this.#rate && !choosesRate(throttle) ? this.#rate.keyPrefix + USER_KEY : undefined;
    this.#userPrefix = start !== undefined && isStart(start) ? start : undefined;
  }

  /** The optional features that the store must have for this counter. */
  get features(): CounterFeature[] {
    return [];
  }

  /** Whether this counter passes Nest's `ExecutionContext` to a function of the application. */
  get needsContext(): boolean {
    return false;
  }

  /** Returns the same window as `quotaOf`, without computing the request's cost. */
  windowOf(request: RequestState): Awaitable<Quota | null> {
    return this.quotaOf(request);
  }

  /** The window for this request, or `null` if it is not counted. */
  quotaOf(request: RequestState): Awaitable<Quota | null> {
    const start = this.#userPrefix;
    if (start === undefined || request.user === null || this.throttle.key !== DEFAULT_KEY) {
      return this.quotaFromKey(request);
    }
    // This builds the same key as the default `key` method, and keeps its parts for the memory
    // store.
    const rest = idOf(request.user);
    if (USER_KEY.length + rest.length > MAX_KEY_LENGTH) return this.quotaFromKey(request);
    const { limit, windowMs } = this.#rate as Rate;
    const key = start + rest;
    return { key, limit, windowMs, counter: this, parts: { key, start, rest } };
  }

  private quotaFromKey(request: AuthRequest): Awaitable<Quota | null> {
    const key = this.throttle.key(request);
    if (isPromiseLike(key)) return andThen(key, (settled) => this.quotaFromRate(settled, request));
    return this.quotaFromRate(key, request);
  }

  private quotaFromRate(key: unknown, request: AuthRequest): Awaitable<Quota | null> {
    if (key === null) return null;
    if (typeof key !== 'string') {
      throw new TypeError(`${this.name}.key() must return a string or null.`);
    }
    if (this.#parsedRates === undefined) return this.windowFor(key, this.#rate);
    return andThen(this.throttle.rate(request), (rate) => {
      if (rate === null) return null;
      return this.windowFor(key, rate === undefined ? this.#rate : this.parsed(rate));
    });
  }

  private windowFor(key: string, rate: KeyedRate | null | undefined): Quota | null {
    if (rate === null) return null;
    if (rate === undefined) {
      throw new TypeError(
        `${this.name}.rate() returned no rate, and \`rates\` has none for its scope.`,
      );
    }
    return this.quotaFor(key, rate);
  }

  protected quotaFor(key: string, rate: KeyedRate): Quota {
    const storedKey = key.length > MAX_KEY_LENGTH ? digest(key) : key;
    return {
      key: rate.keyPrefix + storedKey,
      limit: rate.limit,
      windowMs: rate.windowMs,
      counter: this,
    };
  }

  private parsed(text: string): KeyedRate {
    let rate = this.#parsedRates?.get(text);
    if (rate === undefined) this.#parsedRates?.set(text, (rate = this.keyed(parseRate(text))));
    return rate as KeyedRate;
  }

  // The key does not include the limit, so that a user who changes plans keeps their count.
  protected keyed(rate: Rate): KeyedRate {
    return { ...rate, keyPrefix: `${JSON.stringify(this.#scope)}|${rate.windowMs}|` };
  }
}
