import type { RequestState } from '../request/request-state.js';
import type { Tally, WindowState } from '../stores/store.js';
import { exceedsLimit, type Quota } from './counter.js';
import type { HeaderForm } from './throttle-settings.js';

type HeaderWriter = (request: RequestState, quotas: readonly Quota[], tally: Tally) => void;

function seconds(milliseconds: number): number {
  return Math.ceil(milliseconds / 1000);
}

/** A request that can never pass gets no reset time, because a client would retry at that time. */
function hasReset(quotas: readonly Quota[], tally: Tally): boolean {
  return tally.allowed || !quotas.some(exceedsLimit);
}

/** Writes `RateLimit`, whose two parameters have other names in each draft. */
function rateLimit(quota: string, window: string): HeaderWriter {
  return (request, quotas, tally) => {
    if (!hasReset(quotas, tally)) {
      const items = tally.windows.map(
        ({ remaining }, index) => `${(quotas[index] as Quota).counter.label};${quota}=${remaining}`,
      );
      return request.setHeader('ratelimit', items.join(', '));
    }
    let value = '';
    for (let index = 0; index < quotas.length; index++) {
      const { remaining, resetMs } = tally.windows[index] as WindowState;
      const { label } = (quotas[index] as Quota).counter;
      value += `${index === 0 ? '' : ', '}${label};${quota}=${remaining};${window}=${seconds(resetMs)}`;
    }
    request.setHeader('ratelimit', value);
  };
}

/** Writes each family of headers. All but the last follow draft-ietf-httpapi-ratelimit-headers. */
export const HEADER_WRITERS: Readonly<Record<HeaderForm, HeaderWriter>> = {
  RateLimit: rateLimit('r', 't'),
  'RateLimit of draft 12': rateLimit('a', 'w'),

  'RateLimit-Policy'(request, quotas) {
    const items = quotas.map(
      (one) => `${one.counter.label};q=${one.limit};w=${seconds(one.windowMs)}`,
    );
    request.setHeader('ratelimit-policy', items.join(', '));
  },

  // These headers can report only one quota, so they report the quota that is closest to its limit.
  'X-RateLimit'(request, quotas, tally) {
    const tightest = quotas
      .map(({ limit }, index) => ({ limit, ...(tally.windows[index] as WindowState) }))
      .reduce((a, b) => ((a.remaining - b.remaining || b.resetMs - a.resetMs) <= 0 ? a : b));
    request.setHeader('x-ratelimit-limit', String(tightest.limit));
    request.setHeader('x-ratelimit-remaining', String(tightest.remaining));
    if (hasReset(quotas, tally)) {
      request.setHeader('x-ratelimit-reset', String(seconds(tightest.resetMs)));
    }
  },
};
