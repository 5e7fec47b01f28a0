import { KeyedQueue } from '../async/keyed-queue.js';
import { RetryQueue } from '../async/retry-queue.js';
import { Throttled, Unavailable } from '../errors/refusals.js';
import type { OptionReader } from '../options/option-reader.js';
import { addressKey } from '../request/addresses.js';
import { isLocalTally } from '../stores/guarded-counters.js';
import type { RateWindow, Tally } from '../stores/store.js';
import type { Counters, WindowUsage } from '../stores/stores.js';
import { parseRate } from '../time/rate.js';
import {
  type AttemptRates,
  type Budget,
  budgetOf,
  HEARTBEAT_TIMEOUT_MS,
  NO_LIMIT,
} from './attempt-budget.js';
import { AttemptResets } from './attempt-resets.js';

export type { AttemptRates };

/** Limits how many wrong passwords one IP address may send. */
export interface FailedAttemptsOptions {
  /**
   * Limits the wrong passwords that one address may send for one login name. The default is
   * `'5/min'`.
   */
  perLogin?: string;
  /**
   * Limits the wrong passwords that one address may send for all login names together. The default
   * is `'30/min'`.
   */
  perAddress?: string;
}

export function readFailedAttempts(options: OptionReader): AttemptRates | undefined {
  const section = options.feature('failedAttempts', true);
  if (section === undefined) return undefined;
  return {
    perLogin: section.parsed('perLogin', parseRate) ?? parseRate('5/min'),
    perAddress: section.parsed('perAddress', parseRate) ?? parseRate('30/min'),
  };
}

/** A check's slot in the budget, with the data that is needed to refund it. */
interface Slot {
  readonly windows: readonly RateWindow[];
  readonly tally: Tally;
}

// Polling is needed only to notice a slot that another replica has refunded.
const POLL_MS = 15;
// If slots are held for this long, their checks are assumed to hang.
const MAX_WAIT_MS = 15_000;
const HEARTBEAT_MS = 250;

/**
 * Limits wrong passwords. A check takes a slot in the budget before it starts, and refunds the slot
 * if the password was right. So guesses that are sent in parallel cannot exceed the limit. If
 * running checks hold all slots, a request waits for their results and is not rejected.
 *
 * A slot can also be abandoned: its refund is lost, its hit arrives late, or its replica dies. So
 * if the budget is full, and neither failures nor running checks explain that, one check at a time
 * may run.
 */
export class FailedAttempts {
  readonly #queues = new KeyedQueue();
  readonly #retries = new RetryQueue();
  /** The checks that run in this process, which count even if their heartbeats are late. */
  readonly #running = new Set<Budget>();
  /**
   * When the queue of each address last moved. This measures waiting, so it does not use the
   * injected clock.
   */
  readonly #lastProgress = new Map<string, number>();
  /** For each address, the function that wakes the first request in its queue. */
  readonly #wake = new Map<string, () => void>();
  readonly #resets: AttemptResets | undefined;

  constructor(
    private readonly rates: AttemptRates | undefined,
    private readonly counters: Counters,
  ) {
    this.#resets = rates && new AttemptResets(rates, counters);
  }

  /**
   * Runs `check` within the budget. If it returns `null` or throws, that counts as a wrong
   * password.
   */
  async limit<T>(ip: string, login: string, check: () => Promise<T | null>): Promise<T | null> {
    if (this.rates === undefined) return check();
    const budget = budgetOf(this.rates, addressKey(ip), login);
    const slot = await this.takeSlot(budget);
    const beat = async (): Promise<Tally> => this.counters.hit(budget.heartbeats);
    const heartbeat = setInterval(() => void beat().catch(() => {}), HEARTBEAT_MS).unref();
    this.#running.add(budget);
    let wasWrong = true;
    try {
      const result = await check();
      wasWrong = result === null;
      return result;
    } catch (error) {
      // A provider may throw to say "wrong password". Only `Unavailable` is certain to mean that
      // the password was not checked.
      wasWrong = !(error instanceof Unavailable);
      throw error;
    } finally {
      try {
        if (wasWrong) await this.recordFailure(budget, slot);
        else await this.counters.refund(slot.windows, slot.tally);
      } finally {
        clearInterval(heartbeat);
        this.#running.delete(budget);
        this.#wake.get(budget.address)?.();
      }
    }
  }

  /** Returns the limits of an address, and of a login name at that address if one is given. */
  async usage(ip: string, login: string | undefined): Promise<WindowUsage[]> {
    if (this.rates === undefined) return [];
    const budget = budgetOf(this.rates, addressKey(ip), login ?? '');
    if (login !== undefined) await this.#resets?.apply(budget);
    return this.counters.usage(budget.attempts.slice(login === undefined ? 1 : 0));
  }

  /** Forgets the wrong passwords of an address, of a login name, or of the name at the address. */
  async reset(ip: string | undefined, login: string | undefined): Promise<void> {
    await this.#resets?.reset(ip === undefined ? undefined : addressKey(ip), login);
  }

  onApplicationShutdown(): void {
    this.#retries.close();
  }

  /**
   * Retries after an outage, because a stored slot looks abandoned until its failure is stored too.
   */
  private async recordFailure({ failures }: Budget, slot: Slot): Promise<void> {
    const { counters } = this;
    const retry = async (): Promise<void> => {
      // The peek comes first, so that the retries do not add up in this process's own count.
      if (
        isLocalTally(await counters.peek(failures)) ||
        isLocalTally(await counters.hit(failures))
      ) {
        throw new Error('The store is still down.');
      }
    };
    let isStored = false;
    try {
      isStored = !isLocalTally(await counters.hit(failures));
    } finally {
      if (!isStored && !isLocalTally(slot.tally)) this.#retries.add(retry);
    }
  }

  private async takeSlot(budget: Budget): Promise<Slot> {
    const { address } = budget;
    const arrived = performance.now();
    const slot = this.#queues.isBusy(address) ? undefined : await this.trySlot(budget);
    if (slot !== undefined) return slot;
    if (!this.#lastProgress.has(address)) this.#lastProgress.set(address, performance.now());
    try {
      return await this.#queues.run(address, () => this.waitForSlot(budget, arrived));
    } finally {
      if (!this.#queues.isBusy(address)) this.#lastProgress.delete(address);
    }
  }

  private async waitForSlot(budget: Budget, arrived: number): Promise<Slot> {
    const since = this.#lastProgress.get(budget.address) ?? performance.now();
    for (;;) {
      const slot = await this.trySlot(budget, {
        // Replicas of version 0.1.0 send no heartbeats, so their checks get this long to finish.
        mayBeAbandoned: performance.now() - arrived > HEARTBEAT_TIMEOUT_MS,
        isLastTry: performance.now() - since > MAX_WAIT_MS,
      });
      if (slot !== undefined) {
        this.#lastProgress.set(budget.address, performance.now());
        return slot;
      }
      await this.waitForRetry(budget.address);
    }
  }

  private waitForRetry(address: string): Promise<void> {
    return new Promise((resolve) => {
      const wake = (): void => {
        clearTimeout(timer);
        this.#wake.delete(address);
        resolve();
      };
      const timer = setTimeout(wake, POLL_MS);
      this.#wake.set(address, wake);
    });
  }

  /**
   * Returns a slot, or `undefined` while running checks hold all slots. Throws if failures have
   * used up the budget.
   */
  private async trySlot(
    budget: Budget,
    { mayBeAbandoned = false, isLastTry = false } = {},
  ): Promise<Slot | undefined> {
    const windows = [...budget.attempts, ...budget.heartbeats];
    const tally = await this.counters.hit(windows);
    if (tally.allowed) return { windows, tally };
    if (!(await this.isUsedUpByFailures(budget))) {
      const slot = mayBeAbandoned ? await this.tryAbandonedSlot(budget, tally) : undefined;
      if (slot !== undefined || !isLastTry) return slot;
    } else if (tally.windows[0]?.remaining === 0 && (await this.#resets?.apply(budget))) {
      return undefined;
    }
    const waits = tally.windows.filter((one) => one.remaining === 0).map((one) => one.resetMs);
    const seconds = Math.ceil(Math.max(1, ...waits) / 1000);
    throw new Throttled(seconds, undefined, {
      reason: 'too many wrong passwords (failedAttempts)',
    });
  }

  /**
   * Takes a slot beyond the limit of each full window, but only if no check is running in that
   * window.
   */
  private async tryAbandonedSlot(budget: Budget, denied: Tally): Promise<Slot | undefined> {
    const isFull = (index: number): boolean => denied.windows[index]?.remaining === 0;
    const holdsFullWindow = ({ attempts }: Budget): boolean =>
      attempts.some(({ key }, index) => isFull(index) && key === budget.attempts[index]?.key);
    if ([...this.#running].some(holdsFullWindow)) return undefined;
    const windows = [
      ...budget.attempts.map((one, index) => (isFull(index) ? { ...one, limit: NO_LIMIT } : one)),
      ...budget.heartbeats.map((one, index) => (isFull(index) ? { ...one, limit: 1 } : one)),
    ];
    const tally = await this.counters.hit(windows);
    if (!tally.allowed) return undefined;
    // The check before this one may have recorded the last failure since the caller looked.
    if (!(await this.isUsedUpByFailures(budget))) return { windows, tally };
    await this.counters.refund(windows, tally);
    return undefined;
  }

  private async isUsedUpByFailures({ attempts, failures }: Budget): Promise<boolean> {
    const { windows } = await this.counters.peek(failures);
    return attempts.some(({ limit }, index) => (windows[index]?.remaining ?? 0) <= limit);
  }
}
