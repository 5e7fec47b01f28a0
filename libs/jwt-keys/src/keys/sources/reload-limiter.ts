import { setTimeout as sleep } from 'node:timers/promises';
import { Unavailable } from '../../errors/refusals.js';
import type { Clock } from '../../time/duration.js';

const PAUSE_MS = 1000;

/**
 * Waiting requests are limited, because each holds a connection and anyone can send tokens that
 * match no key.
 */
const MAX_WAITING = 1000;

/**
 * Limits the key reloads that requests cause to one per second. Waiting requests share one reload.
 */
export class ReloadLimiter {
  #latest: Promise<void> | undefined;
  #latestAt = -Infinity;
  #next: Promise<void> | undefined;
  #waiting = 0;

  constructor(
    private readonly reload: () => Promise<void>,
    private readonly clock: Clock,
  ) {}

  /** Whether `next()` would have to wait before its reload starts. */
  get isPausing(): boolean {
    return this.#next !== undefined || this.pauseLeft() > 0;
  }

  /** The reload that started most recently. */
  get latest(): Promise<void> | undefined {
    return this.#latest;
  }

  /** Returns a reload that starts after this call, and at most one second later. */
  next(): Promise<void> {
    if (!this.isPausing) return this.begin();
    if (this.#waiting >= MAX_WAITING) {
      throw new Unavailable(
        'overloaded',
        `${MAX_WAITING} tokens that match no key are already waiting for the key ring to be read`,
      );
    }
    this.#waiting++;
    // The clock is not checked again after the sleep, so the wait ends even if the clock is
    // stopped.
    return (this.#next ??= sleep(this.pauseLeft()).then(() => {
      this.#next = undefined;
      this.#waiting = 0;
      return this.begin();
    }));
  }

  private begin(): Promise<void> {
    this.#latestAt = this.clock();
    return (this.#latest = this.reload());
  }

  private pauseLeft(): number {
    return Math.max(0, PAUSE_MS - Math.abs(this.clock() - this.#latestAt));
  }
}
