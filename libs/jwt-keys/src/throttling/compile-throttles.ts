import type { InstanceCache } from '../policies/instance-cache.js';
import { nameOf, type ResolvePolicy } from '../policies/policy.js';
import { logger } from '../reporting/logger.js';
import { formatPeriod, formatRate, parseRate, type Rate } from '../time/rate.js';
import { hasMethod, isNonEmptyString, isRecord } from '../type-guards.js';
import { choosesRate, Counter } from './counter.js';
import { byUserOrAddress, ExtendedCounter, hasCost, NamedCounter } from './extended-counters.js';
import {
  checkedLimit,
  isNamedLimits,
  type LimitFields,
  NamedLimit,
  parseField,
} from './limit-fields.js';
import type { ThrottleSettings } from './throttle-settings.js';
import { type CustomThrottle, RateThrottle, type ThrottleRule } from './throttle.js';

export interface ThrottleContext {
  /** Identifies the route. It is the same on every replica. */
  readonly routeId: string;
  readonly throttleScope: string | undefined;
  readonly settings: ThrottleSettings;
  readonly resolve: ResolvePolicy;
  readonly shared: InstanceCache;
}

/**
 * Compiles one entry of `@Throttle` or of the `throttles` option. Throws if the entry cannot work.
 */
export async function compileThrottles(
  rule: ThrottleRule | NamedLimit,
  context: ThrottleContext,
): Promise<(Counter | CustomThrottle)[]> {
  if (typeof rule === 'string') return [routeCounter(rule, parseRate(rule), context)];
  if (rule instanceof NamedLimit) return [namedCounter(rule.name, rule.fields, context, true)];
  if (isNamedLimits(rule)) {
    return Object.entries(rule).map(([name, fields]) => namedCounter(name, fields, context, false));
  }
  if (typeof rule === 'number' || (isRecord(rule) && isBareLimit(rule))) {
    throw new TypeError(
      "a limit is a rate such as '10/min', or has a name, as in " +
        '`{ default: { limit: 10, ttl: 60_000 } }`.',
    );
  }
  const throttle = await context.resolve<object>(rule);
  if (throttle instanceof RateThrottle) return scopeCounter(throttle, context);
  if (hasMethod(throttle, 'allowRequest')) return [throttle as CustomThrottle];
  throw new TypeError(
    `${nameOf(throttle)} does not extend RateThrottle, and has no \`allowRequest\` method.`,
  );
}

function routeCounter(label: string, rate: Rate, { routeId }: ThrottleContext): Counter {
  return new Counter(formatRate(rate), byUserOrAddress, rate, `@${routeId}`, label);
}

function namedCounter(
  name: string,
  given: LimitFields,
  context: ThrottleContext,
  isInOption: boolean,
): Counter {
  const fields = checkedLimit(name, given);
  const { limit, ttl, ...others } = fields;
  const isFixed = typeof limit === 'number' && typeof ttl === 'number';
  const rate = isFixed ? { limit, windowMs: ttl } : undefined;
  const isOnlyRate = Object.values(others).every((value) => value === undefined);
  if (!isInOption && isOnlyRate && rate && rate.limit > 0 && rate.limit < Infinity) {
    return routeCounter(name, rate, context);
  }
  const shown = limit === Infinity ? 'no limit' : rate ? formatRate(rate) : 'per request';
  const block = fields.blockDuration ?? (isInOption ? ttl : 0);
  const description = `${name}(${shown}${describeExtras(fields.cost ?? 1, block)})`;
  return new NamedCounter(description, name, fields, context.routeId, isInOption);
}

/** Describes a cost and a block for the audit. Each is a number, unless it depends on the request. */
function describeExtras(cost: unknown, blockMs: unknown): string {
  const block = typeof blockMs === 'number' ? formatPeriod(blockMs) : 'per request';
  const costText = cost === 1 ? '' : `, cost ${typeof cost === 'number' ? cost : 'per request'}`;
  return costText + (blockMs === 0 ? '' : `, block ${block}`);
}

function scopeCounter(throttle: RateThrottle, context: ThrottleContext): Counter[] {
  const isScoped = throttle.usesThrottleScope === true;
  const scope = isScoped ? context.throttleScope : throttle.scope;
  if (isScoped && scope === undefined) return [];
  if (!isNonEmptyString(scope)) throw new TypeError(`${nameOf(throttle)} needs a \`scope\`.`);
  const rate = context.settings.rates.get(scope);
  if (rate === undefined && !choosesRate(throttle)) {
    throw new TypeError(
      `${nameOf(throttle)} counts under the scope '${scope}', which has no rate. ` +
        `Add \`rates: { '${scope}': '100/hour' }\`, or null for no limit.`,
    );
  }
  const shown = choosesRate(throttle) ? 'per request' : rate ? formatRate(rate) : 'no limit';
  const subject = `${nameOf(throttle)}.blockDuration`;
  const blockMs = parseField('blockDuration', throttle.blockDuration ?? 0, subject);
  const extras = describeExtras(hasCost(throttle) ? 'per request' : 1, blockMs);
  const name = `${nameOf(throttle)}(${scope}: ${shown}${extras})`;
  warnIfCostIsNoMethod(throttle);
  return [
    extras === ''
      ? context.shared.make(Counter, name, throttle, rate, scope)
      : context.shared.make(ExtendedCounter, name, throttle, rate, scope, blockMs),
  ];
}

const warned = new WeakSet<RateThrottle>();

// This is not an error, because a subclass may use a property of that name for its own purpose.
function warnIfCostIsNoMethod(throttle: RateThrottle): void {
  if (typeof throttle.cost === 'function' || warned.has(throttle)) return;
  warned.add(throttle);
  logger.warn(
    `${nameOf(throttle)}.cost is not a method, so each request counts as one. To count a request ` +
      'as several, write `cost() { return 5; }`.',
  );
}

function isBareLimit(rule: object): boolean {
  return 'ttl' in rule && !(rule instanceof RateThrottle) && !hasMethod(rule, 'allowRequest');
}
