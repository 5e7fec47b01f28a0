import type { Awaitable } from '../async/awaitable.js';
import type { Clock } from '../time/duration.js';

/**
 * Describes a sliding window, which allows at most `limit` hits on `key` in any `windowMs`
 * milliseconds.
 */
export interface RateWindow {
  /**
   * Hits are counted under this key, which can be any string. A key always has the same `windowMs`,
   * but its `limit` may change.
   */
  readonly key: string;
  /** The window allows this many hits. */
  readonly limit: number;
  /** A hit counts against the limit for this many milliseconds. */
  readonly windowMs: number;
  /**
   * Sets how many hits this call counts as, which is a whole number above 0. The default is 1. The
   * window denies the call unless all of them fit, so a cost above `limit` never passes. Only a
   * store with the `'cost'` feature receives another cost than 1.
   */
  readonly cost?: number;
  /**
   * Blocks the key for this many whole milliseconds when a `hit` does not fit in this window. The
   * default is 0, for no block. Calls during a block are denied and do not extend it, and the count
   * is zero when it ends. A cost above `limit` starts no block, and a window without `blockMs`
   * ignores blocks. Only a store with the `'block'` feature receives a value above 0.
   */
  readonly blockMs?: number;
}

/** Says how much room one window has left after a call. */
export interface WindowState {
  /**
   * Says how many hits the window still allows, after this call if it was counted. It is 0 during a
   * block. A call is denied by each window whose `remaining` is below its `cost`.
   */
  readonly remaining: number;
  /**
   * Gives the milliseconds until `remaining` grows, or 0 for an empty window. If this window denied
   * the call, it is the time until the block ends, or until a cost that is within the limit fits.
   */
  readonly resetMs: number;
}

/**
 * `hit` and `peek` return this result, which says whether the call is allowed and how much room is
 * left.
 */
export interface Tally {
  /** Says whether every window had room for the call, and none was blocked. */
  readonly allowed: boolean;
  /** Gives the time of the hit on the store's clock, in milliseconds. */
  readonly at: number;
  /** Lists the state of each window, in the order in which the windows were passed. */
  readonly windows: readonly WindowState[];
}

/**
 * Names an optional ability of a `CounterStore`. `'cost'` is `RateWindow.cost`, `'block'` is
 * `RateWindow.blockMs`, and `'reset'` is the method `resetWindows`.
 */
export type CounterFeature = 'cost' | 'block' | 'reset';

/** Counts requests for throttles. Each call has at least one window, and no key appears twice. */
export interface CounterStore {
  /** Atomically counts the call in every window, or in none if any window denies it. */
  hit(windows: readonly RateWindow[]): Awaitable<Tally>;
  /** Returns what `hit` would find, without counting a hit or starting a block. */
  peek(windows: readonly RateWindow[]): Awaitable<Tally>;
  /** Removes the hits that `tally` counted. */
  refund(windows: readonly RateWindow[], tally: Tally): Awaitable<void>;
  /**
   * Lists the optional features that this store implements. The default is none. It is read after
   * `open`, and a throttle that needs a missing feature stops start-up.
   */
  readonly counterFeatures?: readonly CounterFeature[];
  /** Returns sentences that tell the user how to enable the features that are missing. */
  counterFeatureAdvice?(): string | undefined;
  /**
   * Atomically removes the hits and the block of every window, with or without `blockMs`. It is
   * called only if `counterFeatures` has `'reset'`.
   */
  resetWindows?(windows: readonly RateWindow[]): Awaitable<void>;
}

/** Describes what a write expects of one record, and how it changes that record. */
export interface RecordChange {
  /** Identifies the record within its group. */
  readonly name: string;
  /**
   * The write succeeds only if the record has this value, or does not exist if this is `null`. Omit
   * it to accept any value.
   */
  readonly expect?: string | null;
  /**
   * Sets the record's new value, or deletes the record if it is `null`. Omit it to check `expect`
   * and change nothing.
   */
  readonly value?: string | null;
  /**
   * The new value expires after this many milliseconds, which is a whole number above 0. Omit it
   * for no expiry.
   */
  readonly ttlMs?: number;
}

/**
 * Stores named strings in groups, such as one group for each user. Groups and names can be any
 * string.
 */
export interface RecordStore {
  /**
   * Returns the records as they were at one instant, with `null` for a missing or expired record.
   */
  read(group: string, names: readonly string[]): Awaitable<(string | null)[]>;
  /**
   * Atomically makes every change and returns `true`. If any `expect` is not met, it changes
   * nothing and returns `false`.
   */
  write(group: string, changes: readonly RecordChange[]): Awaitable<boolean>;
  /**
   * Names the server that holds a group, in a store that has several. When one server stalls, only
   * the calls for its groups are rejected. This must return at once and never throw.
   */
  serverOf?(group: string): string;
}

/** Stores counters and records. A method must throw if it cannot reach its server. */
export interface Store extends CounterStore, RecordStore {
  /**
   * Each application calls this at start-up, before any other method. It is retried if it throws.
   */
  open?(context: {
    readonly clock: Clock;
    /** The `storeTimeout` in milliseconds. Nobody waits for a call that takes longer. */
    readonly timeoutMs?: number;
  }): Awaitable<void>;
  /**
   * This is called before each probe of a stalled store, so that it can find a server's
   * replacement.
   */
  rediscover?(): void;
  /** This is called when the application stops. Leave the client open, because the user owns it. */
  close?(): Awaitable<void>;
}
