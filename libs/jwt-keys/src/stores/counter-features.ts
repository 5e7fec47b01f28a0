import type { CounterFeature, CounterStore, RateWindow } from './store.js';

export const ALL_COUNTER_FEATURES: readonly CounterFeature[] = Object.freeze([
  'cost',
  'block',
  'reset',
]);

const NAMES: Record<CounterFeature, string> = {
  cost: "a throttle's cost",
  block: 'blockDuration',
  reset: 'resetting a count',
};

/**
 * Gives a built-in store its `counterFeatures` and its advice. The properties are not enumerable, so that a wrapper
 * such as `{ ...store, hit }` does not claim features that its own `hit` may ignore.
 */
export function withCounterFeatures<S extends CounterStore>(
  store: S,
  get = (): readonly CounterFeature[] => ALL_COUNTER_FEATURES,
  advice?: () => string | undefined,
): S {
  return Object.defineProperties(store, {
    counterFeatures: { get, configurable: true },
    counterFeatureAdvice: { value: advice, configurable: true },
  });
}

export function supports(store: CounterStore, feature: CounterFeature): boolean {
  const { counterFeatures } = store;
  if (!Array.isArray(counterFeatures) || !counterFeatures.includes(feature)) return false;
  return feature !== 'reset' || typeof store.resetWindows === 'function';
}

/** Returns sentences that say why `store` lacks a feature and what to do, or `undefined`. */
export function whyUnsupported(store: CounterStore, feature: CounterFeature): string | undefined {
  if (supports(store, feature)) return undefined;
  const part = { cost: '`window.cost`', block: '`window.blockMs`', reset: '`resetWindows()`' };
  const advice =
    store.counterFeatureAdvice?.() ??
    `Implement ${part[feature]} in your store and add '${feature}' to its \`counterFeatures\`, ` +
      'or set `throttleStore` to memoryStore(), redisStore(client) or postgresStore(client).';
  return `The store that counts requests does not support ${NAMES[feature]}. ${advice}`;
}

/** Throws if `store` lacks a feature. This is an error in the set-up, and not an outage. */
export function requireFeature(store: CounterStore, feature: CounterFeature): void {
  const reason = whyUnsupported(store, feature);
  if (reason !== undefined) throw new TypeError(reason);
}

/** Throws if `store` would ignore the cost or the block of any window. */
export function requireFeaturesOf(store: CounterStore, windows: readonly RateWindow[]): void {
  for (const { cost = 1, blockMs } of windows) {
    if (cost !== 1) requireFeature(store, 'cost');
    if (blockMs) requireFeature(store, 'block');
  }
}
