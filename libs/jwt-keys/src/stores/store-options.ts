import type { OptionReader } from '../options/option-reader.js';
import { type Duration, parseDuration } from '../time/duration.js';
import { isRecord } from '../type-guards.js';
import type { CounterStore, Store } from './store.js';

/** These options say where the module keeps its state, and what it does when that store is down. */
export interface StoreOptions {
  /**
   * Stores refresh tokens, devices, revocations, API tokens and managed keys. It also stores the
   * throttles' counters, unless `throttleStore` is set. There is no default.
   */
  store?: Store;
  /**
   * Stores the throttles' counters. The default is `store`, or this process's memory without one.
   */
  throttleStore?: CounterStore & Pick<Store, 'open' | 'close' | 'rediscover'>;
  /** Sets how long a store call may take. The default is `'500ms'`. A number means seconds. */
  storeTimeout?: Duration;
  /**
   * Sets what throttles do while their store is down. They count in this process (`'local'`, the
   * default), allow every request (`'allow'`), or respond with 503 (`'deny'`).
   */
  throttleOutage?: 'local' | 'allow' | 'deny';
}

export interface StoreSettings {
  readonly hasStore: boolean;
  readonly timeoutMs: number;
  readonly throttleOutage: NonNullable<StoreOptions['throttleOutage']>;
  /** This is a function, so that `util.inspect` cannot print a client and its password. */
  readonly configuredStores: () => Pick<StoreOptions, 'store' | 'throttleStore'>;
}

const COUNTER_METHODS = ['hit', 'peek', 'refund'];
const STORE_METHODS = [...COUNTER_METHODS, 'read', 'write'];
const MAX_PLAUSIBLE_SECONDS = 30;

export function readStoreOptions(options: OptionReader): StoreSettings {
  const store = options.parsed('store', (value) => asStore(value, STORE_METHODS));
  const throttleStore = options.parsed('throttleStore', (value) => asStore(value, COUNTER_METHODS));
  return {
    // This is true for an invalid store too. Otherwise each feature that needs a store would add a
    // misleading error.
    hasStore: options.value('store') !== undefined,
    timeoutMs: options.parsed('storeTimeout', parseTimeout) ?? 500,
    throttleOutage: options.oneOf('throttleOutage', ['local', 'allow', 'deny']) ?? 'local',
    configuredStores: () => ({ store, throttleStore }),
  };
}

function asStore(value: unknown, methods: readonly string[]): Store {
  if (isRecord(value) && methods.every((name) => typeof value[name] === 'function')) {
    return value as unknown as Store;
  }
  throw new TypeError(
    'must be what memoryStore(), redisStore(client) or postgresStore(client) returns, ' +
      `or your own object with the methods ${methods.join(', ')}.`,
  );
}

function parseTimeout(value: unknown): number {
  const seconds = parseDuration(value);
  if (typeof value === 'number' && seconds > MAX_PLAUSIBLE_SECONDS) {
    throw new RangeError(
      `a number is seconds, so requests would wait ${seconds} s. Write '${seconds}ms' for milliseconds.`,
    );
  }
  if (seconds < 0.001) throw new RangeError("must be at least '1ms'.");
  return Math.round(seconds * 1000);
}
