import { partsOf } from '../key-parts.js';
import type { RateWindow, Tally, WindowState } from '../store.js';
import { sliceMs } from '../window-rules.js';
import { BlockTable } from './block-table.js';
import type { HitLog } from './hit-log.js';
import { LogTable } from './log-table.js';

/** Counts sliding windows in this process's memory, for at most `maxKeys` keys. */
export class MemoryCounters {
  readonly #tables = new Map<number, LogTable>();
  readonly #blocks: BlockTable;

  constructor(private readonly maxKeys: number) {
    this.#blocks = new BlockTable(maxKeys);
  }

  tally(windows: readonly RateWindow[], now: number, counting: boolean): Tally {
    const window = windows[0]!;
    // Most routes have one throttle without a cost or a block, which takes the shortest path.
    if (windows.length !== 1 || window.cost !== undefined || window.blockMs !== undefined) {
      return this.tallyAll(windows, now, counting);
    }
    const { limit, windowMs } = window;
    let log = this.find(window, now - windowMs);
    const allowed = (log === undefined ? 0 : log.count) < limit;
    if (allowed && counting) (log ??= this.insert(window, now)).add(now, sliceMs(window), 1);
    return { allowed, at: now, windows: [stateOf(window, log, now, limit)] };
  }

  refund(windows: readonly RateWindow[], at: number, now: number): void {
    for (const window of windows) {
      const cutoff = this.cutoffOf(window, now);
      // Refunding a hit that has already expired must not remove a later hit.
      if (at > cutoff) this.find(window, cutoff)?.remove(at, window.cost ?? 1);
    }
  }

  reset(windows: readonly RateWindow[]): void {
    for (const window of windows) {
      const table = this.#tables.get(window.windowMs);
      const log = table?.getAndTouch(partsOf(window));
      if (log !== undefined) table?.delete(log);
      this.#blocks.delete(window);
    }
  }

  clear(): void {
    this.#tables.clear();
    this.#blocks.clear();
  }

  private tallyAll(windows: readonly RateWindow[], now: number, counting: boolean): Tally {
    const logs = windows.map((window) => this.find(window, this.cutoffOf(window, now)));
    const allowed = windows.every(
      (window, index) => hasRoom(window, logs[index]) && this.blockedMs(window, now) === 0,
    );
    if (allowed && counting) {
      // Existing keys are counted first, because making room for a new key deletes logs that are
      // empty.
      windows.forEach((window, index) => logs[index] && this.add(window, logs[index], now));
      windows.forEach((window, index) => (logs[index] ??= this.add(window, undefined, now)));
    } else if (counting) {
      windows.forEach((window, index) => this.blockIfOver(window, logs[index], now));
    }
    const states = windows.map((window, index): WindowState => {
      const resetMs = allowed ? 0 : this.blockedMs(window, now);
      if (resetMs > 0) return { remaining: 0, resetMs };
      const { limit, cost = 1 } = window;
      // A denied call waits until its whole cost fits.
      return stateOf(window, logs[index], now, allowed || cost > limit ? limit : limit - cost + 1);
    });
    return { allowed, at: now, windows: states };
  }

  /** Hits that were made at this time or before do not count. The end of a block cancels hits. */
  private cutoffOf(window: RateWindow, now: number): number {
    const cutoff = now - window.windowMs;
    const blockEnd = this.#blocks.endOf(window);
    return blockEnd === undefined || blockEnd > now ? cutoff : Math.max(cutoff, blockEnd - 1);
  }

  private blockedMs(window: RateWindow, now: number): number {
    const blockEnd = this.#blocks.endOf(window);
    return blockEnd === undefined || blockEnd <= now ? 0 : blockEnd - now;
  }

  private blockIfOver(window: RateWindow, log: HitLog | undefined, now: number): void {
    const { blockMs, cost = 1, limit } = window;
    if (!blockMs || cost > limit || hasRoom(window, log)) return;
    if (this.blockedMs(window, now) === 0) this.#blocks.start(window, now + blockMs, now);
  }

  private find(window: RateWindow, cutoff: number): HitLog | undefined {
    const log = this.#tables.get(window.windowMs)?.getAndTouch(partsOf(window));
    log?.expire(cutoff);
    return log;
  }

  private add(window: RateWindow, found: HitLog | undefined, now: number): HitLog {
    const log = found ?? this.insert(window, now);
    log.add(now, sliceMs(window), window.cost ?? 1);
    return log;
  }

  private insert(window: RateWindow, now: number): HitLog {
    const { windowMs } = window;
    this.makeRoom(now);
    let table = this.#tables.get(windowMs);
    if (table === undefined) this.#tables.set(windowMs, (table = new LogTable(windowMs)));
    return table.insert(partsOf(window));
  }

  /** Each new key deletes up to two expired keys from each table, so no timer is needed. */
  private makeRoom(now: number): void {
    let size = 0;
    let largest: LogTable | undefined;
    for (const table of this.#tables.values()) {
      for (let swept = 0; swept < 2 && table.oldest; swept++) {
        table.oldest.expire(now - table.windowMs);
        if (table.oldest.count > 0) break;
        table.delete(table.oldest);
      }
      if (table.size === 0) this.#tables.delete(table.windowMs);
      size += table.size;
      if (table.size > (largest?.size ?? 0)) largest = table;
    }
    // The largest table loses a key, so that a flood under one rate does not reset the other rates.
    if (size >= this.maxKeys && largest?.oldest) largest.delete(largest.oldest);
  }
}

function hasRoom({ limit, cost = 1 }: RateWindow, log: HitLog | undefined): boolean {
  return cost <= limit - (log === undefined ? 0 : log.count);
}

/** `resetMs` is the time until the count is below `target`, and at least until one hit expires. */
function stateOf(
  window: RateWindow,
  log: HitLog | undefined,
  now: number,
  target: number,
): WindowState {
  const { limit, windowMs } = window;
  if (log === undefined || log.count === 0) return { remaining: limit, resetMs: 0 };
  return {
    remaining: Math.max(0, limit - log.count),
    resetMs: log.blockingTime(target) + windowMs - now,
  };
}
