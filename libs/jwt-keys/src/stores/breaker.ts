import { type Awaitable, isPromiseLike } from '../async/awaitable.js';
import { Unavailable } from '../errors/refusals.js';
import { events } from '../reporting/events.js';
import { messageOf } from '../reporting/log-text.js';
import { logger } from '../reporting/logger.js';
import { isRecord } from '../type-guards.js';
import { Deadlines } from './deadlines.js';
import { StoreFormatError } from './store-format.js';

export const OPENING_MS = 5000;
const FIRST_PAUSE_MS = 50;
const LONGEST_PAUSE_MS = 1000;
const OUTAGE_ENDS_AFTER_MS = 5000;
/** This leaves room for advice that names every table of a store. */
const LONGEST_REASON = 1200;

/** This circuit is tripped until the store has opened. Every call depends on it. */
const OPENING = 'opening';

/** Describes one kind of store call, which takes the arguments `A` and `B` and returns `R`. */
export interface Operation<A, B, R> {
  send(a: A, b: B): Awaitable<R>;
  /** Checks that a result has the shape that the store contract requires. */
  isValidResult(result: unknown, a: A, b: B): boolean;
  /**
   * Makes a harmless call that needs the same server and locks, to test whether they work again.
   */
  probe(a: A): Awaitable<unknown>;
  /**
   * Lists the circuit that this call trips when it stalls, and then the other circuits that it
   * needs.
   */
  circuits(a: A): readonly [string, ...string[]];
  /** Receives a valid result that arrived after the caller was told of an outage. */
  onLateResult?(result: R, a: A): void;
}

interface Outage {
  /** The operation that failed first. */
  readonly operation: unknown;
  readonly circuit: string;
  /** The logged reason of each circuit that has failed. */
  readonly reasons: Map<string, string>;
  failedAt: number;
}

/**
 * A circuit breaker for one store. It turns every failure into an `Unavailable` error.
 *
 * Each part of the store that can fail separately has its own circuit. When a call stalls, its
 * circuit trips. Calls that need that circuit are then rejected at once, until a background probe
 * succeeds. A call that fails quickly does not trip its circuit, because it keeps no request
 * waiting, and so one bad call does not affect other calls.
 */
export class Breaker {
  readonly #deadlines: Deadlines;
  /** Maps each tripped circuit to the reason why it tripped. */
  readonly #tripped = new Map<string, string>();
  readonly #probeTimers = new Map<string, NodeJS.Timeout>();
  readonly #resetListeners: (() => void)[] = [];
  #outage: Outage | undefined;
  #closed = false;

  constructor(
    private readonly service: 'store' | 'throttleStore',
    timeoutMs: number,
    private readonly beforeProbe?: () => void,
  ) {
    this.#deadlines = new Deadlines(timeoutMs);
  }

  /** Returns the reason why this call would be rejected without being sent, or `undefined`. */
  blockedBy<A, B, R>(operation: Operation<A, B, R>, a: A): string | undefined {
    if (this.#tripped.size === 0) return undefined;
    const circuits = [OPENING, ...operation.circuits(a)];
    return circuits.map((one) => this.#tripped.get(one)).find((reason) => reason !== undefined);
  }

  /** Calls `listener` whenever a tripped circuit works again. */
  onReset(listener: () => void): void {
    this.#resetListeners.push(listener);
  }

  /** Opens the store. If the store is down, opening is retried in the background. */
  async open(open: () => Awaitable<void>): Promise<void> {
    // Connecting and migrating take longer than a call.
    const deadlines = new Deadlines(Math.max(this.#deadlines.timeoutMs, OPENING_MS));
    try {
      await runWithDeadline(deadlines, open);
    } catch (error) {
      if (error instanceof StoreFormatError) throw error;
      this.trip(OPENING, this.fail(open, OPENING, error), () => runWithDeadline(deadlines, open));
    }
  }

  call<A, B, R>(operation: Operation<A, B, R>, a: A, b: B): Awaitable<R> {
    const reason = this.blockedBy(operation, a);
    if (reason !== undefined) throw new Unavailable('store_unavailable', reason);
    let result: Awaitable<R>;
    try {
      result = operation.send(a, b);
    } catch (error) {
      throw this.fail(operation, operation.circuits(a)[0], error);
    }
    if (isPromiseLike(result)) return this.waitForResult(operation, result, a, b);
    const unavailable = this.checkResult(operation, result, a, b);
    if (unavailable) throw unavailable;
    return result;
  }

  close(): void {
    this.#closed = true;
    for (const timer of this.#probeTimers.values()) clearTimeout(timer);
    this.#deadlines.stopIfIdle();
  }

  private waitForResult<A, B, R>(
    operation: Operation<A, B, R>,
    pending: PromiseLike<R>,
    a: A,
    b: B,
  ): Promise<R> {
    const deadlines = this.#deadlines;
    return new Promise((resolve, reject) => {
      const fail = (error: unknown, stalled: boolean): void => {
        const [circuit] = operation.circuits(a);
        const unavailable = this.fail(operation, circuit, error);
        if (stalled) {
          this.trip(circuit, unavailable, () =>
            runWithDeadline(deadlines, () => operation.probe(a)),
          );
        }
        reject(unavailable);
      };
      const wait = deadlines.start(() => fail(timeoutError(deadlines), true));
      pending.then(
        (result) => {
          if (deadlines.finish(wait)) {
            const unavailable = this.checkResult(operation, result, a, b);
            if (unavailable) reject(unavailable);
            else resolve(result);
          } else if (operation.isValidResult(result, a, b)) {
            operation.onLateResult?.(result, a);
          }
        },
        (error: unknown) => {
          if (deadlines.finish(wait)) fail(error, deadlines.isSlow(wait));
        },
      );
    });
  }

  private checkResult<A, B, R>(
    operation: Operation<A, B, R>,
    result: R,
    a: A,
    b: B,
  ): Unavailable | undefined {
    if (!operation.isValidResult(result, a, b)) {
      const [circuit] = operation.circuits(a);
      return this.fail(
        operation,
        circuit,
        'its result breaks the store contract. Test the store with storeContract().',
      );
    }
    const outage = this.#outage;
    if (outage === undefined || this.#tripped.size > 0) return undefined;
    // A full server still serves reads, and the other masters of a Cluster still work. So a success
    // ends the outage only if it is the call that failed, or if nothing has failed for a while.
    const isSameCall =
      outage.operation === operation && outage.circuit === operation.circuits(a)[0];
    if (isSameCall || performance.now() - outage.failedAt > OUTAGE_ENDS_AFTER_MS) this.endOutage();
    return undefined;
  }

  private fail(operation: unknown, circuit: string, error: unknown): Unavailable {
    const reason = `The ${this.service} failed: ${describeError(error)}`;
    if (!this.#closed) this.report(operation, circuit, reason);
    return new Unavailable('store_unavailable', reason);
  }

  private report(operation: unknown, circuit: string, reason: string): void {
    const isNew = this.#outage === undefined;
    this.#outage ??= { operation, circuit, reasons: new Map(), failedAt: 0 };
    this.#outage.failedAt = performance.now();
    const { reasons } = this.#outage;
    if (reasons.has(circuit)) return;
    // Each different reason is logged, so that the first failure does not hide a second one.
    if (![...reasons.values()].includes(reason)) logger.error(reason);
    reasons.set(circuit, reason);
    if (isNew) events.outage.publish({ service: this.service, state: 'down', reason });
  }

  private trip(circuit: string, { reason }: Unavailable, probe: () => Promise<unknown>): void {
    if (this.#tripped.has(circuit)) return;
    this.#tripped.set(circuit, reason);
    this.probeAfter(circuit, 0, probe);
  }

  // This uses real timers, because the application's clock may stand still.
  private probeAfter(circuit: string, pauseMs: number, probe: () => Promise<unknown>): void {
    if (this.#closed) return;
    const retry = (error: unknown): void => {
      if (error instanceof StoreFormatError && this.#tripped.get(circuit) !== error.message) {
        this.#tripped.set(circuit, error.message);
        logger.error(error.message);
      }
      this.probeAfter(circuit, Math.min(pauseMs * 2 || FIRST_PAUSE_MS, LONGEST_PAUSE_MS), probe);
    };
    const attempt = async (): Promise<void> => {
      this.beforeProbe?.();
      await probe();
    };
    const start = (): void => void attempt().then(() => this.reset(circuit), retry);
    this.#probeTimers.set(circuit, setTimeout(start, pauseMs).unref());
  }

  private reset(circuit: string): void {
    this.#tripped.delete(circuit);
    this.#probeTimers.delete(circuit);
    if (this.#closed) return;
    if (this.#tripped.size === 0) this.endOutage();
    for (const listener of this.#resetListeners) listener();
  }

  private endOutage(): void {
    this.#outage = undefined;
    if (this.#closed) return;
    logger.log(`The ${this.service} is back.`);
    events.outage.publish({ service: this.service, state: 'up' });
  }
}

/** Runs a background call, and rejects if it misses its deadline. */
export async function runWithDeadline(
  deadlines: Deadlines,
  call: () => Awaitable<unknown>,
): Promise<void> {
  const result = call();
  if (!isPromiseLike(result)) return;
  await new Promise((resolve, reject) => {
    const wait = deadlines.start(() => reject(timeoutError(deadlines)));
    void Promise.resolve(result)
      .then(resolve, reject)
      .finally(() => {
        deadlines.finish(wait);
        deadlines.stopIfIdle();
      });
  });
}

function timeoutError({ timeoutMs }: Deadlines): Error {
  return new Error(`no response within ${timeoutMs} ms`);
}

/** Describes a client's error in one line, and removes the password from any URL in it. */
export function describeError(error: unknown): string {
  // A refused connection to a name with several addresses has a code and no message.
  const text = messageOf(error) || (isRecord(error) ? String(error.code) : 'no reason given');
  return text
    .slice(0, 2000)
    .replace(/\/\/\S*@/g, '//***@')
    .replace(/(password=)[^\s&]+/gi, '$1***')
    .replace(/\s+/g, ' ')
    .slice(0, LONGEST_REASON);
}
