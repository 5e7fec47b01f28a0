import type { RateWindow } from './store.js';
import { limitLength } from './window-rules.js';

/** A throttle's default key puts this string before a user's id. */
export const USER_KEY = 'user:';

const SEPARATOR = `|${USER_KEY}`;

/** A key split in two. `start` ends with the first `|user:`, and is empty if the key has none. */
export interface KeyParts {
  readonly key: string;
  readonly start: string;
  readonly rest: string;
}

/**
 * A window that may include its key already split. Hashing a newly concatenated string is the
 * slowest step of counting in memory. The parts avoid it, because each of a user's requests reuses
 * the same two strings. Together with `LogTable`, this saves about 5% of a request with a known
 * token, compared with whole keys in lru-cache.
 */
export interface PartedWindow extends RateWindow {
  readonly parts?: KeyParts;
}

/** Whether every key that begins with `text` has it as its `start`. */
export function isStart(text: string): boolean {
  return text !== '' && split(text).start === text;
}

/** Splits a window's key. The result is the same whether or not the window includes `parts`. */
export function partsOf({ key, parts }: PartedWindow): KeyParts {
  const storedKey = limitLength(key);
  // A store that wraps this one may have copied the window, and changed its key.
  return parts !== undefined && parts.key === storedKey ? parts : split(storedKey);
}

function split(key: string): KeyParts {
  const index = key.indexOf(SEPARATOR);
  const end = index === -1 ? 0 : index + SEPARATOR.length;
  return { key, start: key.slice(0, end), rest: key.slice(end) };
}
