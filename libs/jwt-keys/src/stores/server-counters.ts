import { Batcher } from './batcher.js';
import { escapeName, LONGEST_TTL_MS } from './store-format.js';
import type { CounterStore, RateWindow, Tally, WindowState } from './store.js';
import { sliceMs } from './window-rules.js';

/**
 * A window in the form that the Redis script and the Postgres functions read. A window with a cost
 * of 1 and no block has only the first four items.
 */
export type SentWindow = readonly [
  key: string,
  limit: number,
  windowMs: number,
  sliceMs: number,
  cost?: number,
  blockMs?: number,
];

export interface CounterCall {
  readonly op: 'hit' | 'peek' | 'refund' | 'reset';
  readonly windows: readonly SentWindow[];
  /** The time of the hit to refund. */
  readonly at?: number;
}

/** Whether any call has a cost or a block, or is a reset. Other batches take a shorter path. */
export function usesFeatures(calls: readonly CounterCall[]): boolean {
  for (const { op, windows } of calls) {
    if (op === 'reset') return true;
    for (const window of windows) if (window.length > 4) return true;
  }
  return false;
}

/**
 * A flat list of numbers. The first is the server's time. Each call then adds 1 if it was allowed
 * or 0 if not, followed by `remaining` and `resetMs` for each of its windows.
 */
export type BatchReply = readonly unknown[];

/** A batch that has been sent to a script, which runs it atomically. */
export interface SentBatch {
  readonly reply: Promise<BatchReply>;
  /**
   * Finds out what happened to a batch whose `reply` was rejected with `error`. Resolves to its
   * reply if it ran, to `'never'` if it did not run and no longer can, and to `'unknown'` if there
   * is no way to tell.
   */
  findOutcome(error: unknown): Promise<BatchReply | 'never' | 'unknown'>;
}

/**
 * Only the first failed batches of an outage are kept, because those were in flight when it began.
 */
const MAX_FAILED_BATCHES = 200;

/**
 * Implements the counters for a store that has a server. As soon as a batch succeeds, earlier
 * failures are repaired: a hit whose caller got an error is refunded, and a refund that failed is
 * sent again. A reset that failed is not sent again, because its caller got the error.
 */
export function serverCounters(
  send: (calls: readonly CounterCall[]) => SentBatch,
  holdMs?: number,
): CounterStore {
  const repairs: (() => Promise<void>)[] = [];
  const batcher = new Batcher<CounterCall, Tally>(async (calls) => {
    const batch = send(calls);
    try {
      const tallies = talliesOf(calls, await batch.reply);
      for (const retry of repairs.splice(0)) retry().catch(() => queueRepair(retry));
      return tallies;
    } catch (error) {
      queueRepair(async () => repair(calls, await batch.findOutcome(error)));
      throw error;
    }
  }, holdMs);

  function queueRepair(retry: () => Promise<void>): void {
    if (repairs.length < MAX_FAILED_BATCHES) repairs.push(retry);
  }

  function repair(calls: readonly CounterCall[], outcome: BatchReply | 'never' | 'unknown'): void {
    if (outcome === 'unknown') return;
    const refunds =
      outcome === 'never' ? calls.filter(({ op }) => op === 'refund') : refundsOf(calls, outcome);
    // A refund that fails again is kept for repair with its new batch.
    for (const refund of refunds) batcher.add(refund).catch(() => {});
  }

  return {
    hit: (windows) => batcher.add({ op: 'hit', windows: windows.map(toSentWindow) }),
    peek: (windows) => batcher.add({ op: 'peek', windows: windows.map(toSentWindow) }),
    async refund(windows, { allowed, at }) {
      if (allowed) await batcher.add({ op: 'refund', windows: windows.map(toSentWindow), at });
    },
    async resetWindows(windows) {
      await batcher.add({ op: 'reset', windows: windows.map(toSentWindow) });
    },
  };
}

/** Returns the refunds that undo the hits that a batch counted. */
function refundsOf(calls: readonly CounterCall[], reply: BatchReply): CounterCall[] {
  return talliesOf(calls, reply).flatMap(({ allowed, at }, index): CounterCall[] => {
    const { op, windows } = calls[index] as CounterCall;
    return op === 'hit' && allowed ? [{ op: 'refund', windows, at }] : [];
  });
}

function toSentWindow(window: RateWindow): SentWindow {
  const { key, limit, windowMs, cost = 1, blockMs } = window;
  // The key includes the window's length, so that replicas with different rates do not remove each
  // other's hits.
  const storedKey = `${windowMs}:${escapeName(key)}`;
  if (cost === 1 && !blockMs) return [storedKey, limit, windowMs, sliceMs(window)];
  // A number that a server cannot read would fail every other call in the same batch.
  if (!Number.isInteger(cost) || cost < 1) {
    throw new RangeError('cost must be a whole number above 0.');
  }
  const sentBlockMs = blockMs && blockMs > 0 ? Math.min(Math.ceil(blockMs), LONGEST_TTL_MS) : 0;
  // Every cost above the limit has the same result.
  return [storedKey, limit, windowMs, sliceMs(window), Math.min(cost, limit + 1), sentBlockMs];
}

function talliesOf(calls: readonly CounterCall[], numbers: readonly unknown[]): Tally[] {
  let index = 0;
  const next = (): number => Number(numbers[index++]);
  const state = (): WindowState => ({ remaining: next(), resetMs: next() });
  const at = next();
  return calls.map(({ windows }) => ({ allowed: next() === 1, at, windows: windows.map(state) }));
}
