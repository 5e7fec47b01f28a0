import type { Awaitable } from '../async/awaitable.js';

const LARGEST_BATCH = 250;
const SMALLEST_EARLY_BATCH = 8;

interface QueuedCall<C, A> {
  readonly call: C;
  readonly resolve: (result: Awaitable<A>) => void;
  readonly reject: (error: unknown) => void;
}

/**
 * Sends the calls from one turn of the event loop as one batch. With `holdMs`, new calls also wait
 * while a batch is in flight. They wait no longer than `holdMs`, so that a dead connection cannot
 * block them. Without `holdMs`, a long turn sends its first calls early, so that the server works
 * while this process reads more requests. On Redis, that serves 10 to 20% more requests.
 */
export class Batcher<C, A> {
  #queue: QueuedCall<C, A>[] = [];
  #busy = false;
  #callsInFlight = 0;

  constructor(
    private readonly send: (calls: readonly C[]) => Promise<readonly Awaitable<A>[]>,
    private readonly holdMs = 0,
  ) {}

  add(call: C): Promise<A> {
    return new Promise((resolve, reject) => {
      this.#queue.push({ call, resolve, reject });
      if (!this.#busy) this.schedule();
      if (this.holdMs === 0) this.sendEarlyIfEnough();
    });
  }

  /** The batches grow with the calls in flight, so that a burst still needs only a few of them. */
  private sendEarlyIfEnough(): void {
    const enough = Math.min(Math.max(SMALLEST_EARLY_BATCH, this.#callsInFlight), LARGEST_BATCH);
    // Waiting for the next tick keeps the calls that are made together in one batch.
    if (this.#queue.length === enough) process.nextTick(() => this.sendQueue());
  }

  private schedule(): void {
    this.#busy = this.#queue.length > 0;
    if (this.#busy) setImmediate(() => void this.flush());
  }

  private sendQueue(): Promise<void>[] {
    const queue = this.#queue;
    this.#queue = [];
    const sending: Promise<void>[] = [];
    for (let start = 0; start < queue.length; start += LARGEST_BATCH) {
      sending.push(this.sendBatch(queue.slice(start, start + LARGEST_BATCH)));
    }
    return sending;
  }

  private async flush(): Promise<void> {
    const sending = this.sendQueue();
    if (this.holdMs > 0) {
      let timer: NodeJS.Timeout | undefined;
      const holdExpired = new Promise((resolve) => (timer = setTimeout(resolve, this.holdMs)));
      await Promise.race([Promise.all(sending), holdExpired]);
      clearTimeout(timer);
    }
    this.schedule();
  }

  private async sendBatch(batch: readonly QueuedCall<C, A>[]): Promise<void> {
    this.#callsInFlight += batch.length;
    try {
      const results = await this.send(batch.map(({ call }) => call));
      batch.forEach(({ resolve }, index) => resolve(results[index] as Awaitable<A>));
    } catch (error) {
      for (const { reject } of batch) reject(error);
    }
    this.#callsInFlight -= batch.length;
  }
}
