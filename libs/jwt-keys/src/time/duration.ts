/** Returns the current time in milliseconds since 1970, like `Date.now`. */
export type Clock = () => number;

/** A duration is a number of seconds, or a string with a unit, such as `'5m'` or `'7 days'`. */
export type Duration = number | string;

const UNITS: readonly (readonly [RegExp, number])[] = [
  [/^(ms|msecs?|milliseconds?)$/, 0.001],
  [/^(s|secs?|seconds?)$/, 1],
  [/^(m|mins?|minutes?)$/, 60],
  [/^(h|hrs?|hours?)$/, 3600],
  [/^(d|days?)$/, 86_400],
  [/^(w|weeks?)$/, 604_800],
];

/**
 * Returns the seconds in one `unit`. Months and years are not supported, because their length
 * varies.
 */
export function unitSeconds(unit: string): number | undefined {
  // A capital M is rejected, because some people and libraries read it as a month.
  if (unit === 'M') return undefined;
  return UNITS.find(([pattern]) => pattern.test(unit.toLowerCase()))?.[1];
}

/** Formats a number of seconds in the largest unit that fits, such as `1,000 days`. */
export function describeDuration(seconds: number): string {
  const units = { day: 86_400, hour: 3600, minute: 60 };
  const [unit, size] = Object.entries(units).find(([, length]) => seconds >= length) ?? [
    'second',
    1,
  ];
  const count = (seconds / size).toLocaleString('en-US', { maximumFractionDigits: 2 });
  return `${count} ${unit}${count === '1' ? '' : 's'}`;
}

function missingUnitMessage(amount: string): string {
  const count = Number(amount);
  // Most options need at least a second, so a shorter time is not suggested.
  const asMilliseconds =
    count >= 1000 ? `, or '${amount}ms' for milliseconds (${describeDuration(count / 1000)})` : '';
  return (
    `'${amount}' has no unit, and other libraries read it as milliseconds. Write the number ` +
    `${amount} or the string '${amount}s' for seconds (${describeDuration(count)})${asMilliseconds}.`
  );
}

/**
 * Converts a duration to seconds. For a bad value, it throws a `RangeError` that shows the valid
 * formats.
 */
export function parseDuration(value: unknown): number {
  if (typeof value === 'number' && Number.isFinite(value) && value >= 0) return value;
  const match =
    typeof value === 'string' ? /^(\d+(?:\.\d+)?) *([a-z]*)$/i.exec(value.trim()) : null;
  const [, amount, unit = ''] = match ?? [];
  if (amount !== undefined && unit === '') throw new RangeError(missingUnitMessage(amount));
  const seconds = unitSeconds(unit);
  if (amount === undefined || seconds === undefined || !Number.isFinite(Number(amount))) {
    throw new RangeError(
      "must be a number of seconds, or a string with a unit from ms to weeks, such as '90s', '5m' or '7 days' (a year is '365 days').",
    );
  }
  return Number(amount) * seconds;
}
