/** The logs whose keys have one start, by the rest of their keys. */
export interface LogGroup {
  readonly start: string;
  readonly logs: Map<string, HitLog>;
}

/** The hits of one key, oldest first. It is also a link in its table's order of use. */
export class HitLog {
  count = 1;
  older: HitLog | undefined = undefined;
  newer: HitLog | undefined = undefined;
  // Pairs of a time and the hits made then. Most clients come once, and need only the time.
  #runs: number[] | number;
  #first = 0;

  constructor(
    readonly group: LogGroup,
    readonly rest: string,
    now: number,
  ) {
    this.#runs = now;
  }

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
    // Only once half is dead, so that moving the rest costs a constant per hit.
    if (first > 0 && first * 2 >= runs.length) {
      runs.splice(0, first);
      first = 0;
    }
    this.#first = first;
  }

  add(now: number, sliceMs: number): void {
    if (this.count++ === 0) {
      this.#runs = now;
      this.#first = 0;
      return;
    }
    const runs = typeof this.#runs === 'number' ? (this.#runs = [this.#runs, 1]) : this.#runs;
    const last = runs.length - 2;
    const latest = runs[last]!;
    // After the clock has stepped back, a hit joins the latest run, which keeps the order.
    if (Math.floor(now / sliceMs) <= Math.floor(latest / sliceMs)) {
      if (now > latest) runs[last] = now;
      runs[last + 1]!++;
    } else {
      runs.push(now, 1);
    }
  }

  /** Takes a hit from the run that a hit made at `at` joined: the first that is no older. */
  remove(at: number): void {
    const runs = this.#runs;
    if (typeof runs === 'number') {
      if (runs >= at) this.count = 0;
      return;
    }
    let index = runs.length;
    while (index > this.#first && runs[index - 2]! >= at) index -= 2;
    if (index === runs.length) return;
    this.count--;
    if (--runs[index + 1]! === 0) runs.splice(index, 2);
  }

  /** The time of the hit whose expiry next makes room under `limit`. The log must not be empty. */
  blockingTime(limit: number): number {
    const runs = this.#runs;
    if (typeof runs === 'number') return runs;
    let index = this.#first;
    for (let left = this.count - runs[index + 1]!; left >= limit; left -= runs[index + 1]!) {
      index += 2;
    }
    return runs[index]!;
  }
}
