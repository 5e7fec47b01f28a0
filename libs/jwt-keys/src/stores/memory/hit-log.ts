/** Holds the logs whose keys have the same `start`, indexed by the `rest` of each key. */
export interface LogGroup {
  readonly start: string;
  readonly logs: Map<string, HitLog>;
}

/**
 * Holds the hits of one key, oldest first. It is also a node in its table's least-recently-used
 * list.
 */
export class HitLog {
  count = 0;
  older: HitLog | undefined = undefined;
  newer: HitLog | undefined = undefined;
  // Each run is two numbers: a time, and the hits made at that time. Most clients make only one
  // request, so a single hit is stored as its time alone.
  #runs: number[] | number = 0;
  #first = 0;

  constructor(
    readonly group: LogGroup,
    readonly rest: string,
  ) {}

  /** Forgets the hits made at `cutoff` or before. */
  expire(cutoff: number): void {
    const runs = this.#runs;
    if (typeof runs === 'number') {
      if (runs <= cutoff) this.count = 0;
      return;
    }
    let first = this.#first;
    for (; first < runs.length && runs[first]! <= cutoff; first += 2) {
      this.count -= runs[first + 1]!;
    }
    // The array is compacted only when half of it has expired, so the cost per hit stays constant.
    if (first > 0 && first * 2 >= runs.length) {
      runs.splice(0, first);
      first = 0;
    }
    this.#first = first;
  }

  add(now: number, sliceMs: number, cost: number): void {
    if (this.count === 0) return this.restart(now, cost);
    this.count += cost;
    const runs = typeof this.#runs === 'number' ? (this.#runs = [this.#runs, 1]) : this.#runs;
    const last = runs.length - 2;
    const latest = runs[last]!;
    // If the clock has moved backwards, the hit joins the latest run, so the runs stay in order.
    if (Math.floor(now / sliceMs) <= Math.floor(latest / sliceMs)) {
      if (now > latest) runs[last] = now;
      runs[last + 1]! += cost;
    } else {
      runs.push(now, cost);
    }
  }

  /** Removes hits that were made at `at`. They are in the first run that is not older. */
  remove(at: number, cost: number): void {
    const runs = this.#runs;
    if (typeof runs === 'number') {
      if (runs >= at) this.count = 0;
      return;
    }
    let index = runs.length;
    while (index > this.#first && runs[index - 2]! >= at) index -= 2;
    if (index === runs.length) return;
    const removed = Math.min(cost, runs[index + 1]!);
    this.count -= removed;
    if ((runs[index + 1]! -= removed) === 0) runs.splice(index, 2);
  }

  /**
   * Returns the time of the hit that must expire before `limit` allows one more. The log must not
   * be empty.
   */
  blockingTime(limit: number): number {
    const runs = this.#runs;
    if (typeof runs === 'number') return runs;
    let index = this.#first;
    for (let left = this.count - runs[index + 1]!; left >= limit; left -= runs[index + 1]!) {
      index += 2;
    }
    return runs[index]!;
  }

  private restart(now: number, cost: number): void {
    this.count = cost;
    this.#runs = cost === 1 ? now : [now, cost];
    this.#first = 0;
  }
}
