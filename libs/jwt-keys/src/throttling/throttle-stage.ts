import type { ExecutionContext } from '@nestjs/common';
import { andThen, type Awaitable, isPromiseLike, mapAll } from '../async/awaitable.js';
import { type RefusalMessage, Throttled } from '../errors/refusals.js';
import { nameOf } from '../policies/policy.js';
import { logger } from '../reporting/logger.js';
import type { RequestState } from '../request/request-state.js';
import type { Tally, WindowState } from '../stores/store.js';
import type { Counters } from '../stores/stores.js';
import { isRecord } from '../type-guards.js';
import { Counter, exceedsLimit, type Quota } from './counter.js';
import { keepContext } from './execution-context.js';
import { HEADER_WRITERS } from './rate-limit-headers.js';
import type { ThrottleSettings } from './throttle-settings.js';
import type { CustomThrottle } from './throttle.js';

type Quotas = readonly Quota[];

const NONE: Quotas = [];

/** One throttle's denial of a request. */
interface ThrottleDenial {
  readonly name: string;
  readonly message: RefusalMessage | undefined;
  /** This is `Infinity` if the same request can never pass. */
  readonly waitMs: number | undefined;
  /** The cause for logs and events, if it is not simply that the limit is used up. */
  readonly cause?: string;
}

/** One route's throttles. A request is counted by all of them, or by none. */
export class ThrottleStage {
  readonly names: readonly string[];
  readonly counters: readonly Counter[];
  readonly #custom: readonly CustomThrottle[];
  readonly #hasCosts: boolean;
  readonly #needsContext: boolean;
  readonly #headerWriters: readonly (typeof HEADER_WRITERS)['RateLimit'][];

  constructor(
    throttles: readonly (Counter | CustomThrottle)[],
    private readonly store: Counters,
    settings: ThrottleSettings,
  ) {
    this.names = throttles.map(nameOf);
    this.counters = throttles.filter((one) => one instanceof Counter);
    this.#custom = throttles.filter((one): one is CustomThrottle => !(one instanceof Counter));
    this.#headerWriters = settings.headers.map((header) => HEADER_WRITERS[header]);
    this.#hasCosts = this.counters.some(({ features }) => features.includes('cost'));
    this.#needsContext = this.counters.some(({ needsContext }) => needsContext);
  }

  /** Returns an error message for each feature that a throttle needs and the store lacks. */
  storeErrors(): string[] {
    return this.counters.flatMap(({ name, features, isPerRoute }) =>
      features.flatMap((feature) => {
        const reason = this.store.whyUnsupported(feature);
        const hint =
          feature === 'block' && isPerRoute ? ' For no block, set `blockDuration: 0`.' : '';
        return reason === undefined ? [] : [`${name} cannot be used. ${reason}${hint}`];
      }),
    );
  }

  /** A transport other than HTTP calls this, so that the functions of a throttle get its context. */
  useContext(request: RequestState, context: ExecutionContext): void {
    if (this.#needsContext) keepContext(request, context);
  }

  run(request: RequestState): Awaitable<void> {
    if (this.#custom.length > 0) return this.runWithCustom(request);
    const quotas = this.quotasOf(request);
    if ('then' in quotas) return quotas.then((found) => this.count(request, found));
    return this.count(request, quotas);
  }

  /** Custom throttles run first, so that the store counts the request only if they all allow it. */
  private runWithCustom(request: RequestState): Awaitable<void> {
    const denials: ThrottleDenial[] = [];
    const allowing: CustomThrottle[] = [];
    const check = (throttle: CustomThrottle): Awaitable<unknown> => {
      request.policy = nameOf(throttle);
      return andThen(throttle.allowRequest(request), (result) =>
        result === true ? allowing.push(throttle) : denials.push(denialOf(throttle, result)),
      );
    };
    const refund = async (error: unknown): Promise<never> => {
      for (const throttle of allowing) await refundBy(throttle, request);
      throw error;
    };
    try {
      const outcome = andThen(mapAll(this.#custom, check), () =>
        andThen(this.quotasOf(request), (quotas) => this.count(request, quotas, denials)),
      );
      return isPromiseLike(outcome) ? outcome.then(undefined, refund) : outcome;
    } catch (error) {
      return refund(error);
    }
  }

  private quotasOf(request: RequestState, from = 0, found = NONE): Awaitable<Quotas> {
    let quotas = found;
    for (let index = from; index < this.counters.length; index++) {
      const counter = this.counters[index] as Counter;
      request.policy = counter.name;
      const quota = counter.quotaOf(request);
      if (quota === null) continue;
      if ('then' in quota) return this.quotasAfter(quota, request, index + 1, quotas);
      quotas = including(quotas, quota);
    }
    return quotas;
  }

  private quotasAfter(
    pending: PromiseLike<Quota | null>,
    request: RequestState,
    from: number,
    quotas: Quotas,
  ): PromiseLike<Quotas> {
    return pending.then((quota) => this.quotasOf(request, from, including(quotas, quota)));
  }

  private count(request: RequestState, quotas: Quotas, others?: ThrottleDenial[]): Awaitable<void> {
    const denials = others !== undefined && others.length > 0 ? others : undefined;
    if (quotas.length === 0) {
      if (denials) throw throttled(request, denials);
      return;
    }
    // A request that can never pass must not start a block in another window.
    const isDenied = denials !== undefined || (this.#hasCosts && quotas.some(exceedsLimit));
    const tally = isDenied ? this.store.peek(quotas) : this.store.hit(quotas);
    if ('then' in tally) {
      return tally.then((found) => this.applyTally(request, quotas, found, denials));
    }
    return this.applyTally(request, quotas, tally, denials);
  }

  private applyTally(
    request: RequestState,
    quotas: Quotas,
    tally: Tally,
    others?: ThrottleDenial[],
  ): void {
    for (const writeHeader of this.#headerWriters) writeHeader(request, quotas, tally);
    if (tally.allowed && others === undefined) return;
    throw throttled(request, denialsIn(quotas, tally, others));
  }
}

/** Adds the denials of the store's windows to those of the custom throttles. */
function denialsIn(quotas: Quotas, tally: Tally, others: ThrottleDenial[] = []): ThrottleDenial[] {
  if (tally.allowed) return others;
  const denials = [...others];
  for (const [index, quota] of quotas.entries()) {
    denials.push(...denialsOf(quota, tally.windows[index] as WindowState));
  }
  return denials;
}

/** Creates the error for the denial with the longest wait. */
function throttled(request: RequestState, denials: readonly ThrottleDenial[]): Throttled {
  let longest = denials[0];
  for (const denial of denials) {
    if ((denial.waitMs ?? -1) > (longest?.waitMs ?? -1)) longest = denial;
  }
  const waitMs = longest?.waitMs === Infinity ? undefined : longest?.waitMs;
  const retryAfter = waitMs === undefined ? undefined : Math.max(1, Math.ceil(waitMs / 1000));
  request.policy = longest?.name;
  const reason = `${request.policy} ${longest?.cause ?? 'is used up'}`;
  return new Throttled(retryAfter, longest?.message, { reason });
}

/**
 * Adds a quota. If two throttles have the same key, the request is counted once, against the lower
 * limit, with the higher cost and the longer block.
 */
function including(quotas: Quotas, quota: Quota | null): Quotas {
  if (quota === null) return quotas;
  return quotas.length === 0 ? [quota] : merged(quotas, quota);
}

function merged(quotas: Quotas, quota: Quota): Quotas {
  const index = quotas.findIndex(({ key }) => key === quota.key);
  if (index === -1) return [...quotas, quota];
  const known = quotas[index] as Quota;
  const lower = quota.limit < known.limit ? quota : known;
  if (quota.cost === known.cost && quota.blockMs === known.blockMs) {
    return lower === known ? quotas : quotas.with(index, lower);
  }
  const cost = Math.max(quota.cost ?? 1, known.cost ?? 1);
  const blockMs = Math.max(quota.blockMs ?? 0, known.blockMs ?? 0);
  return quotas.with(index, { ...lower, cost, blockMs });
}

/** Returns the denial of one window of a call that the store has denied, if that window denied it. */
function denialsOf(quota: Quota, { remaining, resetMs }: WindowState): ThrottleDenial[] {
  const { counter, limit, cost = 1 } = quota;
  if (remaining >= cost) return [];
  const denial = { name: counter.name, message: counter.throttle.message, waitMs: resetMs };
  if (!exceedsLimit(quota)) return [denial];
  return [{ ...denial, waitMs: Infinity, cause: `allows ${limit}, and the request costs ${cost}` }];
}

/**
 * Logs a failed refund, because it must not hide the denial or stop the refunds of other throttles.
 */
async function refundBy(throttle: CustomThrottle, request: RequestState): Promise<void> {
  try {
    await throttle.refund?.(request);
  } catch {
    logger.error(`${nameOf(throttle)}.refund() threw, so a rejected request stays counted.`);
  }
}

function denialOf(throttle: CustomThrottle, result: unknown): ThrottleDenial {
  const seconds = isRecord(result) ? result.retryAfter : undefined;
  const waitMs = Number.isFinite(seconds) ? Number(seconds) * 1000 : undefined;
  return { name: nameOf(throttle), message: throttle.message, waitMs };
}
