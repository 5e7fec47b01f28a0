import { OptionReader } from '../options/option-reader.js';
import { parseDuration } from '../time/duration.js';
import { isRecord } from '../type-guards.js';
import type { NamedThrottle } from './named-throttle.js';

/** A limit's fields as the user wrote them. They have not been validated. */
export type LimitFields = Readonly<Record<string, unknown>>;

const HINTS = {
  name: 'the name as the key, as in `{ short: { limit: 3, ttl: 1000 } }`',
  setHeaders: '`rateLimitHeaders` in the options of the module',
  errorMessage: '`throttledMessage` in the options of the module',
  storage: '`throttleStore` in the options of the module',
};

// Environment variables are strings, and @nestjs/throttler accepts them as numbers.
function asNumber(value: unknown): unknown {
  return typeof value === 'string' && /^\d+$/.test(value) ? Number(value) : value;
}

function wholeNumber(value: unknown, min: number, expected: string): number {
  if (Number.isSafeInteger(value) && Number(value) >= min) return Number(value);
  throw new TypeError(`must be ${expected}.`);
}

function milliseconds(given: unknown, min: number): number {
  let value = asNumber(given);
  try {
    if (typeof value === 'string') value = Math.round(parseDuration(value) * 1000);
  } catch {
    // The next line throws, with a message that does not describe numbers as seconds.
  }
  const expected = `a whole number of milliseconds from ${min} up, or a string such as '15m'`;
  return wholeNumber(value, min, expected);
}

/** Converts each field that may be a function. Each parser throws if the value is not valid. */
export const PARSERS = {
  limit: (value: unknown): number =>
    value === Infinity
      ? value
      : wholeNumber(asNumber(value), 0, 'a whole number from 0 up, or Infinity for no limit'),
  ttl: (value: unknown): number => milliseconds(value, 1),
  blockDuration: (value: unknown): number => milliseconds(value, 0),
  cost: (value: unknown): number => wholeNumber(value, 1, 'a whole number above 0'),
};

export type NumericField = keyof typeof PARSERS;

/** Converts the value of a field. If it is not valid, the error names `subject`. */
export function parseField(field: NumericField, value: unknown, subject: string): number {
  try {
    return PARSERS[field](value);
  } catch (error) {
    throw new TypeError(`${subject} ${(error as Error).message}`, { cause: error });
  }
}

/** Validates one limit, and converts each number that is not given as a function. */
export function readLimit(options: OptionReader): NamedThrottle {
  options.suggest(HINTS);
  const numbers = Object.entries(PARSERS).map(([field, parse]) => [
    field,
    options.parsed(field, (value) => (typeof value === 'function' ? value : parse(value))),
  ]);
  for (const field of ['limit', 'ttl'].filter((one) => options.value(one) === undefined)) {
    options.addError(field, 'is required, as in `{ limit: 10, ttl: 60_000 }`.');
  }
  return {
    ...(Object.fromEntries(numbers) as NamedThrottle),
    skipIf: options.callback('skipIf'),
    getTracker: options.callback('getTracker'),
    generateKey: options.callback('generateKey'),
    ignoreUserAgents: options.checked(
      'ignoreUserAgents',
      'a list of regular expressions',
      (value) => Array.isArray(value) && value.every((one) => one instanceof RegExp),
    ),
  };
}

/** Does the same as `readLimit` for the fields of a decorator. Throws if they are not valid. */
export function checkedLimit(name: string, fields: LimitFields): NamedThrottle {
  const errors: string[] = [];
  const options = new OptionReader(fields, name, errors);
  const limit = readLimit(options);
  try {
    options.finish();
  } catch (error) {
    throw new TypeError(errors.join(' '), { cause: error });
  }
  return limit;
}

/** Whether a throttle is written as `{ name: { limit, ttl } }`. */
export function isNamedLimits(rule: unknown): rule is Record<string, LimitFields> {
  if (!isRecord(rule) || Object.getPrototypeOf(rule)?.constructor?.name !== 'Object') return false;
  const values = Object.values(rule);
  return values.length > 0 && values.every(isRecord);
}

/** One entry of `namedThrottles`, as it applies to a route. */
export class NamedLimit {
  constructor(
    readonly name: string,
    readonly fields: LimitFields,
  ) {}

  /** Returns a copy with the fields that `changes` sets. As in @nestjs/throttler, `null` sets none. */
  with(changes: LimitFields): NamedLimit {
    const set = Object.entries(changes).filter(([, value]) => (value ?? undefined) !== undefined);
    return new NamedLimit(this.name, { ...this.fields, ...Object.fromEntries(set) });
  }
}

/** Reads the `namedThrottles` option. Returns `undefined` if it is not set. */
export function readNamedThrottles(options: OptionReader): NamedLimit[] | undefined {
  const given = options.value('namedThrottles');
  if (given === undefined) return undefined;
  if (!isRecord(given) || Object.keys(given).length === 0) {
    options.addError(
      'namedThrottles',
      'must be an object with a key for each name, as in `{ default: { limit: 100, ttl: 60_000 } }`.',
    );
    return undefined;
  }
  if ([options.value('throttles')].flat().some(isNamedLimits)) {
    options.addError('throttles', 'has a limit with a name. Move it into `namedThrottles`.');
  }
  const section = options.section('namedThrottles');
  return Object.keys(given).map(
    (name) => new NamedLimit(name, { ...readLimit(section.section(name)) }),
  );
}
