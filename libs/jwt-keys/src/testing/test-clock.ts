import { type Clock, type Duration, parseDuration } from '../time/duration.js';

/**
 * Pass this clock as the `clock` option to control the time in a test. Its time changes only when
 * you call `advance` or `set`.
 */
export interface TestClock extends Clock {
  /** Moves the clock forward by a number of seconds, or by a string such as `'5m'`. */
  advance(duration: Duration): void;
  /** Sets the clock to a date, or to milliseconds since 1970. */
  set(time: Date | number): void;
}

/** Creates a clock for tests. It starts at the current time, unless you pass another time. */
export function testClock(start: Date | number = Date.now()): TestClock {
  let now = millisecondsOf(start);
  return Object.assign((): number => now, {
    advance(duration: Duration): void {
      now += Math.round(parseDuration(duration) * 1000);
    },
    set(time: Date | number): void {
      now = millisecondsOf(time);
    },
  });
}

function millisecondsOf(time: Date | number): number {
  if (Number.isFinite(Number(time))) return Number(time);
  throw new RangeError('A test clock takes a valid Date, or milliseconds since 1970.');
}
