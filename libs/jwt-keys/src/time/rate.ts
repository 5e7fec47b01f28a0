import { unitSeconds } from './duration.js';

/** A rate allows at most `limit` requests in any period of `windowMs` milliseconds. */
export interface Rate {
  readonly limit: number;
  readonly windowMs: number;
}

const RATE_FORMAT = /^(\d{1,15}) *\/ *(\d{1,9})? *([a-z]+)$/i;

/** Reads `3/m`, `100/day`, `1/6s` or `10 / 15 minutes`, or throws a `RangeError`. */
export function parseRate(value: unknown): Rate {
  const match = typeof value === 'string' ? RATE_FORMAT.exec(value.trim()) : null;
  const [, limit = '0', periods = '1', unit = ''] = match ?? [];
  const windowMs = Math.round(Number(periods) * (unitSeconds(unit) ?? 0) * 1000);
  if (Number(limit) < 1 || windowMs < 1) {
    const shown = typeof value === 'string' ? `'${value.slice(0, 40)}'` : `this ${typeof value}`;
    throw new RangeError(
      `${shown} is not a rate. Write a count above zero and a period from seconds to weeks, ` +
        "such as '5/min', '100/day' or '10 / 15 minutes' (a month is '100 / 30 days').",
    );
  }
  return { limit: Number(limit), windowMs };
}

/** Formats milliseconds in the largest unit that divides them, such as `15min` or `1500ms`. */
export function formatPeriod(milliseconds: number): string {
  const units = { day: 86_400_000, hour: 3_600_000, min: 60_000, s: 1000 };
  const [unit, size] = Object.entries(units).find(([, ms]) => milliseconds % ms === 0) ?? ['ms', 1];
  return `${milliseconds / size}${unit}`;
}

/** Formats a rate in a form that `parseRate` reads, such as `10/min` or `5/15min`. */
export function formatRate({ limit, windowMs }: Rate): string {
  return `${limit}/${formatPeriod(windowMs).replace(/^1(?=\D)/, '')}`;
}
