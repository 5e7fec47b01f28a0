import { andThen, type Awaitable, isPromiseLike } from '../async/awaitable.js';
import type { Breaker, Operation } from './breaker.js';
import { requireFeature, requireFeaturesOf, supports } from './counter-features.js';
import type { MemoryStore } from './memory/memory-store.js';
import type { StoreSettings } from './store-options.js';
import type { CounterStore, RateWindow, Tally, WindowState } from './store.js';

type Windows = readonly RateWindow[];
type CountMethod = 'hit' | 'peek';

const PROBE: Windows = [{ key: 'probe', limit: 1000, windowMs: 1000 }];
const CIRCUITS = ['counters'] as const;
const MAX_HELD_REFUNDS = 10_000;

const localTallies = new WeakSet<Tally>();

/** Whether this process counted the hit in its own memory, because the store had failed. */
export function isLocalTally(tally: Tally): boolean {
  return localTallies.has(tally);
}

/**
 * Calls a store's counters through its circuit breaker, and follows `throttleOutage` when they
 * fail.
 */
export class GuardedCounters implements CounterStore {
  readonly #counting: Record<CountMethod, Operation<Windows, undefined, Tally>>;
  readonly #refund: Operation<Windows, Tally, void>;
  readonly #reset: Operation<Windows, undefined, void>;
  /** Whether the store is known to honour `cost` and `blockMs`, so that no call needs a check. */
  #honoursAllWindows = false;
  /** These refunds were not sent, because the store had stalled. They are sent when it recovers. */
  readonly #heldRefunds: [Windows, Tally][] = [];

  constructor(
    private readonly store: CounterStore,
    private readonly breaker: Breaker,
    private readonly outage: StoreSettings['throttleOutage'],
    private readonly local: MemoryStore,
  ) {
    const probe = (): Awaitable<Tally> => store.hit(PROBE);
    const shared = { probe, circuits: () => CIRCUITS };
    const undo = async (windows: Windows, tally: Tally): Promise<void> => {
      if (tally.allowed) await store.refund(windows, tally);
    };
    this.#counting = {
      hit: {
        ...shared,
        send: (windows) => store.hit(windows),
        isValidResult: isTally,
        // The caller followed `throttleOutage` instead, and has no tally to refund this hit with.
        onLateResult: (tally, windows) => void undo(windows, tally).catch(() => {}),
      },
      peek: { ...shared, send: (windows) => store.peek(windows), isValidResult: isTally },
    };
    this.#refund = {
      ...shared,
      send: (windows, tally) => store.refund(windows, tally),
      isValidResult: () => true,
    };
    this.#reset = {
      ...shared,
      send: (windows) => store.resetWindows?.(windows),
      isValidResult: () => true,
    };
    breaker.onReset(() => {
      this.readFeatures();
      for (const [windows, tally] of this.#heldRefunds.splice(0)) void this.refund(windows, tally);
    });
  }

  /** Call this when the store has opened, because only then does it know its features. */
  readFeatures(): void {
    this.#honoursAllWindows = supports(this.store, 'cost') && supports(this.store, 'block');
  }

  hit(windows: Windows): Awaitable<Tally> {
    return this.count('hit', windows);
  }

  peek(windows: Windows): Awaitable<Tally> {
    return this.count('peek', windows);
  }

  /** Unlike `peek`, this throws in an outage, because this process's count is not the real one. */
  peekStored(windows: Windows): Awaitable<Tally> {
    requireFeaturesOf(this.store, windows);
    return this.breaker.call(this.#counting.peek, windows, undefined);
  }

  /** This throws in an outage, whatever `throttleOutage` is. */
  resetWindows(windows: Windows): Awaitable<void> {
    requireFeature(this.store, 'reset');
    // The count from an earlier outage is removed too, or the next outage would bring it back.
    return andThen(this.breaker.call(this.#reset, windows, undefined), () =>
      this.local.resetWindows(windows),
    );
  }

  /** This never throws. A hit that cannot be refunded stays counted, which is the safe outcome. */
  refund(windows: Windows, tally: Tally): Awaitable<void> {
    if (!tally.allowed) return;
    if (localTallies.has(tally)) return this.local.refund(windows, tally);
    if (this.breaker.blockedBy(this.#refund, windows) !== undefined) {
      if (this.#heldRefunds.length < MAX_HELD_REFUNDS) this.#heldRefunds.push([windows, tally]);
      return;
    }
    try {
      const done = this.breaker.call(this.#refund, windows, tally);
      if (isPromiseLike(done)) return done.then(undefined, () => {});
    } catch {
      // The breaker has already reported the error.
    }
  }

  private count(method: CountMethod, windows: Windows): Awaitable<Tally> {
    if (!this.#honoursAllWindows) requireFeaturesOf(this.store, windows);
    const operation = this.#counting[method];
    if (this.outage === 'deny') return this.breaker.call(operation, windows, undefined);
    if (this.breaker.blockedBy(operation, windows) !== undefined) {
      return this.countLocally(method, windows);
    }
    try {
      const tally = this.breaker.call(operation, windows, undefined);
      return isPromiseLike(tally)
        ? tally.then(undefined, () => this.countLocally(method, windows))
        : tally;
    } catch {
      return this.countLocally(method, windows);
    }
  }

  private countLocally(method: CountMethod, windows: Windows): Tally {
    // Under 'allow', nothing is ever counted locally, so `peek` allows any cost within the limit.
    const tally = this.local[this.outage === 'allow' ? 'peek' : method](windows);
    localTallies.add(tally);
    return tally;
  }
}

function isTally(result: unknown, requested: Windows): boolean {
  const { allowed, at, windows } = (result ?? {}) as Partial<Tally>;
  if (typeof allowed !== 'boolean' || !Number.isFinite(at)) return false;
  if (!Array.isArray(windows) || windows.length !== requested.length) return false;
  for (const state of windows as (WindowState | undefined)[]) {
    if (!isNonNegativeNumber(state?.remaining) || !isNonNegativeNumber(state?.resetMs)) {
      return false;
    }
  }
  return true;
}

function isNonNegativeNumber(value: unknown): boolean {
  return typeof value === 'number' && value >= 0 && value < Infinity;
}
