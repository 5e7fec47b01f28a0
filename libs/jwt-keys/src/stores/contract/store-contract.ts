import { setTimeout as pause } from 'node:timers/promises';
import type { Awaitable } from '../../async/awaitable.js';
import type { CounterStore, Store } from '../store.js';
import { COUNTER_CHECKS } from './counter-checks.js';
import { FEATURE_CHECKS } from './feature-checks.js';
import { RECORD_CHECKS } from './record-checks.js';

/** Tests one requirement that every store must meet. */
export interface StoreCheck {
  /** Says what the check shows. Use it as the title of a test. */
  readonly name: string;
  /** Rejects if the store does not meet the requirement. */
  readonly run: () => Promise<void>;
}

/**
 * Returns the checks that every store must pass, for any test framework. Each check opens a store
 * from `create`, and closes it. The checks use their own keys, so the server does not have to be
 * empty. A check of a cost, a block or a reset applies only to a store that lists that feature in
 * `counterFeatures`.
 *
 * @example
 * ```ts
 * import { it } from 'node:test';
 * import { memoryStore } from 'nestjs-jwt-keys';
 * import { storeContract } from 'nestjs-jwt-keys/testing';
 *
 * for (const { name, run } of storeContract(() => memoryStore())) it(name, run);
 * ```
 */
export function storeContract(create: () => Awaitable<Store>): StoreCheck[] {
  return checksOn(create, { ...COUNTER_CHECKS, ...FEATURE_CHECKS, ...RECORD_CHECKS });
}

/** Returns the checks of `storeContract` that a `throttleStore` must pass. */
export function counterStoreContract(
  create: () => Awaitable<CounterStore & Pick<Store, 'open' | 'close'>>,
): StoreCheck[] {
  return checksOn(create as () => Awaitable<Store>, { ...COUNTER_CHECKS, ...FEATURE_CHECKS });
}

function checksOn(create: () => Awaitable<Store>, checks: typeof COUNTER_CHECKS): StoreCheck[] {
  return Object.entries(checks).map(([name, check]) => ({
    name,
    async run() {
      const store = await create();
      await store.open?.({ clock: () => Date.now() });
      try {
        // The checks wait in real time, because a store may use its server's clock.
        await check({ store, wait: (ms) => pause(ms) });
      } finally {
        await store.close?.();
      }
    },
  }));
}
