import { randomUUID } from 'node:crypto';
import { logger } from '../reporting/logger.js';
import type { Clock } from '../time/duration.js';
import { Breaker, describeError, runWithDeadline } from './breaker.js';
import { whyUnsupported } from './counter-features.js';
import { Deadlines } from './deadlines.js';
import { GuardedCounters } from './guarded-counters.js';
import { guardRecords } from './guarded-records.js';
import { memoryStore } from './memory/memory-store.js';
import type { StoreSettings } from './store-options.js';
import type {
  CounterFeature,
  CounterStore,
  RateWindow,
  RecordStore,
  Store,
  WindowState,
} from './store.js';

type Lifecycle = Pick<Store, 'open' | 'close' | 'rediscover'>;

/** One application's counters. A call that needs a feature that the store lacks throws. */
export interface Counters extends Pick<CounterStore, 'hit' | 'peek' | 'refund'> {
  /**
   * Returns sentences that say why the store lacks a feature and what to do, or `undefined` if the
   * store has the feature. Every store can serve `usage`.
   */
  whyUnsupported(feature: CounterFeature): string | undefined;
  /**
   * Reads each window without counting, and ignores its `cost`. A block shows only in a window
   * with `blockMs`. In an outage, this rejects with `Unavailable`, whatever `throttleOutage` is.
   */
  usage(windows: readonly RateWindow[]): Promise<WindowUsage[]>;
  /**
   * Removes the hits and the block of each window. In an outage, this rejects with `Unavailable`,
   * whatever `throttleOutage` is.
   */
  reset(windows: readonly RateWindow[]): Promise<void>;
}

export interface WindowUsage extends WindowState {
  readonly limit: number;
}

/** Holds one application's stores, each behind a circuit breaker. */
export class Stores {
  /** This is set if the `store` option is. During an outage, its methods throw `Unavailable`. */
  readonly records: RecordStore | undefined;
  /** During an outage, `hit` and `peek` follow `throttleOutage`. */
  readonly counters: Counters;
  readonly #guarded: GuardedCounters | undefined;
  readonly #breakers = new Map<Lifecycle, Breaker>();
  readonly #timeoutMs: number;
  #keyPrefix = '';

  private constructor(settings: StoreSettings, clock: Clock) {
    const { store, throttleStore = store } = settings.configuredStores();
    this.#timeoutMs = settings.timeoutMs;
    this.records = store && guardRecords(store, this.breakerOf(store, 'store'));

    const local = memoryStore();
    local.open({ clock });
    if (throttleStore) {
      const breaker = this.breakerOf(throttleStore, 'throttleStore');
      this.#guarded = new GuardedCounters(throttleStore, breaker, settings.throttleOutage, local);
    }
    const counters = this.#guarded ?? local;
    this.counters = {
      hit: (windows) => counters.hit(this.prefixed(windows)),
      peek: (windows) => counters.peek(this.prefixed(windows)),
      refund: (windows, tally) => counters.refund(this.prefixed(windows), tally),
      whyUnsupported: (feature) => whyUnsupported(throttleStore ?? local, feature),
      usage: async (windows) => {
        if (windows.length === 0) return [];
        const asked = this.prefixed(windows).map((window) => ({ ...window, cost: 1 }));
        const tally = await (this.#guarded?.peekStored(asked) ?? local.peek(asked));
        return windows.map(({ limit }, index) => {
          const { remaining, resetMs } = tally.windows[index] as WindowState;
          return { limit, remaining, resetMs };
        });
      },
      reset: async (windows) => {
        if (windows.length > 0) await counters.resetWindows(this.prefixed(windows));
      },
    };
  }

  /**
   * This rejects only for data of a newer format. A store that is down is opened when it recovers.
   */
  static async open(settings: StoreSettings, clock: Clock): Promise<Stores> {
    const stores = new Stores(settings, clock);
    const context = { clock, timeoutMs: settings.timeoutMs };
    const results = await Promise.allSettled(
      [...stores.#breakers].map(([store, breaker]) => breaker.open(() => store.open?.(context))),
    );
    stores.#guarded?.readFeatures();
    const failure = results.find((result) => result.status === 'rejected');
    if (failure === undefined) return stores;
    await stores.close();
    throw failure.reason;
  }

  /** Resets every throttle of this application, on any store, by switching to new keys. */
  resetCounters(): void {
    this.#keyPrefix = `${randomUUID()}:`;
  }

  async close(): Promise<void> {
    const closing = [...this.#breakers].map(([store, breaker]) => {
      breaker.close();
      return runWithDeadline(new Deadlines(this.#timeoutMs), () => store.close?.()).catch(
        (error: unknown) => logger.warn(`A store did not close: ${describeError(error)}`),
      );
    });
    this.#breakers.clear();
    await Promise.all(closing);
  }

  private breakerOf(store: Lifecycle, service: 'store' | 'throttleStore'): Breaker {
    const breaker =
      this.#breakers.get(store) ??
      new Breaker(service, this.#timeoutMs, () => store.rediscover?.());
    this.#breakers.set(store, breaker);
    return breaker;
  }

  private prefixed(windows: readonly RateWindow[]): readonly RateWindow[] {
    if (this.#keyPrefix === '') return windows;
    return windows.map((window) => ({ ...window, key: this.#keyPrefix + window.key }));
  }
}
