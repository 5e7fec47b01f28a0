import { LRUCache } from 'lru-cache';
import { flatCopy } from '../../flat-string.js';
import { limitLength } from '../window-rules.js';
import { HitLog } from './hit-log.js';

/**
 * Holds the hit logs of the throttle keys that have the same window length. It keeps them in order
 * of last use, so the oldest expire first.
 */
export class LogTable {
  // `MemoryCounters` limits the keys of all tables together, so this cache evicts nothing by itself.
  readonly #logs = new LRUCache<string, HitLog>({
    maxSize: Number.MAX_SAFE_INTEGER,
    sizeCalculation: () => 1,
  });

  constructor(private readonly windowMs: number) {}

  get size(): number {
    return this.#logs.size;
  }

  getAndTouch(key: string): HitLog | undefined {
    return this.#logs.get(limitLength(key));
  }

  /** Adds an empty log for a key that has none. */
  insert(key: string): HitLog {
    const log = new HitLog();
    this.#logs.set(flatCopy(limitLength(key)), log);
    return log;
  }

  delete(key: string): void {
    this.#logs.delete(limitLength(key));
  }

  deleteOldest(): void {
    this.#logs.pop();
  }

  /** Deletes the least recently used log if all of its hits have expired, and says whether it did. */
  deleteOldestIfExpired(now: number): boolean {
    const [oldest] = this.#logs.rvalues();
    oldest?.expire(now - this.windowMs);
    if (oldest?.count !== 0) return false;
    this.deleteOldest();
    return true;
  }
}
