import { isIP } from 'node:net';
import { andThen, type Awaitable, mapAll } from '../async/awaitable.js';
import { Throttled } from '../errors/refusals.js';
import { addressKey, normalizeAddress } from '../request/addresses.js';
import { headerOf } from '../request/auth-request.js';
import type { RequestState } from '../request/request-state.js';
import type { CounterFeature } from '../stores/store.js';
import type { Rate } from '../time/rate.js';
import { Counter, type Quota } from './counter.js';
import { contextOf } from './execution-context.js';
import { type NumericField, parseField } from './limit-fields.js';
import type { NamedThrottle } from './named-throttle.js';
import { RateThrottle, UserRateThrottle } from './throttle.js';

// These are subclasses, so that a throttle without a cost, a block or a function does no work for
// them.

export const byUserOrAddress = new UserRateThrottle();

/** Is thrown if `getTracker` finds nothing in a request that identifies the client. */
export class MissingTracker extends TypeError {}

export function hasCost(throttle: RateThrottle): boolean {
  return typeof throttle.cost === 'function' && throttle.cost !== RateThrottle.prototype.cost;
}

/** Counts for a `RateThrottle` that has a `cost` method or a `blockDuration`. */
export class ExtendedCounter extends Counter {
  constructor(
    name: string,
    throttle: RateThrottle,
    rate: Rate | null | undefined,
    scope: string,
    private readonly blockMs: number,
  ) {
    super(name, throttle, rate, scope);
  }

  override get features(): CounterFeature[] {
    return featuresOf(hasCost(this.throttle), this.blockMs > 0);
  }

  override get needsContext(): boolean {
    return hasCost(this.throttle);
  }

  override windowOf(request: RequestState): Awaitable<Quota | null> {
    const { blockMs } = this;
    return andThen(super.quotaOf(request), (quota) => quota && { ...quota, blockMs });
  }

  override quotaOf(request: RequestState): Awaitable<Quota | null> {
    return andThen(this.windowOf(request), (quota) => {
      if (quota === null || !hasCost(this.throttle)) return quota;
      return andThen(this.throttle.cost(request, contextOf(request)), (cost) => ({
        ...quota,
        cost: parseField('cost', cost, `The result of ${this.name}.cost()`),
      }));
    });
  }
}

/** Counts for a limit in the form of @nestjs/throttler, whose fields may be functions. */
export class NamedCounter extends Counter {
  constructor(
    name: string,
    quotaName: string,
    private readonly fields: NamedThrottle,
    routeId: string,
    private readonly blocksByDefault: boolean,
  ) {
    const scope = `${fields.generateKey ? '' : `@${routeId}`}#${quotaName}`;
    super(name, byUserOrAddress, undefined, scope, quotaName);
  }

  override get features(): CounterFeature[] {
    const { cost = 1, blockDuration } = this.fields;
    const blocks = blockDuration === undefined ? this.blocksByDefault : blockDuration !== 0;
    return featuresOf(cost !== 1, blocks);
  }

  override get needsContext(): boolean {
    return Object.values(this.fields).some((value) => typeof value === 'function');
  }

  override windowOf(request: RequestState): Awaitable<Quota | null> {
    const read = (field: NumericField): Awaitable<number | undefined> => this.read(field, request);
    return andThen(this.skips(request), (isSkipped) => {
      if (isSkipped) return null;
      return andThen(mapAll(['limit', 'ttl', 'blockDuration'] as const, read), (values) => {
        const [limit, windowMs, blockDuration] = values as [number, number, number?];
        if (limit === Infinity) return null;
        const blockMs = blockDuration ?? (this.blocksByDefault ? windowMs : 0);
        return andThen(this.keyOf(request), (key) => ({
          ...this.quotaFor(key, this.keyed({ limit, windowMs })),
          blockMs,
        }));
      });
    });
  }

  override quotaOf(request: RequestState): Awaitable<Quota | null> {
    return andThen(this.windowOf(request), (quota) => {
      // A store's windows have a limit of at least 1.
      if (quota?.limit === 0) {
        throw new Throttled(undefined, undefined, { reason: `${this.name} allows no requests` });
      }
      if (quota === null || this.fields.cost === undefined) return quota;
      return andThen(this.read('cost', request), (cost) => ({ ...quota, cost }));
    });
  }

  private skips(request: RequestState): Awaitable<boolean> {
    const agent = headerOf(request, 'user-agent');
    // Unlike `test`, `search` keeps no position in a pattern with the `g` flag.
    const matches = (pattern: RegExp): boolean => agent !== undefined && agent.search(pattern) >= 0;
    if (this.fields.ignoreUserAgents?.some(matches)) return true;
    return this.fields.skipIf?.(contextOf(request), request) ?? false;
  }

  private read(field: NumericField, request: RequestState): Awaitable<number | undefined> {
    const value = this.fields[field];
    // Start-up has converted every value that is not a function.
    if (typeof value !== 'function') return value as number | undefined;
    return andThen(value(contextOf(request), request), (result) =>
      parseField(field, result, `The result of ${this.quotaName}.${field}()`),
    );
  }

  private keyOf(request: RequestState): Awaitable<string> {
    const { fields, quotaName } = this;
    const found = fields.getTracker
      ? fields.getTracker(request.raw, contextOf(request), request)
      : this.throttle.key(request);
    return andThen(found, (result) => {
      if (result === undefined || result === null) {
        throw new MissingTracker(`${quotaName}.getTracker() must return a string or a number.`);
      }
      const given = this.checkedKey(result, 'getTracker');
      // One client can use every address of its IPv6 network, and an address has several spellings.
      const tracker = isIP(given) ? addressKey(normalizeAddress(given)) : given;
      if (!fields.generateKey) return tracker;
      return andThen(fields.generateKey(contextOf(request), tracker, quotaName), (key) =>
        this.checkedKey(key, 'generateKey'),
      );
    });
  }

  private checkedKey(key: unknown, method: string): string {
    if (typeof key === 'string' || Number.isFinite(key)) return String(key);
    throw new TypeError(`${this.quotaName}.${method}() must return a string or a number.`);
  }
}

function featuresOf(hasCosts: boolean, blocks: boolean): CounterFeature[] {
  return [...(hasCosts ? ['cost' as const] : []), ...(blocks ? ['block' as const] : [])];
}
