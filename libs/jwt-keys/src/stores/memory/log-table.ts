import { flatCopy } from '../../flat-string.js';
import type { KeyParts } from '../key-parts.js';
import { HitLog, type LogGroup } from './hit-log.js';

/**
 * Holds the hit logs of the throttle keys that have the same window length. It keeps them in order
 * of last use, so the oldest expire first.
 */
export class LogTable {
  size = 0;
  oldest: HitLog | undefined = undefined;
  #newest: HitLog | undefined = undefined;
  readonly #groups = new Map<string, LogGroup>();

  constructor(readonly windowMs: number) {}

  getAndTouch({ start, rest }: KeyParts): HitLog | undefined {
    const log = this.#groups.get(start)?.logs.get(rest);
    if (log !== undefined && log !== this.#newest) {
      this.unlink(log);
      this.link(log);
    }
    return log;
  }

  /** Adds an empty log for a key that has none. */
  insert({ start, rest }: KeyParts): HitLog {
    let group = this.#groups.get(start);
    if (group === undefined) {
      group = { start: flatCopy(start), logs: new Map() };
      this.#groups.set(group.start, group);
    }
    const log = new HitLog(group, flatCopy(rest));
    group.logs.set(log.rest, log);
    this.size++;
    this.link(log);
    return log;
  }

  delete(log: HitLog): void {
    const { start, logs } = log.group;
    logs.delete(log.rest);
    if (logs.size === 0) this.#groups.delete(start);
    this.size--;
    this.unlink(log);
  }

  private link(log: HitLog): void {
    log.older = this.#newest;
    log.newer = undefined;
    if (this.#newest) this.#newest.newer = log;
    else this.oldest = log;
    this.#newest = log;
  }

  private unlink({ older, newer }: HitLog): void {
    if (older) older.newer = newer;
    else this.oldest = newer;
    if (newer) newer.older = older;
    else this.#newest = older;
  }
}
