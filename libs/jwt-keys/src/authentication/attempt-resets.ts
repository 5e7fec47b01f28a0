import { Unavailable } from '../errors/refusals.js';
import { isLocalTally } from '../stores/guarded-counters.js';
import type { RateWindow, Tally, WindowState } from '../stores/store.js';
import type { Counters } from '../stores/stores.js';
import { type AttemptRates, type Budget, budgetOf, hashOfLogin } from './attempt-budget.js';

// Up to this limit, a store keeps the exact time of each hit.
const MAX_RESETS = 1000;

/**
 * Forgets wrong passwords. They are counted for each pair of an address and a login name, and a
 * store cannot list its keys. So a reset of only an address, or only a name, leaves a marker in the
 * store. A pair that is about to be rejected looks for markers, and then clears its own count.
 */
export class AttemptResets {
  constructor(
    private readonly rates: AttemptRates,
    private readonly counters: Counters,
  ) {}

  async reset(address: string | undefined, login: string | undefined): Promise<void> {
    if (address !== undefined) {
      const { attempts, failures } = budgetOf(this.rates, address, login ?? '');
      const from = login === undefined ? 1 : 0;
      await this.counters.reset([...attempts.slice(from), ...failures.slice(from)]);
      if (login !== undefined) return;
    }
    const [latest, all] = this.markerOf(address ?? hashOfLogin(login ?? ''));
    await this.counters.reset([latest]);
    // The second window is left out when it is full, because the time of the reset matters more.
    let tally = await this.counters.hit([latest, all]);
    if (!tally.allowed) tally = await this.counters.hit([latest]);
    // A marker that only this process has counted would unblock nobody.
    if (isLocalTally(tally)) {
      throw new Unavailable('store_unavailable', 'the reset could not be stored');
    }
  }

  /** Clears the pair's count if it began before a reset. Returns whether it did. */
  async apply({ address, loginHash, attempts, failures }: Budget): Promise<boolean> {
    if (this.counters.whyUnsupported('reset') !== undefined) return false;
    const pair = [attempts[0], failures[0]] as [RateWindow, RateWindow];
    const { windowMs } = this.rates.perLogin;
    const tally = await this.counters.peek([
      pair[1],
      ...this.markerOf(address),
      ...this.markerOf(loginHash),
    ]);
    // `resetMs` is the time until the oldest hit expires, so a smaller value means an older hit.
    const failedAt = stateOf(tally, 0).resetMs;
    const resetAt = Math.max(stateOf(tally, 1).resetMs, stateOf(tally, 3).resetMs);
    if (isLocalTally(tally) || failedAt === 0 || failedAt > resetAt) return false;
    // Each reset clears a pair only once, even for requests that arrive together. The number of
    // resets tells two of them apart if they happened in the same millisecond.
    const id = [tally.at + resetAt, stateOf(tally, 2).remaining, stateOf(tally, 4).remaining];
    const key = `reset-applied|${windowMs}|${address}|${loginHash}|${id.join('|')}`;
    const claim = await this.counters.hit([{ key, limit: 1, windowMs }]);
    if (!claim.allowed || isLocalTally(claim)) return false;
    await this.counters.reset(pair);
    return true;
  }

  /** The first window holds the time of the latest reset, and the second counts all resets. */
  private markerOf(subject: string): [RateWindow, RateWindow] {
    const { windowMs } = this.rates.perLogin;
    return [
      { key: `reset-latest|${windowMs}|${subject}`, limit: 1, windowMs },
      { key: `reset-all|${windowMs}|${subject}`, limit: MAX_RESETS, windowMs },
    ];
  }
}

function stateOf(tally: Tally, index: number): WindowState {
  return tally.windows[index] as WindowState;
}
