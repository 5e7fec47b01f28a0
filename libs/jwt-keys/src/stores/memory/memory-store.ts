import type { Clock } from '../../time/duration.js';
import { withCounterFeatures } from '../counter-features.js';
import type { RateWindow, RecordChange, Store, Tally } from '../store.js';
import { MemoryCounters } from './memory-counters.js';
import { MemoryRecords } from './memory-records.js';

/** Limits how much `memoryStore` keeps for throttles. */
export interface MemoryStoreOptions {
  /**
   * Limits the number of throttle keys, to 100,000 by default. At that number, each new key
   * replaces a key that has been idle the longest. Blocks have a separate limit of the same size.
   */
  maxKeys?: number;
}

/**
 * Keeps counters and records in this process's memory. Every method returns at once, without a
 * promise.
 */
export interface MemoryStore extends Store {
  open(context: { readonly clock: Clock }): void;
  hit(windows: readonly RateWindow[]): Tally;
  peek(windows: readonly RateWindow[]): Tally;
  refund(windows: readonly RateWindow[], tally: Tally): void;
  resetWindows(windows: readonly RateWindow[]): void;
  read(group: string, names: readonly string[]): (string | null)[];
  write(group: string, changes: readonly RecordChange[]): boolean;
  /** Forgets every hit and block, and keeps the records. */
  clearCounters(): void;
}

/**
 * Stores counters and records in this process's memory. Replicas do not share them, and a restart
 * loses them.
 *
 * @example
 * ```ts
 * import { JwtKeysModule, memoryStore } from 'nestjs-jwt-keys';
 *
 * export const auth = JwtKeysModule.forRoot({
 *   keys: [{ secret: process.env.JWT_SECRET }],
 *   revocation: true,
 *   store: memoryStore(),
 * });
 * ```
 */
export function memoryStore({ maxKeys = 100_000 }: MemoryStoreOptions = {}): MemoryStore {
  if (!Number.isSafeInteger(maxKeys) || maxKeys < 1) {
    throw new RangeError('memoryStore: maxKeys must be a whole number of at least 1.');
  }
  const counters = new MemoryCounters(maxKeys);
  const records = new MemoryRecords();
  let clock: Clock = () => Date.now();
  return withCounterFeatures<MemoryStore>({
    open: (context) => void (clock = context.clock),
    hit: (windows) => counters.tally(windows, clock(), true),
    peek: (windows) => counters.tally(windows, clock(), false),
    refund: (windows, { allowed, at }) => {
      if (allowed) counters.refund(windows, at, clock());
    },
    resetWindows: (windows) => counters.reset(windows),
    read: (group, names) => records.read(group, names, clock()),
    write: (group, changes) => records.write(group, changes, clock()),
    clearCounters: () => counters.clear(),
  });
}
